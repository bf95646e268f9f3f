"""Levenberg-Marquardt steps on a fit of poles, whose number changes between descents."""

from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import numpy as np


class Local(Protocol):
    """A negative log likelihood at one point. Its unknowns may be complex."""

    @property
    def loss(self) -> float: ...

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the Gauss-Newton curvature."""

    def moved(self, step: np.ndarray) -> Self: ...


Point = TypeVar("Point", bound=Local)

_RIDGE = 1e-11  # of the diagonal: the scale of a shape is free, so every curvature is singular
_TRIES = 8


def inverse(curvature: np.ndarray, damping: float = _RIDGE) -> np.ndarray:
    scale = np.sqrt(np.abs(np.diag(curvature))) + 1e-150
    outer = np.outer(scale, scale)
    return np.linalg.inv(curvature / outer + damping * np.eye(len(scale))) / outer


def descend(point: Point, steps: int, is_small: Callable[[Point, Point], bool]) -> Point:
    """It stops after a step that `is_small`, given the points before and after it."""
    damping = 1e-5
    for _ in range(steps):
        gradient, curvature = point.derivatives()
        if not gradient.any() or not np.isfinite(curvature).all():
            break
        for _ in range(_TRIES):
            trial = point.moved(-inverse(curvature, damping) @ gradient)
            if trial.loss < point.loss:
                break
            damping *= 8
        else:
            break
        if is_small(point, trial):
            return trial
        point, damping = trial, max(damping / 10, 1e-9)
    return point


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)
