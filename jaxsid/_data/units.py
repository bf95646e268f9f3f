"""What a unit says of the motion or the force that it measures."""

import re
from typing import NamedTuple

MOTIONS = ("displacement", "velocity", "acceleration")
KINDS = ("receptance", "mobility", "accelerance")  # the responses of those to a force

GRAVITY = 9.80665  # m/s^2
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "in": 0.0254, "ft": 0.3048}
NEWTONS = {
    "N": 1.0,
    "kN": 1e3,
    "daN": 10.0,
    "cN": 1e-2,
    "mN": 1e-3,
    "kgf": GRAVITY,
    "lbf": 4.4482216152605,
    "pdl": 0.138254954376,
}

# Programs that put runs side by side add these to each name.
RUN_MARK = re.compile(
    r"[\s,:]*\b(?:run|trial|data set|messung|messreihe)\s*#?\s*\d+\b[\s:]*|^latest:\s*",
    re.IGNORECASE,
)
_UNIT = re.compile(r"(.*?\S)\s*[(\[]\s*([^\[\]]*?)\s*[)\]]")
_MOTION = re.compile(r"(g|gal)|([mcu\u00b5\u03bc]?m|in|ft|rad|deg)(/s(2)?)?")
_PER_FORCE = re.compile(rf"\(?(.*?)\)?/\(?({'|'.join(NEWTONS)}|lb)\)?")


class ResponseUnit(NamedTuple):
    order: int  # of the derivative of displacement
    length: str  # or "g", or "gal"
    force: str

    @property
    def mass_unit(self) -> str:
        """Of force over acceleration, with time in seconds."""
        if self.length in ("g", "gal"):
            return f"{self.force}/{self.length}"
        return "kg" if self[1:] == ("m", "N") else f"{self.force} s\u00b2/{self.length}"

    @property
    def kilograms(self) -> float | None:
        """In that unit, unless the motion is a rotation."""
        metres = (METRES | {"g": GRAVITY, "gal": 1e-2}).get(self.length)
        return metres and NEWTONS[self.force] / metres


def split_unit(heading: str) -> tuple[str, str]:
    """ "Force [N]" as "Force" and "N"; an index in brackets is no unit, nor is a run's mark."""
    if RUN_MARK.search(heading):
        heading = RUN_MARK.sub(" ", heading).strip(" ./") or heading
    match = _UNIT.fullmatch(heading.strip())
    return (match[1], match[2]) if match and not match[2].isdigit() else (heading.strip(), "")


def motion_of(unit: str | None) -> tuple[int, str] | None:
    """Whether a unit is of displacement (0), velocity or acceleration, and its length."""
    text = re.sub(r"[ ^*]", "", (unit or "").lower().replace("\u00b2", "2").replace("sec", "s"))
    match = _MOTION.fullmatch(text.replace("/s/s", "/s2"))
    if match is None:
        return None
    if match[1]:
        return 2, match[1]
    return bool(match[3]) + bool(match[4]), re.sub("[\u00b5\u03bc]", "u", match[2])


def is_force(unit: str | None) -> bool:
    return unit in NEWTONS or unit == "lb"


def response_unit(text: str | None) -> ResponseUnit | None:
    """If it is that of a motion over a force, such as "(m/s^2)/N"."""
    match = _PER_FORCE.fullmatch((text or "").replace(" ", ""))
    if match is None or (motion := motion_of(match[1])) is None:
        return None
    return ResponseUnit(*motion, "lbf" if match[2] == "lb" else match[2])


def kind_of_response(text: str) -> str | None:
    """By its unit, or by a word such as "mobility"."""
    if unit := response_unit(text):
        return KINDS[unit.order]
    words = ("receptance|compliance", "mobility", "accelerance|inertance")
    found = (kind for kind, word in zip(KINDS, words, strict=True) if re.search(word, text, re.I))
    return next(found, None)


def quotient(numerator: str | None, denominator: str | None) -> str:
    """The unit of a response, or nothing unless both are known."""
    if not numerator or not denominator:
        return ""
    return "/".join(f"({unit})" if "/" in unit else unit for unit in (numerator, denominator))
