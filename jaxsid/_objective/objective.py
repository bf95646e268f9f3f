"""The public face of a problem: its loss over named unknowns."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsid._errors import InputError, listed
from jaxsid._models.parameters import RESERVED
from jaxsid._objective.problem import Problem, require_likelihood
from jaxsid._trees import Array


class Objective:
    """What a method minimises, as pure JAX functions of the unknowns `theta`.

    `theta` is a dictionary like `init`: free parameters by name in physical units, and under
    `"x0"`, `"noise"` and `"nodes"`, where the method has them, a tuple with an item per record.
    """

    def __init__(self, problem: Problem, z: np.ndarray, inner: Sequence[Any]) -> None:
        self._problem = problem
        self._z = z
        self._eliminated = [
            term.eliminated(local, i)
            for (term, local), i in zip(problem.parts(z), inner, strict=True)
        ]

    def _theta(self, z: np.ndarray, fill: Any) -> dict[str, Any]:
        theta = self._problem.named(z)
        for i, (term, found) in enumerate(zip(self._problem.terms, self._eliminated, strict=True)):
            for kind, values in found.items():
                for name, value in values.items():
                    groups = theta.setdefault(kind, tuple({} for _ in self._eliminated))
                    floor = term.noise_floor()[name] if kind == "noise" else -np.inf
                    groups[i][name] = np.broadcast_to(fill(value, floor), np.shape(value))
        return jax.tree.map(
            lambda x: jax.device_put(x) if isinstance(x, np.ndarray | np.generic) else x, theta
        )

    @property
    def init(self) -> dict[str, Any]:
        """The unknowns at the start."""
        return self._theta(self._z, lambda value, _: value)

    @property
    def bounds(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The lower and upper bounds, each shaped like `init`."""
        return (
            self._theta(self._problem.lower, lambda _, floor: floor),
            self._theta(self._problem.upper, lambda *_: np.inf),
        )

    def _each(self, function: str, theta: Mapping[str, Any]) -> list[Array]:
        needed = {entry.name for entry in self._problem.parameters.free}
        needed |= {unknown.kind for term in self._problem.terms for unknown in term.own}
        needed |= {kind for found in self._eliminated for kind, values in found.items() if values}
        if not isinstance(theta, Mapping) or set(theta) != needed:
            raise InputError(
                f"`theta` must be a dictionary with the keys of `init`: {listed(sorted(needed))}. "
                "Make one as {**objective.init, 'k': 900.0}."
            )
        return [
            getattr(term, function)(local, {k: theta[k][i] for k in RESERVED if k in theta})
            for i, (term, local) in enumerate(self._problem.parts(self._problem.flat(theta)))
        ]

    def loss(self, theta: Mapping[str, Any]) -> Array:
        """The negative log posterior; without a likelihood, half the weighted sum of squares."""
        data = sum(self._each("loss", theta))
        return data - self._problem.priors.log_density(self._problem.flat(theta))

    def log_likelihood(self, theta: Mapping[str, Any]) -> Array:
        """The log likelihood, without the priors."""
        require_likelihood(self._problem)
        return -sum(self._each("loss", theta))

    def residuals(self, theta: Mapping[str, Any]) -> Array:
        """Model minus data over the noise level, for each measured value, as one vector."""
        return jnp.concatenate(self._each("residuals", theta))

    def constraints(self, theta: Mapping[str, Any]) -> Array:
        """Values that are zero when the method's constraints are met; often there are none."""
        return jnp.concatenate(self._each("constraints", theta))
