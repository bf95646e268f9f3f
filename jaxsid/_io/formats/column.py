"""A column of numbers as a file holds it, and the limits and extras that readers share."""

import importlib
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._core.types import Signal
from jaxsid._data.checks import MOST_SAMPLES

MOST_BYTES = 8 << 30
MOST_VALUES = 1_000_000_000
MOST_COLUMNS = 10_000

_RATE = re.compile(
    r"(?:time)?(?:fs|sr|rate|samp(?:le|ling)?(?:rate|freq|frequency))(?:in)?(hz|khz|mhz|ss|sas|sps)?"
)
_STEP = re.compile(
    r"(?:dt|ts|deltat|deltax|x?increment|timestep|t(?:ime)?interval"
    r"|samp(?:le|ling)(?:interval|period|time))(?:in)?(\w*)"
)
_START = re.compile(r"(?:[tx]?start|t0|xzero)(?:in)?(\w*)")
_SPELLINGS = {
    1.0: "s sec secs second seconds sek sekunden secondes segundos",
    1e-3: "ms msec msecs msek millis millisec millisecs millisecond milliseconds millisekunden",
    1e-6: "us usec usecs \u03bcs \u03bcsec micros microsec microsecs microsecond microseconds",
    1e-9: "ns nsec nsecs nanos nanosec nanosecond nanoseconds",
    60.0: "min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    86400.0: "day days",
}
SECONDS = {word: scale for scale, words in _SPELLINGS.items() for word in words.split()}

Notes = dict[str, Any]  # a file's attributes of a channel or a group, as its library gives them


@dataclass(frozen=True, eq=False)
class Column:
    name: str  # its position, if the file gives it none
    values: np.ndarray
    unit: str = ""
    dt: float | None = None  # where the file states the sampling
    t0: float = 0.0
    t: Signal | None = None  # where the file gives this column times of its own
    stamps: bool = False  # the values are seconds made from clock stamps
    epoch: int | None = None  # the date at which its time is zero, in nanoseconds since 1970
    problem: str | None = None  # why it cannot be used, said only if it is asked for
    doubt: str | None = None  # about `dt`, said only if that is used
    words: bool = False  # it holds no signal of its own, but text or the like
    is_time: bool = False  # though its name does not say so
    aliases: tuple[str, ...] = ()
    table: str = ""  # the file or archive member, where there are several
    part: int = 0  # of a file that holds one run after another
    breaks: tuple[int, ...] = ()  # the samples before which a heading or a note stands

    def cut(self, first: int, end: int) -> "Column":
        """As a run of its own."""
        t = None if self.t is None else self.t[first:end]
        return replace(self, values=self.values[first:end], t=t, breaks=())


class Variable(NamedTuple):
    name: str  # with those of the structs or groups that hold it
    value: np.ndarray
    notes: Mapping[str, Any] = {}
    problem: str | None = None  # for an object that cannot be read


@dataclass(frozen=True)
class Dialect:
    """The options of `read` that say how a file is written."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip: int = 0
    sheet: str | int | None = None
    wrapped: bool | None = None
    mend: bool = False

    def incomplete(self, symptom: str) -> None:
        """Refuse a file that has less than it says, unless that is to be mended."""
        if not self.mend:
            raise InputError(
                f"{symptom} The file was trimmed, or cut short when it was written or copied. "
                "Copy it again, or read what is there with mend=True."
            )


def group_of(name: str) -> str:
    """The struct or group that holds a variable, with its closing dot or slash."""
    bare = re.sub(r"\s*[(\[][^()\[\]]*[)\]]\s*$", "", name)  # a unit may have a slash
    return bare[: max(bare.rfind("."), bare.rfind("/")) + 1]


def nanoseconds(date: Any) -> int:
    """Since 1970."""
    return int(np.datetime64(date, "ns").astype(np.int64))


def from_dates(name: str, values: np.ndarray) -> Column:
    """NumPy's dates or durations."""
    known = values[~np.isnat(values)]
    first = known[0] if len(known) else values[0]
    epoch = nanoseconds(first) if values.dtype.kind == "M" and len(known) else None
    return Column(name, (values - first) / np.timedelta64(1, "s"), stamps=True, epoch=epoch)


def _note(key: str, value: Any, unit: str) -> tuple[str, float, str]:
    try:
        number = float(np.asarray(value).item())
    except (TypeError, ValueError):
        number = np.nan
    word, unit = (re.sub(r"[\W_]", "", x.casefold()).replace("\u03bc", "u") for x in (key, unit))
    return word, number, unit


def stated_start(key: str, value: Any, unit: str = "") -> float | None:
    """The time of the first sample that a note such as "Tstart", -0.5 states, if it states one."""
    word, number, unit = _note(key, value, unit)
    scale = SECONDS.get(unit or match[1] or "s") if (match := _START.fullmatch(word)) else None
    return number * scale if scale and np.isfinite(number) else None


def stated_step(key: str, value: Any, unit: str = "") -> float | None:
    """The time step that a note such as "Sample rate (kHz)", 2.5 states, if it states one."""
    word, number, unit = _note(key, value, unit)
    if not 0 < number < np.inf:
        return None
    if match := _RATE.fullmatch(word):
        scales = {"": 1, "hz": 1, "ss": 1, "sas": 1, "sps": 1, "khz": 1e3, "kss": 1e3, "mhz": 1e6}
        scale = scales.get(unit or match[1] or "")
        return 1 / (number * scale) if scale else None
    if match := _STEP.fullmatch(word):
        scale = SECONDS.get(unit or match[1] or "s")
        return number * scale if scale else None
    return None


def agreed_step(steps: list[float | None]) -> float | None:
    """The step that a file's notes state, unless they contradict each other."""
    found = [step for step in steps if step]
    return found[0] if found and np.allclose(found, found[0], rtol=1e-3, atol=0) else None


def check_size(values: int, columns: int = 1, samples: int = 0) -> None:
    """Call it with what a file says of itself, before its data are loaded."""
    if values > MOST_VALUES or columns > MOST_COLUMNS:
        raise InputError(
            f"It holds {values:,} values in {columns:,} or more channels, and the limits are "
            f"{MOST_VALUES:,} and {MOST_COLUMNS:,}. Save the channels that you need to a file of "
            "their own, with one column per channel."
        )
    if samples > MOST_SAMPLES:
        raise InputError(
            f"A channel has {samples:,} samples, and a record holds at most {MOST_SAMPLES:,}. "
            "Split or decimate it."
        )


def check_shapes(shapes: Iterable[Sequence[int]]) -> None:
    shapes = list(shapes)
    longest = max((length for shape in shapes for length in shape), default=0)
    check_size(sum(map(math.prod, shapes)), len(shapes), longest)


def needs(module: str, extra: str, package: str = "") -> Any:
    """Import the library of an optional format. `package` is its name on PyPI, if that differs."""
    package = package or module
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"Reading this format needs {package}, which is not installed. Run: pip install "
            f'{package} (or install jaxsid with its extra, "jaxsid[{extra}]").'
        ) from None
