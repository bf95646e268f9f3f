"""The user's choice of integrator, and the stepper that it stands for."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import diffrax
import numpy as np

from jaxsid._data.record import Record
from jaxsid._errors import InputError, positive_number, whole_number
from jaxsid._integrate.adaptive import Constant, Controlled, Doubling, with_root_tolerances
from jaxsid._integrate.steppers import Stepper
from jaxsid._models.dynamics import dynamics
from jaxsid._models.model import Model
from jaxsid._models.parameters import Binder
from jaxsid._trees import epsilon


@dataclass(frozen=True)
class Solver:
    """How to integrate. By default, fourth-order Runge-Kutta with substeps chosen for you.

    Args:
        method: Any Diffrax solver, such as `diffrax.Kvaerno5()` for a stiff model. It takes
            adaptive steps if it has an error estimate and `substeps` is not set.
        substeps: A fixed number of equal steps per sample.
        rtol: The relative tolerance of adaptive steps (default 1e-9). Setting it makes the
            default solver adaptive.
        atol: The absolute tolerance (default: `rtol` times each state's largest size so far).
        max_steps: The most steps within one sample interval. Beyond it the result is NaN.
    """

    method: Any = None
    _: KW_ONLY
    substeps: int | None = None
    rtol: float | None = None
    atol: float | None = None
    max_steps: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.method, diffrax.AbstractSolver | None):
            raise InputError(
                f"The solver is {self.method!r}. Give a Diffrax solver, such as diffrax.Tsit5() "
                "with its brackets, or jaxsid.Solver(...)."
            )
        for name in ("substeps", "max_steps"):
            if getattr(self, name) is not None:
                whole_number(getattr(self, name), name)
        for name in ("rtol", "atol"):
            if getattr(self, name) is not None:
                positive_number(getattr(self, name), name)
                if self.substeps is not None:
                    raise InputError(
                        f"`substeps` fixes the steps and `{name}` adapts them. Drop one."
                    )
                if not isinstance(self.method, diffrax.AbstractAdaptiveSolver | None):
                    raise InputError(
                        f"{type(self.method).__name__} has no error estimate, so it cannot use "
                        f"`{name}`. Set `substeps` instead."
                    )


def as_solver(solver: Any) -> Solver:
    return solver if isinstance(solver, Solver) else Solver(solver)


def make_stepper(
    model: Model,
    binder: Binder,
    channels: Sequence[str],
    solver: Solver,
    record: Record,
    start: np.ndarray | None,
) -> Stepper:
    """The stepper for `solver`. `start` holds the free entries, or is None if values are traced."""
    method, fixed = solver.method, solver.substeps is not None
    tolerant = solver.rtol is not None or solver.atol is not None
    common = (
        dynamics(model, binder, channels),
        np.int32(solver.substeps or 1),
        len(model.states),
        not fixed and not tolerant,
    )
    if method is None and (fixed or not (tolerant or start is None)):
        return Stepper(*common)
    rtol = np.float64(solver.rtol or max(1e-9, 100 * epsilon()))
    adaptive = (*common, rtol, np.float64(solver.atol or 0), solver.max_steps or 4096)
    if method is None:
        return Doubling(*adaptive)
    if not fixed and isinstance(method, diffrax.AbstractAdaptiveSolver):
        return Controlled(*adaptive, method)
    if not fixed and start is None:
        raise InputError(
            f"{type(method).__name__} cannot adapt its steps, and they cannot be chosen from "
            "traced values. Give Solver(method, substeps=n)."
        )
    return Constant(*adaptive, with_root_tolerances(method))
