"""The two sources of an expected periodogram: a linear system's covariances, and simulation."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Int

from jaxsid._compile.compiled import compiled
from jaxsid._compile.devices import on_devices
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Frequencies, SameArray, Unknowns, Vector
from jaxsid._integrate import loops
from jaxsid._integrate.run import to_device
from jaxsid._integrate.steppers import Stepper
from jaxsid._methods.spectral.linear import expected_periodogram, gaussian_records
from jaxsid._methods.spectral.pool import Pool
from jaxsid._models.parameters import Binder
from jaxsid._models.staging import Staged

RUNS_AT_ONCE = 16  # runs that are simulated at once
_GAUSSIAN_RECORDS = 600  # that show how the gradient scatters
_SIMULATED_RECORDS = 192


@pytree
class Frame:
    """How a record is cut and transformed."""

    length: int = static()  # of a segment
    segments: int = static()  # in a record
    runs: tuple[range, ...] = static()  # of the lines in use
    dt: float = static()

    @staticmethod
    def of(length: int, segments: int, lines: Int[np.ndarray, " line"], dt: float) -> "Frame":
        parts = np.split(lines, np.flatnonzero(np.diff(lines) > 1) + 1)
        return Frame(length, segments, tuple(range(part[0], part[-1] + 1) for part in parts), dt)

    @property
    def lines(self) -> Int[np.ndarray, " line"]:
        return np.concatenate([np.arange(run.start, run.stop) for run in self.runs])

    @property
    def frequencies(self) -> Frequencies:
        return self.lines / (self.length * self.dt)

    def cut(self, y: SameArray) -> SameArray:
        """From (sample, channel) to (segment, sample, channel)."""
        kept = (y - y.mean(0))[: self.length * self.segments]
        return cast(SameArray, kept.reshape(self.segments, self.length, -1))

    def band(self, spectrum: SameArray, axis: int = 0) -> SameArray:
        xp = np if isinstance(spectrum, np.ndarray) else jnp
        before = (slice(None),) * axis
        parts = [spectrum[(*before, slice(run.start, run.stop))] for run in self.runs]
        return xp.concatenate(parts, axis)

    def transform(self, segments: SameArray) -> SameArray:
        """(segment, line, channel), scaled so that its square is a one-sided density."""
        xp = np if isinstance(segments, np.ndarray) else jnp
        return self.band(xp.fft.rfft(segments, axis=1), 1) * math.sqrt(2 * self.dt / self.length)


def periodogram(
    transforms: SameArray,
) -> SameArray:
    """The mean over segments, (line, channel, channel)."""
    return cast(SameArray, (transforms[..., None] * transforms[..., None, :].conj()).mean(0))


@compiled
def _lags(system: Staged, free: Unknowns) -> Array:
    return system.bind(free).call("lags")


@compiled
def _with_jacobian(source: "Analytic", free: Unknowns) -> tuple[Array, Array]:
    def twice(free: Unknowns) -> tuple[Array, Array]:
        value = source.spectrum(free)
        return value, value

    return jax.jacfwd(twice, has_aux=True)(free)[::-1]


@pytree
class Analytic:
    system: Staged  # gives the covariances at lags, for at least a segment's length
    frame: Frame

    def spectrum(self, free: Unknowns) -> Complex[Array, "line channel channel"]:
        return self.frame.band(
            expected_periodogram(_lags(self.system, free)[: self.frame.length], self.frame.dt)
        )

    def rebound(self, binder: Binder) -> "Analytic":
        return Analytic(self.system.rebound(binder), self.frame)

    def pure(self) -> Self:
        return self

    def linearized(self, free: Vector) -> tuple[Array, Array]:
        return _with_jacobian(self, free)

    def records(self, free: Vector) -> Iterator[np.ndarray]:
        """The segments' transforms of many random records, one record after another."""
        frame, lags = self.frame, np.asarray(_lags(self.system, free))
        each = max(1, min(_GAUSSIAN_RECORDS, 2_000_000 // lags[:, 0].size))
        for seed in range(min(12, _GAUSSIAN_RECORDS // each)):
            found = gaussian_records(lags, frame.length * frame.segments, max(each, 8), seed)
            yield frame.transform(found.reshape(-1, frame.length, found.shape[-1]))


@pytree
class RandomRuns:
    """Some runs of the model under fixed random numbers."""

    stepper: Stepper  # its system also gives "amplitudes"
    noise: (
        Array  # rows for white noise (run, point, entry), or else unit spectra (run, line, input)
    )
    frame: Frame
    settling: int = static()  # points before the first segment
    segments: int = static()  # per run
    white: bool = static()

    def transforms(self, free: Unknowns) -> Array:
        stepper, frame = self.stepper.bind(free), self.frame
        amplitudes = stepper.system.call("amplitudes")
        rows, gains = (
            (self.noise, jnp.tile(amplitudes[0], 4))
            if self.white
            else (input_rows(self.noise * amplitudes, frame.dt), None)
        )

        def run(rows: Array) -> Array:
            rows = rows[: self.settling + self.segments * frame.length]
            return loops.outputs(
                stepper, stepper.start(jnp.zeros(stepper.states), rows[0]), rows, None, gains
            )[1]

        outputs = jax.vmap(run)(rows)[:, self.settling :]
        return frame.transform(outputs.reshape(-1, frame.length, outputs.shape[-1]))


@pytree
class Stack:
    """All batches in one, whose `noise` has a further axis in front."""

    batch: RandomRuns

    @property
    def system(self) -> Staged:
        return self.batch.stepper.system

    def rebound(self, binder: Binder) -> "Stack":
        stepper = dataclasses.replace(self.batch.stepper, system=self.system.rebound(binder))
        return Stack(dataclasses.replace(self.batch, stepper=stepper))

    def spectrum(self, free: Unknowns) -> Complex[Array, "line channel channel"]:
        def one(noise: Array) -> Array:
            return periodogram(dataclasses.replace(self.batch, noise=noise).transforms(free))

        return jax.lax.map(jax.checkpoint(one), self.batch.noise).mean(0)


def input_rows(spectra: Array, dt: float) -> Array:
    """Grid rows for band-limited inputs, from their spectra (run, line, input).

    Each interval's cubic matches the true values and slopes at its ends.
    """
    xp = np if isinstance(spectra, np.ndarray) else jnp
    turn = 1j * np.pi * np.linspace(0, 1, spectra.shape[1])[:, None]
    u, slope = (xp.fft.irfft(part, axis=1) for part in (spectra, spectra * turn))
    rise, end = xp.roll(u, -1, axis=1) - u, xp.roll(slope, -1, axis=1)
    clock = np.stack([dt * np.arange(u.shape[1]), np.full(u.shape[1], dt)], axis=1)
    parts = [
        np.broadcast_to(clock, (*u.shape[:2], 2)),
        u,
        slope,
        3 * rise - 2 * slope - end,
        slope + end - 2 * rise,
    ]
    return xp.concatenate(parts, axis=-1)


def run_length(frame: Frame, settling: int, wanted: int) -> tuple[int, int]:
    """The segments in each run, whole records enough that settling costs little; and its points."""
    from scipy.fft import next_fast_len

    span = frame.length * frame.segments
    segments = frame.segments * max(
        1, min(math.ceil(3 * settling / span), wanted // (2 * RUNS_AT_ONCE * frame.segments))
    )
    return segments, 2 * next_fast_len(
        math.ceil((settling + segments * frame.length) / 2), real=True
    )


def _each_batch(shared: tuple[RandomRuns, Unknowns], noise: Array) -> tuple[Array, Array]:
    batch, free = shared
    return jax.tree.map(
        lambda x: x[None], _with_tamed_jacobian(dataclasses.replace(batch, noise=noise[0]), free)
    )


def _with_tamed_jacobian(batch: RandomRuns, free: Unknowns) -> tuple[Array, Array]:
    """The spectrum, and its Jacobian with less say for runs that passed through a spell of chaos.

    Such a run's derivatives are huge and random, and would swamp the others'.
    """
    jacobian, values = jax.jacfwd(lambda free: (batch.transforms(free),) * 2, has_aux=True)(free)
    sizes = (jnp.abs(jacobian) ** 2).sum(1) / (jnp.abs(values) ** 2).sum(1)[..., None]
    excess = jnp.nan_to_num(sizes / (4 * jnp.median(sizes, axis=0)), nan=0).max((1, 2))
    weights = 1 / jnp.maximum(excess, 1)
    half = (
        weights[:, None, None, None, None]
        * jacobian[:, :, :, None]
        * values.conj()[:, :, None, :, None]
    ).sum(0)
    return periodogram(values), (half + half.conj().swapaxes(1, 2)) / weights.sum()


@compiled
def _transforms(batch: RandomRuns, free: Unknowns) -> Array:
    return batch.transforms(free)


def _noise(frame: Frame, points: int, inputs: int, white: bool, seed: Sequence[int]) -> Array:
    unit = np.random.default_rng(seed).standard_normal((RUNS_AT_ONCE, points, inputs))
    lines = np.fft.rfft(unit, axis=1) / math.sqrt(2 * frame.dt)
    return to_device(input_rows(lines, frame.dt) if white else lines)


_stacked = compiled(jnp.stack)


@compiled
def _mean_periodogram(transforms: Sequence[Array]) -> Complex[Array, "line channel channel"]:
    return periodogram(jnp.concatenate(transforms))


@dataclass(frozen=True, eq=False)
class Ensemble:
    batches: Sequence[RandomRuns]
    noise: Callable[[int], Array]  # of any batch, by its number

    @staticmethod
    def of(
        stepper: Stepper,
        frame: Frame,
        settling: int,
        wanted: int,
        inputs: int,
        white: bool,
        seed: Sequence[int],
    ) -> "Ensemble":
        segments, points = run_length(frame, settling, wanted)

        def noise(number: int) -> Array:
            return _noise(frame, points, inputs, white, [*seed, number])

        numbers = range(math.ceil(wanted / (RUNS_AT_ONCE * segments)))
        return Ensemble(
            [RandomRuns(stepper, noise(i), frame, settling, segments, white) for i in numbers],
            noise,
        )

    @property
    def stepper(self) -> Stepper:
        return self.batches[0].stepper

    @property
    def count(self) -> int:
        return len(self.batches) * RUNS_AT_ONCE * self.batches[0].segments

    def using(self, stepper: Stepper) -> Self:
        return type(self)(
            [dataclasses.replace(batch, stepper=stepper) for batch in self.batches], self.noise
        )

    def pure(self) -> Stack:
        """The ensemble as a pytree whose spectrum takes any transformation."""
        noise = np.stack([batch.noise for batch in self.batches])
        stepper = self.stepper.reversible()
        return Stack(dataclasses.replace(self.batches[0], stepper=stepper, noise=noise))

    def pooled(
        self, free: Vector, pool: Pool | None
    ) -> tuple[Complex[Array, "line channel channel"], Pool]:
        """The spectrum, and the pool with a new Jacobian added if it needs one."""
        if pool is not None and pool.is_ample:
            return _mean_periodogram([_transforms(batch, free) for batch in self.batches]), pool
        devices, parts = jax.local_devices(), []
        for i in range(0, len(self.batches), len(devices)):
            group = self.batches[i : i + len(devices)]
            noise = [group[j % len(group)].noise for j in range(len(devices))]
            shared = dataclasses.replace(group[0], noise=np.zeros(0)), free
            parts.append(on_devices(_each_batch, shared, _stacked(noise), devices))
        # Lines much closer than a peak's width share one relative Jacobian, so average them.
        width = self.batches[0].frame.length // (2 * self.batches[0].settling) | 1
        return Pool.extended(pool, parts, len(self.batches), width)

    def records(self, free: Vector) -> Iterator[np.ndarray]:
        """As for `Analytic`, with other random numbers than those of the expected spectrum."""
        batch = self.batches[0]
        for i in range(
            math.ceil(_SIMULATED_RECORDS * batch.frame.segments / (RUNS_AT_ONCE * batch.segments))
        ):
            yield np.asarray(
                _transforms(
                    dataclasses.replace(batch, noise=self.noise(len(self.batches) + i)), free
                )
            )

    def tuned(self, free: Vector, tolerance: float) -> Self:
        """With steps so short that halving them changes the first runs by under `tolerance`."""
        ensemble = self
        while ensemble.stepper.automatic:
            stepper = ensemble.stepper
            coarse, fine = (
                np.asarray(_transforms(ensemble.using(s).batches[0], free))
                for s in (stepper, stepper.finer(2**stepper.order))
            )
            with np.errstate(all="ignore"):
                coarse, fine = ((np.abs(part) ** 2).mean(0) for part in (coarse, fine))
                error = np.nan_to_num(
                    np.median(np.abs(np.log(coarse / fine)), axis=0), nan=1e3
                ).max()
            finer = stepper.finer(min(error / tolerance, 2**stepper.order), 16)
            if error <= tolerance or finer.same_accuracy(stepper):
                break
            ensemble = ensemble.using(finer)
        return ensemble
