"""A law on an input or a sensor."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from jaxsid._core.errors import InputError, whole_number
from jaxsid._core.internal import internal
from jaxsid._core.types import Params, Scalar
from jaxsid._models.values import Value, evaluate
from jaxsid._structures.elements.base import Element


@internal("is_linear")
@dataclass(frozen=True, eq=False, repr=False)
class Distortion(Element):
    """An actuator or a sensor that is not true: it turns `x` into `x + sum(c x^n)`, from `{n: c}`.

    For an input, `x` is what was logged, and the result acts on the structure. For a sensor, `x` is
    what it should read. The power 0 gives an offset.
    """

    channel: str
    coefficients: Mapping[int, Value]

    def __post_init__(self) -> None:
        is_usable = isinstance(self.channel, str) and isinstance(self.coefficients, Mapping)
        if not (is_usable and self.coefficients):
            raise InputError(
                "A Distortion needs a channel, and coefficients by power, as in "
                "Distortion('f', {0: 'offset', 2: 'c2'})."
            )
        powers = {
            whole_number(n, f"a power in {self!r}", 0): self._checked(c, "coefficients")
            for n, c in self.coefficients.items()
        }
        object.__setattr__(self, "coefficients", powers)

    @property
    def is_linear(self) -> bool:
        return max(self.coefficients) < 2


def distorted(x: Scalar, channel: str, parts: Iterable[Distortion], p: Params) -> Scalar:
    """A channel's value, after those of the `parts` that act on it."""
    terms = [
        item for part in parts if part.channel == channel for item in part.coefficients.items()
    ]
    return sum((evaluate(c, p) * x**n if n else evaluate(c, p) for n, c in terms), x)
