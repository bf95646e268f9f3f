"""What the user asked of a modal analysis."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from jaxsid._core.errors import InputError
from jaxsid._core.progress import Progress
from jaxsid._core.views import Diagnostic
from jaxsid._data.checks import floats
from jaxsid._data.record import Record
from jaxsid._data.responses import FrequencyResponse

Band = tuple[float, float]

INTERRUPTED = Diagnostic(
    "not_converged",
    (),
    "The search was interrupted. These are the modes so far: some may be missing or spurious, "
    "and their errors are rough. Run it again to the end.",
)


@dataclass(frozen=True)
class Request:
    band: Band
    count: int | None = None  # of modes to keep
    near: tuple[float, ...] | None = None  # rising frequencies in Hz, with one mode at each
    progress: Progress = field(default_factory=Progress)


def checked_near(near: ArrayLike, band: Band, items: Sequence[object]) -> tuple[float, ...]:
    f = np.sort(floats(np.atleast_1d(near), "`near`"))
    responses = [item.frequencies for item in items if isinstance(item, FrequencyResponse)]
    ranges = [(lines[0], lines[-1]) for lines in responses]
    ranges += [(0.0, item.fs / 2) for item in items if isinstance(item, Record)]
    low = max(band[0], min((ends[0] for ends in ranges), default=0.0))
    high = min(band[1], max((ends[1] for ends in ranges), default=np.inf))
    if not len(f) or not ((f > low) & (f < high)).all():
        raise InputError(
            f"`near` is {near!r}, but the data and `band` reach from {low:.5g} to {high:.5g} Hz. "
            "Give at least one frequency in Hz, and all within that range."
        )
    return tuple(f.tolist())
