"""The contract between the methods and the tools that optimise and assess them.

A method turns each data set into a `Term`. A `Problem` sums terms and priors over one flat vector
of unknowns, `z`. An `Objective` is the public face of a problem, over named unknowns.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsid._errors import InputError
from jaxsid._models.parameters import Parameters
from jaxsid._models.priors import Priors
from jaxsid._objective.term import Quadratic, Term
from jaxsid._trees import Array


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


def require_likelihood(problem: Problem) -> None:
    for term in problem.terms:
        if term.not_a_likelihood:
            raise InputError(
                f"This method's objective is not a likelihood: {term.not_a_likelihood} Fit again "
                "with the default method, starting from this result, and use that fit."
            )
