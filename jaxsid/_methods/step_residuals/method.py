"""Normann's methods: put the measured states into a rule of integration, and minimise its error."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Literal, cast

import jax
import numpy as np

from jaxsid._core.errors import InputError, one_of, whole_number
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Row, Rows
from jaxsid._data.record import require_even
from jaxsid._data.stencils import quadrature
from jaxsid._integrate.diffrax_solvers import AbstractERK
from jaxsid._integrate.grid import input_at, split_row
from jaxsid._integrate.runge_kutta import (
    CLASSIC,
    HEUN,
    Tableau,
    explicit_step,
    is_explicit,
    tableau_of,
)
from jaxsid._likelihood.method import Method, Task
from jaxsid._likelihood.term import Term
from jaxsid._methods.step_residuals.term import StepTerm
from jaxsid._models.staging import Staged

Weighting = Literal["normann", "equal"]
_RULES: dict[str, Tableau] = {
    "euler": ((), (1.0,)),
    "heun": HEUN,
    "midpoint": (((0.5,),), (0.0, 1.0)),
    "rk4": CLASSIC,
}


@pytree
class _OneStep:
    tableau: Tableau = static()
    steps: int = static(default=1)

    def __call__(self, system: Staged, x: Array, rows: Rows) -> Array:
        def step(x: Array, row: Row) -> Array:
            t, h, cubic = split_row(row)
            return explicit_step(
                self.tableau,
                lambda s, x: h * system.call("rhs", t + s * h, x, input_at(cubic, s)),
                0.0,
                1.0,
                x,
            )

        return jax.vmap(step)(x[:-1], rows[:-1]) - x[1:]


@pytree
class _ManySteps:
    on_states: Array  # (steps + 1,)
    on_rates: Array  # (window, steps + 1), the step included
    steps: int = static()

    def __call__(self, system: Staged, x: Array, rows: Rows) -> Array:
        def rate(x: Array, row: Row) -> Array:
            t, _, cubic = split_row(row)
            return system.call("rhs", t, x, cubic[0])

        rates, count = jax.vmap(rate)(x, rows), len(x) - self.steps
        first, *rest = [
            self.on_rates[:, j, None] * rates[j : j + count] - self.on_states[j] * x[j : j + count]
            for j in range(self.steps + 1)
        ]
        return sum(rest, first)


@dataclass(frozen=True)
class SingleStep(Method):
    """Minimise the error of one Runge-Kutta step from each measured state to the next.

    It needs every state, and no good start. Noise in the states biases it strongly.

    Args:
        rule: `"heun"`, `"euler"`, `"midpoint"`, `"rk4"`, an explicit Diffrax Runge-Kutta solver,
            or `(a, b)`: the rows of a Butcher tableau below its diagonal, and its weights.
        weighting: `"normann"` divides displacement residuals by the record's duration and sums
            by Simpson's rule. `"equal"` weights all steps alike, which is less sensitive to noise.
    """

    rule: str | AbstractERK | Tableau = "heun"
    _: KW_ONLY
    weighting: Weighting = "normann"

    measures_states: ClassVar[bool] = True

    def __post_init__(self) -> None:
        one_of(self.weighting, "weighting", ("normann", "equal"))
        if isinstance(self.rule, str):
            one_of(self.rule, "rule", _RULES)
        else:
            object.__setattr__(self, "rule", _tableau(self.rule))

    def term(self, task: Task) -> Term:
        tableau = _RULES[self.rule] if isinstance(self.rule, str) else cast(Tableau, self.rule)
        return StepTerm.of(task, 1, lambda _: _OneStep(tableau), self.weighting)


def _tableau(rule: Any) -> Tableau:
    if is_explicit(rule):
        rule = tableau_of(rule)
    try:
        rows, weights = (
            tuple(tuple(map(float, row)) for row in rule[0]),
            tuple(map(float, rule[1])),
        )
        if len(rows) == len(weights) and not any(any(row[i:]) for i, row in enumerate(rows)):
            rows = tuple(row[:i] for i, row in enumerate(rows))[1:]  # the whole matrix was given
        valid = [len(row) for row in rows] == list(range(1, len(weights)))
    except (TypeError, ValueError, IndexError):
        valid = False
    if not valid or abs(sum(weights) - 1) > 1e-9:
        raise InputError(
            f"`rule` is {rule!r}, which is not an explicit Runge-Kutta rule with weights that sum "
            "to 1. Heun's, for example, is ([[1.0]], [0.5, 0.5])."
        )
    return rows, weights


@dataclass(frozen=True)
class MultiStep(Method):
    """Minimise the error of a linear multistep rule over each run of measured states.

    It needs every state, and no good start. Noise in the states biases it.

    Args:
        steps: The steps that the closed Newton-Cotes rule spans.
        coefficients: `(a, b)` for your own rule `sum(a[j] x[i + j]) = h sum(b[j] f[i + j])`.
            They set the number of steps.
        weighting: As for `SingleStep`.
    """

    steps: int = 6
    _: KW_ONLY
    coefficients: tuple[Sequence[float], Sequence[float]] | None = None
    weighting: Weighting = "normann"

    measures_states: ClassVar[bool] = True

    def __post_init__(self) -> None:
        one_of(self.weighting, "weighting", ("normann", "equal"))
        if whole_number(self.steps, "steps") > 12:
            raise InputError("Newton-Cotes rules of over 12 steps amplify noise. Take fewer steps.")
        if self.coefficients is None:
            return
        try:
            a, b = np.array(self.coefficients, float)
            valid = b.any() and np.allclose(
                [a.sum(), a @ np.arange(len(a)) - b.sum()], 0, atol=1e-9
            )
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise InputError(
                "`coefficients` must be two lists (a, b) of one length, for a rule that is exact "
                "on straight lines. The trapezoidal rule is ([-1, 1], [0.5, 0.5])."
            )
        object.__setattr__(self, "coefficients", (tuple(a.tolist()), tuple(b.tolist())))
        object.__setattr__(self, "steps", len(a) - 1)

    def term(self, task: Task) -> Term:
        def rule(windows: int) -> _ManySteps:
            if self.coefficients is None:
                a = np.array([-1.0, *[0.0] * (self.steps - 1), 1.0])
                b = quadrature(task.data.clock.steps(), self.steps)
            else:
                require_even(task.data, "A rule with its own coefficients")
                a = np.array(self.coefficients[0])
                b = task.data.dt * np.array(self.coefficients[1:])
            return _ManySteps(a, np.pad(b, ((0, windows - len(b)), (0, 0)), "edge"), self.steps)

        return StepTerm.of(task, self.steps, rule, self.weighting)
