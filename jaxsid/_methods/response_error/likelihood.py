"""The likelihood of a measured frequency response."""

import dataclasses
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxsid._compile.tracing import numpy_for
from jaxsid._core.algebra import MOST_WRITTEN_OUT
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, ByChannel, Scalar, Unknowns
from jaxsid._data.dataset import DataSet
from jaxsid._data.responses import FrequencyResponse, window_width
from jaxsid._likelihood.likelihood import Information, Square
from jaxsid._likelihood.quadratic import Quadratic
from jaxsid._likelihood.residuals.least_squares import Augmented, LeastSquaresLikelihood, Misfit
from jaxsid._likelihood.residuals.lines import as_real, rms_by_channel
from jaxsid._likelihood.residuals.noise import Noise, noise_floor
from jaxsid._models.parameters import Binder
from jaxsid._models.staging import Staged
from jaxsid._models.transfer import Transfers, transfer, transfer_with_jacobian

_LOST = 0.5  # of a channel's RMS: a residual this large is doubtful even if it looks like noise


@pytree
class ResponseLikelihood(LeastSquaresLikelihood):
    """A channel is one output over one input. Its values are the real parts, then the imaginary."""

    system: Staged
    s: Complex[Array, " line"]  # the Laplace variable, which an exponential window shifts
    y: Complex[Array, "line channel"]  # zero where it was not measured
    weights: Float[Array, "line channel"]  # zero there too; they give both parts one noise level
    noise: Noise
    rows: Int[Array, " line"]  # among the data's lines
    columns: Int[Array, " channel"]  # and their channels
    states: int = static()  # of the model

    def with_data(self, data: DataSet, binder: Binder) -> Self:
        """Without `sigma`, the noise keeps the shape over frequency that the first data showed."""
        response = cast(FrequencyResponse, data)

        def taken(values: Array) -> Array:
            return jnp.reshape(values, (len(response), -1))[self.rows][:, self.columns]

        values = taken(response.values)
        seen = (self.weights > 0) & ~jnp.isnan(values)
        y, weights = jnp.where(seen, values, 0), self.weights * seen
        size = rms_by_channel(jax.lax.stop_gradient(y), seen)
        noise = dataclasses.replace(self.noise, floor=cast(ByChannel, noise_floor() * size))
        if response.sigma is not None:
            sigma = jnp.where(seen, taken(response.sigma), 1.0)
            level = rms_by_channel(sigma, seen)
            weights = np.sqrt(2) * seen * level / sigma
            noise = dataclasses.replace(noise, known=cast(ByChannel, level))
        s = laplace_variable(response, jnp.asarray(response.frequencies)[self.rows])
        system = self.system.rebound(binder)
        return dataclasses.replace(self, system=system, s=s, y=y, weights=weights, noise=noise)

    @property
    def factorizes(self) -> bool:
        return self.states > MOST_WRITTEN_OUT

    @property
    def noise_model(self) -> Noise:
        return self.noise

    @property
    def seen(self) -> Bool[Array, "value channel"]:
        return numpy_for(self.weights).tile(self.weights > 0, (2, 1))

    @property
    def constant(self) -> Scalar:
        xp = numpy_for(self.weights)
        return -2 * xp.log(xp.where(self.weights > 0, self.weights, 1)).sum()

    def best_noise(self, unknowns: Unknowns) -> dict[str, Scalar]:
        """An `Objective` does not have these levels among its unknowns."""
        return {}

    def misfit(self, unknowns: Unknowns) -> Misfit:
        model = transfer(self.system, unknowns, self.s).reshape(len(self.s), -1)
        return as_real((model[:, self.columns] - self.y) * self.weights)

    def augmented(self, unknowns: Unknowns) -> Augmented:
        return self.compared(transfer_with_jacobian(self.system, unknowns, self.s))

    def by_channel(self, transfers: Transfers) -> Complex[Array, "line channel unknown+1"]:
        return transfers.reshape(len(self.s), -1, transfers.shape[-1])[:, self.columns]

    def compared(self, transfers: Transfers) -> Augmented:
        """From the model's responses and their Jacobian."""
        misfit = jnp.asarray(self.by_channel(transfers)).at[..., -1].add(-self.y)
        return as_real(misfit * self.weights[..., None]).swapaxes(0, 1)

    def information(self, unknowns: Unknowns, at: Quadratic, inverse: Square) -> Information:
        found = super().information(unknowns, at, inverse)
        signal = (jnp.abs(self.y * self.weights) ** 2).sum(0)
        is_lost = (at.cache.grams[:, -1, -1] > _LOST**2 * signal).any()
        return found._replace(doubtful=found.doubtful | is_lost)


def laplace_variable(response: FrequencyResponse, f: Array) -> Complex[Array, " line"]:
    return 2 * np.pi * (window_width(response) + 1j * f)
