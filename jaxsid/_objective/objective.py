"""The public face of a problem: its loss over named unknowns."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsid._errors import InputError, listed
from jaxsid._models.parameters import RESERVED
from jaxsid._objective.problem import Problem, require_likelihood
from jaxsid._objective.term import (
    Constrained,
    Given,
    Latent,
    LatentValues,
    LeastSquares,
    ProfiledNoise,
    Term,
)
from jaxsid._types import Array, ParamDict, Params, Scalar, Unknowns, Vector


def _solved_for(term: Term, unknowns: Vector, latent: LatentValues) -> Given:
    """The values of what the term keeps out of its vector of unknowns."""
    noise = {"noise": term.best_noise(unknowns, latent)} if isinstance(term, ProfiledNoise) else {}
    return {**noise, **(term.named_latent(latent) if isinstance(term, Latent) else {})}


class Objective:
    """What a method minimises, as pure JAX functions of the unknowns `theta`.

    `theta` is a dictionary like `init`: free parameters by name in physical units, and under
    `"x0"`, `"noise"` and `"nodes"`, where the method has them, a tuple with an item per record.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        pairs = zip(problem.parts(problem.start), problem.start_latent(problem.start), strict=True)
        self._solved = [_solved_for(term, unknowns, latent) for (term, unknowns), latent in pairs]

    def _theta(self, z: Vector, fill: Callable[[Scalar, float], Scalar]) -> ParamDict:
        """`fill` gives each entry that is not in `z`, from its start and its lower bound."""
        theta = self._problem.named(z)
        floors = {(i, "noise", level.name): level.floor for i, level in self._problem.noise_levels}
        for i, solved in enumerate(self._solved):
            for kind, values in solved.items():
                for name, value in values.items():
                    groups = theta.setdefault(kind, tuple({} for _ in self._solved))
                    floor = floors.get((i, kind, name), -np.inf)
                    groups[i][name] = np.broadcast_to(fill(value, floor), np.shape(value))
        return jax.tree.map(
            lambda x: jax.device_put(x) if isinstance(x, np.ndarray | np.generic) else x, theta
        )

    @property
    def init(self) -> ParamDict:
        """The unknowns at the start."""
        return self._theta(self._problem.start, lambda value, _: value)

    @property
    def bounds(self) -> tuple[ParamDict, ParamDict]:
        """The lower and upper bounds, each shaped like `init`."""
        return (
            self._theta(self._problem.lower, lambda _, floor: floor),
            self._theta(self._problem.upper, lambda *_: np.inf),
        )

    def _parts(self, theta: Params) -> list[tuple[Term, Unknowns, Given]]:
        needed = {entry.name for entry in self._problem.parameters.free}
        needed |= {unknown.kind for term in self._problem.terms for unknown in term.own}
        needed |= {kind for solved in self._solved for kind, values in solved.items() if values}
        if not isinstance(theta, Mapping) or set(theta) != needed:
            raise InputError(
                f"`theta` must be a dictionary with the keys of `init`: {listed(sorted(needed))}. "
                "Make one as {**objective.init, 'k': 900.0}."
            )
        return [
            (term, unknowns, {kind: theta[kind][i] for kind in RESERVED if kind in theta})
            for i, (term, unknowns) in enumerate(self._problem.parts(self._problem.flat(theta)))
        ]

    def _data_loss(self, theta: Params) -> Scalar:
        return sum(term.loss(unknowns, given) for term, unknowns, given in self._parts(theta))

    def loss(self, theta: Params) -> Scalar:
        """The negative log posterior; without a likelihood, half the weighted sum of squares."""
        return self._data_loss(theta) - self._problem.priors.log_density(self._problem.flat(theta))

    def log_likelihood(self, theta: Params) -> Scalar:
        """The log likelihood, without the priors."""
        require_likelihood(self._problem)
        return -self._data_loss(theta)

    def residuals(self, theta: Params) -> Float[Array, " value"]:
        """Model minus data over the noise level, for each measured value, as one vector."""
        residuals = []
        for term, unknowns, given in self._parts(theta):
            if not isinstance(term, LeastSquares):
                raise InputError(
                    "This method is not least squares, so it has no residuals. Use `loss`."
                )
            residuals.append(term.residuals(unknowns, given))
        return jnp.concatenate(residuals)

    def constraints(self, theta: Params) -> Float[Array, " constraint"]:
        """Values that are zero when the method's constraints are met; often there are none."""
        values = [
            term.constraints(unknowns, given)
            for term, unknowns, given in self._parts(theta)
            if isinstance(term, Constrained)
        ]
        return jnp.concatenate([jnp.zeros(0), *values])
