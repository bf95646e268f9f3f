"""Explicit Runge-Kutta steps with unrolled stages, and the default Diffrax solver."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import diffrax
import jax
from jaxtyping import PyTree

from jaxsid._core.types import Array, Scalar

# The rows of a Butcher tableau below its diagonal, and its weights.
Tableau = tuple[Sequence[Sequence[float]], Sequence[float]]

HEUN: Tableau = (((1.0,),), (0.5, 0.5))
CLASSIC: Tableau = (((0.5,), (0.0, 0.5), (0.0, 0.0, 1.0)), (1 / 6, 1 / 3, 1 / 3, 1 / 6))


def explicit_step(
    tableau: Tableau, f: Callable[[Scalar, PyTree], PyTree], t: Scalar, h: Scalar, x: PyTree
) -> PyTree:
    """One step of length `h` on `dx/dt = f(t, x)`, for any pytree `x`."""

    def advanced(weights: Sequence[float]) -> PyTree:
        used = [(w * h, k) for w, k in zip(weights, slopes, strict=True) if w]

        def add(start: Array, *parts: Array) -> Array:
            return sum((a * k for (a, _), k in zip(used, parts, strict=True)), start)

        return jax.tree.map(add, x, *(k for _, k in used))

    slopes = [f(t, x)]
    for row in tableau[0]:
        slopes.append(f(t + sum(row) * h, advanced(row)))
    return advanced(tableau[1])


class RK4(diffrax.AbstractSolver):
    """The classic fourth-order rule. Diffrax's own rules loop over their stages; this does not."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 4

    def init(
        self, terms: diffrax.AbstractTerm, t0: Scalar, t1: Scalar, y0: PyTree, args: PyTree
    ) -> None:
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: Scalar, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: bool | Array,
    ) -> tuple[PyTree, None, dict[str, PyTree], None, PyTree]:
        y1 = explicit_step(CLASSIC, lambda t, y: terms.vf(t, y, args), t0, terms.contr(t0, t1), y0)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
