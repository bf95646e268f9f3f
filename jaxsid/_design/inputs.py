"""Shaping an input, by descents on the amplitudes and phases of its lines."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxsid._compile.compiled import compiled_with_static
from jaxsid._core.progress import Progress
from jaxsid._core.types import Array, Frequencies, Scalar
from jaxsid._data.record import Record
from jaxsid._design.plan import ACCURACY, Guess, record_information, with_priors
from jaxsid._integrate.simulate import choose_solver, simulate
from jaxsid._integrate.solver import Solver
from jaxsid._models.model import Model

Lines = Float[Array, "2 line"]  # the amplitudes of the cosines and of the sines
Samples = Float[Array, " sample"]

_SHARPNESS = 64  # the norm that stands for the peak in a descent
_PENALTY = 30.0  # on the logarithm of the share by which a response exceeds its limit, squared
_RANDOM_STARTS = 6
_DESCENTS = 3  # from the best starts
_HALVINGS = 14  # to find the scale that just keeps the response within its limits


@dataclass(frozen=True, eq=False)
class Shaping:
    model: Model
    record: Record
    guess: Guess
    name: str  # of the input
    frequencies: Frequencies
    peak: float  # infinite if there is no limit
    rms: float
    response: Mapping[str, float]  # the limits on outputs' peaks
    targets: Int[np.ndarray, " target"]
    draws: Float[np.ndarray, "draw entry"]  # the values over which to average

    def signal(self, lines: Lines) -> Samples:
        t, dt = self.record.t - self.record.t[0], self.record.dt
        places = self.frequencies * len(t) * dt
        if self.record.clock.uniform and np.allclose(places, np.rint(places), rtol=0, atol=1e-6):
            spectrum = jnp.zeros(len(t) // 2 + 1, complex)
            spectrum = spectrum.at[np.rint(places).astype(int)].add(lines[0] - 1j * lines[1])
            return jnp.fft.irfft(spectrum, len(t)) * len(t) / 2
        phases = 2 * np.pi * np.outer(t, self.frequencies)
        return np.cos(phases) @ lines[0] + np.sin(phases) @ lines[1]

    def limited(self, u: Samples, smooth: bool = False) -> Samples:
        """As large as the limits on the input allow."""
        return u / jnp.maximum(_peak(u, smooth) / self.peak, jnp.sqrt(jnp.mean(u**2)) / self.rms)

    def driven(self, u: Samples) -> Record:
        return self.record.replace(inputs=self.record.inputs | {self.name: u})

    def judge(self, u: Samples, solver: Solver, smooth: bool = False) -> tuple[Array, Scalar]:
        """The logarithms of the errors (draw, entry), and of the top response over its limit."""

        def one(z: Array) -> tuple[Array, Array]:
            information, response = record_information(
                self.model, self.driven(u), self.guess, z, solver
            )
            covariance, undetermined = with_priors(information.sum(0), self.guess, z)
            logs = jnp.log(jnp.where(undetermined, 1, jnp.diag(covariance))) / 2
            shares = [
                _peak(response[name], smooth) / limit for name, limit in self.response.items()
            ]
            return jnp.where(undetermined, jnp.inf, logs), jnp.log(jnp.array([1e-3, *shares]).max())

        errors, excesses = jax.vmap(one)(self.draws)
        return errors, excesses.max()

    def score(self, errors: Array) -> Scalar:
        """The logarithm of the targets' geometric mean error."""
        return jnp.nan_to_num(errors[:, self.targets].mean(), nan=jnp.inf, posinf=jnp.inf)

    def solver_for(self, u: Samples) -> Solver:
        """With substeps enough for each of the values."""
        record = self.driven(np.asarray(u))
        each = [
            choose_solver(self.model, record, self.guess.by_name(z), rtol=ACCURACY)
            for z in self.draws
        ]
        return max(each, key=lambda solver: solver.substeps or 0)

    def starts(self, seed: int) -> Float[np.ndarray, "start 2 line"]:
        """Multisines with random phases, and then Schroeder's sweeps up and down."""
        count = len(self.frequencies)
        random = np.random.default_rng(seed).uniform(0, 2 * np.pi, (_RANDOM_STARTS, count))
        duration = len(self.record) * self.record.dt
        # Each line arrives in turn, since its delay is the slope of the phase by the frequency.
        delays = duration * (np.arange(count) + 0.5) / count
        sweep = (
            2 * np.pi * np.cumsum(delays * np.diff(self.frequencies, prepend=self.frequencies[0]))
        )
        phases = np.vstack([random, sweep, 2 * np.pi * duration * self.frequencies - sweep])
        return np.stack([np.cos(phases), np.sin(phases)], axis=1)


def _peak(x: Samples, smooth: bool) -> Scalar:
    top = jnp.abs(x).max()
    if not smooth:
        return top
    size = jax.lax.stop_gradient(top) + 1e-300
    return size * ((x / size) ** _SHARPNESS).sum() ** (1 / _SHARPNESS)


@compiled_with_static("shaping", "solver")
def within_limits(shaping: Shaping, u: Samples, solver: Solver) -> tuple[Samples, Array]:
    """The input at the greatest scale that keeps all limits, and the logarithms of its errors."""

    def halve(_: int, ends: PyTree) -> PyTree:
        middle = jnp.sqrt(ends[0] * ends[1])
        within = shaping.judge(middle * u, solver)[1] <= 0
        return jnp.where(within, middle, ends[0]), jnp.where(within, ends[1], middle)

    u = shaping.limited(u)
    if shaping.response:
        low, _ = jax.lax.fori_loop(0, _HALVINGS, halve, (jnp.asarray(1e-6), jnp.asarray(1.0)))
        u = u * jnp.where(shaping.judge(u, solver)[1] <= 0, 1, low)
    errors, excess = shaping.judge(u, solver)
    return u, jnp.where(excess <= 0, errors, jnp.inf)


@compiled_with_static("shaping", "solver", "steps")
def _descend(shaping: Shaping, lines: Lines, gain: Scalar, solver: Solver, steps: int) -> Lines:
    """By Adam, keeping the best. `gain` is the logarithm of the input's share of its limits."""
    import optax

    def cost(point: PyTree) -> Scalar:
        u = shaping.limited(shaping.signal(point[0]), smooth=True) * jnp.exp(point[1])
        errors, excess = shaping.judge(u, solver, smooth=True)
        return shaping.score(errors) + _PENALTY * jnp.maximum(excess, 0) ** 2

    def step(state: PyTree, _: None) -> tuple[PyTree, None]:
        point, moments, best, least = state
        value, gradient = jax.value_and_grad(cost)(point)
        best, least = jnp.where(value < least, point[0], best), jnp.fmin(value, least)
        move, moments = optimizer.update(jax.tree.map(jnp.nan_to_num, gradient), moments)
        gain = jnp.minimum(point[1] + 0.3 * move[1], 0) if shaping.response else point[1]
        return ((point[0] + move[0], gain), moments, best, least), None

    # A response near a bifurcation has huge gradients, which must not throw the descent off.
    schedule = optax.cosine_decay_schedule(0.15, steps, 0.02)
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))
    state = ((lines, gain), optimizer.init((lines, gain)), lines, jnp.asarray(jnp.inf))
    return jax.lax.scan(step, state, length=steps)[0][2]


def best_input(
    shaping: Shaping, solver: Solver | None, steps: int, seed: int
) -> tuple[tuple[Samples, Array], tuple[Samples, Array]]:
    """A typical random multisine and the best input, each with the logarithms of its errors."""
    progress = Progress(keeps_work=False)
    try:
        return _best_input(shaping, solver, steps, seed, progress)
    finally:
        progress.clear()


def _best_input(
    shaping: Shaping, solver: Solver | None, steps: int, seed: int, progress: Progress
) -> tuple[tuple[Samples, Array], tuple[Samples, Array]]:
    starts = shaping.starts(seed)
    signals = [shaping.signal(lines) for lines in starts]
    # A sweep excites a resonance most, and a designed input may need finer steps still.
    trial = solver or _finer(shaping.solver_for(_probe(shaping, signals[-2])))
    tried = [within_limits(shaping, u, trial) for u in signals]
    scores = np.array([shaping.score(errors) for _, errors in tried])
    typical = tried[np.argsort(scores[:_RANDOM_STARTS])[_RANDOM_STARTS // 2]]
    found = [tried[np.argmin(scores)][0]]
    for turn, i in enumerate(np.argsort(scores)[:_DESCENTS], 1):
        progress.show(f"improving input {turn} of {_DESCENTS}")
        gain = jnp.log(jnp.abs(tried[i][0]).max() / jnp.abs(shaping.limited(signals[i])).max())
        lines = _descend(shaping, starts[i], gain, trial, steps)
        found.append(within_limits(shaping, shaping.signal(lines), trial)[0])
    # A design must not owe its merit to the solver's error, so finer steps choose among them.
    judged = [within_limits(shaping, u, solver or _finer(trial)) for u in found]
    return typical, min(judged, key=lambda pair: float(shaping.score(pair[1])))


def _finer(solver: Solver) -> Solver:
    return Solver(solver.method, substeps=solver.substeps and math.ceil(1.5 * solver.substeps))


def _probe(shaping: Shaping, u: Samples) -> Samples:
    """The input, scaled down until the response at the expected values keeps its limits."""
    u = np.asarray(shaping.limited(u))
    for _ in range(20 * bool(shaping.response)):
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            outputs = simulate(
                shaping.model, shaping.driven(u), shaping.guess.by_name(shaping.guess.values)
            ).outputs
        if all(
            np.abs(outputs[name]).max() <= 2 * limit for name, limit in shaping.response.items()
        ):
            break
        u = u / 2
    return u
