"""What every optimiser provides."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from jaxsid._errors import InputError
from jaxsid._objective.problem import Point, Problem

Watch = Callable[[np.ndarray, float], None]  # is told of each accepted point and its cost

LIMIT = "it reached the limit on iterations"
STALLED = "no step lowers the loss, though its slope is not zero"


class Outcome(NamedTuple):
    point: Point
    failure: str | None  # why it did not converge


@dataclass(frozen=True)
class Optimizer:
    _iterations: ClassVar[int] = 200  # the default limit

    def _minimize(self, problem: Problem, point: Point, limit: int, watch: Watch) -> Outcome:
        """Minimise from `point`, whose cost is finite, with at most `limit` trial steps."""
        raise NotImplementedError

    def _resumed(self) -> "Optimizer":
        """The optimiser for a start that is already the optimum of a very similar problem."""
        return self


def require_plain(point: Point, optimizer: str, *, inner: bool = True) -> None:
    """Refuse a problem with constraints or, if `inner`, with inner unknowns."""
    if len(point.at.constraint) or (inner and any(item is not None for item in point.inner)):
        raise InputError(
            f"{optimizer} cannot keep this method's constraints. Leave `optimizer` out, so that "
            "the method uses its own iteration."
        )
