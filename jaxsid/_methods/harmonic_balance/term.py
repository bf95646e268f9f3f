"""The residuals of a stepped-sine test."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Matrix, Scalar, Unknowns, Vector
from jaxsid._core.views import Diagnostic, Line, Panel, Table
from jaxsid._integrate.periodic.balance import Balance
from jaxsid._likelihood.method import Task
from jaxsid._likelihood.residuals.noise import Noise
from jaxsid._likelihood.residuals.sandwich import WhiteNoiseFit
from jaxsid._likelihood.residuals.verdicts import exceeds_noise
from jaxsid._likelihood.term import (
    Assessment,
    Given,
    Latent,
    LatentValues,
    LeastSquares,
    NoiseLevel,
    ProfiledNoise,
    Quadratic,
    Refinable,
    Scatter,
    Term,
)
from jaxsid._methods.harmonic_balance.points import Points, steady_motions
from jaxsid._methods.output_error.accuracy import NEGLIGIBLE

_MORE_HARMONICS = {3: 7, 7: 15, 15: 31}
_POOR, _LOST = 0.1, 0.4  # of a channel's RMS, that its residual may be with a pattern, and without
_LAGS = 4  # points over which a pattern's correlation is summed
_MARGIN, _MOST_SHIFT = 1e-3, 0.03  # shares of a point's forces
_CLEAR = 3.0  # standard deviations


@pytree
class Comparison:
    """Under response control, the first channel is the first input in place of the first output."""

    balance: Balance
    points: Points
    measured: Complex[Array, "point channel"]  # zero where it was not
    weights: Float[Array, "point channel"]  # zero there too
    has_phase: Bool[Array, " channel"]
    by_force: bool = static()

    def model(
        self, free: Unknowns
    ) -> tuple[Complex[Array, "point channel"], Float[Array, " point"]]:
        """Also what the forces lack, as a misfit of the first output."""
        y, factor = steady_motions(self.balance, free, self.points, self.by_force)
        if self.by_force:
            lack = self.points.sizes * (jnp.abs(factor) - 1) / self.points.give
            y = y * (factor.conj() / jnp.abs(factor))[:, None]
        else:
            turn = jnp.where(self.has_phase[0], self.points.phases, jnp.abs(factor) / factor)
            lack = jnp.zeros(len(y))
            y = y.at[:, 0].set(factor * self.points.forces[:, 0]) * turn[:, None]
        y = jnp.where(self.has_phase, y, jnp.abs(y))
        # With the amplitudes held, the misfit of the forces is about linear in the parameters.
        needed = jnp.where(self.has_phase[0], factor * self.points.phases, jnp.abs(factor))
        return jnp.where(jnp.isfinite(self.points.give), y, self.measured * needed[:, None]), lack

    def misfit(self, free: Unknowns) -> Float[Array, "part point channel"]:
        y, lack = self.model(free)
        r = y - self.measured
        return jnp.stack([r.real, r.imag, jnp.zeros(r.shape).at[:, 0].set(lack)]) * self.weights


_misfit = jax.jit(Comparison.misfit)


@jax.jit
def _linearized(
    comparison: Comparison, free: Unknowns
) -> Float[Array, "part point channel unknown+1"]:
    slopes, misfit = jax.jacfwd(lambda free: (comparison.misfit(free),) * 2, has_aux=True)(free)
    return jnp.concatenate([slopes, misfit[..., None]], axis=-1)


@dataclass(frozen=True, eq=False)
class SineTerm(Term, LeastSquares, ProfiledNoise, Refinable, Latent):
    task: Task
    comparison: Comparison
    names: tuple[str, ...]
    noise: Noise
    forces: Complex[np.ndarray, "point input"]  # as measured
    automatic: bool  # whether the harmonics are ours to choose
    shifts_left: int = 4  # see `_within_folds`; two folds close together could call for no end

    @property
    def counts(self) -> np.ndarray:
        return np.asarray((self.comparison.weights > 0).sum(0) * (1 + self.comparison.has_phase))

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    @property
    def _constant(self) -> float:
        weights = np.where(self.comparison.weights > 0, self.comparison.weights, 1)
        return float(-np.log(weights).sum(0) @ (1 + self.comparison.has_phase))

    def noise_levels(self) -> list[NoiseLevel]:
        return self.noise.unknown_levels(self.names, self.counts)

    def quadratic(self, unknowns: Vector, latent: LatentValues) -> Quadratic:
        both = np.asarray(_linearized(self.comparison, unknowns))
        with np.errstate(all="ignore"):
            grams = np.einsum("apci,apcj->cij", both, both)
            at = self.noise.quadratic(grams, self.counts, None)
        return at.plus(self._constant)._replace(cache=(both, grams))

    def residuals(self, unknowns: Unknowns, given: Given) -> Float[Array, " value"]:
        return (
            _misfit(self.comparison, unknowns) / self.noise.given_level(self.names, given)
        ).ravel()

    def loss(self, unknowns: Unknowns, given: Given | None = None) -> Scalar:
        r = _misfit(self.comparison, unknowns).reshape(-1, len(self.names))
        return self.noise.stated_loss(r, self.counts, self.names, given) + self._constant

    def _with(self, **changes: object) -> Self:
        return dataclasses.replace(self, comparison=dataclasses.replace(self.comparison, **changes))  # type: ignore[arg-type]

    def start_latent(self, unknowns: Vector) -> bool:
        """Each point finds its own amplitude anew, so this only marks that a descent has begun."""
        return True

    def move_latent(self, latent: bool, at: Quadratic, step: Vector, share: float) -> bool:
        return latent

    def continuation(self, latent: LatentValues) -> list[Self]:
        """Every point is first held at its measured amplitude, and then let go in two steps."""
        points = self.comparison.points
        gives = (
            (np.inf * points.give, 8 * points.give)
            if latent is None and self.comparison.by_force
            else ()
        )
        return [*(self._with(points=points._replace(give=give)) for give in gives), self]

    def prepared(self, unknowns: Vector, rough: bool) -> Self:
        return self

    def restored(self, unknowns: Vector) -> Self:
        term = self._with_more_harmonics(unknowns, self.quadratic(unknowns, None), 1.0)
        return self if term is self else term.restored(unknowns)

    def refined(
        self, unknowns: Vector, latent: LatentValues, at: Quadratic, inflation: float
    ) -> tuple[Self, tuple[Diagnostic, ...]]:
        if np.isinf(inflation):
            return self, ()
        finer = self._with_more_harmonics(unknowns, at, inflation)
        return self._within_folds(unknowns) if finer is self else finer, ()

    def _with_more_harmonics(self, unknowns: Vector, at: Quadratic, inflation: float) -> Self:
        balance, grams = self.comparison.balance, at.cache[1]
        if not self.automatic or balance.harmonics not in _MORE_HARMONICS:
            return self
        finer = self._with(balance=balance.using(_MORE_HARMONICS[balance.harmonics]))
        # With the amplitudes held, no point can change its branch.
        ours, theirs = (
            _misfit(term.continuation(None)[0].comparison, unknowns) for term in (self, finer)
        )
        change = np.asarray(theirs - ours)
        level = np.maximum(self.noise.level(grams[:, -1, -1], self.counts), 100 * self.noise.floor)
        return finer if np.linalg.norm(change / level) > NEGLIGIBLE * inflation else self

    def _within_folds(self, unknowns: Vector) -> Self:
        """The loss lets a branch end just short of a point that was measured on it.

        Such a point's forces are shifted, until the fitted model reaches it with the true ones.
        """
        given, points = self.comparison, self.comparison.points
        if not given.by_force or not self.shifts_left:
            return self
        strict = points._replace(forces=self.forces, give=points.give / 100)
        gaps = np.log(np.abs(steady_motions(given.balance, unknowns, strict, True).factor))
        shifts = np.log(np.linalg.norm(points.forces, axis=1) / np.linalg.norm(self.forces, axis=1))
        shifts -= 1.5 * gaps + np.sign(gaps) * _MARGIN
        short = ((np.abs(gaps) > _MARGIN / 50) & (np.abs(shifts) < _MOST_SHIFT))[:, None]
        forces = np.where(short, self.forces * np.exp(shifts)[:, None], points.forces)
        shifted = self._with(points=points._replace(forces=forces))
        return (
            dataclasses.replace(shifted, shifts_left=self.shifts_left - 1) if short.any() else self
        )

    def assess(self, unknowns: Vector, at: Quadratic, inverse: Matrix) -> Assessment:
        (both, grams), given = at.cache, self.comparison
        level, dof, by_channel, estimated = WhiteNoiseFit.of(
            self.noise, grams, self.counts, inverse
        )
        variance = information = by_channel.sum(0)
        both, notes = both / level[:, None], []
        z = both[..., -1] * (level > self.noise.floor) * (at.squares > 0.1 * dof.sum())
        sizes = np.abs(given.measured * given.weights) / level
        patterned = _scores((z[:, 1:] * z[:, :-1]).sum((0, 2))) > _CLEAR
        power = (z**2).sum((0, 2))
        by_size = (power - power.mean()) * ((sizes**2).sum(1) - (sizes**2).sum(1).mean())
        if patterned or abs(_scores(by_size)) > _CLEAR / 2:
            scatter = _by_point(both, inverse, _LAGS * patterned)
            variance, estimated = scatter.variance, [scatter]
        if patterned:
            message = "The residual is alike at neighbouring points. The errors allow for that."
            notes.append(Diagnostic("correlated_residuals", (), message, "note"))
        shares = np.sqrt((both[..., -1] ** 2).sum((0, 1)) / (sizes**2).sum(0))
        excess = not np.isnan(self.noise.known).any() and exceeds_noise(at.squares, dof.sum())
        if excess or shares.max() > (_POOR if patterned else _LOST):
            message = (
                f"The residual is up to {shares.max():.0%} of the signal, which is more than noise "
                "explains. Check the phase's sign (a lag is negative), the sensors' kind and any "
                "`sigma`; then look at the plot for a missing term."
            )
            notes.insert(0, Diagnostic("poor_fit", (), message))
        rows = tuple(
            (f"{self.task.title}{name}", str(points), f"{share:.2%}", f"{noise:.3g}")
            for name, points, share, noise in zip(
                self.names, (given.weights > 0).sum(0), shares, level, strict=True
            )
        )
        return Assessment(
            information,
            variance,
            dict(zip(self.names, level.tolist(), strict=True)),
            tuple(estimated),
            tuple(notes),
            Table(("channel", "points", "residual, of signal", "noise level"), rows),
            pattern=shares**2 / len(shares) if patterned else None,
        )

    def panels(self, unknowns: Vector, latent: LatentValues) -> list[Panel]:
        given, f, found = self.comparison, self.task.data.frequencies, []
        model = np.asarray(given.model(unknowns)[0])
        data = np.where(given.weights > 0, given.measured, np.nan)
        for c, name in enumerate(self.names):
            parts: dict[str, tuple[str, Callable]] = {
                "amplitude": (name, np.abs),
                "phase": ("degrees", self._phase),
            }
            for part, (label, of) in list(parts.items())[: 1 + given.has_phase[c]]:
                lines = (
                    Line("data", f, of(data[:, c]), "points"),
                    Line("model", f, of(model[:, c]), "marks"),
                )
                found.append(
                    Panel(f"{self.task.title}{name}: {part}", "frequency [Hz]", label, lines)
                )
        return found

    def _phase(self, values: np.ndarray) -> np.ndarray:
        """From the controlled channel's."""
        given = self.comparison
        return np.angle(
            values / (given.points.forces[:, 0] if given.by_force else given.points.phases),
            deg=True,
        )


def _scores(terms: np.ndarray) -> float:
    """A sum, over the standard deviation that it would have if its terms had no mean."""
    return float(terms.sum() / (np.linalg.norm(terms) + 1e-300))


def _by_point(
    both: Float[np.ndarray, "part point channel unknown+1"], inverse: Matrix, lags: int
) -> Scatter:
    """B from each point's own gradient and its neighbours' (Newey and West, 1987)."""
    slopes = both[..., :-1]
    leverage = np.einsum("apci,ij,apcj->p", slopes, inverse, slopes)
    scores = (
        np.einsum("apci,apc->pi", slopes, both[..., -1])
        / np.maximum(1 - leverage / 2, 0.2)[:, None]
    )
    apart = np.abs(np.arange(len(scores))[:, None] - np.arange(len(scores)))
    window = np.maximum(1 - apart / (lags + 1), 0)
    sizes = np.einsum("pi,ij,pj->p", scores, inverse, scores)
    dof = 2 * sizes.sum() ** 2 / ((sizes**2).sum() + 1e-300) / (1 + 2 * lags / 3)
    return Scatter(scores.T @ window @ scores, max(dof, 2))
