"""What a heading says of a spectrum's column: the unit of a frequency, or the part that it holds.

A unit may stand in brackets, in a row of its own, or after the name, as in "freq_kHz".
"""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._data.units import response_unit, split_unit

_FREQUENCY_WORD = re.compile(r"frequen(?:cy|cies|zen|z|ce)|fre?qs?|^fn?(?=[km]?hz)", re.IGNORECASE)
_WORD = re.compile(r"[kKmMGT]?Hz|[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
_UNIT_WORD = re.compile(
    r"[kmgt]?hz|(kilo)?hertz|rad(ian)?s?|radps|[rc]p[ms]|revs?|deg(ree)?s?|orders?|octaves?",
    re.IGNORECASE,
)
_DIVISOR_WORD = re.compile(r"per|s|sec|seconds?|min|minutes?|1", re.IGNORECASE)
_SPELLINGS = {
    1.0: r"hz|hertz|cps|rps|(cycles?|revs?)(per)?s(ec)?",
    1e3: r"khz|kilohertz",
    0.5 / np.pi: r"rad(ian)?s?((per|p)?s(ec|econd)?1?)?",
    1 / 60: r"rpm|cpm|(1|revs?|cycles?)(per)?min(ute)?|min1",
}
_BY_CASE = {"mHz": 1e-3, "MHz": 1e6}
_ANGULAR = re.compile(r"omega.*|w_?n?|\u03c9.*|.*(angular|circular|kreis).*", re.IGNORECASE)

_PARTS = {
    "coherence": "coherence|coh",
    "real": "real|re",
    "imaginary": "imaginary|imag|im",
    "magnitude": "magnitude|mag|amplitude|amp|abs|gain",
    "phase": "phase|angle|arg",
}
_PART_WORDS = "|".join(_PARTS.values())
_DECIBELS = re.compile(r"(?<![a-z])db(?![a-z])(?:\W*ref?\b[.:=\s]*([\d.]+(?:e[-+]?\d+)?)?)?", re.I)
_DEGREES, _RADIANS = re.compile(r"deg(ree)?s?\.?|\u00b0", re.I), re.compile(r"rad(ian)?s?", re.I)
_BEYOND_RADIANS, _SURELY_DEGREES = 2.01 * np.pi, 45  # of a phase without a unit


def _plain(heading: str) -> str:
    """Without the wide brackets and raised digits of some keyboards."""
    return unicodedata.normalize("NFKC", heading).strip()


def split_frequency(heading: str) -> tuple[str, str]:
    """Its name, without any group's, and whatever stands for the unit of a frequency."""
    name, unit = split_unit(_plain(heading))
    name = re.sub(r"^.*[./](?=fre?q|f$|fn?_|hz$|omega)", "", name, flags=re.IGNORECASE)
    if unit.strip("-"):
        return name, unit
    if stated := re.fullmatch(
        r"(.*?fre?q\w*|fn?|omega\w*|wn?)(?:\s*/\s*|\s+in\s+)(.+)", name, re.I
    ):
        last = stated[1].rpartition("_")[2]
        if last != "1" and not _UNIT_WORD.fullmatch(last):  # unlike "freq_rad/s" or "freq_1/min"
            return stated[1], stated[2]
    spaced = _FREQUENCY_WORD.sub(r"\g<0> ", name)
    words = list(_WORD.finditer(spaced))
    for i, word in enumerate(words):
        following = words[i + 1][0].casefold() if i + 1 < len(words) else ""
        if _UNIT_WORD.fullmatch(word[0]) or (word[0] in ("1", "per") and following == "min"):
            end = i + 1
            while end < len(words) and _DIVISOR_WORD.fullmatch(words[end][0]):
                end += 1
            rest = spaced[: word.start()] + spaced[words[end - 1].end() :]
            return rest.strip(" _-,/") or name, spaced[word.start() : words[end - 1].end()]
    return name, ""


def hertz_in(unit: str) -> float | None:
    """The size of a unit of frequency, if it is one."""
    unit = _plain(unit).strip("()[] ")
    letters = re.sub(r"[\W_]", "", unit.casefold())
    spelt = (scale for scale, pattern in _SPELLINGS.items() if re.fullmatch(pattern, letters))
    return _BY_CASE.get(unit) or next(spelt, None)


def in_hertz(values: np.ndarray, heading: str, unit: str = "") -> np.ndarray:
    """`unit` is one that the file states apart from the heading."""
    name, in_heading = split_frequency(heading)
    unit = unit.strip("- ") or in_heading
    if not unit and not _ANGULAR.fullmatch(name):
        return values
    if not unit:
        raise InputError(
            f"{heading!r} may not be in Hz. Add its unit, as in 'frequency (rad/s)' or '(Hz)'."
        )
    if (scale := hertz_in(unit)) is None:
        raise InputError(
            f"{heading!r} is in {unit!r}, which is not a known unit of frequency. Convert it to "
            "Hz, kHz, rad/s or rpm, and head it so."
        )
    return values * scale


class Heading(NamedTuple):
    channel: str  # empty if the heading names only the part
    part: str | None
    unit: str


def parse_heading(heading: str, unit: str = "") -> Heading:
    """As in "a1 real", "Re(a1)", "a1 phase (deg)" or "a1_mag_dB"."""
    text = _plain(heading)
    name, bracketed = split_unit(text)
    apart = _plain(unit) if _plain(unit) not in (bracketed, "-") else ""
    names_part = re.fullmatch(_PART_WORDS, bracketed, re.IGNORECASE)
    is_function = re.fullmatch(rf"(?:{_PART_WORDS})\(.*", text, re.IGNORECASE)
    if names_part or (is_function and not _is_unit(bracketed)):
        name, bracketed = text, ""
    name, trailing = _without_trailing_unit(name)
    unit = " ".join(filter(None, [trailing, apart or bracketed]))
    for part, words in _PARTS.items():
        pattern = rf"(?<![^\W_])(?:{words})(?![^\W\d_])"
        rest, count = re.subn(pattern, "", name, flags=re.IGNORECASE)
        if count:
            return Heading(rest.strip(" _-:.(){}"), part, unit)
    return Heading(name, None, unit)


def _is_unit(text: str) -> bool:
    is_angle = _DEGREES.fullmatch(text) or _RADIANS.fullmatch(text)
    rest = _DECIBELS.sub("", text).strip()
    return bool(is_angle or response_unit(rest) or (text and not rest))


def _without_trailing_unit(name: str) -> tuple[str, str]:
    for joint in re.finditer(r"\s+in\s+|\s*[/,]\s*|[\s_]+|(?<=[a-z])(?=dB|Deg|Rad|\u00b0)", name):
        if joint.start() and _is_unit(name[joint.end() :]):
            return name[: joint.start()], name[joint.end() :]
    return name, ""


def linear_magnitude(values: np.ndarray, heading: str, unit: str) -> tuple[np.ndarray, str]:
    """With its unit. Decibels are of amplitude, and relative to one unless they say otherwise."""
    if (decibels := _DECIBELS.search(unit)) is None:
        if (values < 0).any():
            raise InputError(f"{heading!r} is a magnitude, but negative. If in dB, head it '(dB)'.")
        return values, unit
    rest = _DECIBELS.sub("", unit).strip(" ,")
    return float(decibels[1] or 1) * 10 ** (values / 20), rest


def in_radians(values: np.ndarray, heading: str, unit: str) -> np.ndarray:
    """Without a unit, the phases' range tells it, where that leaves no doubt."""
    unit, largest = unit.strip("- "), np.nanmax(np.abs(values))
    if _DEGREES.fullmatch(unit) or (not unit and largest >= _SURELY_DEGREES):
        return np.radians(values)
    if _RADIANS.fullmatch(unit) or (not unit and largest <= _BEYOND_RADIANS):
        return values
    symptom = f"is in {unit!r}, which is not a known unit of angle" if unit else "has no unit"
    raise InputError(f"The phase {heading!r} {symptom}. Head it '(deg)' or '(rad)'.")
