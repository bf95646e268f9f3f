"""The likelihoods of a problem's data sets with its priors and bounds, as one pytree."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsid._compile.compiled import compiled
from jaxsid._compile.devices import map_over_devices
from jaxsid._core.errors import InputError
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Count, Unknowns
from jaxsid._data.dataset import DataSet
from jaxsid._likelihood.likelihood import Likelihood
from jaxsid._likelihood.problem import Problem
from jaxsid._likelihood.quadratic import Quadratic
from jaxsid._models.parameters import Binder
from jaxsid._models.priors import PurePriors


def require_likelihoods(found: Sequence[Likelihood | None]) -> tuple[Likelihood, ...]:
    if any(likelihood is None for likelihood in found):
        raise InputError(
            "MultipleShooting and Quasilinearization hold states along the record as unknowns, so "
            "they cannot take other or traced data. Use OutputError, which has the same optimum."
        )
    return tuple(likelihood for likelihood in found if likelihood is not None)


def require_alike(first: Sequence[DataSet], data: object, many: bool) -> tuple[DataSet, ...]:
    """The data sets of `data`, if each can take the place of one of the `first`."""
    items = tuple(data) if isinstance(data, list | tuple) else (data,)
    if len(items) != len(first) or not all(isinstance(item, DataSet) for item in items):
        wanted = f"a list of {len(first)} data sets" if many else f"one {type(first[0]).__name__}"
        raise InputError(f"The data must be shaped like the first: give {wanted}.")
    for old, new in zip(first, items, strict=True):
        leaves = zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=False)
        if type(new) is type(old) and any(np.ndim(a) > max(np.ndim(b), 1) for a, b in leaves):
            raise InputError("The data are a stack of several. Map over them with jax.vmap.")
        form = new.form()
        if differs := [name for name, value in old.form().items() if form.get(name) != value]:
            raise InputError(
                f"The data differ from the first in their {' and '.join(differs[:2])}. Change only "
                "the values, as with record.replace(outputs=...), or build anew for these data."
            )
    return items


@pytree
class JointLikelihood:
    terms: tuple[Likelihood, ...]
    priors: PurePriors
    lower: Unknowns
    upper: Unknowns
    indices: tuple[tuple[int, ...], ...] = static()  # of each term's unknowns in `z`

    @staticmethod
    def of(problem: Problem) -> "JointLikelihood":
        terms = require_likelihoods([term.likelihood for term in problem.terms])
        indices = tuple(tuple(index.tolist()) for index in problem.indices)
        return JointLikelihood(terms, problem.priors.pure(), problem.lower, problem.upper, indices)

    def with_data(
        self, data: Sequence[DataSet], binders: Sequence[Binder], priors: PurePriors
    ) -> Self:
        each = zip(self.terms, data, binders, strict=True)
        terms = tuple(term.with_data(item, binder) for term, item, binder in each)
        return dataclasses.replace(self, terms=terms, priors=priors)

    @property
    def stages(self) -> int:
        """As for a `Likelihood`."""
        return max(term.stages for term in self.terms)

    def each(
        self, function: Callable[..., PyTree], z: Unknowns, *more: Sequence[PyTree]
    ) -> list[PyTree]:
        """`function(term, unknowns, ...)` for each term. Those of one form share the devices."""
        items = list(
            zip(self.terms, (z[np.array(index, int)] for index in self.indices), *more, strict=True)
        )
        groups: dict[Hashable, list[int]] = defaultdict(list)
        for i, item in enumerate(items):
            leaves, tree = jax.tree.flatten(item)
            groups[tree, tuple(map(np.shape, leaves))].append(i)
        results: dict[int, PyTree] = {}
        for members in groups.values():
            found = map_over_devices(lambda item: function(*item), [items[i] for i in members])
            results.update(zip(members, found, strict=True))
        return [results[i] for i in range(len(items))]

    def gather(self, parts: Sequence[Array]) -> jax.Array:
        """The sum of the terms' vectors or matrices, over `z`."""
        total = jnp.zeros((len(self.lower),) * np.ndim(parts[0]))
        for part, index in zip(parts, map(partial(np.array, dtype=int), self.indices), strict=True):
            total = total.at[index if total.ndim == 1 else np.ix_(index, index)].add(part)
        return total

    def total(self, z: Unknowns, parts: Sequence[Quadratic]) -> Quadratic:
        """With the priors."""
        data = Quadratic(
            sum(part.cost for part in parts),
            self.gather([part.gradient for part in parts]),  # type: ignore[arg-type]
            self.gather([part.curvature for part in parts]),  # type: ignore[arg-type]
            squares=sum(part.squares for part in parts),
            size=sum(part.size for part in parts),
            cache=jnp.zeros(0),
        )
        return with_priors(data, self.priors, z)

    def quadratic(self, z: Unknowns, remaining: Count | None = None) -> Quadratic:
        """With `remaining`, that of the easier form after which so many stages remain."""

        def of_one(term: Likelihood, unknowns: Unknowns) -> Quadratic:
            return quadratic_once(term if remaining is None else term.at_stage(remaining), unknowns)

        return self.total(z, self.each(of_one, z))


@compiled
def quadratic_once(term: Likelihood, unknowns: Unknowns) -> Quadratic:
    """A term's quadratic, traced once for all the places where an estimator needs it."""
    return term.quadratic(unknowns)


def with_priors(data: Quadratic, priors: PurePriors, z: Unknowns) -> Quadratic:
    if not priors.distributions:
        return data
    density, gradient = jax.value_and_grad(priors.log_density)(z)
    return data._replace(
        cost=data.cost - density,
        gradient=data.gradient - gradient,
        curvature=data.curvature + priors.curvature(z),
    )
