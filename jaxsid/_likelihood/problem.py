"""A problem: the sum of some terms and the priors, over one flat vector of unknowns, `z`."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsid._core.errors import InputError
from jaxsid._core.threads import quiet_blas, side_by_side
from jaxsid._core.types import Array, Matrix, ParamDict, Params, SameArray, Scalar, Unknowns, Vector
from jaxsid._likelihood.correction import Correction
from jaxsid._likelihood.likelihood import Given
from jaxsid._likelihood.quadratic import Quadratic
from jaxsid._likelihood.term import (
    Concurrent,
    Latent,
    LatentValues,
    NoiseLevel,
    ProfiledNoise,
    Refinable,
    StateEstimates,
    Term,
)
from jaxsid._models.parameters import Parameters
from jaxsid._models.priors import Priors

Result = TypeVar("Result")

_SMALL_MATRIX = 500  # unknowns, up to which BLAS's threads gain less than they take from others


class Evaluation(NamedTuple):
    """A problem's loss about `z`."""

    z: Vector
    latent: tuple[LatentValues, ...]  # by term
    at: Quadratic  # of the whole problem
    parts: tuple[Quadratic, ...]  # each term's own
    constraint: Float[np.ndarray, " constraint"]  # of all terms
    constraint_jacobian: Float[np.ndarray, "constraint unknown"]


class Reduction(ABC):
    """The reduced models that replace a large structure in a problem, and how to rebuild them."""

    @property
    @abstractmethod
    def is_complete(self) -> bool:
        """Whether larger ones would be no better, at the values for which these were built."""

    @property
    @abstractmethod
    def basis_size(self) -> int:
        """The number of shapes in the largest."""

    @abstractmethod
    def problem(self) -> "Problem":
        """The problem on these reduced models, before any refinement."""

    @abstractmethod
    def lean(self) -> "Problem | None":
        """The problem on models that are much quicker and a little less exact, if there are any."""

    @abstractmethod
    def renewed(
        self, z: Vector, x0: Sequence[Mapping[str, float]], enlarged: bool
    ) -> tuple["Problem", Vector]:
        """The problem on models built at `z`; and its unknowns for `z` and these states."""

    @abstractmethod
    def expanded(
        self, x0: Sequence[Mapping[str, float]], fitted: Sequence[Mapping[str, float]]
    ) -> list[dict[str, float]]:
        """The full structure's initial states: the `fitted` ones, with new modal ones `x0`."""

    @abstractmethod
    def in_full(
        self, position: int, states: StateEstimates, unknown: Sequence[str], covariance: Matrix
    ) -> StateEstimates:
        """A data set's initial states with errors, from the reduced model's to the structure's.

        `covariance` is that of the `unknown` ones.
        """


@dataclass(frozen=True, eq=False)
class Problem:
    """`z` holds the free parameter entries, and then each term's own unknowns in turn."""

    parameters: Parameters
    terms: tuple[Term, ...]
    priors: Priors
    indices: tuple[Int[np.ndarray, " unknown"], ...]  # of each term's unknowns in `z`
    start: Vector
    lower: Vector
    upper: Vector
    tether: tuple[Vector, Vector] | None = None  # the centre and weights of a Tikhonov penalty
    correction: Correction | None = None  # of the loss, for noise that is not white
    early_stop_distance: float = 0.0  # standard errors from the optimum; 0 for full convergence
    reduction: Reduction | None = None

    @staticmethod
    def of(parameters: Parameters, terms: Sequence[Term]) -> "Problem":
        indices, offset = [], parameters.size
        for i, term in enumerate(terms):
            indices.append(
                np.append(parameters.index(i), np.arange(offset, offset + len(term.own)))
            )
            offset += len(term.own)
        own = [unknown for term in terms for unknown in term.own]
        start, lower, upper = (
            np.append(getattr(parameters, part), [getattr(unknown, part) for unknown in own])
            for part in ("start", "lower", "upper")
        )
        return Problem(
            parameters, tuple(terms), Priors(parameters), tuple(indices), start, lower, upper
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        """A label for each entry of `z`."""
        own = [
            f"{unknown.kind}{f'[{i}]' if len(self.terms) > 1 else ''}[{unknown.name!r}]"
            for i, term in enumerate(self.terms)
            for unknown in term.own
        ]
        return (*self.parameters.names, *own)

    @property
    def count(self) -> int:
        """The number of measured values."""
        return sum(term.count for term in self.terms)

    @property
    def noise_levels(self) -> list[tuple[int, NoiseLevel]]:
        """The unknown levels that are not in `z`, each with the position of its term."""
        return [
            (i, level)
            for i, term in enumerate(self.terms)
            if isinstance(term, ProfiledNoise)
            for level in term.noise_levels()
        ]

    @property
    def is_likelihood(self) -> bool:
        return not any(term.why_not_a_likelihood for term in self.terms)

    @property
    def is_joint(self) -> Bool[np.ndarray, " unknown"]:
        """Which unknowns are under a joint prior, whose scale the data have set."""
        return np.pad(self.priors.is_joint, (0, len(self.start) - self.parameters.size))

    def with_terms(self, terms: Sequence[Term]) -> "Problem":
        return dataclasses.replace(self, terms=tuple(terms))

    def corrected(self, correction: Correction | None) -> "Problem":
        return dataclasses.replace(self, correction=correction)

    def at_bound(self, z: Vector) -> Bool[np.ndarray, " entry"]:
        """For each free parameter entry."""
        return ((z <= self.lower) | (z >= self.upper))[: self.parameters.size]

    def parts(self, z: SameArray) -> list[tuple[Term, SameArray]]:
        """Each term with its unknowns."""
        pairs = zip(self.terms, self.indices, strict=True)
        return [(term, cast(SameArray, z[index])) for term, index in pairs]

    @property
    def _threaded(self) -> list[int]:
        terms = enumerate(self.terms)
        return [i for i, term in terms if isinstance(term, Concurrent) and term.is_worth_a_thread]

    def sharing_cores(self) -> AbstractContextManager[None]:
        """The context for a search. Only with very many unknowns do BLAS's threads help."""
        wanted = self._threaded and len(self.start) <= _SMALL_MATRIX
        return quiet_blas if wanted else nullcontext()

    def each(self, function: Callable[..., Result], z: Vector, *more: Iterable) -> list[Result]:
        """`function(term, its unknowns, its item of each of more)`, for all terms.

        Terms that are worth a thread run side by side. One that is alone has all the cores.
        """
        calls = [(*part, *items) for part, *items in zip(self.parts(z), *more, strict=True)]
        shared = self._threaded
        found = dict(zip(shared, side_by_side(lambda i: function(*calls[i]), shared), strict=True))
        return [found[i] if i in found else function(*call) for i, call in enumerate(calls)]

    def gather(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """The sum of the terms' vectors or matrices, over `z`."""
        total = np.zeros((len(self.start),) * np.ndim(parts[0]))
        for part, index in zip(parts, self.indices, strict=True):
            total[index if total.ndim == 1 else np.ix_(index, index)] += part
        return total

    def start_latent(self, z: Vector) -> tuple[LatentValues, ...]:
        return tuple(t.start_latent(x) if isinstance(t, Latent) else None for t, x in self.parts(z))

    def evaluate(self, z: Vector, latent: tuple[LatentValues, ...] | None = None) -> Evaluation:
        latent = self.start_latent(z) if latent is None else latent
        return self.point_of(z, latent, self.quadratics(z, latent))

    def quadratics(self, z: Vector, latent: tuple[LatentValues, ...]) -> tuple[Quadratic, ...]:
        """Each term's own."""
        with np.errstate(all="ignore"):  # a trial point may overflow; its cost then rejects it
            return tuple(self.each(lambda term, x, item: term.quadratic(x, item), z, latent))

    def evaluate_reusing_jacobian(self, coarse: Evaluation) -> Evaluation | None:
        """As for a `Refinable` term, at the optimum of the problem that this one refines."""
        if not all(isinstance(term, Refinable) for term in self.terms):
            return None
        parts = self.each(
            lambda term, x, at: term.quadratic_reusing_jacobian(x, at), coarse.z, coarse.parts
        )
        if any(part is None for part in parts):
            return None
        return self.point_of(coarse.z, coarse.latent, tuple(parts))

    def point_of(
        self, z: Vector, latent: tuple[LatentValues, ...], parts: tuple[Quadratic, ...]
    ) -> Evaluation:
        with np.errstate(all="ignore"):
            data = self.total(parts)
            data = data if self.correction is None else self.correction.quadratic(data, z)
            cost, gradient, curvature = self._penalty(z)
            cost += data.cost
            gradient, curvature = gradient + data.gradient, curvature + data.curvature
        finite = np.isfinite(cost) and np.isfinite(curvature).all() and np.isfinite(gradient).all()
        at = data._replace(cost=cost if finite else np.inf, gradient=gradient, curvature=curvature)
        return Evaluation(z, latent, at, parts, *self._constraints(parts))

    def total(self, parts: Sequence[Quadratic]) -> Quadratic:
        """The sum of a quadratic for each term, over `z`."""
        return Quadratic(
            sum(float(part.cost) for part in parts),
            self.gather([part.gradient for part in parts]),
            self.gather([part.curvature for part in parts]),
            squares=sum(float(part.squares) for part in parts),
            size=max(sum(float(part.size) for part in parts), 1),
            unsettled=sum(float(part.unsettled) for part in parts),
            roughness=max(part.roughness for part in parts),
        )

    def _penalty(self, z: Vector) -> tuple[float, Vector, Matrix]:
        """The cost, gradient and curvature of the priors and the tether."""
        cost, gradient, curvature = self.priors.quadratic(z)
        if self.tether is not None:
            centre, weights = self.tether
            cost += weights @ (z - centre) ** 2 / 2
            gradient = gradient + weights * (z - centre)
            curvature = curvature + np.diag(weights)
        return cost, gradient, curvature

    def _constraints(self, parts: Sequence[Quadratic]) -> tuple[np.ndarray, np.ndarray]:
        constraint, constraint_jacobian = np.zeros(0), np.zeros((0, len(self.start)))
        for part, index in zip(parts, self.indices, strict=True):
            if part.constraint is not None:
                rows = np.zeros((len(part.constraint), len(self.start)))
                rows[:, index] = part.constraint_jacobian
                constraint, constraint_jacobian = (
                    np.append(constraint, part.constraint),
                    np.vstack([constraint_jacobian, rows]),
                )
        return constraint, constraint_jacobian

    def step(self, point: Evaluation, z: Vector, share: float = 1.0) -> Evaluation:
        """Evaluate at `z`, with the latent unknowns of `point` carried along."""
        return self.evaluate(z, self.moved_latent(point, z, share))

    def moved_latent(self, point: Evaluation, z: Vector, share: float) -> tuple[LatentValues, ...]:
        moves = zip(self.parts(z - point.z), point.latent, point.parts, strict=True)
        return tuple(
            term.move_latent(item, at, step, share) if isinstance(term, Latent) else None
            for (term, step), item, at in moves
        )

    def loss(self, z: Unknowns, given: Sequence[Given | None] = ()) -> Scalar:
        """In pure JAX. `given` has an item for each term."""
        pairs = zip(self.parts(z), given or [None] * len(self.terms), strict=True)
        data: Scalar = sum(term.loss(unknowns, values) for (term, unknowns), values in pairs)
        data = data if self.correction is None else self.correction.loss(data, z)
        return data - self.priors.log_density(z)

    def named(self, z: Float[Array, "*draw unknown"]) -> ParamDict:
        """The unknowns by name. Leading axes of `z` stay in front."""
        theta, offset = self.parameters.values(z), self.parameters.size
        for i, term in enumerate(self.terms):
            for unknown in term.own:
                groups = theta.setdefault(unknown.kind, tuple({} for _ in self.terms))
                groups[i][unknown.name] = z[..., offset]
                offset += 1
        return theta

    def flat(self, theta: Params) -> Unknowns:
        """The inverse of `named`."""
        own = [theta[u.kind][i][u.name] for i, term in enumerate(self.terms) for u in term.own]
        return jnp.concatenate([self.parameters.flatten(theta), jnp.asarray(own, float)])


def require_likelihood(problem: Problem) -> None:
    for term in problem.terms:
        if term.why_not_a_likelihood:
            raise InputError(
                f"This method's objective is not a likelihood: {term.why_not_a_likelihood} Fit "
                "again with the default method, starting from this result, and use that fit."
            )
