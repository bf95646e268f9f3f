"""Telling Diffrax's solvers apart, without the third of a second that it takes to import it."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from diffrax import AbstractERK, AbstractSolver
else:
    AbstractERK = AbstractSolver = object

__all__ = ["AbstractERK", "AbstractSolver", "is_adaptive", "is_diffrax"]


def is_diffrax(solver: object, kind: str = "AbstractSolver") -> bool:
    """Whether it is of the class with that name. Whoever has one has imported Diffrax."""
    return "diffrax" in sys.modules and isinstance(solver, getattr(sys.modules["diffrax"], kind))


def is_adaptive(solver: object) -> bool:
    """Whether it has an estimate of its error."""
    return is_diffrax(solver, "AbstractAdaptiveSolver")
