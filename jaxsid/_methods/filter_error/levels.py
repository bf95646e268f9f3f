"""The levels of the disturbances and of the noise, as they move with a term's unknowns."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsid._algebra import invert
from jaxsid._integrate.run import Launch
from jaxsid._methods.filter_error.kalman import Design
from jaxsid._methods.filter_error.run import FilterRun
from jaxsid._objective.term import Quadratic
from jaxsid._types import Array, Matrix, Unknowns, Vector

_KEPT = 0.03  # of a level, at least, by one step
_WELL_KNOWN = 0.2  # a level's error, as a share of it


@jax.jit
def _with_slopes(
    design: Design, launch: Launch, unknowns: Unknowns
) -> tuple[Float[Array, " source"], Float[Array, "source unknown"]]:
    return design.levels(launch, unknowns), jax.jacfwd(design.levels, 1)(launch, unknowns)


class Levels(NamedTuple):
    values: Float[np.ndarray, " level"]
    slopes: Float[np.ndarray, "level unknown"]

    @staticmethod
    def of_sources(run: FilterRun, unknowns: Vector) -> "Levels":
        """The disturbances' densities."""
        return Levels(*jax.device_get(_with_slopes(run.design, run.launch, unknowns)))

    @staticmethod
    def of_sensors(run: FilterRun, unknowns: Vector) -> "Levels":
        """The unknown deviations of the sensors' noise."""
        first = len(unknowns) - len(run.design.unknown_noise)
        return Levels(unknowns[first:], np.eye(len(unknowns))[first:])

    @property
    def moves(self) -> Float[np.ndarray, "level unknown"]:
        """The steps that raise each by 1."""
        return self.slopes / ((self.slopes**2).sum(1, keepdims=True) + 1e-300)

    def information(self, fisher: Matrix) -> Float[np.ndarray, " level"]:
        return (self.moves @ fisher * self.moves).sum(1)

    def guarded(self, at: Quadratic) -> Quadratic:
        """With further curvature, so that a step leaves a share of each and does not pass zero."""
        room = np.where(self.values > 0, (1 - _KEPT) * self.values, np.inf)
        lacking = np.fmax(self.moves @ at.gradient / room - self.information(at.curvature), 0)
        cost = at.cost if (self.values >= 0).all() else np.inf
        return at._replace(
            cost=cost, curvature=at.curvature + self.slopes.T * lacking @ self.slopes
        )

    def restricted(
        self, gradient: Vector, fisher: Matrix, after: Callable[[Vector], Matrix]
    ) -> Matrix:
        """Fisher's matrix at the levels' means under the restricted likelihood.

        A fit absorbs much of a weak disturbance, so the likeliest level is too low, and the
        errors with it. `after` gives Fisher's matrix after a step.
        """
        from scipy.special import erfcx

        errors = (self.information(fisher) + 1e-300) ** -0.5
        rough = self.slopes.any(1) & (errors > _WELL_KNOWN * self.values) & (errors < 1e100)
        if not rough.any():
            return fisher
        move, others = errors[rough] @ self.moves[rough], np.flatnonzero(~self.slopes.any(0))
        root, raised = invert(fisher[np.ix_(others, others)]).root, after(move)
        gain = -np.linalg.slogdet(root.T @ raised[np.ix_(others, others)] @ root)[1] / 2
        now = (self.values / errors)[rough]  # in errors, as all that follows
        peak = np.nan_to_num(now + (gain - gradient @ move) / rough.sum()).clip(-10, now + 2)
        mean = peak + math.sqrt(2 / math.pi) / erfcx(-peak / math.sqrt(2))  # of the part above zero
        return after(((mean - now).clip(0) * errors[rough]) @ self.moves[rough])
