"""The user's choice of integrator, and the stepper that it stands for."""

import typing
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias, cast

import numpy as np

from jaxsid._compile.tracing import concretely, is_traced
from jaxsid._core.algebra import epsilon
from jaxsid._core.errors import InputError, listed, positive_number, whole_number
from jaxsid._core.internal import internal
from jaxsid._core.types import Count, Params, Vector
from jaxsid._data.bandwidth import bandwidth
from jaxsid._integrate.adaptive import (
    Constant,
    Controlled,
    Doubling,
    least_tolerance,
    with_root_tolerances,
)
from jaxsid._integrate.diffrax_solvers import AbstractSolver, is_adaptive, is_diffrax
from jaxsid._integrate.exponential import Exponential, exponential_functions
from jaxsid._integrate.grid import Grid
from jaxsid._integrate.newmark import Implicit, Newmark, WilsonTheta, newmark_functions
from jaxsid._integrate.probing import substeps_for_pulses, with_jumps
from jaxsid._integrate.runge_kutta import RK4, ExplicitRule, is_explicit, tsit5
from jaxsid._integrate.steppers import Stepper
from jaxsid._models.dynamics import dynamics
from jaxsid._models.model import Model
from jaxsid._models.parameters import Binder
from jaxsid._models.staging import Signature, Staged
from jaxsid._structures.elements.loads import Force
from jaxsid._structures.elements.waves import Morison
from jaxsid._structures.reduction.mechanics import ReducedMechanics
from jaxsid._structures.structure import Structure, reducible, require_structure

_STIFF = 8.0  # the highest rate of a structure's linear part, times the sample interval
_LONG_RUN = 50_000  # points times states, from which running takes about as long as compiling
_COARSE = 0.05  # cycles per sample, beyond which one step of RK4 seldom suffices for a long record
_MOST_FOR_TSIT5 = 8  # states; beyond them the sparse rule has a form for RK4 that keeps no stages
_SHOWS_BANDWIDTH = 16_384  # samples
_MOST_EXPONENTIAL = 60  # masses; beyond that the matrix functions cost too much


Integrator: TypeAlias = AbstractSolver | Newmark | WilsonTheta


@internal("failure_hint", "is_adaptive")
@dataclass(frozen=True)
class Solver:
    """How to integrate. By default an explicit Runge-Kutta rule, with substeps chosen for you.

    That is Diffrax's Tsit5 for long, coarsely sampled records of small, smooth models, and else
    the classic fourth-order rule, which is also the one that `substeps` or `rtol` alone get.

    Args:
        method: Any Diffrax solver, such as `diffrax.Kvaerno5()` for a stiff model. An explicit
            Runge-Kutta one runs like the default. Any other takes adaptive steps if it has an error
            estimate and `substeps` is not set. For a structure also `Newmark()` or `WilsonTheta()`.
        substeps: A fixed number of equal steps per sample.
        rtol: The relative tolerance of adaptive steps (default 1e-9, and looser for rules of
            first or second order). Setting it makes an explicit rule adaptive.
        atol: The absolute tolerance (default: `rtol` times each state's largest size so far).
        max_steps: The most steps within one sample interval. Beyond it the result is NaN.
    """

    method: Integrator | None = None
    _: KW_ONLY
    substeps: int | None = None
    rtol: float | None = None
    atol: float | None = None
    max_steps: int | None = None

    def __post_init__(self) -> None:
        if not (is_diffrax(self.method) or isinstance(self.method, Newmark | WilsonTheta | None)):
            raise InputError(
                f"The solver is {self.method!r}. Give a Diffrax solver, such as diffrax.Tsit5() "
                "with its brackets, or jaxsid.Solver(...)."
            )
        if is_diffrax(self.method) and not _solves_odes(self.method):
            raise InputError(
                f"{type(self.method).__name__} needs equations that are split into several terms, "
                "and a model has one. Use diffrax.Kvaerno5() if it is stiff, and else "
                "diffrax.Tsit5() or the default."
            )
        is_half = type(self.method).__name__ == "HalfSolver"
        if is_half and is_diffrax(self.method, "AbstractRungeKutta"):
            raise InputError(
                "Diffrax has no forward derivatives for a Runge-Kutta solver inside HalfSolver. "
                "Give that solver itself, which has an error estimate of its own."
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
                if not (self.method is None or is_adaptive(self.method)):
                    raise InputError(
                        f"{type(self.method).__name__} has no error estimate, so it cannot use "
                        f"`{name}`. Set `substeps` instead."
                    )

    @property
    def is_adaptive(self) -> bool:
        has_estimate = is_adaptive(self.method)
        by_itself = has_estimate and (self.max_steps or not is_explicit(self.method))
        return bool(by_itself or self.rtol or self.atol) and self.substeps is None

    def failure_hint(self) -> str:
        """How these settings, and not the model, may be why a response is not finite."""
        if self.substeps is not None:
            return (
                "The steps may also be too long to be stable, since `substeps` is "
                f"{self.substeps}: raise it, or leave it out to have it chosen."
            )
        if self.is_adaptive:
            return (
                "The solver may also have run out of steps: raise its `max_steps`, loosen its "
                "`rtol`, or take one of higher order."
            )
        return ""


def _solves_odes(method: object) -> bool:
    import diffrax

    inner = cast(AbstractSolver, getattr(method, "solver", method))  # HalfSolver wraps another
    structure = inner.term_structure
    kind = typing.get_origin(structure) or structure
    return isinstance(kind, type) and issubclass(diffrax.ODETerm, kind)


SolverLike: TypeAlias = Solver | Integrator | None


def as_solver(solver: SolverLike) -> Solver:
    return solver if isinstance(solver, Solver) else Solver(solver)


def steps_reduced(model: Model, solver: Solver) -> bool:
    """Whether a reduced model is integrated in its place. Explicit steps could not follow one."""
    if (structure := reducible(model)) is None or structure.has_chain:
        return False
    return not (structure.has_choice and (solver.method is not None or solver.is_adaptive))


def _is_stiff(structure: Structure, p: Params, dt: float) -> bool:
    """From Gershgorin's bounds, which are close enough and cost nothing."""
    mechanics, n = structure.mechanics, structure.mechanics.n
    with concretely():
        m, c, k = (
            np.asarray(part(p).dense())[:n, :n]
            for part in (mechanics.mass, mechanics.damping, mechanics.stiffness)
        )
    return (
        max((np.abs(c).sum(1) / np.diag(m)).max(), np.sqrt((np.abs(k).sum(1) / np.diag(m)).max()))
        * dt
        > _STIFF
    )


def _structural_method(
    structure: Structure, solver: Solver, grid: Grid, p: Params | None
) -> Integrator | type[Exponential] | None:
    """The default for a structure. `p` is None if values are traced."""
    mechanics, layout = structure.mechanics, structure.mechanics.layout
    small = mechanics.n <= _MOST_EXPONENTIAL or isinstance(mechanics, ReducedMechanics)
    exponential = grid.interval is not None and small
    if p is None and solver.substeps is None:  # only a method that needs no checking will do
        sampled = not layout.each(Morison) and all(
            part.input_names() for part in layout.each(Force)
        )
        if exponential and mechanics.is_linear and sampled and not mechanics.others:
            return Exponential
        if not mechanics.has_high_modes:
            return None
        import diffrax

        return diffrax.Kvaerno5()
    if mechanics.has_high_modes or (p is not None and _is_stiff(structure, p, grid.record.dt)):
        return Exponential if exponential else Newmark()
    return None


def _gains_by_order(system: Staged, grid: Grid) -> bool:
    """Whether Tsit5 is accurate sooner than RK4, though it has six stages to compile and to run."""
    record, [states] = grid.record, system.argument_shapes("rhs")[1]
    if is_traced(record):
        return False
    if states > _MOST_FOR_TSIT5:
        return False
    if system.has_corners or system.jumps or len(grid) * states < _LONG_RUN:
        return False
    measured = [y[:_SHOWS_BANDWIDTH] for y in record.outputs.values()]
    return not measured or bandwidth(measured, record.dt, noisy=True) * record.dt > _COARSE


def make_stepper(
    model: Model,
    binder: Binder,
    channels: Sequence[str],
    solver: Solver,
    grid: Grid,
    start: Vector | None,
    more: Mapping[str, Signature] | None = None,
    may_raise_order: bool = False,
) -> Stepper:
    """The stepper for `solver`. `more` are further functions to stage with the model's.

    `start` holds the free entries, or is None if values are traced. With `may_raise_order`, the
    default rule is the one that is soonest accurate along the whole grid.
    """
    fixed = solver.substeps is not None

    def common(functions: Mapping[str, Signature]) -> tuple[Staged, Count, int, bool]:
        """The fields that every stepper has."""
        system = dynamics(model, binder, channels, {**functions, **(more or {})})
        system = with_jumps(system, model, start, grid.record.t)
        least = substeps_for_pulses(system, model, start, grid.record)
        if (solver.substeps or least) < least and not system.jumps:
            warnings.warn(
                f"The model's rates have a pulse in time that {solver.substeps} substep(s) per "
                f"sample may step over. Take at least {least}, or leave `substeps` out.",
                RuntimeWarning,
                stacklevel=2,
            )
        return (
            system,
            np.int32(solver.substeps or least),
            len(model.states),
            not fixed and not tolerant,
        )

    method: Integrator | type[Exponential] | None = solver.method
    tolerant = solver.rtol is not None or solver.atol is not None
    if binder.drifting and isinstance(method, Newmark | WilsonTheta):
        raise InputError(
            f"{type(method).__name__} takes the structure as constant, but "
            f"{listed(binder.drifting)} drifts. Leave `solver` out, or give a Diffrax solver."
        )
    if method is None and not (tolerant or binder.drifting) and isinstance(model, Structure):
        method = _structural_method(model, solver, grid, None if start is None else binder(start))
    if start is None and not fixed and not (is_adaptive(method) or isinstance(method, type | None)):
        raise InputError(
            f"{type(method).__name__} cannot adapt its steps, and they cannot be chosen from "
            "traced values. Give Solver(method, substeps=n)."
        )
    if method is Exponential or isinstance(method, Newmark | WilsonTheta):
        mechanics = require_structure(model, f"{method}").mechanics
        interval = np.float64(grid.interval or 1)
        if not isinstance(method, Newmark | WilsonTheta):
            return Exponential(*common(exponential_functions(mechanics)), interval)
        functions = newmark_functions(mechanics, method, channels, grid.interval is not None)
        return Implicit(*common(functions), interval, mechanics.n)
    fields = common({})
    rtol = np.float64(solver.rtol or max(1e-9, 100 * epsilon(), 10 * least_tolerance(method)))
    adaptive = (*fields, rtol, np.float64(solver.atol or 0), solver.max_steps or 4096)
    if method is None or is_explicit(method):
        rule = RK4 if method is None else ExplicitRule.of(method)
        if not fixed and (solver.is_adaptive or start is None):
            return Doubling(*adaptive, rule=rule)
        if method is not None:
            return Stepper(*fields, rule=rule, wanted=float(rtol))
        is_open = may_raise_order and not fixed
        gains = is_open and _gains_by_order(fields[0], grid)
        return Stepper(*fields, rule=tsit5() if gains else RK4)
    if not fixed and is_adaptive(method):
        return Controlled(*adaptive, cast(AbstractSolver, method))
    return Constant(*adaptive, with_root_tolerances(cast(AbstractSolver, method)))
