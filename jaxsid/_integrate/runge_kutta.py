"""Explicit Runge-Kutta steps with unrolled stages, and the default Diffrax solver."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import jax

from jaxsid._trees import Array

# The rows of a Butcher tableau below its diagonal, and its weights.
Tableau = tuple[Sequence[Sequence[float]], Sequence[float]]

HEUN: Tableau = (((1.0,),), (0.5, 0.5))
CLASSIC: Tableau = (((0.5,), (0.0, 0.5), (0.0, 0.0, 1.0)), (1 / 6, 1 / 3, 1 / 3, 1 / 6))


def explicit_step(
    tableau: Tableau, f: Callable[[Array, Array], Array], t: Array, h: Array, x: Array
) -> Array:
    """One step of length `h` on `dx/dt = f(t, x)`, for any pytree `x`."""

    def advanced(weights: Sequence[float]) -> Any:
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

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        y1 = explicit_step(CLASSIC, lambda t, y: terms.vf(t, y, args), t0, terms.contr(t0, t1), y0)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
