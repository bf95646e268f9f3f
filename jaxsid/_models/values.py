"""Values that may be numbers, parameters' names or functions, and the objects that hold them."""

import numbers
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxsid._errors import InputError
from jaxsid._trees import Array

# A number, a parameter's name (or an entry of one, "k[2]"), or a function of `p`.
Value = float | str | Callable[[Mapping[str, Any]], Any]


_ENTRY = re.compile(r"(.+)\[(\d+)\]")


def evaluate(value: Value, p: Mapping[str, Any], scalar: bool = True) -> Array:
    if isinstance(value, str):
        entry = None if value in p else _ENTRY.fullmatch(value)
        found = p[entry[1]][int(entry[2])] if entry else p[value]
    else:
        found = value(p) if callable(value) else value
    if scalar and np.shape(found) != ():
        raise InputError(
            f"The value {value!r} of an element has shape {np.shape(found)}, but must be one "
            "number. Name an entry of an array as 'k[0]'. A per-record value needs one entry for "
            "each item of the data, modes included."
        )
    return found


def is_constant(value: Any, number: float) -> bool:
    return isinstance(value, numbers.Real) and value == number
