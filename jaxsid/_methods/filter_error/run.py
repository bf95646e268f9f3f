"""A filter taken through one record, block by block, as a function of its unknowns."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsid._compile.tracing import concretely
from jaxsid._core.types import Array, Params, Scalar, Vector
from jaxsid._integrate.grid import Grid, make_grid
from jaxsid._integrate.run import Block, Launch, Run, to_device
from jaxsid._integrate.solver import make_stepper
from jaxsid._integrate.steppers import Stepper
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._methods.filter_error import kalman
from jaxsid._methods.filter_error.disturbances import Disturbance
from jaxsid._methods.filter_error.input_noise import InputSpectrum
from jaxsid._methods.filter_error.kalman import Belief, Design, FilterData
from jaxsid._methods.filter_error.sources import Source, Statistics, statistics
from jaxsid._methods.filter_error.transitions import interval_nodes
from jaxsid._methods.output_error.initial_states import guess_states, measured_links
from jaxsid._methods.output_error.loading import Loader
from jaxsid._models.dynamics import (
    dynamics,
    feedthrough,
    input_columns,
    is_linear,
    known_states,
)
from jaxsid._models.equilibrium import jacobian_at_rest
from jaxsid._models.staging import Signature, Staged

TINY = 1e-18  # a noise level that stands for none
_TRIAL = 4096  # points
_MISTUNED = 0.02  # of an innovation's deviation, or of its variance


@dataclass(frozen=True, eq=False)
class FilterRun(Run):
    """Its outputs are the predictions of each sample from those before."""

    design: Design
    measured: tuple[FilterData, ...]  # by block
    loader: Loader
    measurement: Measurement  # whose model has an input for each disturbance

    @staticmethod
    def of(
        measurement: Measurement,
        disturbances: Sequence[Disturbance],
        columns: Sequence[int],
        floors: Mapping[int, tuple[float, InputSpectrum]],
    ) -> "FilterRun":
        """`floors` has, by disturbance, the noise level and spectrum of an input that has one."""
        task, noise = measurement.task, measurement.noise
        model, record = task.model, task.data
        system = dynamics(model, task.binder, measurement.channels)
        felt = np.ravel(feedthrough(model, system, task.start, record.dt).any(0))
        pairs = zip(disturbances, columns, strict=True)
        sources = tuple(Source.of(disturbance, i, felt[i]) for disturbance, i in pairs)
        grid = make_grid(record, input_columns(model, record))
        nodes = _exact_nodes(measurement, system, grid)
        stepper = _stepper(measurement, grid, disturbances, sources, exact=nodes is not None)

        known = known_states(model, record)
        unknown = tuple(i for i, name in enumerate(model.states) if name not in known)
        x0 = guess_states(measurement, measured_links(measurement, system))
        run = Run.over(Launch(stepper, x0, unknown), grid, 2 * len(measurement.channels))

        densities = np.zeros((len(sources), len(model.inputs)))
        input_noise = np.zeros((len(model.inputs), len(record)))
        for j, (level, spectrum) in floors.items():
            densities[j, columns[j]] = 2 * record.dt * level**2
            input_noise[columns[j]] = spectrum.expected_noise(level)
        levels = np.where(noise.held > 0, noise.assumed, noise.known)
        unknown_noise = tuple(np.flatnonzero(np.isnan(levels)).tolist())
        design = Design(np.nan_to_num(levels), nodes, densities, sources, unknown_noise)
        by_point = FilterData(
            grid.at_points(measurement.y),
            None if measurement.profile is None else grid.at_points(measurement.profile**2),
            make_grid(record, list(input_noise)).rows(0, len(grid))[:, 2:] if floors else None,
        )
        return FilterRun(
            run.launch,
            run.grid,
            run.blocks,
            design,
            _by_block(run, by_point),
            Loader.of(measurement, system),
            measurement,
        )

    def reading_all(self, disturbances: Sequence[Disturbance]) -> tuple[Launch, np.ndarray]:
        """With all the model's outputs; and which of those no continuous white noise reaches."""
        task, sources = self.measurement.task, self.design.sources
        measurement = dataclasses.replace(self.measurement, channels=task.model.outputs)
        is_exact = self.design.nodes is not None
        system = _stepper(measurement, self.grid, disturbances, sources, is_exact).system
        white = np.array([source.column for source in sources if not source.taps], int)
        is_felt = feedthrough(task.model, system, task.start, task.data.dt)[:, white].any(1)
        return self.using(dataclasses.replace(self.stepper, system=system)).launch, np.ravel(
            ~is_felt
        )

    def _items(self) -> Iterator[tuple[Block, FilterData]]:
        return zip(self.blocks, self.measured, strict=False)

    def _nothing(self, *more: int) -> Belief:
        """Of the right shape, for the first block, which starts from its own."""
        size = self.stepper.size + sum(source.taps for source in self.design.sources)
        return Belief(np.zeros((size, *more)), np.zeros((size, size, *more)))

    def sweep(
        self, unknowns: Vector
    ) -> Iterator[tuple[Belief, Float[np.ndarray, "point 2 channel"]]]:
        """For each block: the belief before it, and its predictions with their variances."""
        belief = self._nothing()
        for block, measured in self._items():
            with concretely():  # also inside the user's jit
                after, part = kalman.predictions(
                    self.design, self.launch, unknowns, belief, block, measured
                )
            yield belief, np.asarray(part)[: block.length]
            belief = after

    def predictions(self, unknowns: Vector) -> Float[np.ndarray, "point 2 channel"]:
        return np.concatenate([part for _, part in self.sweep(unknowns)])

    def outputs(self, unknowns: Vector) -> Float[np.ndarray, "point channel"]:
        return self.predictions(unknowns)[:, 0]

    def scores(self, unknowns: Vector) -> Iterator[kalman.Scores]:
        state = (self._nothing(), self._nothing(len(unknowns)))
        for block, measured in self._items():
            with concretely():
                state, found = kalman.scores(
                    self.design, self.launch, unknowns, state, block, measured
                )
            yield found

    def with_coarse_jacobian(self, unknowns: Vector) -> "FilterRun":
        """The run that carries its covariance on the fewest substeps that hardly change it.

        The Jacobian of a step costs most, and an error in it only mistunes the filter's gains.
        """

        def on(substeps: int | None) -> "FilterRun":
            design = dataclasses.replace(self.design, jacobian_substeps=substeps)
            return dataclasses.replace(self, design=design)

        if type(self.stepper) is not Stepper:  # the others' steps are prepared, or adapt
            return self
        exact = on(None).until(_TRIAL).predictions(unknowns)
        for substeps in 2 ** np.arange(int(self.stepper.substeps // 2).bit_length()):
            change = on(int(substeps)).until(_TRIAL).predictions(unknowns) - exact
            with np.errstate(all="ignore"):
                shares = [change[:, 0] ** 2 / exact[:, 1], (change[:, 1] / exact[:, 1]) ** 2]
            if np.mean(shares, axis=1).max() < _MISTUNED**2:
                return on(int(substeps))
        return on(None)

    def unmeasured(self) -> Self:
        """The run without data or sensor noise, whose variances are those of the response alone."""
        nothing = tuple(
            part._replace(y=np.full(part.y.shape, np.nan)) for part in self.measured[:1]
        )
        design = dataclasses.replace(self.design, noise=np.full(len(self.design.noise), TINY))
        return dataclasses.replace(self, design=design, measured=nothing)


def unpadded(block: Block, measured: FilterData) -> tuple[Array, FilterData]:
    return jax.tree.map(lambda x: x[: int(block.length)], (block.rows, measured))


def _by_block(run: Run, by_point: FilterData) -> tuple[FilterData, ...]:
    def cut(values: Array | None, padding: float) -> list[Array | None]:
        if values is None:
            return [None] * len(run.blocks)
        parts = run.by_block(np.asarray(values))
        return [to_device(np.nan_to_num(part, nan=padding)) for part in parts]

    return tuple(map(FilterData, *map(cut, by_point, (np.nan, 1.0, 0.0))))


def _exact_nodes(measurement: Measurement, system: Staged, grid: Grid) -> np.ndarray | None:
    """The intervals over which to discretise the model, if it is linear and time-invariant."""
    task = measurement.task
    model, record = task.model, task.data
    timed = any(system.program(name).reads_argument(0) for name in ("rhs", "observe"))
    if (
        timed
        or len(record) < 2
        or not is_linear(model, system, task.start, measurement.spread.max())
    ):
        return None
    if grid.interval is not None:
        return np.array([grid.interval])
    tangent = jacobian_at_rest(system, task.start, record.t[0])
    rate = max(np.pi / record.dt, 2 * np.abs(np.linalg.eigvals(tangent)).max())
    return interval_nodes(np.asarray(grid.rows(0, len(grid) - 1))[:, 1], rate)


def _stepper(
    measurement: Measurement,
    grid: Grid,
    disturbances: Sequence[Disturbance],
    sources: Sequence[Source],
    exact: bool,
) -> Stepper:
    """Its system has the sources' statistics too. For the `exact` filter it takes no steps."""
    task, channels = measurement.task, measurement.channels
    interval = np.array([task.data.dt])  # as an array it is data, so a new rate compiles nothing

    def of_sources(p: Params, _: Scalar) -> Statistics:
        return statistics(disturbances, sources, p, jnp.asarray(interval)[0])

    more: dict[str, Signature] = {"sources": (of_sources, [])}
    if exact:
        system = dynamics(task.model, task.binder, channels, more)
        return Stepper(system, np.int32(1), len(task.model.states), False)
    return make_stepper(task.model, task.binder, channels, task.solver, grid, task.start, more)
