"""The levels of the disturbances and of the noise, as they move with a term's unknowns."""

import importlib
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsid._compile.compiled import compiled
from jaxsid._compile.tracing import is_traced, numpy_for
from jaxsid._core.algebra import invert, pure_inverse
from jaxsid._core.types import Array, Unknowns
from jaxsid._integrate.run import Launch
from jaxsid._likelihood.likelihood import Square
from jaxsid._likelihood.quadratic import Quadratic
from jaxsid._likelihood.residuals.noise import level_bend
from jaxsid._methods.filter_error.kalman import Design

_KEPT = 0.03  # of a level, at least, by one step
_WELL_KNOWN = 0.2  # a level's error, as a share of it


@compiled
def _with_jacobian(
    design: Design, launch: Launch, unknowns: Unknowns
) -> tuple[Float[Array, " source"], Float[Array, "source unknown"]]:
    return design.levels(launch, unknowns), jax.jacfwd(design.levels, 1)(launch, unknowns)


class SourceLevels(NamedTuple):
    """Its methods take traced values too."""

    values: Float[Array, " level"]
    jacobian: Float[Array, "level unknown"]

    @staticmethod
    def of_sources(design: Design, launch: Launch, unknowns: Unknowns) -> "SourceLevels":
        """The disturbances' densities."""
        found = _with_jacobian(design, launch, unknowns)
        return SourceLevels(*(found if is_traced(found) else jax.device_get(found)))

    @staticmethod
    def of_sensors(design: Design, unknowns: Unknowns) -> "SourceLevels":
        """The unknown deviations of the sensors' noise."""
        first = len(unknowns) - len(design.unknown_noise)
        return SourceLevels(unknowns[first:], np.eye(len(unknowns))[first:])

    @property
    def moves(self) -> Float[Array, "level unknown"]:
        """The steps that raise each by 1."""
        lengths = (self.jacobian**2).sum(1, keepdims=True)
        return self.jacobian / (lengths + (lengths == 0))

    def information(self, fisher: Square) -> Float[Array, " level"]:
        return (self.moves @ fisher * self.moves).sum(1)

    def along(self, curvatures: Float[Array, " level"]) -> Square:
        """Those curvatures by the levels, as one by the unknowns."""
        return self.jacobian.T * curvatures @ self.jacobian

    def bend(self, fisher: Square) -> Square:
        """For levels that act through their squares."""
        return self.along(level_bend(self.information(fisher), self.values))

    def barrier(self, gradient: Unknowns) -> Float[Array, " level"]:
        """The curvature with which a step leaves a share of each."""
        xp = numpy_for(self, gradient)
        room = xp.where(self.values > 0, (1 - _KEPT) * self.values, np.inf)
        return xp.fmax(self.moves @ gradient / room, 0)

    def guarded(self, at: Quadratic) -> Quadratic:
        """With the curvature that it takes for no step to pass zero."""
        xp = numpy_for(self, at[:3])
        lacking = xp.fmax(self.barrier(at.gradient) - self.information(at.curvature), 0)
        cost = at.cost + xp.where((self.values >= 0).all(), 0, np.inf)
        return at._replace(cost=cost, curvature=at.curvature + self.along(lacking))

    def rough(self, fisher: Square) -> Float[Array, " level"]:
        """The errors of those that are not well known, and zero for the others."""
        xp, information = numpy_for(self, fisher), self.information(fisher)
        errors = xp.where(information > 0, xp.where(information > 0, information, 1) ** -0.5, 0)
        return errors * (errors > _WELL_KNOWN * self.values)

    def restricted(
        self, gradient: Unknowns, fisher: Square, after: Callable[[Unknowns], Square]
    ) -> Square:
        """Fisher's matrix at the levels' means under the restricted likelihood.

        A fit absorbs much of a weak disturbance, so the likeliest level is too low, and the
        errors with it. `after` gives Fisher's matrix after a step.
        """
        xp, errors = numpy_for(self, fisher), self.rough(fisher)
        if xp is np and not errors.any():
            return fisher
        others, move = xp.all(self.jacobian == 0, axis=0), errors @ self.moves
        part, raised = (matrix * others * others[:, None] for matrix in (fisher, after(move)))
        inverse = invert(np.asarray(part)).matrix if xp is np else pure_inverse(part)[0]
        gain = -xp.linalg.slogdet(np.eye(len(part)) + inverse @ (raised - part))[1] / 2
        now = self.values / xp.where(errors > 0, errors, np.inf)  # in errors, as all that follows
        pull = xp.nan_to_num(gain - gradient @ move) / xp.maximum((errors > 0).sum(), 1)
        return after(
            (xp.maximum(_mean_above_zero(now + xp.clip(pull, -6, 2)) - now, 0) * errors)
            @ self.moves
        )


def _mean_above_zero(centre: Array) -> Array:
    """Of a Gaussian with unit deviation."""
    special = importlib.import_module("jax.scipy.special" if is_traced(centre) else "scipy.special")
    density = numpy_for(centre).exp(-(centre**2) / 2) / math.sqrt(2 * math.pi)
    return centre + density / special.ndtr(centre)
