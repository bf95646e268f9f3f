"""The error for input that cannot be used, and the wording that its messages share."""

import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class InputError(ValueError):
    """Input that cannot be used. The message gives the symptom, the cause and a remedy."""


class NoRecord(InputError):
    """A file holds no time record at all, as against one that cannot be read."""


class NoResponses(InputError):
    """Likewise of frequency responses."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's own line."""
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listed(names: Iterable[object], most: int = 20) -> str:
    """Names in quotes, for a message."""
    shown = [repr(name) for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more if shown else "none"


def unknown_name(name: object, known: Iterable[str], kind: str, owner: str) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    by_lower = {option.lower(): option for option in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    remedy = (
        f"Did you mean {by_lower[close[0]]!r}?"
        if close
        else ("Check the spelling." if by_lower else "")
    )
    return InputError(
        f"{owner} has no {kind} {name!r}; it has {listed(by_lower.values())}. {remedy}".rstrip()
    )


def whole_number(value: object, name: str, least: int = 1) -> int:
    """`value` as an int, or an error if it is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"`{name}` is {value!r}. Give a whole number of at least {least}.")
    return int(value)


def positive_number(value: Any, name: str) -> float:
    """`value` as a float, or an error if it is not positive and finite."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = float("nan")
    if not 0 < number < float("inf"):
        raise InputError(f"`{name}` is {value!r}. Give a positive, finite number.")
    return number


def one_of(value: object, name: str, options: Iterable[object]) -> None:
    """Raise an error if `value` is not among `options`."""
    options = tuple(options)
    if value not in options:
        raise InputError(f"`{name}` is {value!r}. Choose one of {listed(options)}.")
