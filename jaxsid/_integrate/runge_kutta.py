"""Explicit Runge-Kutta steps with unrolled stages, for any Butcher tableau.

Diffrax loops over a rule's stages, which in a small model costs many times their arithmetic.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeGuard

import jax
from jaxtyping import PyTree

from jaxsid._core.types import Array, Scalar
from jaxsid._integrate.diffrax_solvers import AbstractERK, is_diffrax

# The rows of a Butcher tableau below its diagonal, and its weights.
Tableau = tuple[Sequence[Sequence[float]], Sequence[float]]

HEUN: Tableau = (((1.0,),), (0.5, 0.5))
CLASSIC: Tableau = (((0.5,), (0.0, 0.5), (0.0, 0.0, 1.0)), (1 / 6, 1 / 3, 1 / 3, 1 / 6))


def explicit_step(
    tableau: Tableau, f: Callable[[Scalar, PyTree], PyTree], t: Scalar, h: Scalar, x: PyTree
) -> PyTree:
    """One step of length `h` on `dx/dt = f(t, x)`, for any pytree `x`."""

    def advanced(weights: Sequence[float]) -> PyTree:
        used = [(w * h, k) for w, k in zip(weights, rates, strict=True) if w]

        def add(start: Array, *parts: Array) -> Array:
            return sum((a * k for (a, _), k in zip(used, parts, strict=True)), start)

        return jax.tree.map(add, x, *(k for _, k in used))

    rates = [f(t, x)]
    for row in tableau[0]:
        rates.append(f(t + sum(row) * h, advanced(row)))
    return advanced(tableau[1])


class ExplicitRule(NamedTuple):
    name: str
    tableau: Tableau
    order: int

    @staticmethod
    def of(solver: AbstractERK) -> "ExplicitRule":
        """Without any last stages that serve only its estimate of the error."""
        import diffrax

        rows, weights = tableau_of(solver)
        stages = 1 + max(i for i, weight in enumerate(weights) if weight)
        order = solver.order(diffrax.ODETerm(lambda t, y, args: y))
        return ExplicitRule(
            type(solver).__name__, (rows[: stages - 1], weights[:stages]), order or 1
        )


def is_explicit(solver: object) -> TypeGuard[AbstractERK]:
    """A wrapper such as `HalfSolver` passes for the solver inside it, but has no tableau."""
    return is_diffrax(solver, "AbstractERK") and hasattr(type(solver), "tableau")


def tableau_of(solver: AbstractERK) -> Tableau:
    butcher: Any = solver.tableau
    return tuple(tuple(row.tolist()) for row in butcher.a_lower), tuple(butcher.b_sol.tolist())


RK4 = ExplicitRule("RK4", CLASSIC, 4)


@cache
def tsit5() -> ExplicitRule:
    import diffrax

    return ExplicitRule.of(diffrax.Tsit5())
