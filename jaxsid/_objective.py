"""The contract between the methods and the tools that optimise and assess them.

A method turns each data set into a `Term`. A `Problem` sums terms and priors over one flat vector
of unknowns, `z`. An `Objective` is the public face of a problem, over named unknowns.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsid._errors import InputError, listed
from jaxsid._models.parameters import RESERVED, Parameters
from jaxsid._models.priors import Priors
from jaxsid._trees import Array
from jaxsid._views import Diagnostic, Panel, Table


class Unknown(NamedTuple):
    """An unknown that belongs to one data set."""

    kind: str  # "x0" or "noise"
    name: str
    start: float
    lower: float = -np.inf
    upper: float = np.inf


class Quadratic(NamedTuple):
    """The loss about a point, with the Gauss-Newton or Fisher matrix as its curvature."""

    cost: Array
    gradient: Array
    curvature: Array
    squares: Array  # the sum of squared weighted residuals
    count: Array  # of those residuals
    constraint: Array = None  # values that must be zero
    slope: Array = None  # their Jacobian
    unsettled: Array = 0.0  # twice the fall in cost that the inner unknowns' own step promises
    roughness: float = 0.0  # the size of the random wiggles in a simulated cost
    extra: Any = None  # whatever the term wants back


class Assessment(NamedTuple):
    """What one data set contributes to the covariance, which is A^-1 B A^-1."""

    information: np.ndarray  # A
    variance: np.ndarray  # B, the covariance of the gradient
    noise: dict[str, float]
    dof: float  # of the estimated noise levels; infinite if they are known
    diagnostics: tuple[Diagnostic, ...]
    table: Table


class Term:
    """One data set's share of the loss.

    It is a function of `local`: the free parameter entries that the data set sees, then its
    `own` unknowns. Two kinds of unknown are kept out of `local`, because the term can solve for
    them: noise levels that have a closed form, and `inner` unknowns such as shooting nodes,
    which the optimiser carries along unopened. `given` sets both kinds explicitly.
    """

    own: tuple[Unknown, ...] = ()
    count: int  # of scalar data
    not_a_likelihood: str | None = None  # why not

    def quadratic(self, local: np.ndarray, inner: Any) -> Quadratic:
        raise NotImplementedError

    def loss(self, local: Array, given: Mapping[str, Any] | None = None) -> Array:
        """Pure JAX. Without `given`, noise levels take their best values, held constant."""
        raise NotImplementedError

    def residuals(self, local: Array, given: Mapping[str, Any]) -> Array:
        raise InputError("This method is not least squares, so it has no residuals. Use `loss`.")

    def constraints(self, local: Array, given: Mapping[str, Any]) -> Array:
        return jnp.zeros(0)

    def eliminated(self, local: np.ndarray, inner: Any) -> dict[str, Any]:
        """Values for `given`, under the keys "noise" and "nodes"."""
        return {}

    def noise_floor(self) -> dict[str, float]:
        return {}

    def assess(self, local: np.ndarray, at: Quadratic, inverse: np.ndarray) -> Assessment:
        """Judge the fit, given the problem's inverse curvature over `local`."""
        raise NotImplementedError

    def view(self, local: np.ndarray, inner: Any) -> list[Panel]:
        raise NotImplementedError

    def initial_states(
        self, local: np.ndarray, at: Quadratic, covariance: np.ndarray
    ) -> dict[str, tuple[float, float]]:
        """Each initial state and its error, given the covariance of `local`."""
        return {}

    def prepared(self, local: np.ndarray, rough: bool) -> Self:
        """The term with its numerical settings chosen; `rough` will do to start a search."""
        return self

    def refined(
        self, local: np.ndarray, inner: Any, at: Quadratic, slack: float
    ) -> tuple[Self, tuple[Diagnostic, ...]]:
        """At an optimum: a more accurate term if one is needed and can be had, or else itself.

        `slack` is how many times wider the reported errors are than white noise would make them.
        """
        return self, ()

    def first_share(self) -> float:
        """The share of a time history that can be fitted from a poor start."""
        return 1.0

    def shortened(self, share: float) -> Self:
        """The term for the first `share` of a time history, where that makes a fit easier."""
        return self

    def stages(self, inner: Any) -> Sequence[Self]:
        """Terms to minimise in turn, ending with this one. `inner` is None for a cold start."""
        return (self,)

    def start_inner(self, local: np.ndarray) -> Any:
        return None

    def move_inner(self, inner: Any, at: Quadratic, step: np.ndarray, share: float) -> Any:
        """The inner unknowns after `local` moves by `step`, with `share` of their own update."""
        return inner


class Point(NamedTuple):
    z: np.ndarray
    inner: tuple[Any, ...]
    at: Quadratic  # its `extra` holds each term's quadratic


@dataclass(frozen=True, eq=False)
class Problem:
    parameters: Parameters
    terms: tuple[Term, ...]
    priors: Priors
    indices: tuple[np.ndarray, ...]  # of each term's `local` in `z`
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    tether: tuple[np.ndarray, np.ndarray] | None = None  # a centre and weights that hold `z` near

    @staticmethod
    def of(parameters: Parameters, terms: Sequence[Term]) -> "Problem":
        indices, at = [], parameters.size
        for i, term in enumerate(terms):
            indices.append(np.append(parameters.index(i), np.arange(at, at + len(term.own))))
            at += len(term.own)
        own = [unknown for term in terms for unknown in term.own]
        start, lower, upper = (
            np.append(getattr(parameters, part), [getattr(unknown, part) for unknown in own])
            for part in ("start", "lower", "upper")
        )
        return Problem(
            parameters, tuple(terms), Priors(parameters), tuple(indices), start, lower, upper
        )

    @property
    def names(self) -> list[str]:
        """A label for each entry of `z`."""
        return self.parameters.names + [
            f"{unknown.kind}{f'[{i}]' * (len(self.terms) > 1)}[{unknown.name!r}]"
            for i, term in enumerate(self.terms)
            for unknown in term.own
        ]

    def with_terms(self, terms: Sequence[Term]) -> "Problem":
        return dataclasses.replace(self, terms=tuple(terms))

    def parts(self, z: Array) -> list[tuple[Term, Array]]:
        """Each term with its `local`."""
        return [(term, z[index]) for term, index in zip(self.terms, self.indices, strict=True)]

    def prepared(self, z: np.ndarray, rough: bool) -> "Problem":
        return self.with_terms([term.prepared(local, rough) for term, local in self.parts(z)])

    def gather(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """The sum of the terms' vectors or matrices, over `z`."""
        total = np.zeros((len(self.start),) * np.ndim(parts[0]))
        for part, index in zip(parts, self.indices, strict=True):
            total[index if total.ndim == 1 else np.ix_(index, index)] += part
        return total

    def evaluate(self, z: np.ndarray, inner: tuple[Any, ...] | None = None) -> Point:
        if inner is None:
            inner = tuple(term.start_inner(local) for term, local in self.parts(z))
        with np.errstate(all="ignore"):  # a trial point may overflow; its cost then rejects it
            parts = [t.quadratic(x, i) for (t, x), i in zip(self.parts(z), inner, strict=True)]
            cost, gradient, curvature = self.priors.quadratic(z)
            if self.tether is not None:
                centre, weights = self.tether
                cost += weights @ (z - centre) ** 2 / 2
                gradient, curvature = (
                    gradient + weights * (z - centre),
                    curvature + np.diag(weights),
                )
            cost += sum(float(part.cost) for part in parts)
            gradient = gradient + self.gather([part.gradient for part in parts])
            curvature = curvature + self.gather([part.curvature for part in parts])
        constraint, slope = np.zeros(0), np.zeros((0, len(z)))
        for part, index in zip(parts, self.indices, strict=True):
            if part.constraint is not None:
                rows = np.zeros((len(part.constraint), len(z)))
                rows[:, index] = part.slope
                constraint, slope = np.append(constraint, part.constraint), np.vstack([slope, rows])
        finite = np.isfinite(cost) and np.isfinite(curvature).all() and np.isfinite(gradient).all()
        squares, count = sum(float(p.squares) for p in parts), sum(float(p.count) for p in parts)
        cost, count = cost if finite else np.inf, max(count, 1)
        roughness = max(part.roughness for part in parts)
        unsettled = sum(float(part.unsettled) for part in parts)
        at = Quadratic(
            cost,
            gradient,
            curvature,
            squares,
            count,
            constraint,
            slope,
            unsettled,
            roughness,
            parts,
        )
        return Point(z, inner, at)

    def step(self, point: Point, z: np.ndarray, share: float = 1.0) -> Point:
        """Evaluate at `z`, with the inner unknowns of `point` carried along."""
        moves = zip(self.parts(z - point.z), point.inner, point.at.extra, strict=True)
        return self.evaluate(z, tuple(t.move_inner(i, at, dx, share) for (t, dx), i, at in moves))

    def initial_states(
        self, point: Point, covariance: np.ndarray | None = None
    ) -> list[dict[str, tuple[float, float]]]:
        covariance = np.zeros((len(point.z),) * 2) if covariance is None else covariance
        each = zip(self.parts(point.z), self.indices, point.at.extra, strict=True)
        return [t.initial_states(x, at, covariance[np.ix_(i, i)]) for (t, x), i, at in each]

    def adopt(self, z: np.ndarray, x0: Sequence[Mapping[str, float]]) -> np.ndarray:
        """This problem's unknowns, from the `z` and initial states of another method's fit."""
        own = [x0[i].get(u.name, u.start) for i, term in enumerate(self.terms) for u in term.own]
        return np.append(z[: self.parameters.size], own)

    def loss(self, z: Array) -> Array:
        return sum(term.loss(local) for term, local in self.parts(z)) - self.priors.log_density(z)

    def named(self, z: Array) -> dict[str, Any]:
        """The unknowns by name. Leading axes of `z` stay in front."""
        theta, at = self.parameters.values(z), self.parameters.size
        for i, term in enumerate(self.terms):
            for unknown in term.own:
                groups = theta.setdefault(unknown.kind, tuple({} for _ in self.terms))
                groups[i][unknown.name] = z[..., at]
                at += 1
        return theta

    def flat(self, theta: Mapping[str, Any]) -> Array:
        """The inverse of `named`."""
        own = [theta[u.kind][i][u.name] for i, term in enumerate(self.terms) for u in term.own]
        return jnp.concatenate([self.parameters.flatten(theta), jnp.asarray(own, float)])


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


def require_likelihood(problem: Problem) -> None:
    for term in problem.terms:
        if term.not_a_likelihood:
            raise InputError(
                f"This method's objective is not a likelihood: {term.not_a_likelihood} Fit again "
                "with the default method, starting from this result, and use that fit."
            )
