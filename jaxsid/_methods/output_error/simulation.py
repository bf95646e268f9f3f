"""What the terms that compare a simulation with a record share."""

import dataclasses
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsid._compile.compiled import compiled
from jaxsid._compile.tracing import concretely
from jaxsid._core.types import (
    Array,
    ByChannel,
    Count,
    Matrix,
    Rows,
    SameArray,
    Signals,
    State,
    Unknowns,
    Vector,
)
from jaxsid._core.views import Diagnostic, Panel
from jaxsid._data.record import Record
from jaxsid._integrate.grid import Grid, make_grid
from jaxsid._integrate.run import (
    Launch,
    Run,
    to_device,
)
from jaxsid._integrate.sensitivities.large import LargeJacobian
from jaxsid._integrate.solver import make_stepper
from jaxsid._integrate.steppers import Stepper
from jaxsid._likelihood.method import Task
from jaxsid._likelihood.quadratic import Assessment, Quadratic
from jaxsid._likelihood.residuals.display import residual_panels
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._likelihood.residuals.noise import Noise
from jaxsid._likelihood.residuals.record_evidence import Probe
from jaxsid._likelihood.residuals.resolution import resolved_starts, unresolved_modes
from jaxsid._likelihood.residuals.samples import ByPoint, Samples
from jaxsid._likelihood.residuals.sandwich import Grams, assess_residual
from jaxsid._likelihood.residuals.stretches import Stretch
from jaxsid._likelihood.residuals.suspicion import is_driven
from jaxsid._likelihood.term import (
    Concurrent,
    InitialStates,
    LatentValues,
    Multimodal,
    NoiseLevel,
    Predicting,
    Prediction,
    ProfiledNoise,
    Refinable,
    StateEstimates,
    Term,
    Unknown,
)
from jaxsid._methods.output_error.accuracy import (
    ROUGH_SUBSTEPS,
    allowed_error,
    inaccuracy,
    missed_jumps,
    rough_error,
)
from jaxsid._methods.output_error.initial_states import guess_states, measured_links
from jaxsid._methods.output_error.likelihood import OutputErrorLikelihood
from jaxsid._methods.output_error.linearizing import LinearizedBlock, linearized_blocks
from jaxsid._methods.output_error.loading import Loader
from jaxsid._methods.output_error.missing_forces import MissingForces
from jaxsid._methods.output_error.switch_times import neighbouring_times
from jaxsid._models.dynamics import input_columns, known_states


def point_weights(measurement: Measurement, grid: Grid) -> Float[np.ndarray, "point channel"]:
    """They make each channel's noise even."""
    return np.nan_to_num(grid.at_points(measurement.whitened(np.ones(measurement.y.shape))), nan=1)


def by_stretch(
    measurement: Measurement,
    grid: Grid,
    blocks: Iterable[Float[np.ndarray, "channel point column"]],
) -> Iterator[Stretch]:
    """Blocks of points, each with its data."""
    y, first = grid.at_points(measurement.y), 0
    weights = None if measurement.profile is None else point_weights(measurement, grid)
    for augmented in blocks:
        part, first = slice(first, first + augmented.shape[1]), first + augmented.shape[1]
        yield Stretch(augmented, y[part], None if weights is None else weights[part])


def predicted_record(record: Record, channels: tuple[str, ...], outputs: Signals) -> Prediction:
    by_name = dict(zip(channels, outputs.T, strict=True))
    compared = {name: (np.asarray(record.outputs[name]), y) for name, y in by_name.items()}
    return Prediction(record.replace(outputs=by_name, sigma=None, source=""), compared)


@compiled
def _start_of(launch: Launch, unknowns: Unknowns, rows: Rows) -> State:
    return launch(unknowns, rows[0])[1][: len(launch.x0)]


@compiled
def _block_misfit(outputs: ByPoint, y: ByPoint, weights: ByPoint | float, length: Count) -> ByPoint:
    is_used = (jnp.arange(len(y)) < length)[:, None] & ~jnp.isnan(y)
    return jnp.where(is_used, (outputs - y) * weights, 0)


@compiled
def _likeliest_level(noise: Noise, misfits: list[ByPoint], counts: Array) -> Array:
    return noise.moving_level(jnp.concatenate(misfits), counts)


class Linearized(NamedTuple):
    unknowns: Vector
    grams: np.ndarray
    level: ByChannel
    only_block: LinearizedBlock | None  # kept, to save computing it again


@dataclass(frozen=True, eq=False)
class SimulationTerm(
    Term, ProfiledNoise, InitialStates, Refinable, Predicting, Concurrent, Multimodal
):
    """Its own unknowns are the initial states that the record does not give."""

    measurement: Measurement
    run: Run
    y: tuple[Float[Array, "point channel"], ...]  # by block
    counts: Int[np.ndarray, " channel"]  # by channel, of the samples in use
    own: tuple[Unknown, ...] = ()
    weights_by_block: tuple[Float[Array, "point channel"], ...] = ()  # for levels by sample
    large: LargeJacobian | None = None

    @classmethod
    def of(
        cls,
        task: Task,
        robust: bool = False,
        pieces: int = 1,
        like: Stepper | None = None,
    ) -> Self:
        """With `like`, it takes that stepper, which was made for a similar record."""
        model, record, measurement = task.model, task.data, Measurement.of(task, robust)
        grid = make_grid(record, input_columns(model, record), pieces)
        stepper = (
            like
            if like
            else make_stepper(
                model,
                task.binder,
                measurement.channels,
                task.solver,
                grid,
                task.start,
                may_raise_order=True,
            )
        )
        x0, known = (
            guess_states(measurement, measured_links(measurement, stepper.system)),
            known_states(model, record),
        )
        unknown = tuple(i for i, name in enumerate(model.states) if name not in known)
        run = Run.over(Launch(stepper, x0, unknown), grid, len(measurement.channels))
        y = tuple(map(to_device, run.by_block(grid.at_points(measurement.y))))
        own = tuple(Unknown("x0", model.states[i], x0[i]) for i in unknown)
        weights = (
            () if measurement.profile is None else run.by_block(point_weights(measurement, grid))
        )
        by_block = tuple(to_device(np.nan_to_num(part)) for part in weights)
        large = LargeJacobian.of(run, np.append(task.start, x0[list(unknown)]))
        return cls(measurement, run, y, measurement.counts, own, by_block, large)

    @classmethod
    def extending(cls, term: "SimulationTerm", **more: Any) -> Self:
        """With that term's fields, and these others."""
        return cls(**{f.name: getattr(term, f.name) for f in dataclasses.fields(term)} | more)

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    @property
    def is_worth_a_thread(self) -> bool:
        return self.run.is_worth_a_thread

    def initial_states(self, unknowns: Vector, at: Quadratic, covariance: Matrix) -> StateEstimates:
        launch = self.run.launch
        x0 = (
            np.asarray(_start_of(launch, unknowns, self.run.blocks[0].rows))
            if launch.computes_initial_states
            else launch.x0
        )
        return self.states_with_errors(x0, unknowns, covariance)

    def states_with_errors(self, x0: State, unknowns: Vector, covariance: Matrix) -> StateEstimates:
        """The known states from `x0`, and the others from the unknowns."""
        names = self.measurement.task.model.states
        states = {name: (float(x), 0.0) for name, x in zip(names, x0, strict=True)}
        errors = np.sqrt(np.diag(covariance))
        for i, unknown in enumerate(self.own, len(unknowns) - len(self.own)):
            states[unknown.name] = (float(unknowns[i]), float(errors[i]))
        return states

    def misfit(self, outputs: SameArray) -> SameArray:
        """Outputs by point, as far as they go, less the data: whitened, and zero where none are."""
        samples = Samples.of(self.measurement, self.run.grid, len(outputs))
        return samples.misfit(outputs)

    def blocks(self, unknowns: Vector, level: ByChannel | None = None) -> Iterator[LinearizedBlock]:
        weights = self.weights_by_block or [None] * len(self.y)
        return linearized_blocks(self.run, self.large, unknowns, self.y, level, weights)

    def quadratic(self, unknowns: Vector, latent: LatentValues) -> Quadratic:
        noise, level = self.measurement.noise, None
        if noise.robust:
            level = self._robust_level(unknowns)
        grams, penalty = np.zeros(()), 0.0
        for block in self.blocks(unknowns, level):
            grams, penalty = grams + block.grams, penalty + block.penalty
        at = noise.quadratic(grams, self.counts, None if level is None else (level, penalty))
        level = noise.level(grams[:, -1, -1], self.counts) if level is None else level
        kept = block if len(self.y) == 1 else None
        cost = at.cost + self.measurement.log_profile
        return at._replace(cost=cost, cache=Linearized(unknowns, grams, level, kept))

    def _robust_level(self, unknowns: Vector) -> ByChannel:
        weights = self.weights_by_block or [1.0] * len(self.y)
        lengths = [block.length for block in self.run.blocks]
        # A shortened run has fewer blocks than the data.
        each = zip(self.run.outputs_by_block(unknowns), self.y, weights, lengths, strict=False)
        misfits = [_block_misfit(*block) for block in each]
        return np.asarray(_likeliest_level(self.measurement.noise, misfits, self.counts))

    def assess(self, unknowns: Vector, at: Quadratic, inverse: Matrix) -> Assessment:
        _, grams, level, only = at.cache
        blocks = self.blocks(unknowns) if only is None else [only]
        stretches = by_stretch(
            self.measurement, self.run.grid, (block.augmented for block in blocks)
        )
        can_probe = is_driven(self.measurement.task) and len(self.run.blocks) == 1
        probe = MissingForces(self.run, unknowns) if can_probe else None
        return self.assess_stretches(unknowns, stretches, grams, level, inverse, probe=probe)

    def assess_stretches(
        self,
        unknowns: Vector,
        stretches: Iterable[Stretch],
        grams: Grams,
        level: ByChannel,
        inverse: Matrix,
        hidden: float = 0,
        probe: Probe | None = None,
    ) -> Assessment:
        found = assess_residual(self.measurement, grams, level, stretches, inverse, hidden, probe)
        task = self.measurement.task
        notes = unresolved_modes(task, self.run.stepper.system, unknowns[: len(task.start)])
        return found._replace(diagnostics=(*notes, *found.diagnostics))

    def other_starts(self, unknowns: Vector, at: Quadratic) -> list[Vector]:
        """Where a mode can be resolved, and beside the time of any switch."""
        task, system = self.measurement.task, self.run.stepper.system
        free, first_states = len(task.start), [unknown.start for unknown in self.own]
        starts = [
            np.append(z, first_states) for z in resolved_starts(task, system, unknowns[:free])
        ]
        t = task.data.t
        may_be_a_time = (unknowns[:free] > t[0]) & (unknowns[:free] < t[-1])
        if may_be_a_time.any() and system.program("rhs").reads_argument(0):
            columns = [block.augmented[..., :free] for block in self.blocks(unknowns)]
            times = self.run.all_rows()[:, 0]
            starts += neighbouring_times(unknowns, times, np.concatenate(columns, axis=1))
        return starts

    @cached_property
    def likelihood(self) -> OutputErrorLikelihood | None:
        measurement, rows = self.measurement, self.run.all_rows()
        samples = Samples.of(measurement, self.run.grid, len(rows))
        with concretely():
            loader = Loader.of(measurement, self.run.stepper.system)
        launch = self.run.using(self.run.stepper.reversible()).launch
        names = measurement.channels, measurement.noise.estimated
        return self.adapted(
            OutputErrorLikelihood(samples.measured, *names, launch, rows, samples, loader)
        )

    def adapted(self, plain: OutputErrorLikelihood) -> OutputErrorLikelihood | None:
        """The likelihood of this term, from that of a plain run through its record."""
        return plain

    def prediction(self, unknowns: Vector) -> Prediction:
        outputs = self.run.grid.at_samples(self.outputs(unknowns, None))
        return predicted_record(self.measurement.task.data, self.measurement.channels, outputs)

    def outputs(self, unknowns: Vector, latent: LatentValues) -> np.ndarray:
        return self.run.outputs(unknowns)

    def best_noise(self, unknowns: Vector, latent: LatentValues) -> dict[str, float]:
        measurement = self.measurement
        with np.errstate(all="ignore"):
            misfit = self.misfit(self.outputs(unknowns, latent))
            level = measurement.noise.best_level(misfit, self.counts)
        level = np.where(np.isfinite(level), level, measurement.spread)
        by_name = dict(zip(measurement.channels, level, strict=True))
        return {unknown.name: by_name[unknown.name] for unknown in self.noise_levels()}

    def noise_levels(self) -> list[NoiseLevel]:
        return self.measurement.noise_levels()

    def panels(self, unknowns: Vector, latent: LatentValues) -> list[Panel]:
        return residual_panels(
            self.measurement, self.run.grid.at_samples(self.outputs(unknowns, latent))
        )

    def allowed_error(self, outputs: np.ndarray, inflation: float) -> np.ndarray:
        level = self.measurement.noise.best_level(self.misfit(outputs), self.counts)
        if self.measurement.profile is not None:  # the samples that count most are the quietest
            level = level / np.sqrt(np.mean(self.measurement.profile**-2.0, axis=0))
        return allowed_error(self.measurement, level, inflation, self.run.stepper.tolerance)

    def prepared(self, unknowns: Vector, rough: bool) -> Self:
        return dataclasses.replace(self, run=self.settled(unknowns, rough))

    def like(self, other: Self, unknowns: Vector, rough: bool) -> Self:
        ours, theirs = self.run.stepper, other.run.stepper
        if type(ours) is not type(theirs) or ours.order != theirs.order or not ours.automatic:
            return self.prepared(unknowns, rough=True)
        substeps = (theirs.substeps + 1) // 2 if rough else theirs.substeps
        stepper = dataclasses.replace(ours, substeps=np.int32(substeps))
        return dataclasses.replace(self, run=self.run.using(stepper))

    def settled(self, unknowns: Vector, rough: bool) -> Run:
        """The run with substeps that suit these values; if `rough`, only its first part."""

        def allowed(outputs: np.ndarray) -> np.ndarray:
            if rough:
                return rough_error(self.measurement, np.abs(outputs).mean(axis=0))
            return np.minimum(1e-4 * self.measurement.spread, self.allowed_error(outputs, 1))

        if not self.run.stepper.automatic:
            return self.run
        trial = self.run.until(4096) if rough else self.run
        run, excess = trial.tuned(unknowns, allowed, ROUGH_SUBSTEPS if rough else 64)
        if excess < np.inf and not rough:
            run = run.using(self._for_any_motion(run, unknowns))
        return self.run.using(run.stepper) if excess < np.inf else self.run

    def _for_any_motion(self, run: Run, unknowns: Vector) -> Stepper:
        """A start that hardly moves says nothing of the steps needed, so try a nudged one."""
        if (run.outputs(unknowns).std(0) > 0.01 * self.measurement.spread).any():
            return run.stepper
        size, x0 = len(self.measurement.task.start), np.array(run.launch.x0)
        x0[list(run.launch.unknown)] = unknowns[size:]
        nudge = 1.001 * x0 + 1e-3 * self.measurement.spread.min()
        nudged = dataclasses.replace(run.until(1024), launch=Launch(run.stepper, nudge, ()))
        found, excess = nudged.tuned(unknowns[:size], lambda y: 1e-4 * y.std(0) + 1e-300, 64)
        return found.stepper if excess < np.inf else run.stepper

    def refined(
        self, unknowns: Vector, latent: LatentValues, at: Quadratic, inflation: float
    ) -> tuple[Self, tuple[Diagnostic, ...]]:
        unknowns, only = at.cache.unknowns, at.cache.only_block
        y, known = self.run.grid.at_points(self.measurement.y), None
        if only is not None and not np.isnan(y).any() and self.measurement.profile is None:
            known = only.augmented[..., -1].T + y
        run, excess = self.run.refined(
            unknowns, lambda x: self.allowed_error(x, inflation), outputs=known
        )
        if run is not self.run:
            return dataclasses.replace(self, run=run), ()
        return self, self.missed_jumps(unknowns, at, inflation) or inaccuracy(run.stepper, excess)

    def missed_jumps(
        self, unknowns: Vector, at: Quadratic, inflation: float
    ) -> tuple[Diagnostic, ...]:
        if inflation == np.inf:  # the fit is poor, so its errors are no small step
            return ()
        level = at.cache.level
        return missed_jumps(
            self.run, unknowns, at, lambda z: self.misfit(self.run.outputs(z)) / level
        )
