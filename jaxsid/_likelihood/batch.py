"""The contracts for running many descents side by side, in one compiled loop."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress, repeat
from operator import not_
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Float, PyTree

from jaxsid._core.internal import contract
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Count, Matrix, Unknowns, Vector
from jaxsid._likelihood.joint import JointLikelihood
from jaxsid._likelihood.method import Task
from jaxsid._likelihood.quadratic import Assessment, Quadratic
from jaxsid._likelihood.term import StateEstimates, Term
from jaxsid._models.priors import PurePriors


class BatchLoss(ABC):
    """A pytree of all that the members of a batch share. A member is a pytree of the rest."""

    @property
    def stages(self) -> int:
        """As for a `Likelihood`."""
        return 1

    @property
    @abstractmethod
    def residual_count(self) -> int:
        """Of each member, which tells how many fit in memory at once."""

    @property
    @abstractmethod
    def factorizes(self) -> bool:
        """As for a `Likelihood`."""

    @abstractmethod
    def quadratic(self, member: PyTree, unknowns: Unknowns, remaining: Count) -> Quadratic:
        """As for a `JointLikelihood`. Its `cache` is one array."""

    def inspect(self, member: PyTree, unknowns: Unknowns) -> PyTree:
        """In pure JAX, what a `Batch` needs to know of a point to judge it."""
        return None


@pytree
class StackedLikelihoods(BatchLoss):
    """Joint likelihoods of one structure. A member is the list of the leaves that differ."""

    shared: list[Array | None]  # None for those
    structure: PyTreeDef = static()
    values: int = static()

    @staticmethod
    def of(joints: Sequence[JointLikelihood], values: int) -> tuple[BatchLoss, list[PyTree]]:
        """The loss and its members. `values` is the count of each one's data."""
        by_member = [jax.tree.leaves(joint) for joint in joints]
        is_shared = [
            all(leaf is first or np.array_equal(leaf, first, equal_nan=True) for leaf in others)
            for first, *others in zip(*by_member, strict=True)
        ]
        shared = [
            leaf if same else None for leaf, same in zip(by_member[0], is_shared, strict=True)
        ]
        members = [list(compress(leaves, map(not_, is_shared))) for leaves in by_member]
        return StackedLikelihoods(shared, jax.tree.structure(joints[0]), values), members

    def _joint(self, member: Iterable[Array]) -> JointLikelihood:
        own = iter(member)
        leaves = [next(own) if leaf is None else leaf for leaf in self.shared]
        return jax.tree.unflatten(self.structure, leaves)

    @property
    def stages(self) -> int:
        return self._joint(repeat(np.zeros(()))).stages

    @property
    def residual_count(self) -> int:
        return self.values

    @property
    def factorizes(self) -> bool:
        return any(term.factorizes for term in self._joint(repeat(np.zeros(()))).terms)

    def quadratic(self, member: PyTree, unknowns: Unknowns, remaining: Count) -> Quadratic:
        return self._joint(member).quadratic(unknowns, remaining)


class RefinableLoss(BatchLoss):
    @property
    @abstractmethod
    def effort(self) -> int:
        """How finely it computes. Two losses of one batch with equal effort are the same."""


class Judgement(NamedTuple):
    """A member's optimum, at which nothing is unusual."""

    assessment: Assessment
    covariance: Matrix
    prior: Matrix  # the priors' curvature
    initial_states: StateEstimates
    measured: int  # values
    noise_levels: int  # that were estimated


class Batch(ABC):
    """Data sets of one form, whose optima are also judged together, to save time on the host.

    Each is known by its position in the user's list.
    """

    template: Term  # of one of them; the others have the same unknowns
    loss: RefinableLoss
    members: Mapping[int, PyTree]
    starts: Mapping[int, Vector]
    refinable: bool  # whether the effort is ours to choose

    def prepared(
        self, loss: RefinableLoss, positions: Sequence[int], inspections: PyTree
    ) -> Iterator[RefinableLoss | None]:
        """For each member, the loss that suits its start; None if no loss is finite there."""
        return repeat(loss, len(positions))

    @abstractmethod
    def judge(
        self,
        loss: RefinableLoss,
        positions: Sequence[int],
        optima: Float[np.ndarray, "member unknown"],
        caches: Float[np.ndarray, "member ..."],
        inspections: PyTree,
    ) -> Iterator[Judgement | RefinableLoss | None]:
        """For each member: its result, a finer loss, or None if it needs a search of its own."""

    @abstractmethod
    def term(self, position: int, loss: RefinableLoss) -> Term:
        """One member as a term, with the effort of `loss`."""


@contract
class Batching(ABC):
    """A method that can make a `Batch`. Any other's likelihoods are just stacked."""

    @abstractmethod
    def batches(self, tasks: Mapping[int, Task], priors: PurePriors) -> Iterator[Batch]:
        """Groups of the tasks, which differ only in their data. It may leave any out."""
