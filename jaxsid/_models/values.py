"""Values that may be numbers, parameters' names or functions, and the objects that hold them."""

import math
import numbers
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from jaxsid._core.errors import InputError
from jaxsid._core.internal import contract
from jaxsid._core.types import Array, Params, Scalar

# A number, a parameter's name (or an entry of one, "k[2]"), or a function of `p`.
Value = float | str | Callable[[Params], ArrayLike]


_ENTRY = re.compile(r"(.+)\[(\d+)\]")


def evaluate(value: Value, p: Params, scalar: bool = True) -> Array:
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


@dataclass(frozen=True, eq=False)
class Monomial:
    """A function of `p` that is jaxsid's own, so that it pickles and can be written as code."""

    factor: float
    powers: Mapping[str, int]  # by a parameter's name

    def __call__(self, p: Params) -> Scalar:
        return math.prod((p[name] ** n for name, n in self.powers.items()), start=self.factor)

    @property
    def code(self) -> str:
        powers = [f"p[{name!r}]" + (f" ** {n}" if n > 1 else "") for name, n in self.powers.items()]
        return f"lambda p: {self.factor:.10g} * {' * '.join(powers)}"


def is_constant(value: object, number: float) -> bool:
    return isinstance(value, numbers.Real) and value == number


def holds_function(value: object) -> bool:
    if isinstance(value, Parametrized):
        value = [getattr(value, field.name) for field in fields(value)]
    elif isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return set(map(type, value)) != {str} and any(map(holds_function, value))
    return callable(value)


@contract
@dataclass(frozen=True, eq=False)
class Parametrized:
    """A description, such as an element or an excitation, with fields that hold a `Value`."""

    _values: ClassVar[tuple[str, ...]] = ()  # those fields
    _not_negative: ClassVar[tuple[str, ...]] = ()
    _positive: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name in self._values:
            object.__setattr__(self, name, value := self._checked(getattr(self, name), name))
            if isinstance(value, float):
                self._check_sign(name, value)

    def _checked(self, value: Value, name: str) -> Value:
        if isinstance(value, str) or callable(value):
            return value
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = np.nan
        if np.isnan(number) or isinstance(value, bool):
            raise InputError(
                f"In {self!r}, `{name}` must be a number, a parameter's name or a function of "
                "p. Bounds and priors go in `params`, under that name."
            )
        return number

    def __repr__(self) -> str:
        shown = (getattr(self, field.name) for field in fields(self) if not field.kw_only)
        texts = ("..." if callable(v) or np.ndim(v) > 1 else repr(v) for v in shown)
        return f"{type(self).__name__}({', '.join(texts)})"

    def _check_sign(self, name: str, number: float) -> None:
        if (name in self._not_negative and number < 0) or (name in self._positive and number <= 0):
            found = "negative" if number < 0 else "zero"
            raise InputError(
                f"In {self!r}, `{name}` is {found} ({number:g}). Give a positive value."
            )

    def all_values(self, p: Params) -> list[Array]:
        return [evaluate(getattr(self, name), p, scalar=False) for name in self._values]

    def check_values(self, value_of: Callable[[Value], float]) -> None:
        """Raise an error if a value, made concrete by `value_of`, is out of its range."""
        for name in (*self._not_negative, *self._positive):
            self._check_sign(name, value_of(getattr(self, name)))
