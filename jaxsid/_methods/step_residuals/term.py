"""The term of `SingleStep` and `MultiStep`: the states it needs, its weights and its errors."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Self

import jax
import numpy as np
from jaxtyping import Float

from jaxsid._compile.compiled import compiled
from jaxsid._core.algebra import invert
from jaxsid._core.errors import InputError, listed
from jaxsid._core.types import Array, Matrix, Unknowns, Vector
from jaxsid._core.views import Diagnostic, Panel, Table
from jaxsid._data.spectra import shortest_period
from jaxsid._data.stencils import Stencil, derivative
from jaxsid._integrate.delays import LoggedInputs
from jaxsid._integrate.grid import padded_length
from jaxsid._integrate.run import to_device
from jaxsid._likelihood.method import Task
from jaxsid._likelihood.quadratic import Assessment, Quadratic, Scatter
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._likelihood.term import InitialStates, LatentValues, Refinable, StateEstimates, Term
from jaxsid._methods.output_error.term import OutputErrorTerm
from jaxsid._methods.step_residuals.likelihood import (
    Defects,
    StepLikelihood,
    StepRule,
    gram,
    measured_states,
    sample_rows,
    state_sizes,
    weighted,
)
from jaxsid._models.dynamics import Links, dynamics, find_links, input_columns

_PROBES = 8  # draws of unit noise per channel, to learn how it shows in the residuals


@compiled
def _noise_paths(defects: Defects, unknowns: Unknowns, probes: Array) -> tuple[Array, Array, Array]:
    """The residuals, their change under each probe, and the gradient's Jacobian by states."""
    jacobian = jax.jacfwd(weighted, 1)(defects, unknowns)
    r, push = jax.linearize(lambda x: defects(unknowns, x), defects.x)
    pull = jax.linear_transpose(push, defects.x)
    by_states = jax.vmap(lambda column: pull(column * defects.weights)[0], -1)(jacobian)
    return r, jax.vmap(push)(probes), by_states


@dataclass(frozen=True, eq=False)
class StepTerm(Term, InitialStates, Refinable):
    measurement: Measurement
    defects: Defects
    # By state: its channel, and how often it is differentiated.
    sources: tuple[tuple[int, int], ...]
    stencil: Stencil | None
    used: np.ndarray  # by window
    calibrated: bool
    sound: np.ndarray  # by sample, whether it has every state
    sized_by: tuple[int, ...]

    why_not_a_likelihood = "its residuals overlap, and hold the noise of the measured states."

    @classmethod
    def of(cls, task: Task, steps: int, rule: Callable[[int], StepRule], weighting: str) -> Self:
        model, record, measurement = task.model, task.data, Measurement.of(task)
        if len(record) < steps + 2:
            raise InputError(
                f"The record has {len(record)} samples, too few for a rule of {steps} steps."
            )
        system = dynamics(model, task.binder, measurement.channels)
        links = find_links(model, system, task.start, record.t[0], exact=True)
        sources, h = _sources(model.states, links), record.clock.steps()
        stencil = derivative(h) if any(order for _, order in sources) else None
        x = np.asarray(measured_states(measurement.y, sources, stencil))
        sound = np.isfinite(x).all(axis=1)
        if stencil is not None:  # a derivative across a gap is no measurement
            sound &= np.ptp(record.t[stencil.samples], axis=1) < 20 * record.dt
        sliding = np.lib.stride_tricks.sliding_window_view
        used = sliding(sound, steps + 1).sum(axis=1) > steps
        if not record.clock.even:
            used &= sliding(h, steps).max(axis=1) < 3 * record.dt
        if not used.any():
            raise InputError(
                f"No run of {steps + 1} samples has every state. Fill short gaps with "
                "jaxsid.signal.resample, or use OutputError(), which does not need them."
            )
        x = np.where(sound[:, None], x, x[sound][0])
        factors, sized_by = _factors(links, len(sources), weighting, len(used), h.sum())
        weights = factors / state_sizes(x, sized_by) * used[:, None]
        length = padded_length(len(x))
        rows = sample_rows(record, input_columns(model, record), length)
        x, weights = (
            np.pad(x, ((0, length - len(x)), (0, 0)), "edge"),
            np.pad(weights, ((0, length - len(x)), (0, 0))),
        )
        defects = Defects(system, rule(length - steps), *map(to_device, (rows, x, weights)))
        alone = not (task.has_priors or task.many)
        return cls(
            measurement, defects, sources, stencil, np.flatnonzero(used), alone, sound, sized_by
        )

    @property
    def count(self) -> int:
        return len(self.used) * len(self.sources)

    def initial_states(self, unknowns: Vector, at: Quadratic, covariance: Matrix) -> StateEstimates:
        first = np.asarray(self.defects.x)[0].tolist()
        return {
            name: (x, np.nan)
            for name, x in zip(self.measurement.task.model.states, first, strict=True)
        }

    def quadratic(self, unknowns: Vector, latent: LatentValues) -> Quadratic:
        return Quadratic.of_gram(np.asarray(gram(self.defects, unknowns), float), self.count)

    @cached_property
    def likelihood(self) -> StepLikelihood:
        model, arrays = self.measurement.task.model, (self.stencil, self.sound, self.used, None)
        names = self.measurement.channels, model.inputs, LoggedInputs.of(model, self.defects.system)
        return StepLikelihood(self.defects, *arrays, self.sources, self.sized_by, *names)

    def prepared(self, unknowns: Vector, rough: bool) -> Self:
        return self if rough else self._calibrated(unknowns)

    def refined(
        self, unknowns: Vector, latent: LatentValues, at: Quadratic, inflation: float
    ) -> tuple[Self, tuple[Diagnostic, ...]]:
        return self._calibrated(unknowns), ()

    def _calibrated(self, unknowns: Vector) -> Self:
        """Against a prior or another record the weights' scale matters.

        It is set so that the curvature gives the true errors at this record's own optimum.
        """
        if self.calibrated:
            return self
        at = self.quadratic(unknowns, None)
        if not np.isfinite(at.curvature).all() or not at.curvature.any():
            return self
        for _ in range(5):
            trial = unknowns - invert(at.curvature).matrix @ at.gradient
            if not (found := self.quadratic(trial, None)).cost < at.cost:
                break
            unknowns, at = trial, found
        inverse = invert(at.curvature).matrix
        variance = self.assess(unknowns, at, inverse).variance
        level = np.sqrt((inverse * variance).sum() / (inverse * at.curvature).sum())
        defects = dataclasses.replace(self.defects, weights=self.defects.weights / (level or 1))
        return dataclasses.replace(self, defects=defects, calibrated=True)

    def assess(self, unknowns: Vector, at: Quadratic, inverse: Matrix) -> Assessment:
        """Carry the noise of each measured sample through to the gradient, overlaps and all."""
        from scipy.optimize import nnls

        measurement, (count, channels) = self.measurement, self.measurement.y.shape
        draw = np.random.default_rng(0)
        probes = np.zeros((channels, _PROBES, *self.defects.x.shape))
        for c, i in np.ndindex(channels, _PROBES):
            unit = draw.standard_normal((count, 1)) * (np.arange(channels) == c)
            probes[c, i, :count] = measured_states(unit, self.sources, self.stencil)
        r, changes, by_states = jax.device_get(
            _noise_paths(self.defects, unknowns, probes.reshape(-1, *probes.shape[2:]))
        )
        r, changes = (
            r[self.used],
            changes[:, self.used].reshape(channels, _PROBES, len(self.used), -1),
        )
        gains = (changes**2).mean((1, 2)).T * measurement.spread**2
        size = gains.sum(1) + 1e-300
        level = np.sqrt(nnls(gains / size[:, None], (r**2).mean(0) / size)[0]) * measurement.spread
        level = measurement.noise.level(level**2, np.ones(channels))

        # Filtered noise and model error are not white. What moves the estimates is their power
        # in the band of the motion, so compare that with what white noise would put there.
        lines = max(12, int(1.5 * len(r) / shortest_period(measurement.y)))

        taper = np.hanning(len(r) + 2)[1:-1, None]

        def in_band(values: np.ndarray) -> np.ndarray:
            return (np.abs(np.fft.rfft(values * taper, axis=-2)[..., :lines, :]) ** 2).sum(-2)

        acting = np.asarray(self.defects.weights)[self.used].mean(0) ** 2
        colour = in_band(r) @ acting / (level**2 @ in_band(changes).mean(1) @ acting + 1e-300)
        profile = 1 / measurement.whitened(np.ones((count, channels)))
        paths = np.zeros((len(unknowns), channels, count))
        for (state, (c, order)), j in product(enumerate(self.sources), range(len(unknowns))):
            by_state = by_states[j, :count, state]
            for _ in range(order):
                by_state = self.stencil.transposed(by_state)  # type: ignore[union-attr]
            paths[j, c] += level[c] * profile[:, c] * by_state
        if colour > 1 + 3 / np.sqrt(lines):
            paths += (np.sqrt(colour) - 1) * np.fft.irfft(np.fft.rfft(paths)[..., :lines], count)
        flat = paths.reshape(len(unknowns), channels * count)
        variance = flat @ flat.T

        states, title = measurement.task.model.states, measurement.task.title
        x, steps = np.asarray(self.defects.x), self.defects.rule.steps
        moves = x[self.used + steps] - x[self.used]
        shares = np.sqrt(in_band(r) / (in_band(moves) + 1e-300))
        rows = tuple(
            (
                title + name,
                str(len(r)),
                f"{np.sqrt(np.mean(r[:, i] ** 2)):.3g}",
                f"{100 * shares[i]:.3g}%",
            )
            for i, name in enumerate(states)
        )
        table = Table(("state", "windows", "residual RMS", "of its change, in band"), rows)
        noise = dict(zip(measurement.channels, level.tolist(), strict=True))
        return Assessment(
            at.curvature,
            variance,
            noise,
            (Scatter(variance, max(count - len(unknowns), 0)),),
            self._notes(shares),
            table,
        )

    def _notes(self, shares: np.ndarray) -> tuple[Diagnostic, ...]:
        states = self.measurement.task.model.states
        notes = []
        if shares.max() > 0.5:
            message = (
                f"The rule leaves {shares.max():.0%} of the change in "
                f"{states[shares.argmax()]!r} unexplained. The model may lack a term, or the data "
                "may be too noisy or too coarsely sampled for this method."
            )
            notes.append(Diagnostic("poor_fit", (), message))
        if made := [name for name, (_, order) in zip(states, self.sources, strict=True) if order]:
            message = (
                f"Not measured, so reconstructed by differentiation: {listed(made)}. That "
                "amplifies noise; a low-pass filter beforehand helps."
            )
            notes.append(Diagnostic("reconstructed_states", (), message, "note"))
        message = (
            "Noise in the measured states biases this method, and the errors do not include "
            "that bias. Use the estimates as the start of a fit with the default method."
        )
        notes.append(Diagnostic("biased_by_noise", (), message))
        return tuple(notes)

    def panels(self, unknowns: Vector, latent: LatentValues) -> list[Panel]:
        """A free run from the first measured state, which is a harder test than single steps."""
        task = self.measurement.task
        x0 = dict(zip(task.model.states, np.asarray(self.defects.x)[0], strict=True))
        term = OutputErrorTerm.of(task._replace(data=task.data.replace(x0=x0), start=unknowns))
        return term.prepared(unknowns, rough=False).panels(unknowns, None)


def _sources(states: tuple[str, ...], links: Links) -> tuple[tuple[int, int], ...]:
    sources = {state: (channel, 0) for state, channel in links.channel.items()}
    for _ in states:
        for state, rate in links.rate.items():
            if state in sources:
                sources.setdefault(rate, (sources[state][0], sources[state][1] + 1))
    if missing := [name for i, name in enumerate(states) if i not in sources]:
        raise InputError(
            f"This method needs every state, but {listed(missing)} is neither measured "
            "nor the derivative of a measured state. Use OutputError() or "
            "MultipleShooting(), which can do without."
        )
    return tuple(sources[i] for i in range(len(states)))


def _factors(
    links: Links, states: int, weighting: str, windows: int, duration: float
) -> tuple[Float[np.ndarray, "window state"], tuple[int, ...]]:
    """The weights but for the states' sizes; and for each state, the one whose size counts."""
    if weighting == "equal":
        return np.ones((windows, states)), tuple(range(states))
    simpson = np.where(np.arange(windows) % 2, 4.0, 2.0)
    simpson[[0, -1]] = 1
    spans = [duration if state in links.rate else 1.0 for state in range(states)]
    sized_by = tuple(links.rate.get(state, state) for state in range(states))
    return np.sqrt(simpson / 3)[:, None] / spans, sized_by
