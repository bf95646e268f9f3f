"""A likelihood corrected for noise that is correlated or uneven."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsid._core.algebra import invert
from jaxsid._core.types import Matrix, Scalar, Unknowns, Vector
from jaxsid._likelihood.quadratic import Quadratic


class Correction(NamedTuple):
    """It turns the data's loss `L(z)` into `weight L(z)` plus a convex quadratic about `centre`.

    There the result has the loss of `L`, but the curvature A B^-1 A and the gradient A B^-1 g,
    as a likelihood with the estimates' true scatter would. So priors and bounds meet the data
    with the weight that those deserve. Where B is a multiple of A the quadratic vanishes, and the
    shape of `L` is kept whole; elsewhere, the part that the quadratic stands for is Gaussian.
    """

    weight: float
    centre: Vector
    constant: float
    gradient: Vector
    curvature: Matrix

    @staticmethod
    def of(
        centre: Vector,
        at: Quadratic,
        information: Matrix,
        variance: Matrix,
        constraints: Float[np.ndarray, "constraint unknown"],
    ) -> "Correction":
        """For the data's loss `at` the centre, with these A and B."""
        root = invert(information, constraints).root
        inflations, turn = np.linalg.eigh(root.T @ variance @ root)
        inflations, directions = inflations.clip(1e-6), root @ turn
        weight = 1 / inflations.max(initial=1.0)
        duals = information @ directions
        extra = duals * (1 / inflations - weight)
        gradient, curvature = extra @ (directions.T @ at.gradient), extra @ duals.T
        return Correction(weight, centre, (1 - weight) * at.cost, gradient, curvature)

    def loss(self, plain: Scalar, z: Unknowns) -> Scalar:
        step = z - self.centre
        added = self.constant + step @ (self.gradient + self.curvature @ step / 2)
        return self.weight * plain + added

    def quadratic(self, plain: Quadratic, z: Vector) -> Quadratic:
        added_gradient = self.gradient + self.curvature @ (z - self.centre)
        return plain._replace(
            cost=float(self.loss(plain.cost, z)),
            gradient=self.weight * plain.gradient + added_gradient,
            curvature=self.weight * plain.curvature + self.curvature,
            unsettled=self.weight * plain.unsettled,
            roughness=self.weight * plain.roughness,
        )
