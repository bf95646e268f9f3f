"""Multiple shooting: fit short segments, each from a state of its own, and close the gaps.

The gaps are residuals whose weight rises by stages until they vanish. Each step eliminates the
segments' states by QR factorisations in one backward sweep, so cost is linear in their number,
and a chaotic response, whose sensitivities overflow any forward product, does no harm.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxsid._compile.compiled import compiled
from jaxsid._compile.devices import fetched
from jaxsid._core.algebra import epsilon
from jaxsid._core.errors import InputError, whole_number
from jaxsid._core.types import Array, ByChannel, Matrix, Rows, Scalar, State, Unknowns, Vector
from jaxsid._core.views import Diagnostic
from jaxsid._data.spectra import shortest_period
from jaxsid._integrate import loops
from jaxsid._integrate.run import Block, Launch, block_sensitivities, to_device
from jaxsid._integrate.steppers import Stepper
from jaxsid._likelihood.likelihood import Given
from jaxsid._likelihood.method import Method, Task
from jaxsid._likelihood.quadratic import Assessment, Quadratic
from jaxsid._likelihood.term import Continued, LatentValues, StateEstimates, Term
from jaxsid._methods.output_error.simulation import SimulationTerm, point_weights
from jaxsid._methods.output_error.trajectory import TrajectoryTerm, joined_states, moved_states

_STIFFNESS = (1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e8)  # the gaps' weights, for states of unit size


@dataclass(frozen=True)
class MultipleShooting(Method):
    """Output error on short segments that are joined up as the fit converges.

    It has the optimum of `OutputError`, from a wider range of starts, and works on chaotic records.

    Args:
        segments: How many. By default each spans about a quarter cycle of the motion.
    """

    segments: int | None = None

    has_likelihood: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.segments is not None:
            whole_number(self.segments, "segments")

    def term(self, task: Task) -> Term:
        term = SimulationTerm.of(task)
        points = len(term.run.grid)
        if not len(task.start):
            raise InputError("MultipleShooting needs a free parameter. Use OutputError().")
        if self.segments is None:
            least = max(4, 2 * term.run.stepper.states * points / term.count)
            length = 2 ** round(
                math.log2(max(shortest_period(term.measurement.y) / 4, 1.5 * least))
            )
        elif 2 * self.segments > points:
            raise InputError(
                f"{points} samples cannot make {self.segments} segments. Ask for fewer."
            )
        else:
            length = math.ceil(points / self.segments)
        return _Shooting.cut(term, min(length, points))


@compiled
def _simulate(
    stepper: Stepper,
    free: Unknowns,
    nodes: Float[Array, "segment state"],
    rows: Float[Array, "segment point entry"],
) -> tuple[Array, Array]:
    """Each segment's end state, and the outputs (point, channel)."""
    bound = stepper.bind(free)
    ends, outputs = jax.vmap(lambda x, rows: loops.outputs(bound, bound.start(x, rows[0]), rows))(
        nodes, rows
    )
    return ends[:, : stepper.states], outputs.reshape(-1, outputs.shape[-1])


@compiled
def _linearize(
    stepper: Stepper,
    free: Unknowns,
    nodes: Float[Array, "segment state"],
    rows: Float[Array, "segment point entry"],
    y: Float[Array, "segment point channel"],
    weights: Float[Array, "segment point channel"] | None,
) -> tuple[Array, Array, Float[Array, " channel"]]:
    """By segment, [Jacobian, value] of the residuals and of the gap, over (free, node).

    Also gives each channel's sum of squares. `weights` are for noise levels by sample.
    """
    n = stepper.states
    launch = Launch(stepper, jnp.zeros(n), tuple(range(n)))

    def segment(x: State, rows: Rows, y: Float[Array, "point channel"]) -> tuple[Array, Array]:
        (end, sensitivity), augmented = block_sensitivities(
            launch, jnp.append(free, x), (0.0, 0.0), Block(rows, None, True), y
        )
        return augmented, jnp.column_stack([sensitivity[:n], end[:n]])

    augmented, ends = jax.vmap(segment)(nodes, rows, y)
    augmented = augmented if weights is None else augmented * weights[..., None]
    gaps = jnp.asarray(ends).at[:-1, :, -1].add(-nodes[1:]).at[-1].set(0)
    return augmented, gaps, (augmented[..., -1] ** 2).sum((0, 1))


class _Elimination(NamedTuple):
    """What is left once the nodes are solved for."""

    factor: Float[Array, "free+1 free+1"]  # triangular, over [free, 1]
    unsettled: Scalar  # the fall in the sum of squares that the nodes' own steps promise
    penalty: Scalar  # the sum of the squared weighted gaps
    first: Float[Array, "state state"]  # the factor of the first node


@compiled
def _eliminate(
    augmented: Float[Array, "segment point channel column"],
    gaps: Float[Array, "segment state column"],
    level: Float[Array, " channel"],
    weights: State,
    held: Bool[Array, " state"],
) -> tuple[_Elimination, Float[Array, "segment state free+1"]]:
    """Also gives each node's step, as a function of [free, 1]. `held` marks the known states."""
    n, k = len(weights), augmented.shape[-1] - len(weights) - 1
    order = np.r_[k : k + n, :k, k + n]  # node, free, value
    data = (augmented / level[:, None])[..., order].reshape(len(augmented), -1, n + k + 1)

    def back(carry: jax.Array, item: PyTree) -> tuple[jax.Array, PyTree]:
        data, gap = item
        stacked = jnp.block(
            [
                [-jnp.diag(weights), weights[:, None] * gap[:, order]],
                [carry[:, :n], jnp.zeros((len(carry), n)), carry[:, n:]],
                [jnp.zeros((len(data), n)), data],
            ]
        )
        factor = jnp.linalg.qr(stacked, mode="r")
        return factor[n:, n:], (
            -jax.scipy.linalg.solve_triangular(factor[:n, :n], factor[:n, n:]),
            factor[:n, -1],
        )

    last, (links, own_residuals) = jax.lax.scan(
        back, jnp.zeros((n + k + 1,) * 2), (data, gaps), reverse=True
    )
    # A known state has no column; a state that nothing observes gets a faint one.
    last = last.at[:, :n].multiply(~held)
    pins = jnp.where(held, 1.0, 1e-7 * jnp.linalg.norm(last[:, :n], axis=0) + 1e-100)
    first = jnp.linalg.qr(jnp.vstack([jnp.eye(n, n + k + 1) * pins[:, None], last]), mode="r")
    start = -jax.scipy.linalg.solve_triangular(first[:n, :n], first[:n, n:])
    steps = jax.lax.scan(lambda now, link: (link[:, :n] @ now + link[:, n:], now), start, links)[1]
    unsettled = (own_residuals**2).sum() + (first[:n, -1] ** 2).sum()
    penalty = ((gaps[..., -1] * weights) ** 2).sum()
    return _Elimination(first[n:, n:], unsettled, penalty, first[:n, :n]), steps


class _Cache(NamedTuple):
    nodes: Array
    steps: Array
    augmented: Array
    level: ByChannel
    first: Array


@dataclass(frozen=True, eq=False)
class _Shooting(TrajectoryTerm, Continued):
    """Its latent unknowns are the segments' first states, the initial ones too."""

    _: KW_ONLY
    rows: Float[Array, "segment point entry"]
    data: Float[Array, "segment point channel"]
    guess: Float[np.ndarray, "segment state"]
    size: Float[np.ndarray, " state"]  # of each state
    stiffness: float = _STIFFNESS[-1]

    @classmethod
    def cut(cls, whole: SimulationTerm, length: int) -> Self:
        """`whole` in segments of this many points."""
        measurement, run = whole.measurement, whole.run
        rows, y = run.all_rows(), run.grid.at_points(measurement.y)
        padding = ((0, -len(rows) % length), (0, 0))
        padded = np.pad(rows, padding, "edge"), np.pad(y, padding, constant_values=np.nan)
        segments, data = (to_device(part.reshape(-1, length, part.shape[1])) for part in padded)
        guess = joined_states(measurement, run, smooth=True)[::length]
        guess[0] = run.launch.x0
        size = np.ones(run.stepper.states)  # until `prepared` has seen the motion
        return cls(
            measurement,
            run,
            whole.y,
            whole.counts,
            rows=segments,
            data=data,
            guess=guess,
            size=size,
        )

    @property
    def held(self) -> np.ndarray:
        return ~np.isin(np.arange(self.run.stepper.states), self.run.launch.unknown)

    def start_latent(self, unknowns: Vector) -> np.ndarray:
        """States that the data do not give come from simulating the segments before."""
        nodes, hidden = np.nan_to_num(self.guess), np.isnan(self.guess)
        for _ in range(4 * hidden.any()):
            ends = np.asarray(_simulate(self.run.stepper, unknowns, nodes, self.rows)[0])
            nodes[1:] = np.where(hidden[1:] & np.isfinite(ends[:-1]), ends[:-1], nodes[1:])
        return nodes

    def prepared(self, unknowns: Vector, rough: bool) -> Self:
        whole = np.append(unknowns, self.run.launch.x0[~self.held])
        head = self.run.until(8 * self.rows.shape[1])
        run = dataclasses.replace(self, run=head).settled(whole, rough)
        term = dataclasses.replace(self, run=self.run.using(run.stepper))
        nodes = term.start_latent(unknowns)
        augmented = np.asarray(
            _linearize(run.stepper, unknowns, nodes, self.rows, self.data, None)[0]
        )
        with np.errstate(all="ignore"):  # a state still at zero takes its size from its effect
            effect = (augmented[..., len(unknowns) : -1] / self.measurement.spread[:, None]) ** 2
            size = np.sqrt(np.mean(nodes**2, axis=0))
            size = np.where(size > 0, size, 1 / np.sqrt(effect.mean((0, 1)).sum(0)))
        return dataclasses.replace(term, size=np.where(np.isfinite(size) & (size > 0), size, 1.0))

    def continuation(self, is_resumed: bool) -> Sequence[Self]:
        ladder = _STIFFNESS[2:] if is_resumed else _STIFFNESS
        return [dataclasses.replace(self, stiffness=s) for s in ladder if s < 1e-3 / epsilon()]

    def quadratic(self, unknowns: Vector, latent: LatentValues) -> Quadratic:
        stepper, noise = self.run.stepper, self.measurement.noise
        augmented, gaps, squares = _linearize(
            stepper, unknowns, latent, self.rows, self.data, self._point_weights
        )
        squares = np.asarray(squares, float)
        level = noise.level(squares, self.counts)
        left, steps = _eliminate(augmented, gaps, level, self.stiffness / self.size, self.held)
        left = fetched(left)
        of_data = noise.quadratic(squares[:, None, None], self.counts, None)
        gram = left.factor.T @ left.factor
        return Quadratic(
            cost=of_data.cost + left.penalty / 2 + self.measurement.log_profile,
            gradient=gram[-1, :-1],
            curvature=gram[:-1, :-1],
            squares=of_data.squares + left.penalty,
            size=of_data.size,
            unsettled=left.unsettled,
            cache=_Cache(latent, steps, augmented, level, left.first),
        )

    @cached_property
    def _point_weights(self) -> Float[Array, "segment point channel"] | None:
        if self.measurement.profile is None:
            return None
        weights = point_weights(self.measurement, self.run.grid)
        weights = np.pad(weights, ((0, math.prod(self.data.shape[:2]) - len(weights)), (0, 0)))
        return to_device(weights.reshape(self.data.shape))

    def move_latent(self, latent: LatentValues, at: Quadratic, step: Vector, share: float) -> Array:
        return moved_states(latent, at.cache.steps, np.append(step, share))

    def assess(self, unknowns: Vector, at: Quadratic, inverse: Matrix) -> Assessment:
        found, k = jax.device_get(at.cache), len(unknowns)
        augmented = np.array(found.augmented, float)
        # The nodes follow the free entries along.
        augmented[..., :k] += augmented[..., k:-1] @ found.steps[:, None, :, :k]
        augmented = np.delete(augmented, np.s_[k:-1], axis=-1)
        by_point = augmented.reshape(-1, *augmented.shape[2:])
        augmented = self.run.grid.at_samples(by_point).transpose(1, 0, 2)
        grams = augmented.transpose(0, 2, 1) @ augmented
        stretches, hidden = [self.whole_stretch(augmented)], (~self.held).sum()
        result = self.assess_stretches(unknowns, stretches, grams, found.level, inverse, hidden)
        ends = np.asarray(_simulate(self.run.stepper, unknowns, found.nodes, self.rows)[0])
        gap = np.abs((ends[:-1] - found.nodes[1:]) / self.size).max(initial=0)
        if gap > max(1e-5, 100 * epsilon()):
            message = (
                f"The segments still miss each other by {gap:.2g} "
                "of a state's size, so this is no solution of the model. "
                "Try a better start or model."
            )
            return result._replace(
                diagnostics=(*result.diagnostics, Diagnostic("poor_fit", (), message))
            )
        return result

    def initial_states(self, unknowns: Vector, at: Quadratic, covariance: Matrix) -> StateEstimates:
        sensitivity = np.asarray(at.cache.steps)[0, :, :-1]
        with np.errstate(all="ignore"):
            variance = (np.linalg.inv(at.cache.first) ** 2).sum(1) + np.diag(
                sensitivity @ covariance @ sensitivity.T
            )
        pairs = zip(
            np.asarray(at.cache.nodes)[0].tolist(),
            np.where(self.held, 0, np.sqrt(variance)).tolist(),
            strict=True,
        )
        return dict(zip(self.measurement.task.model.states, pairs, strict=True))

    def outputs(self, unknowns: Vector, latent: LatentValues) -> np.ndarray:
        return np.asarray(_simulate(self.run.stepper, unknowns, latent, self.rows)[1])[
            : len(self.run.grid)
        ]

    def named_latent(self, latent: LatentValues) -> Given:
        states, latent = self.measurement.task.model.states, np.asarray(latent)
        return {
            "x0": {states[i]: latent[0, i] for i in self.run.launch.unknown},
            "nodes": dict(zip(states, latent[1:].T, strict=True)),
        }

    def _traced(self, unknowns: Unknowns, given: Given) -> tuple[Array, Array]:
        states, x0 = self.measurement.task.model.states, given.get("x0", {})
        first = jnp.asarray([x0.get(n, x) for n, x in zip(states, self.run.launch.x0, strict=True)])
        nodes = jnp.vstack([first, jnp.stack([given["nodes"][name] for name in states], axis=1)])
        ends, outputs = _simulate(self.run.stepper.reversible(), unknowns, nodes, self.rows)
        return ends[:-1] - nodes[1:], outputs[: len(self.run.grid)]

    def traced_misfit(self, unknowns: Unknowns, given: Given | None) -> Array:
        return self.misfit(self._traced(unknowns, given or {})[1])

    def constraints(self, unknowns: Unknowns, given: Given) -> Float[Array, " constraint"]:
        return self._traced(unknowns, given)[0].ravel()
