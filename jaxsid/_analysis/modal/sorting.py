"""Which poles are modes, and why the others are not."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsid._analysis.modal.analysis import Analysis
from jaxsid._analysis.modal.poles import UNKNOWN_SHAPE, WIDEST, Pole
from jaxsid._analysis.modal.request import Request
from jaxsid._core.views import Diagnostic

_CLEAR = 3  # errors
_VAGUE = 0.05  # the relative error of a frequency, from which its pole is no peak
_COMPLEX = 0.3  # of a shape's length, that its imaginary part may be
TONE, FAINT, GROWING, SPARE = "tone", "faint", "grows", "beyond count"
NOT_ASKED = "not asked for"
_REMARKS = {
    FAINT: "barely stands out from the response around it, or shows in too little of the test. "
    "It may be a mode that these forces and sensors hardly reach, or come from distortion or from "
    "the colour of the forces. `near` or `count` takes it in",
    GROWING: "has negative damping. Either it is no mode, or the phase has the wrong sign: a "
    "receptance must fall to -90 degrees at resonance, and if it rises, conjugate the values",
}
_VAGUE_SHAPE = {
    True: "The reference that joins the tests may be on a node of that mode. Keep a sensor in "
    "place where the mode moves, under one name in all tests.",
    False: "The mode is weak or overlaps another. Add a reference elsewhere, or average more.",
}


class Sorted(NamedTuple):
    modes: list[Pole]  # lowest first
    set_aside: list[tuple[Pole, str]]  # with the reason


def _doubt(pole: Pole) -> str:
    if pole.is_tone:
        return TONE
    if pole.damping < -_CLEAR * pole.damping_sigma - 1e-6:
        return GROWING
    return FAINT if pole.is_faint else ""


def sort_poles(analysis: Analysis, request: Request) -> Sorted:
    """Poles that only describe the background, or lie outside the band, are not listed."""
    (low, high), count = analysis.band, request.count
    inside = (pole for pole in analysis.poles if low <= pole.frequency <= high)
    poles = [pole for pole in inside if pole.support >= 1 and abs(pole.damping) < WIDEST]
    poles = [pole for pole in poles if pole.frequency_sigma < _VAGUE * pole.frequency]
    poles = [pole for pole in poles if not pole.is_asked]
    found = Sorted([pole for pole in analysis.poles if pole.is_asked], [])
    for pole in sorted(poles, key=lambda pole: (_doubt(pole) != "", -pole.support)):
        doubt = _doubt(pole)
        if request.near is not None:
            doubt = doubt or NOT_ASKED
        elif count is not None and doubt in ("", FAINT):
            doubt = "" if len(found.modes) < count else doubt or SPARE
        if doubt:
            found.set_aside.append((pole, doubt))
        else:
            found.modes.append(pole)
    found.modes.sort(key=lambda pole: pole.frequency)
    found.set_aside.sort(key=lambda entry: entry[0].frequency)
    return found


def _at(poles: list[Pole], digits: int = 5) -> str:
    return ", ".join(f"{pole.frequency:.{digits}g}" for pole in poles) + " Hz"


def remarks(
    found: Sorted, scales: np.ndarray, count: int | None, is_joined: bool
) -> Iterator[Diagnostic]:
    """`scales` is the size of the response at each point."""
    if tones := [pole for pole, doubt in found.set_aside if doubt == TONE]:
        message = (
            f"The peak at {_at(tones, 4)} is steady, like a machine's tone or mains hum, and is "
            "left out. If it is a mode, its decay is too slow for this test: measure longer."
        )
        yield Diagnostic("tone", (), message, "note")
    for reason, remark in _REMARKS.items():
        if poles := [pole for pole, doubt in found.set_aside if doubt == reason]:
            message = f"The pole at {_at(poles)} is doubtful and is left out: it {remark}."
            yield Diagnostic("doubtful_pole", (), message, "note")
    if doubtful := [pole for pole in found.modes if _doubt(pole) or pole.support < 1]:
        option = "near" if count is None else "count"
        message = (
            f"The mode at {_at(doubtful)} is doubtful: only `{option}` made it one. See the plot, "
            "and the poles that were left out."
        )
        yield Diagnostic("doubtful_pole", (), message)
    if count is not None and len(found.modes) < count:
        message = (
            f"`count` is {count}, but the data show only {len(found.modes)}. Widen `band`, "
            "measure for longer, or add forces and sensors at other points."
        )
        yield Diagnostic("too_few_data", (), message)
    if rough := [pole for pole in found.modes if pole.damping < 2 * pole.damping_sigma]:
        message = (
            f"At {_at(rough)} the damping is under twice its error, so only its rough size is "
            "known. Measure for longer."
        )
        yield Diagnostic("too_few_data", (), message, "note")
    if vague := [pole for pole in found.modes if _shape_noise(pole) > UNKNOWN_SHAPE]:
        message = f"At {_at(vague)} the shape is hardly known. {_VAGUE_SHAPE[is_joined]}"
        yield Diagnostic("too_few_data", (), message)
    if turning := [pole for pole in found.modes if _is_complex(pole, scales)]:
        message = (
            f"At {_at(turning)} the points do not move in or out of phase, so the real `shapes` "
            "describe them poorly. The sensors may be of different kinds or out of step, or the "
            "damping may be local. See `complex_shapes`."
        )
        yield Diagnostic("complex_shape", (), message)


def _shape_noise(pole: Pole) -> float:
    """The length of a shape's error, as a share of its own."""
    return pole.shape_sigma * np.sqrt(np.sum(~np.isnan(pole.shape)))


def _is_complex(pole: Pole, scales: np.ndarray) -> bool:
    def imaginary_share(shape: np.ndarray) -> float:
        return np.sqrt(max(1 - abs(np.nansum(shape**2)) / np.nansum(np.abs(shape) ** 2), 0) / 2)

    clear = imaginary_share(pole.shape) > _CLEAR * _shape_noise(pole)
    return clear and imaginary_share(pole.shape / scales) > _COMPLEX
