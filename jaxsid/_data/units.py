"""What a unit says of the motion that it measures."""

import re

MOTIONS = ("displacement", "velocity", "acceleration")

_MOTION = re.compile(r"(g|gal)|([mcu\u00b5\u03bc]?m|in|ft|rad|deg)(/s(2)?)?")
_PER_FORCE = re.compile(r"\(?(.*?)\)?/\(?(?:[km]?N|lbf?)\)?")


def motion_of(unit: str | None) -> tuple[int, str] | None:
    """Whether a unit is of displacement (0), velocity or acceleration, and its length."""
    text = re.sub(r"[ ^*]", "", (unit or "").lower().replace("\u00b2", "2").replace("sec", "s"))
    match = _MOTION.fullmatch(text.replace("/s/s", "/s2"))
    if match is None:
        return None
    return (2, match[1]) if match[1] else (bool(match[3]) + bool(match[4]), match[2])


def order_of_response(text: str) -> int | None:
    """The same for a response to a force, by its unit or by a word such as "mobility"."""
    if (match := _PER_FORCE.fullmatch(text.replace(" ", ""))) and (found := motion_of(match[1])):
        return found[0]
    words = ("receptance|compliance", "mobility", "accelerance|inertance")
    return next((i for i, word in enumerate(words) if re.search(word, text, re.IGNORECASE)), None)
