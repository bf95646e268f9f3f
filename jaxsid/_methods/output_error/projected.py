"""What the terms share whose misfit is projected: within a band, or by a full covariance."""

import dataclasses
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsid._compile.compiled import compiled_with_static
from jaxsid._core.types import Array, Vector
from jaxsid._likelihood.quadratic import Quadratic
from jaxsid._likelihood.residuals.least_squares import Augmented, gram_matrices
from jaxsid._likelihood.term import LatentValues
from jaxsid._methods.output_error.likelihood import OutputErrorLikelihood
from jaxsid._methods.output_error.projections import Projection
from jaxsid._methods.output_error.simulation import Linearized, SimulationTerm


@compiled_with_static("points")
def _projected(
    projection: Projection, parts: Sequence[Augmented], points: tuple[int, ...]
) -> tuple[Augmented, Float[Array, "channel unknown+1 unknown+1"]]:
    whole = jnp.concatenate([part[:, :n] for part, n in zip(parts, points, strict=True)], axis=1)
    projected = projection(whole)
    return projected, gram_matrices(projected, None)[0]


@dataclass(frozen=True, eq=False)
class ProjectedTerm(SimulationTerm):
    _: KW_ONLY
    projection: Projection

    def adapted(self, plain: OutputErrorLikelihood) -> OutputErrorLikelihood:
        measured = np.flatnonzero(self.projection.seen(plain.seen).T)
        return dataclasses.replace(plain, measured=measured, projection=self.projection)

    def projected(self, unknowns: Vector) -> tuple[Augmented, Array]:
        """The Jacobian and the misfit after the projection, and their Gram matrices."""
        pairs = [pair for block in self.blocks(unknowns) for pair in block.parts()]
        parts, points = zip(*pairs, strict=True)
        return _projected(self.projection, parts, points)

    def quadratic(self, unknowns: Vector, latent: LatentValues) -> Quadratic:
        noise, grams = self.measurement.noise, np.asarray(self.projected(unknowns)[1])
        level = noise.level(grams[:, -1, -1], self.counts)
        at = noise.quadratic(grams, self.counts, None).plus(self.projection.constant)
        return at._replace(cache=Linearized(unknowns, grams, level, None))
