"""A column of numbers as a file holds it, and the limits and extras that readers share."""

import importlib
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsid._errors import InputError
from jaxsid._types import Signal

MOST_BYTES = 8 << 30
MOST_VALUES = 1_000_000_000
MOST_COLUMNS = 10_000

_UNIT = re.compile(r"(.*?\S)\s*[(\[]\s*([^\[\]]*?)\s*[)\]]")
_RATE = re.compile(
    r"(?:time)?(?:fs|sr|rate|samp(?:le|ling)?(?:rate|freq|frequency))(?:in)?(hz|khz|mhz|ss|sas|sps)?"
)
_STEP = re.compile(
    r"(?:dt|ts|deltat|deltax|x?increment|timestep|samp(?:le|ling)(?:interval|period|time))"
    r"(?:in)?(s|sec|ms|us|ns)?"
)
SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sek", "sekunden"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "\u03bcs", "usec", "micros", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanosecond", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
    **dict.fromkeys(("day", "days"), 86400.0),
}


@dataclass(frozen=True, eq=False)
class Column:
    name: str  # its position, if the file gives it none
    values: np.ndarray
    unit: str = ""
    dt: float | None = None  # where the file states the sampling
    t0: float = 0.0
    t: Signal | None = None  # where the file gives this column times of its own
    stamps: bool = False  # the values are seconds made from clock stamps
    problem: str | None = None  # why it cannot be used, said only if it is asked for
    words: bool = False  # it holds text, not a signal


@dataclass(frozen=True)
class Dialect:
    """The options of `read` that say how a table is written."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip: int = 0
    sheet: str | int | None = None


def split_unit(heading: str) -> tuple[str, str]:
    """ "Force [N]" as "Force" and "N"; an index in brackets is no unit."""
    match = _UNIT.fullmatch(heading.strip())
    return (match[1], match[2]) if match and not match[2].isdigit() else (heading.strip(), "")


def stated_step(key: str, value: Any, unit: str = "") -> float | None:
    """The time step that a note such as "Sample rate (kHz)", 2.5 states, if it states one."""
    try:
        number = float(np.asarray(value).item())
    except (TypeError, ValueError):
        return None
    word = re.sub(r"[\W_]", "", key.casefold()).replace("\u03bc", "u")
    unit = re.sub(r"[\W_]", "", unit.casefold())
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


def check_size(values: int, columns: int = 1) -> None:
    if values > MOST_VALUES or columns > MOST_COLUMNS:
        raise InputError(
            f"It holds {values:,} values in {columns:,} or more channels, and the limits are "
            f"{MOST_VALUES:,} and {MOST_COLUMNS:,}. Save the channels that you need to a file of "
            "their own, with one column per channel."
        )


def needs(module: str, extra: str) -> Any:
    """Import the library of an optional format."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"Reading this format needs {module}, which is not installed. Run: pip install "
            f'{module} (or install jaxsid with its extra, "jaxsid[{extra}]").'
        ) from None
