"""Output error with a full covariance of the data."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jaxsid._methods.output_error.term import Linearized, Simulated
from jaxsid._objective.method import Task
from jaxsid._objective.term import Assessment, Quadratic
from jaxsid._residuals.noise import whitener
from jaxsid._trees import Array


@dataclass(frozen=True, eq=False)
class Whitened(Simulated):
    """Each channel's known level is the RMS of its standard deviations."""

    weights: Any = None  # whitens the measured values

    @classmethod
    def with_covariance(cls, task: Task, covariance: np.ndarray) -> Self:
        term = cls.of(task)
        weights = whitener(covariance, term.count)
        variances = np.split(np.diag(covariance), np.cumsum(term.counts)[:-1])
        noise = dataclasses.replace(
            term.history.noise, known=np.sqrt([part.mean() for part in variances])
        )
        return dataclasses.replace(
            term, history=dataclasses.replace(term.history, noise=noise), weights=weights
        )

    @property
    def _constant(self) -> float:
        return float(self.count * np.log(2 * np.pi) / 2 - np.log(np.diag(self.weights)).sum())

    def quadratic(self, local: np.ndarray, inner: Any) -> Quadratic:
        parts = zip(self.blocks(local), self.run.blocks, strict=True)
        both = np.concatenate(
            [np.asarray(found[0])[:, : block.count] for found, block in parts], axis=1
        )
        white = self.weights @ both[~np.isnan(self.run.grid.at_points(self.history.y).T)]
        gram, squares = white.T @ white, (both[..., -1] ** 2).sum(1)
        cost = gram[-1, -1] / 2 + self._constant
        extra = Linearized(local, squares[:, None, None], self.history.noise.known, None)
        return Quadratic(cost, gram[-1, :-1], gram[:-1, :-1], gram[-1, -1], self.count, extra=extra)

    def residuals(self, local: Array, given: Any) -> Array:
        return (
            self.weights * np.repeat(self.history.noise.known, self.counts)
        ) @ super().residuals(local, {})

    def loss(self, local: Array, given: Mapping[str, Any] | None = None) -> Array:
        return (self.residuals(local, given) ** 2).sum() / 2 + self._constant

    def assess(self, local: np.ndarray, at: Quadratic, inverse: np.ndarray) -> Assessment:
        history, shares = self.history, self.counts / self.count
        dof, level = shares * (self.count - (at.curvature * inverse).sum()), history.noise.known
        squares = at.extra.grams[:, -1, -1]
        verdicts = history.verdicts(
            level, shares * at.squares, 0 * dof, dof, np.zeros(len(dof), bool)
        )
        return history.assessment(at.curvature, at.curvature, level, dof, squares, verdicts)

    def first_share(self) -> float:
        return 1.0

    def shortened(self, share: float) -> Self:
        return self
