"""The contract of an optimiser."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import ClassVar, NamedTuple

from jaxsid._core.errors import InputError
from jaxsid._core.internal import contract
from jaxsid._core.types import Vector
from jaxsid._likelihood.problem import Evaluation, Problem

StepCallback = Callable[[Vector, float], None]  # is told of each accepted point and its cost


class Status(Enum):
    """Why a search stopped. Each value completes "The search stopped because ..."."""

    CONVERGED = "it reached a minimum"
    LIMIT = "it reached the limit on iterations"
    STALLED = "no step lowers the loss, though its gradient is not zero"
    INFEASIBLE = "the observations that must hold exactly cannot all hold"
    NOT_FINITE = "every step leads to values that are not finite"
    UNSTABLE = "the model blows up when it is integrated accurately"
    INTERRUPTED = "it was interrupted"

    @property
    def failed(self) -> bool:
        return self is not Status.CONVERGED


class Outcome(NamedTuple):
    point: Evaluation
    status: Status


@contract
@dataclass(frozen=True)
class Optimizer(ABC):
    default_iterations: ClassVar[int] = 200

    @abstractmethod
    def minimize(
        self, problem: Problem, point: Evaluation, limit: int, watch: StepCallback
    ) -> Outcome:
        """Minimise from `point`, whose cost is finite, with at most `limit` trial steps."""

    def resumed(self) -> "Optimizer":
        """The optimiser for a start that is already the optimum of a very similar problem."""
        return self


def require_unconstrained(point: Evaluation, optimizer: str, *, allow_latent: bool = False) -> None:
    """Refuse a problem with constraints, or with latent unknowns unless those are allowed."""
    has_latent = any(item is not None for item in point.latent)
    if len(point.constraint) or (has_latent and not allow_latent):
        raise InputError(
            f"{optimizer} cannot keep this method's constraints. Leave `optimizer` out, so that "
            "the method uses its own iteration."
        )
