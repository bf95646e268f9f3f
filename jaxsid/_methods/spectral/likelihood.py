"""The complex Wishart likelihood of a periodogram; for one channel and segment, the exponential."""

import dataclasses
import math
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float, PyTree

from jaxsid._compile.compiled import compiled
from jaxsid._core.algebra import inverse_cholesky, invert
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Scalar, Unknowns
from jaxsid._data.dataset import DataSet
from jaxsid._data.record import Record
from jaxsid._likelihood.likelihood import Calibration, Given, Information, Likelihood, Square
from jaxsid._likelihood.quadratic import Assessment, Quadratic
from jaxsid._likelihood.residuals.measurement import given_noise
from jaxsid._likelihood.residuals.noise import level_bend
from jaxsid._methods.spectral.expected import Analytic, Frame, Stack, periodogram
from jaxsid._methods.spectral.tones import without_tones
from jaxsid._models.parameters import Binder

_BANDS = 16  # over which a misfit is sought


@pytree
class MeasuredSpectrum:
    # The mean over segments.
    periodogram: Complex[Array, "line channel channel"]
    segments: float
    known: Float[Array, " channel"]  # the noise levels; NaN where they are unknown
    frame: Frame
    unknown: tuple[int, ...] = static()
    correlated: bool = static()
    walks: tuple[int, ...] = static()  # the channels with an unknown drift, in RMS per root second

    def noise(self, own: Array) -> Array:
        """The noise's density matrix, from its unknown levels and then its correlations."""
        levels = (
            jnp.asarray(self.known).at[np.array(self.unknown, int)].set(own[: len(self.unknown)])
        )
        correlation = jnp.zeros((len(levels),) * 2)
        if self.correlated:
            correlation = correlation.at[np.triu_indices(len(levels), 1)].set(
                own[len(self.unknown) : len(own) - len(self.walks)]
            )
        return (
            2
            * self.frame.dt
            * (correlation + correlation.T + np.eye(len(levels)))
            * levels
            * levels[:, None]
        )

    def added(self, own: Array) -> Array:
        """What the noise and any drift add to the expected periodogram at each line."""
        frame, rates = self.frame, own[len(own) - len(self.walks) :]
        drift = jnp.diag(jnp.zeros(len(self.known)).at[np.array(self.walks, int)].set(rates**2))
        walk = (frame.dt / np.sin(np.pi * frame.lines / frame.length)) ** 2
        return self.noise(own) + walk[:, None, None] * drift

    def bend(self, unknowns: Unknowns, fisher: Square, free: int) -> Square:
        """What the noise levels, which follow the `free` entries, add to Fisher's matrix."""
        picks = np.eye(len(unknowns))[free : free + len(self.unknown)]
        return picks.T * level_bend(picks @ fisher.diagonal(), picks @ unknowns) @ picks

    def whiten(self, expected: Array) -> tuple[Array, Array]:
        """The loss, and the inverse of the Cholesky factor of `expected`."""
        inverse = inverse_cholesky(expected)
        spread = -2 * jnp.log(jnp.einsum("kii->ki", inverse).real / math.sqrt(math.pi)).sum()
        misfit = ((inverse @ self.periodogram) * inverse.conj()).sum().real
        return self.segments * (spread + misfit), inverse


@compiled
def spectral_loss(
    measured: MeasuredSpectrum, source: Analytic | Stack, unknowns: Unknowns
) -> Array:
    free, own = unknowns[: source.system.binder.size], unknowns[source.system.binder.size :]
    return measured.whiten(source.spectrum(free) + measured.added(own))[0]


exact_hessian = compiled(jax.jacfwd(jax.jacfwd(spectral_loss, 2), 2))


@compiled
def scoring(
    measured: MeasuredSpectrum,
    expected: Complex[Array, "line channel channel"],
    jacobian: Complex[Array, "line channel channel free"],
    own: Array,
) -> PyTree:
    """The loss, its gradient, Fisher's matrix, and what `assess` needs."""
    expected = expected + measured.added(own)
    noise_jacobian = jax.jacfwd(measured.added)(own)
    cost, inverse = measured.whiten(expected)

    def white(matrices: Array) -> Array:
        return jnp.einsum("kia,kab...,kjb->kij...", inverse, matrices, inverse.conj())

    jacobian = white(jnp.concatenate([jacobian, noise_jacobian], axis=-1))
    misfit = jnp.eye(expected.shape[1]) - white(measured.periodogram)
    flat = jacobian.reshape(-1, jacobian.shape[-1])
    gradient, fisher = (misfit.ravel().conj() @ flat).real, (flat.conj().T @ flat).real
    return (
        cost,
        measured.segments * gradient,
        measured.segments * fisher,
        (expected, inverse, jacobian, measured.noise(own)),
    )


@pytree
class SpectralLikelihood(Likelihood):
    measured: MeasuredSpectrum
    source: Analytic | Stack
    starts: Float[Array, " own"]
    calibration: Calibration | None
    channels: tuple[str, ...] = static()
    excluded: tuple[tuple[float, float], ...] = static()  # the bands whose tones are taken out

    def with_data(self, data: DataSet, binder: Binder) -> Self:
        record, frame = cast(Record, data), self.measured.frame
        y: Array = jnp.stack([record.outputs[name] for name in self.channels], axis=1)
        known, _ = given_noise(record, self.channels, np.ones(y.shape))
        y = without_tones(y - y.mean(0), frame.dt, self.excluded) if self.excluded else y
        found = periodogram(frame.transform(frame.cut(y)))
        measured = dataclasses.replace(self.measured, periodogram=found, known=known)
        return dataclasses.replace(self, measured=measured, source=self.source.rebound(binder))

    def own_starts(self) -> Float[Array, " own"]:
        return self.starts

    def loss(self, unknowns: Unknowns, given: Given | None = None) -> Scalar:
        return spectral_loss(self.measured, self.source, unknowns)

    def quadratic(self, unknowns: Unknowns) -> Quadratic:
        """Its `cache` is the expected periodogram."""
        free, own = jnp.split(unknowns, [self.source.system.binder.size])
        jacobian, value = jax.jacfwd(lambda x: (self.source.spectrum(x),) * 2, has_aux=True)(free)
        cost, gradient, fisher, (expected, *_) = scoring(self.measured, value, jacobian, own)
        count = 2 * self.measured.segments * expected.shape[0] * expected.shape[1]
        return Quadratic(cost, gradient, fisher, count, count, cache=expected)

    def calibrated(self, at: Quadratic, assessment: Assessment) -> Self:
        plain = invert(assessment.information).matrix
        return dataclasses.replace(self, calibration=Calibration.of(assessment, plain))

    def information(self, unknowns: Unknowns, at: Quadratic, inverse: Square) -> Information:
        free = self.source.system.binder.size
        information = at.curvature + self.measured.bend(unknowns, at.curvature, free)
        variance = cast(Calibration, self.calibration).variance(information)
        return Information(information, variance, (), self._misfits(at.cache))

    def _misfits(self, expected: Complex[Array, "line channel channel"]) -> Bool[Array, ""]:
        """Whether a line, as of a tone, or a whole band is far from what is expected."""
        measured, segments = self.measured.periodogram, self.measured.segments
        ratios = (jnp.einsum("kii->ki", measured) / jnp.einsum("kii->ki", expected)).real
        lines = max(len(ratios) // _BANDS, 1)
        bands = ratios[: len(ratios) // lines * lines].reshape(-1, lines, ratios.shape[1]).mean(1)
        # Twice the log likelihood ratio of each, which is about chi-square with one degree.
        deviance = [
            2 * n * segments * (r - 1 - jnp.log(r)) for n, r in ((1, ratios), (lines, bands))
        ]
        return ((deviance[0] > 40) & (ratios > 1)).any() | (deviance[1] > 40).any()
