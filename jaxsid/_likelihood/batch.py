"""The contracts for running many descents side by side, in one compiled loop."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from jaxsid._core.internal import contract
from jaxsid._core.types import Matrix, Unknowns, Vector
from jaxsid._likelihood.method import Task
from jaxsid._likelihood.term import Assessment, Quadratic, StateEstimates, Term


class BatchLoss(ABC):
    """A pytree of all that the members of a batch share. A member is a pytree of the rest."""

    @property
    @abstractmethod
    def effort(self) -> int:
        """How finely it computes. Two losses of one batch with equal effort are the same."""

    @property
    @abstractmethod
    def residual_count(self) -> int:
        """Of each member, which tells how many fit in memory at once."""

    @property
    @abstractmethod
    def calls_lapack(self) -> bool:
        """Whether it factors matrices; see `_algebra.eigh` for why that matters."""

    @abstractmethod
    def quadratic(self, member: PyTree, unknowns: Unknowns) -> Quadratic:
        """As for a term, but in pure JAX. Its `cache` is one array."""

    @abstractmethod
    def inspect(self, member: PyTree, unknowns: Unknowns) -> PyTree:
        """In pure JAX, what a `Batch` needs to know of a point to judge it."""


class Batchable(ABC):
    """A term that can descend from many starts at once."""

    @abstractmethod
    def batched(self) -> tuple[BatchLoss, PyTree] | None:
        """The term as a shared loss and a member, unless its settings rule that out."""


class Judgement(NamedTuple):
    """A member's optimum, at which nothing is unusual."""

    assessment: Assessment
    covariance: Matrix
    initial_states: StateEstimates
    measured: int  # values
    noise_levels: int  # that were estimated


class Batch(ABC):
    """Data sets of one form. Each is known by its position in the user's list."""

    template: Term  # of one of them; the others have the same unknowns
    loss: BatchLoss
    members: Mapping[int, PyTree]
    starts: Mapping[int, Vector]
    refinable: bool  # whether the effort is ours to choose

    @abstractmethod
    def prepared(
        self, loss: BatchLoss, positions: Sequence[int], inspections: PyTree
    ) -> Iterator[BatchLoss | None]:
        """For each member, the loss that suits its start; None if no loss is finite there."""

    @abstractmethod
    def judge(
        self,
        loss: BatchLoss,
        positions: Sequence[int],
        optima: Float[np.ndarray, "member unknown"],
        caches: Float[np.ndarray, "member ..."],
        inspections: PyTree,
    ) -> Iterator[Judgement | BatchLoss | None]:
        """For each member: its result, a finer loss, or None if it needs a search of its own."""

    @abstractmethod
    def term(self, position: int, loss: BatchLoss) -> Term:
        """One member as a term, with the effort of `loss`."""


@contract
class Batching(ABC):
    """A method that can fit many data sets side by side."""

    @abstractmethod
    def batches(self, tasks: Mapping[int, Task]) -> Iterator[Batch]:
        """Groups of the tasks, which differ only in their data. It may leave any out."""
