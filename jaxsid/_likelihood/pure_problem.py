"""A problem as a pytree: its terms in their pure form, its priors and its bounds."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsid._core.algebra import convex_part
from jaxsid._core.devices import map_over_devices
from jaxsid._core.errors import InputError
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Unknowns
from jaxsid._data.dataset import DataSet
from jaxsid._likelihood.problem import Problem
from jaxsid._likelihood.pure import PureTerm, Square, Traceable
from jaxsid._likelihood.term import Quadratic, Term
from jaxsid._models.parameters import Binder
from jaxsid._models.priors import PurePriors


def pure_form(term: Term) -> PureTerm | None:
    return term.pure() if isinstance(term, Traceable) else None


def require_pure(terms: Sequence[PureTerm | None]) -> tuple[PureTerm, ...]:
    found = tuple(term for term in terms if term is not None)
    if len(found) < len(terms):
        raise InputError(
            "This set-up cannot take other or traced data. That works for OutputError without "
            "`covariance`, FilterError, SingleStep, MultiStep, Modal, and Spectral without "
            "`exclude`; and for a model without delayed channels. Use one of those."
        )
    return found


def require_alike(first: Sequence[DataSet], data: object, many: bool) -> tuple[DataSet, ...]:
    """The data sets of `data`, if each can take the place of one of the `first`."""
    items = tuple(data) if isinstance(data, list | tuple) else (data,)
    if len(items) != len(first) or not all(isinstance(item, DataSet) for item in items):
        wanted = f"a list of {len(first)} data sets" if many else f"one {type(first[0]).__name__}"
        raise InputError(f"The data must be shaped like the first: give {wanted}.")
    for old, new in zip(first, items, strict=True):
        if any(np.ndim(leaf) > 1 for leaf in jax.tree.leaves(new)):
            raise InputError("The data are a stack of several. Map over them with jax.vmap.")
        form = new.form()
        if differs := [name for name, value in old.form().items() if form.get(name) != value]:
            raise InputError(
                f"The data differ from the first in their {' and '.join(differs[:2])}. Change only "
                "the values, as with record.replace(outputs=...), or build anew for these data."
            )
    return items


@pytree
class PureProblem:
    terms: tuple[PureTerm, ...]
    priors: PurePriors
    lower: Unknowns
    upper: Unknowns
    indices: tuple[tuple[int, ...], ...] = static()  # of each term's unknowns in `z`

    @staticmethod
    def of(problem: Problem) -> "PureProblem":
        terms = require_pure([pure_form(term) for term in problem.terms])
        indices = tuple(tuple(index.tolist()) for index in problem.indices)
        return PureProblem(terms, problem.priors.pure(), problem.lower, problem.upper, indices)

    def load(self, data: Sequence[DataSet], binders: Sequence[Binder], priors: PurePriors) -> Self:
        each = zip(self.terms, data, binders, strict=True)
        terms = tuple(term.load(item, binder) for term, item, binder in each)
        return dataclasses.replace(self, terms=terms, priors=priors)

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

    def prior_curvature(self, z: Unknowns) -> Square:
        if not self.priors.distributions:
            return jnp.zeros((len(z), len(z)))
        return convex_part(-jax.hessian(self.priors.log_density)(z))

    def total(self, z: Unknowns, parts: Sequence[Quadratic]) -> Quadratic:
        """With the priors."""
        density, slope = jax.value_and_grad(self.priors.log_density)(z)
        return Quadratic(
            sum(part.cost for part in parts) - density,
            self.gather([part.gradient for part in parts]) - slope,
            self.gather([part.curvature for part in parts]) + self.prior_curvature(z),  # type: ignore[arg-type]
            squares=sum(part.squares for part in parts),
            size=sum(part.size for part in parts),
            cache=jnp.zeros(0),
        )

    def quadratic(self, z: Unknowns) -> Quadratic:
        return self.total(z, self.each(lambda term, x: term.quadratic(x), z))
