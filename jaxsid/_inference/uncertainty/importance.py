"""Draws from what the fit knows, each weighed against the exact posterior.

That takes one value of the loss for each, and no derivative. The draws do not wait for each other,
so they share the cores and their vector lanes.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsid._compile.compiled import compiled
from jaxsid._core.algebra import invert
from jaxsid._core.progress import Progress
from jaxsid._core.threads import quiet_blas, side_by_side
from jaxsid._core.types import Array, Matrix, Vector
from jaxsid._inference.uncertainty.density import Density, Draws, Optimum, Potential, symmetric_root

_LANES, _MOST_VALUES = 16, 2_000_000  # draws in a call, as far as they hold so many measured values
_PILOTS = (256, 1024, 1024)  # draws in each round that tunes the proposal
_TUNED = 0.7  # the efficiency at which another round would cost more than it saves
_USABLE = 0.25  # and that below which NUTS is about as quick, and far safer
_SPARE_DOF = 6  # of Student's t, beyond one for each unknown; it then costs a tenth of the draws
# Those that find a long tail, as where the data bound a value on one side only.
_FAR_SHARE, _FAR_DOF, _FAR_SCALE = 0.12, 2, 2.5
# No draw may weigh more than so many others, or than this share of all: a fifth of a 2.5% tail.
_HEAVIEST, _LARGEST_SHARE = 40.0, 0.005
_GAUSSIAN = 0.07  # the scatter of its weights that moves a 2.5% quantile by 0.08 deviations
_RARE = 0.05  # of a usual weight, below which a draw is too far out for its ratio to count


@compiled
def _losses(potential: Potential, x: Float[Array, "draw unknown"]) -> Float[Array, " draw"]:
    return jnp.atleast_1d(jax.vmap(potential.loss)(x) if len(x) > 1 else potential.loss(x[0]))


class Proposal(NamedTuple):
    """Student's t in the coordinates `w`; and for some draws one with far longer tails."""

    mean: Vector
    root: Matrix  # symmetric; its square is the scale matrix

    def draw(self, random: np.random.Generator, count: int) -> tuple[Draws, Vector]:
        """And their log densities."""
        size, is_far = len(self.mean), random.uniform(size=(count, 1)) < _FAR_SHARE
        dof = np.where(is_far, _FAR_DOF, _SPARE_DOF + size)
        white = random.standard_normal((count, size)) * np.sqrt(dof / random.chisquare(dof))
        white *= np.where(is_far, _FAR_SCALE, 1.0)
        near = _log_student(white, _SPARE_DOF + size) + math.log(1 - _FAR_SHARE)
        far = _log_student(white / _FAR_SCALE, _FAR_DOF) + math.log(_FAR_SHARE)
        far -= size * math.log(_FAR_SCALE)
        logs = np.logaddexp(near, far) - np.linalg.slogdet(self.root)[1]
        return self.mean + white @ self.root, logs


def _log_student(white: Draws, dof: float) -> Vector:
    size = white.shape[1]
    constant = math.lgamma((dof + size) / 2) - math.lgamma(dof / 2)
    constant -= size / 2 * math.log(dof * math.pi)
    return constant - (dof + size) / 2 * np.log1p((white**2).sum(1) / dof)


class Weighed(NamedTuple):
    """Each weight is a density over the proposal's."""

    w: Draws
    log_weights: Vector  # of `exp(-loss)`
    of_gaussian: Vector  # the log weights of the fit's own Gaussian

    @staticmethod
    def joined(parts: Sequence["Weighed"]) -> "Weighed":
        return Weighed(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def shares(self) -> Vector:
        return normalized(self.log_weights)

    @property
    def efficiency(self) -> float:
        """The independent draws that each is worth (Kish)."""
        return float(np.nan_to_num(1 / (self.shares**2).sum() / len(self.w)))

    @property
    def is_usable(self) -> bool:
        largest = max(_HEAVIEST / len(self.w), _LARGEST_SHARE)
        return self.efficiency >= _USABLE and bool(self.shares.max() <= largest)

    @property
    def is_gaussian(self) -> bool:
        """Whether the weights would change the fit's Gaussian too little to matter."""
        shares = normalized(self.of_gaussian)
        scatter = np.sqrt(((self.shares - shares) ** 2 / (shares + _RARE / len(shares))).sum())
        return bool(scatter < _GAUSSIAN and self.efficiency >= _TUNED)

    @property
    def log_integral(self) -> float:
        """Where the Gaussian's weights are much alike, they take out most of the chance."""
        total, count = np.logaddexp.reduce(self.log_weights), len(self.w)
        differences = self.shares - normalized(self.of_gaussian)
        if (differences**2).sum() < ((self.shares - 1 / count) ** 2).sum():
            return float(total - np.logaddexp.reduce(self.of_gaussian))
        return float(total - math.log(count))


def normalized(logs: Sequence[float] | Vector) -> Vector:
    """Shares that sum to one, from the logarithms of weights."""
    with np.errstate(invalid="ignore"):
        return np.exp(np.subtract(logs, np.logaddexp.reduce(logs)))


def _refitted(proposal: Proposal, pilot: Weighed) -> Proposal | None:
    """With the pilot's weighted moments, as far as its draws show those."""
    w, size, effective = pilot.w, len(proposal.mean), pilot.efficiency * len(pilot.w)
    if pilot.efficiency >= _TUNED or effective < 2 * size:
        return None
    mean, trust = pilot.shares @ w, effective / (effective + 2 * size)
    covariance = (w - mean).T * pilot.shares @ (w - mean)
    covariance = trust * covariance + (1 - trust) * proposal.root @ proposal.root
    return Proposal(mean, symmetric_root(covariance))


class Importance:
    """Proposals about one optimum. Draws that are nearer one of `others` weigh nothing."""

    def __init__(
        self,
        density: Density,
        random: np.random.Generator,
        progress: Progress,
        others: Sequence[Optimum] = (),
    ) -> None:
        self.density, self.random, self.progress, self.others = density, random, progress, others
        self.gaussian = Proposal(0 * density.potential.centre, symmetric_root(density.correlation))
        self._potential = density.on_device()
        is_small = _LANES * density.optimum.problem.count <= _MOST_VALUES
        self.lanes = _LANES if is_small and not density.potential.factorizes else 1

    @cached_property
    def _tuned(self) -> tuple[Proposal, Weighed]:
        proposal, pilot = self.gaussian, self.weighed(self.gaussian, _PILOTS[0])
        for count in _PILOTS[1:]:
            if (refitted := _refitted(proposal, pilot)) is None:
                break
            again = self.weighed(refitted, count)
            if again.efficiency > pilot.efficiency:
                proposal, pilot = refitted, again
        return proposal, pilot

    @property
    def proposal(self) -> Proposal:
        return self._tuned[0]

    @property
    def pilot(self) -> Weighed:
        """The draws by which the `proposal` was chosen."""
        return self._tuned[1]

    def weighed(self, proposal: Proposal, count: int) -> Weighed:
        w, of_proposal = proposal.draw(self.random, count)
        x, log_determinant = self.density.potential.bounded(w)
        x = np.asarray(x)
        logs = log_determinant - self._losses(x)
        logs = np.where(np.isfinite(logs) & ~self._is_elsewhere(x), logs, -np.inf)
        white = np.linalg.solve(self.gaussian.root, w.T)
        of_gaussian = -(white**2).sum(0) / 2 - len(white) / 2 * math.log(2 * math.pi)
        of_gaussian -= np.linalg.slogdet(self.gaussian.root)[1]
        return Weighed(w, logs - of_proposal, of_gaussian - of_proposal)

    def _losses(self, x: Draws) -> Vector:
        def of_batch(batch: Draws) -> Array:
            self.progress.show("weighing draws")
            return _losses(self._potential, batch)

        padded = np.pad(x, ((0, -len(x) % self.lanes), (0, 0)))
        first, *rest = padded.reshape(-1, self.lanes, x.shape[1])
        with quiet_blas:  # the first call may compile
            return np.concatenate([of_batch(first), *side_by_side(of_batch, rest)])[: len(x)]

    def _is_elsewhere(self, x: Draws) -> np.ndarray:
        """By the parameters' distance from each optimum, in that one's errors."""
        if not self.others:
            return np.zeros(len(x), bool)
        size = self.density.optimum.problem.parameters.size
        z = self.density.values(x)[0][:, :size]
        own, *others = (
            np.linalg.norm((z - one.z[:size]) @ invert(one.covariance[:size, :size]).root, axis=1)
            for one in (self.density.optimum, *self.others)
        )
        return np.min(others, axis=0) < own

    def log_evidence(self, found: Weighed) -> float:
        hessian = invert(self.density.correlation).matrix
        return self.density.log_evidence(found.log_integral, hessian)
