"""The likelihood of a stepped-sine test."""

import dataclasses
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxsid._compile.devices import fetched
from jaxsid._compile.tracing import is_traced, numpy_for
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, ByChannel, Count, Scalar, Unknowns
from jaxsid._data.dataset import DataSet
from jaxsid._data.stepped_sine import SteppedSine
from jaxsid._integrate.periodic.balance import Balance
from jaxsid._likelihood.residuals.least_squares import LeastSquaresLikelihood, Misfit
from jaxsid._likelihood.residuals.lines import rms_by_channel
from jaxsid._likelihood.residuals.noise import Noise, noise_floor
from jaxsid._methods.harmonic_balance.points import (
    Points,
    Solutions,
    Steady,
    solutions,
    with_derivatives,
)
from jaxsid._models.parameters import Binder
from jaxsid._models.staging import Staged

GIVE = 0.05  # the forces' relative error is taken to be this share of the first output's
# Factors on that, by the stages of a descent that remain. At first the amplitudes are held.
_EASINGS = np.array([1.0, 8.0, np.inf])


class SineChannels(NamedTuple):
    """Which of a test's channels are the model's inputs and outputs, and which one the rig held."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    by_force: bool

    @property
    def fitted(self) -> tuple[str, ...]:
        """Under response control, the first input takes the place of the first output."""
        return self.outputs if self.by_force else (self.inputs[0], *self.outputs[1:])


class Readings(NamedTuple):
    """A test's values, as the likelihood needs them."""

    points: Points
    y: Complex[Array, "point channel"]  # zero where it was not measured
    weights: Float[Array, "point channel"]  # zero there too
    noise: Noise
    has_phase: tuple[bool, ...]

    @staticmethod
    def of(test: SteppedSine, channels: SineChannels) -> "Readings":
        """The test may be traced."""
        xp, lead = numpy_for(test), test.outputs[channels.outputs[0]]
        forces = xp.stack([test.inputs[name] for name in channels.inputs], axis=1) + 0j
        fitted = [test.outputs[name] for name in channels.outputs]
        if not channels.by_force:
            fitted[0] = forces[:, 0] if xp.iscomplexobj(lead) else xp.abs(forces[:, 0])
        has_phase = tuple(bool(xp.iscomplexobj(values)) for values in fitted)
        measured = xp.stack(fitted, axis=1) + 0j
        seen = ~xp.isnan(measured)
        y = xp.where(seen, measured, 0)
        sigma = xp.stack([test.sigma.get(n, np.ones(len(test))) for n in channels.fitted], axis=1)
        level, size = (rms_by_channel(x, seen) for x in (sigma, y))
        known = xp.where(np.array([name in test.sigma for name in channels.fitted]), level, np.nan)
        floor = noise_floor() * (size if xp is np else jax.lax.stop_gradient(size))
        noise = Noise(known, cast(ByChannel, floor), np.full(len(size), np.nan), robust=False)
        phases = lead / xp.abs(lead) + 0j
        speeds, give = 2 * np.pi * test.frequencies, np.float64(GIVE)
        points = Points(speeds, forces, xp.abs(lead), phases, np.asarray(has_phase[0]), give)
        weights = seen * np.sqrt(1 + np.array(has_phase)) * level / sigma
        return Readings(points, y, weights, noise, has_phase)


@pytree
class SineLikelihood(LeastSquaresLikelihood):
    """Its values are each point's real part, its imaginary part, and what its forces lack."""

    balance: Balance
    chain: Staged | None  # gives that of the outputs and then the inputs, if any has one
    points: Points
    y: Complex[Array, "point channel"]
    weights: Float[Array, "point channel"]
    noise: Noise
    shifts: Float[Array, " point"]  # the logarithms of factors on the forces; see `SineTerm`
    has_phase: tuple[bool, ...] = static()
    layout: SineChannels = static()
    solved: Solutions | None = None  # see `solved_at`

    @staticmethod
    def of(
        balance: Balance, chain: Staged | None, test: SteppedSine, layout: SineChannels
    ) -> "SineLikelihood":
        points, y, weights, noise, has_phase = Readings.of(test, layout)
        return SineLikelihood(
            np.arange(3 * y.size),
            layout.fitted,
            noise.estimated,
            balance,
            chain,
            points,
            y,
            weights,
            noise,
            np.zeros(len(test)),
            has_phase,
            layout,
        )

    def with_data(self, data: DataSet, binder: Binder) -> Self:
        points, y, weights, noise, _ = Readings.of(cast(SteppedSine, data), self.layout)
        balance, chain = self.balance.rebound(binder), self.chain and self.chain.rebound(binder)
        return dataclasses.replace(
            self, balance=balance, chain=chain, points=points, y=y, weights=weights, noise=noise
        )

    @property
    def by_force(self) -> bool:
        return self.layout.by_force

    @property
    def stages(self) -> int:
        return len(_EASINGS) if self.by_force else 1

    def at_stage(self, remaining: Count) -> Self:
        """Every point is first held at its measured amplitude, and then let go in two steps."""
        if not self.by_force:
            return self
        give = GIVE * numpy_for(remaining).asarray(_EASINGS)[remaining]
        return dataclasses.replace(self, points=self.points._replace(give=give))

    @property
    def noise_model(self) -> Noise:
        return self.noise

    @property
    def seen(self) -> Bool[Array, "value channel"]:
        measured = self.weights > 0
        parts = [measured, measured & np.array(self.has_phase), measured & False]
        return numpy_for(measured).concatenate(parts)

    @property
    def constant(self) -> Scalar:
        xp = numpy_for(self.weights)
        logarithms = xp.log(xp.where(self.weights > 0, self.weights, 1))
        return -logarithms.sum(0) @ (1 + np.array(self.has_phase))

    def best_noise(self, unknowns: Unknowns) -> dict[str, Scalar]:
        """An `Objective` does not have these levels among its unknowns."""
        return {}

    @property
    def shifted_points(self) -> Points:
        factors = numpy_for(self.shifts).exp(self.shifts)[:, None]
        return self.points._replace(forces=self.points.forces * factors)

    def _true_points(self, free: Unknowns, points: Points) -> tuple[Points, Array | float]:
        """Before the measuring chain; and the factors by which that logs their outputs."""
        if self.chain is None:
            return points, 1.0
        factors = self.chain.bind(free).call("value").response(1j * points.speeds)
        of_outputs, of_inputs = jnp.split(factors, [len(self.channels)], axis=1)
        # Time starts where the first output has its logged phase.
        gain = jnp.abs(of_outputs[:, :1])
        turn = of_outputs[:, :1] / gain
        true = points._replace(
            forces=points.forces / of_inputs * turn, sizes=points.sizes / gain[:, 0]
        )
        return true, of_outputs / turn

    def solved_at(self, free: Unknowns) -> Self:
        """For use at these values alone. The search and the derivatives then compile apart."""
        points, _ = self._true_points(free, self.shifted_points)
        return dataclasses.replace(
            self, solved=solutions(self.balance, free, points, self.by_force)
        )

    def steady(self, free: Unknowns, points: Points) -> Steady:
        """The model's motion at these points, as the channels would log it."""
        points, logging = self._true_points(free, points)
        found = self.solved or solutions(self.balance, free, points, self.by_force)
        if is_traced((self.balance, free, points, found)):
            outputs, factor = with_derivatives(self.balance, free, points, found, self.by_force)
        else:
            outputs, factor = fetched(found.steady)
        return Steady(outputs * logging, factor)

    def model(
        self, free: Unknowns
    ) -> tuple[Complex[Array, "point channel"], Float[Array, " point"]]:
        """Also what the forces lack, as a misfit of the first output."""
        has_phase, points = np.array(self.has_phase), self.points
        y, factor = self.steady(free, self.shifted_points)
        xp = numpy_for(self, y)
        if self.by_force:
            lack = points.sizes * (xp.abs(factor) - 1) / points.give
            y = y * (factor.conj() / xp.abs(factor))[:, None]
        else:
            turn = points.phases if has_phase[0] else xp.abs(factor) / factor
            lack = xp.zeros(len(y))
            y = xp.column_stack([factor * points.forces[:, 0], y[:, 1:]]) * turn[:, None]
        y = xp.where(has_phase, y, xp.abs(y))
        # With the amplitudes held, the misfit of the forces is about linear in the parameters.
        needed = factor * points.phases if has_phase[0] else xp.abs(factor)
        return xp.where(xp.isfinite(points.give), y, self.y * needed[:, None]), lack

    def misfit(self, unknowns: Unknowns) -> Misfit:
        y, lack = self.model(unknowns)
        xp, r = numpy_for(self, y), y - self.y
        of_forces = xp.pad(lack[:, None], ((0, 0), (0, r.shape[1] - 1)))
        return (xp.stack([r.real, r.imag, of_forces]) * self.weights).reshape(-1, r.shape[1])
