"""NIFO's least squares, for all frequency lines at once, and the coefficients that follow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from jaxsid._compile.compiled import compiled, compiled_with_static
from jaxsid._core.types import Array, Scalar


class LineEstimates(NamedTuple):
    """The first axis of each is the line. Regressors are the inputs, then the nonlinear terms."""

    transfer: Complex[Array, "*line regressor sensor"]  # (regressor, sensor)
    # Times `noise`, the covariance of `transfer`.
    spread: Complex[Array, "*line regressor regressor"]
    noise: Complex[Array, "*line sensor sensor"]  # (sensor, sensor): the residuals' covariance
    coherence: Float[Array, "*line sensor"]  # (sensor,)
    condition: Float[Array, " *line"]  # of the regressors, scaled to one size
    input_condition: Float[Array, " *line"]  # of the inputs alone
    # H1 without the nonlinear terms.
    ordinary: Complex[Array, "*line input sensor"]


def spectra(x: np.ndarray, windows: np.ndarray, hop: int, lines: np.ndarray) -> np.ndarray:
    """(line, block, window, channel), for `x` (sample, channel)."""
    blocks = np.lib.stride_tricks.sliding_window_view(x - x.mean(0), windows.shape[1], axis=0)[
        ::hop
    ]
    return np.stack([np.fft.rfft(blocks * w)[..., lines] for w in windows]).transpose(3, 1, 0, 2)


def _condition(z: Array) -> Array:
    singular = jnp.linalg.svd(z, compute_uv=False)
    return singular[0] / (singular[-1] + 1e-30)


@compiled_with_static("inputs", "reverse")
def solve_lines(z: Array, x: Array, inputs: int, reverse: bool) -> LineEstimates:
    return jax.lax.map(lambda line: _solve_line(*line, inputs, reverse), (z, x))  # type: ignore[call-arg]


def _solve_line(z: Array, x: Array, inputs: int, reverse: bool) -> LineEstimates:
    """Regress `x` on `z`, each (block, window, channel); H2 if `reverse`, else H1.

    A second window, the first one's derivative, gives regressors that take up the leakage.
    """
    blocks, windows, count = z.shape
    scale = jnp.linalg.norm(z[:, 0], axis=0) + 1e-30
    z, y = z / scale, x[:, 0]
    design = z.reshape(blocks, -1)
    q, r = jnp.linalg.qr(design)
    if reverse:  # the responses, which are free of the inputs' noise, stand in for them
        size = jnp.linalg.norm(y, axis=0)
        direction = jnp.linalg.solve(r, q.conj().T @ y)[:inputs] / size
        stand_ins = jnp.concatenate([(x / size) @ direction.conj().T, z[..., inputs:]], axis=-1)
        q = jnp.linalg.qr(stand_ins.reshape(blocks, -1))[0]
        r = q.conj().T @ design
    inverse = jnp.linalg.inv(r)
    transfer = inverse @ (q.conj().T @ y)
    residual = y - design @ transfer
    noise = residual.T @ residual.conj() / (blocks - windows * count)
    inverse = inverse[:count] / scale[:, None]
    q, r = jnp.linalg.qr(z[:, 0, :inputs])
    return LineEstimates(
        transfer[:count] / scale[:, None],
        inverse @ inverse.conj().T,
        noise,
        1 - (jnp.abs(residual) ** 2).sum(0) / (jnp.abs(y) ** 2).sum(0),
        _condition(z[:, 0]),
        _condition(z[:, 0, :inputs]),
        jnp.linalg.solve(r, q.conj().T @ y) / scale[:inputs, None],
    )


@compiled
def coefficient_by_line(
    lines: LineEstimates, to_displacement: Array, own: Array, through: Array, guess: Scalar
) -> tuple[Array, Array]:
    """A coefficient at each line, and its variance if the true one is near `guess`.

    `own` and `through` are (equation, regressor, sensor): they pick the term's response, and
    the receptance by which the coefficient multiplies to give it.
    """

    def line(transfer: Array, spread: Array, noise: Array, factor: Array) -> tuple[Array, Array]:
        response, receptance = ((w * transfer * factor).sum((1, 2)) for w in (own, through))
        error = (own + guess * through) * factor
        covariance = jnp.einsum("ars,rp,sq,bpq->ab", error, spread, noise, error.conj())
        # The equations' errors are nearly collinear; trusting that fully would amplify noise.
        weights = jnp.linalg.solve(
            covariance + 0.3 * jnp.diag(jnp.diag(covariance)), receptance
        ).conj()
        weights = weights / (weights @ receptance)
        return -weights @ response, (weights @ covariance @ weights.conj()).real

    return jax.lax.map(lambda parts: line(*parts), (*lines[:3], to_displacement))


def redundancy(window: np.ndarray, hop: int) -> float:
    """The variance of a mean over lines and blocks, relative to that of independent ones."""
    power = window**2
    shifted = sum(power[: len(power) - lag] @ power[lag:] for lag in range(hop, len(power), hop))
    return float(len(power) * (power @ power + 2 * shifted) / power.sum() ** 2)


def pool(values: np.ndarray, variances: np.ndarray, redundant: float) -> tuple[float, float]:
    """One real value and its error from lines weighted by their precision, stray ones less."""
    usable = np.isfinite(values) & (variances > 0)
    values, precision = values[usable], 1 / variances[usable]
    weights = precision
    for _ in range(10):
        mean = weights @ values.real / weights.sum()
        misfit = np.abs(values - mean) ** 2 * precision
        typical = weights @ misfit / weights.sum()
        weights = precision * 6 / (4 + 2 * misfit / (typical + 1e-300))
    # The scatter of the lines that count most replaces their own variances where it is larger.
    variance = max(1.0, typical) * (weights**2 / precision).sum() / weights.sum() ** 2 / 2
    return float(mean), float(np.sqrt(variance * redundant))
