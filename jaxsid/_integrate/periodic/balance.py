"""A model's equations for the harmonics of a periodic motion.

Rates are evaluated at samples over one cycle and transformed back. A signal's coefficients are its
mean, then the real parts of its harmonics, and then their imaginary parts. States that slip at a
limit are marched in time from the others' motion, so their coefficients are no unknowns.
"""

import dataclasses
from functools import cache
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Scalar, State, Unknowns
from jaxsid._models.dynamics import dynamics
from jaxsid._models.equilibrium import has_constant_loads, pure_equilibrium
from jaxsid._models.model import Model
from jaxsid._models.parameters import Binder
from jaxsid._models.staging import Staged
from jaxsid._structures.structure import limited_states, without_friction

Coefficients = Float[Array, "coefficient state"]
Forces = Complex[Array, " input"]

_LEAK = 1e-10  # holds a mean that nothing else does, such as a free body's place
_SQUARINGS = 20  # of the monodromy matrix, whose growth gives its largest multiplier
_NEUTRAL = 1e-4  # the growth per cycle that still counts as stable


@cache
def fourier(harmonics: int, samples: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Matrices from coefficients to samples, back, and to the coefficients of the derivative."""
    orders = np.arange(1, harmonics + 1)
    angles = 2 * np.pi * np.outer(np.arange(samples), orders) / samples
    to_samples = np.column_stack([np.ones(samples), np.cos(angles), -np.sin(angles)])
    back = to_samples.T * np.append(1, np.full(2 * harmonics, 2))[:, None] / samples
    return to_samples, back, np.pad(np.kron([[0, -1], [1, 0]], np.diag(orders)), (1, 0))


def fundamental(coefficients: Array) -> Array:
    return coefficients[1] + 1j * coefficients[1 + len(coefficients) // 2]


class Cycle(NamedTuple):
    """The arguments of the model's functions, at each sample."""

    times: Float[Array, " sample"]
    states: Float[Array, "sample state"]
    inputs: Float[Array, "sample input"]


@pytree
class Balance:
    system: Staged
    smooth: Staged  # without dry friction, for a first guess
    states: int = static()
    limited: tuple[int, ...] = static()  # the states that slip at a limit
    harmonics: int = static()

    @staticmethod
    def of(model: Model, binder: Binder, channels: tuple[str, ...], harmonics: int) -> "Balance":
        system, smooth = dynamics(model, binder, channels), without_friction(model)
        sliding = system if smooth is model else dynamics(smooth, binder, channels)
        return Balance(system, sliding, len(model.states), limited_states(model), harmonics)

    def bind(self, free: Unknowns) -> Self:
        return dataclasses.replace(
            self, system=self.system.bind(free), smooth=self.smooth.bind(free)
        )

    def rebound(self, binder: Binder) -> Self:
        """With other fixed values."""
        system, smooth = self.system.rebound(binder), self.smooth.rebound(binder)
        return dataclasses.replace(self, system=system, smooth=smooth)

    def using(self, harmonics: int) -> Self:
        return dataclasses.replace(self, harmonics=harmonics)

    @property
    def samples(self) -> int:
        """A corner that passes between too few would ripple the curve, and give it false folds."""
        least = 128 if self.limited else 512 if self.system.has_corners else 64
        return max(least, 8 * (self.harmonics + 1))

    @property
    def matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return fourier(self.harmonics, self.samples)

    def at_rest(self) -> tuple[Coefficients, Float[Array, "state state"]]:
        """The coefficients of the equilibrium, and the Jacobian of the rates there."""

        def rates(x: State) -> State:
            return self.smooth.call("rhs", 0.0, x, np.zeros(self.smooth.argument_shapes("rhs")[2]))

        is_loaded = has_constant_loads(self.smooth)
        x = pure_equilibrium(rates, self.states) if is_loaded else jnp.zeros(self.states)
        return jnp.zeros((2 * self.harmonics + 1, self.states)).at[0].set(x), jax.jacfwd(rates)(x)

    @property
    def balanced(self) -> np.ndarray:
        """The states whose coefficients are unknowns."""
        return np.setdiff1d(np.arange(self.states), self.limited)

    def packed(self, x: Coefficients) -> Array:
        """As the start of a vector of unknowns, or of equations."""
        return (x[:, self.balanced] if self.limited else x).ravel()

    def unpacked(self, z: Array) -> Coefficients:
        """From such a start. The limited states get zeros."""
        count = 2 * self.harmonics + 1
        x = z[: count * len(self.balanced)].reshape(count, -1)
        return x @ np.eye(self.states)[self.balanced] if self.limited else x

    def _each(self, name: str, cycle: Cycle) -> Array:
        return jax.vmap(lambda *given: self.system.call(name, *given))(*cycle)

    def cycle(self, x: Coefficients, speed: Scalar, forces: Forces) -> Cycle:
        angles = 2 * np.pi * np.arange(self.samples) / self.samples
        inputs = np.cos(angles)[:, None] * forces.real - np.sin(angles)[:, None] * forces.imag
        cycle = Cycle(angles / speed, self.matrices[0] @ x, inputs)
        return cycle._replace(states=self._marched(cycle, speed)[0]) if self.limited else cycle

    def _marched(self, cycle: Cycle, speed: Scalar) -> tuple[Array, Array]:
        """The states after a cycle of slipping, and each before it was put within its limits."""
        (to_samples, back, derivative), limited = self.matrices, np.array(self.limited)
        rates = self._each("trial", cycle)[:, limited]
        travel = to_samples @ np.linalg.pinv(derivative) @ back @ rates / speed
        is_limited = np.isin(np.arange(self.states), limited)
        travel = travel @ np.eye(self.states)[limited]

        def step(last: Array, given: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            trial = jnp.where(is_limited, last + given[1], given[0])
            admitted = self.system.call("admit", trial)
            return admitted, (admitted, trial)

        # The first of two cycles only wipes out the start.
        twice = jnp.tile(cycle.states, (2, 1)), jnp.tile(travel - jnp.roll(travel, 1, 0), (2, 1))
        both = jax.lax.scan(step, travel[-1], twice)[1]
        return both[0][self.samples :], both[1][self.samples :]

    def outputs(self, cycle: Cycle) -> Float[Array, "coefficient channel"]:
        return self.matrices[1] @ self._each("observe", cycle)

    def swings(self, cycle: Cycle) -> State:
        """The amplitude of each state's fundamental."""
        return jnp.abs(fundamental(self.matrices[1] @ cycle.states))

    def balance(
        self, x: Coefficients, speed: Scalar, forces: Forces, decay: Scalar = 0.0
    ) -> tuple[Array, Float[Array, "coefficient channel"]]:
        """What is out of balance, packed; and the outputs. A `decay` is made up for."""
        (_, back, derivative), cycle = self.matrices, self.cycle(x, speed, forces)
        growth = jnp.where(np.arange(len(x))[:, None] > 0, decay / speed, -_LEAK) * x
        residual = back @ self._each("rhs", cycle) / speed + growth - derivative @ x
        return self.packed(residual), self.outputs(cycle)

    def truncation(self, cycle: Cycle, speed: Scalar) -> Scalar:
        """The largest harmonic that a state lacks, over the largest that it has."""
        rates = self._each("rhs", cycle)
        spectrum = 2 * jnp.abs(jnp.fft.rfft(rates, axis=0, norm="forward"))[1:] / speed
        spectrum /= np.arange(1, len(spectrum) + 1)[:, None]
        kept, lacking = spectrum[: self.harmonics].max(0), spectrum[self.harmonics :].max(0)
        counts = ~np.isin(np.arange(self.states), self.limited) & (kept > 1e-12 * kept.max())
        return jnp.where(counts, lacking / (kept + 1e-300), 0).max()

    def is_stable(self, cycle: Cycle, speed: Scalar) -> Bool[Array, ""]:
        """By Floquet's multipliers, from the product of each sample's exponential."""
        eye = jnp.eye(self.states)
        rates = jax.jacfwd(lambda *given: self.system.call(self.system.rates, *given), 1)
        steps = _exponentials(jax.vmap(rates)(*cycle) * 2 * np.pi / speed / self.samples)
        if self.limited:
            admit = jax.jacfwd(lambda x: self.system.call("admit", x))
            steps = jnp.matmul(jax.vmap(admit)(self._marched(cycle, speed)[1]), steps)
        monodromy = jax.lax.scan(lambda total, step: (_times(step, total), None), eye, steps)[0]

        def squared(i: int, given: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
            size = jnp.abs(given[0]).max() + 1e-300
            return _times(given[0] / size, given[0] / size), given[1] + jnp.log(size) / 2.0**i

        return jax.lax.fori_loop(0, _SQUARINGS, squared, (monodromy, jnp.zeros(())))[1] < _NEUTRAL


def _times(a: Array, b: Array) -> jax.Array:
    """A matrix product. For small ones a plain sum is several times faster."""
    if (size := a.shape[-1]) > 4:
        return jnp.matmul(a, b)
    return jnp.asarray(sum(a[..., :, k, None] * b[..., None, k, :] for k in range(size)))


def _exponentials(a: Float[Array, "sample state state"]) -> Float[jax.Array, "sample state state"]:
    """By a series and squaring, since LAPACK must not be called on a batch."""
    size = jnp.abs(_times(a, a)).sum(-1).max() ** 0.5  # a square evens out the states' units
    halvings = jnp.clip(jnp.ceil(jnp.log2(size / 0.05 + 1e-300)), 0, 40).astype(int)
    a, eye = a / 2.0**halvings, jnp.eye(a.shape[-1])
    less_one = _times(a, eye + _times(a / 2, eye + _times(a / 3, eye + a / 4)))
    return eye + jax.lax.fori_loop(0, halvings, lambda _, e: 2 * e + _times(e, e), less_one)
