"""Applied forces and base motion."""

import re
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from jaxsid._core.errors import InputError, one_of
from jaxsid._core.internal import internal
from jaxsid._core.types import Params, Scalar
from jaxsid._models.values import Value, evaluate, is_constant
from jaxsid._structures.elements.base import Dof, DrivenElement, ForceElement, Motion

# As `read_matrices` names Abaqus's internal nodes, and Nastran's scalar points.
_INTERNAL = re.compile(r"-\d+\.\w+|\d+\.scalar")


def scaled(signal: Scalar, gain: Value, offset: Value, p: Params) -> Scalar:
    signal = signal if is_constant(gain, 1) else evaluate(gain, p) * signal
    return signal if is_constant(offset, 0) else signal + evaluate(offset, p)


@dataclass(frozen=True, eq=False, repr=False)
class Force(ForceElement, DrivenElement):
    """The force `gain * source + offset`. `source` names an input, or is a function of `(t, p)`."""

    dof: str
    source: str | Callable[[Scalar, Params], Scalar]
    _: KW_ONLY
    gain: Value = 1.0
    offset: Value = 0.0

    _values: ClassVar = ("gain", "offset")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.source, str) or callable(self.source)):
            raise InputError(
                f"In {self!r}, `source` must name an input, or be a function of (t, p)."
            )

    def acts_on(self) -> Iterable[Dof]:
        return (self.dof,)

    def input_names(self) -> Iterable[str]:
        return (self.source,) if isinstance(self.source, str) else ()

    def forces(self, motion: Motion) -> Iterable[tuple[Dof, Scalar]]:
        source = self.source
        signal = motion.u[source] if isinstance(source, str) else source(motion.t, motion.p)
        return [(self.dof, scaled(signal, self.gain, self.offset, motion.p))]

    @property
    def is_linear(self) -> bool:
        return True


@internal("moves", "acceleration")
@dataclass(frozen=True, eq=False, repr=False)
class BaseAcceleration(DrivenElement):
    """The ground accelerates by `gain` times the input `source`; states are relative to it.

    It moves rows that are named by their axis along `direction`, `"x"`, `"y"` or `"z"`, and all
    other degrees of freedom alike. A finite-element program's internal ones stay as they are.
    """

    source: str
    _: KW_ONLY
    direction: str = "x"
    gain: Value = 1.0

    _values: ClassVar = ("gain",)

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(self.direction, "direction", ("x", "y", "z"))

    def input_names(self) -> Iterable[str]:
        return (self.source,)

    def moves(self, dof: Dof) -> float:
        """How far a degree of freedom moves with a unit shift of the ground."""
        if _INTERNAL.fullmatch(dof or ""):
            return 0.0
        axis = (dof or "").rpartition(".")[2] if "." in (dof or "") else ""
        return float(axis == self.direction or axis not in ("x", "y", "z", "rx", "ry", "rz"))

    def acceleration(self, motion: Motion) -> Scalar:
        return scaled(motion.u[self.source], self.gain, 0.0, motion.p)
