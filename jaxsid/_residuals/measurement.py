"""A measured time history: its data, its noise, and how well a residual speaks of a fit."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from jaxsid._algebra import column_products
from jaxsid._compile.tracing import is_traced
from jaxsid._data.record import Record, describe_channel
from jaxsid._data.spectra import power_density
from jaxsid._errors import InputError, listed
from jaxsid._models.dynamics import Links, find_links, known_states, measured_channels
from jaxsid._models.staging import Staged
from jaxsid._objective.method import Task
from jaxsid._objective.term import Assessment
from jaxsid._residuals.correlation import (
    FALSE_ALARM,
    chi_square_limit,
    find_colour,
    gradient_variance,
)
from jaxsid._residuals.noise import Noise, robust_slope, robust_weight
from jaxsid._views import Diagnostic, Line, Panel, Table

NEGLIGIBLE = 0.4  # standard errors by which integration error may move an estimate, at most
POOR_SHAPED = 0.1  # a fit is poor if the predictable residual exceeds this share of the signal
POOR_ANY = 0.85  # or if the whole residual exceeds this


@dataclass(frozen=True, eq=False)
class History:
    task: Task
    channels: tuple[str, ...]
    y: np.ndarray  # (sample, channel)
    noise: Noise

    @staticmethod
    def of(task: Task, robust: bool = False) -> "History":
        record: Record = task.data
        if is_traced(record):
            raise InputError(
                "The record is traced by jit, grad or vmap. Build the objective outside the "
                "transformation; `fit_many` fits a batch of records."
            )
        channels = measured_channels(task.model, record)
        y = np.stack([record.outputs[name] for name in channels], axis=1)
        if not np.fmax(y * y, 0).any():
            raise InputError(
                f"The record of {listed(channels)} is zero throughout, so there is nothing to fit. "
                "Check the channel."
            )
        return History(task, channels, y, Noise.of(y, channels, record.sigma, robust))

    @cached_property
    def counts(self) -> np.ndarray:
        return (~np.isnan(self.y)).sum(0)

    @cached_property
    def spread(self) -> np.ndarray:
        """Each channel's size: its standard deviation, or if it is constant its RMS."""
        y, seen = self.y, np.maximum(self.counts, 1)
        mean = np.where(y == y, y, 0).sum(0) / seen
        deviation = np.sqrt(np.fmax((y - mean) ** 2, 0).sum(0) / seen)
        return np.where(deviation > self.noise.floor, deviation, 1e6 * self.noise.floor)

    def estimated(self, values: np.ndarray) -> dict[str, Any]:
        """By name, the entries of the channels whose noise level is not known."""
        pairs = zip(self.channels, values, self.noise.known, strict=True)
        return {name: value for name, value, known in pairs if np.isnan(known)}

    def links(self, system: Staged) -> Links:
        """Which states the channels read, as far as guessing the initial ones needs."""
        model, record = self.task.model, self.task.data
        unknown = set(model.states) - set(known_states(model, record))
        if unknown and (model.observe or not unknown <= set(self.channels)):
            return find_links(model, system, self.task.start, record.t[0], exact=False)
        return Links(
            {model.states.index(n): c for c, n in enumerate(self.channels) if n in unknown}, {}
        )

    def guess_states(self, links: Links) -> np.ndarray:
        """Initial states: known, read from the first samples, or else zero."""
        model, record, (channel, rate) = self.task.model, self.task.data, links
        known = known_states(model, record)
        x0 = np.array([known.get(name, 0.0) for name in model.states])
        early = {
            state: np.flatnonzero(~np.isnan(self.y[:2000, c]))[:5] for state, c in channel.items()
        }
        early = {
            state: at for state, at in early.items() if len(at) and at[0] <= 2 + len(self.y) // 500
        }
        for state, at in early.items():
            y = self.y[at, channel[state]]
            x0[state] = known.get(model.states[state], y[0])
            if len(at) > 1 and state in rate and rate[state] not in early:
                slope = _slope_weights(tuple((record.t[at] - record.t[at[0]]).tolist())) @ y
                x0[rate[state]] = known.get(model.states[rate[state]], slope)
        return x0

    def rough_error(self, sizes: np.ndarray) -> np.ndarray:
        """By channel, the RMS integration error that will do to start, at these output sizes."""
        return 0.01 * np.maximum(self.spread, sizes)

    def allowed_error(self, level: np.ndarray, slack: float, floor: float) -> np.ndarray:
        """The same, such that no estimate moves by more than NEGLIGIBLE at this noise level."""
        share = min(0.1, NEGLIGIBLE * slack / np.sqrt(max(self.counts.sum(), 1)))
        return np.maximum(share * level, floor * self.spread)

    def assess(
        self,
        grams: np.ndarray,
        level: np.ndarray,
        blocks: Iterable[tuple[np.ndarray, np.ndarray]],
        inverse: np.ndarray,
        hidden: float = 0,
    ) -> Assessment:
        """Judge a fit from its Gram matrices and its [Jacobian, residual] in consecutive blocks.

        A block is that array (channel, row, unknown + 1), and its data (row, channel).
        `hidden` counts the fitted unknowns that it has no column for.
        """
        noise, counts = self.noise, self.counts
        leverage = np.einsum("cij,ij->c", grams[:, :-1, :-1], inverse) / level**2
        dof = counts - leverage - hidden * counts / max(counts.sum(), 1)
        if not noise.robust:
            level = noise.level(grams[:, -1, -1], dof)
        elif np.isnan(noise.known).any():
            level = noise.level(level**2 * counts, dof)
        size = len(inverse)
        information, variance = np.zeros((size, size)), np.zeros((size, size))
        squares, shaped = np.zeros(len(counts)), np.zeros(len(counts))
        correlated, judged = np.zeros(len(counts), bool), np.zeros(len(counts))
        sums = np.zeros(len(counts))
        for block, y in blocks:
            measured = ~np.isnan(y.T)
            z = np.where(measured, block[..., -1], 0) / level[:, None]
            seen = np.maximum(measured.sum(1), 1)
            squares += (z**2).sum(1)
            power, gain = np.ones(len(counts)), np.ones(len(counts))
            if noise.robust:
                gain = np.maximum((robust_slope(z) * measured).sum(1) / seen, 0.1)
                z = z * robust_weight(z)
                power = np.maximum((z**2).sum(1) / seen, 0.5)
            found = (z**2).sum(1) / seen
            judged += found * seen
            # A residual far below the noise level is rounding or integration error, not noise.
            material = np.where(np.isnan(noise.known), level > noise.floor, found > 0.1)
            sums += z.sum(1) * material
            colour = find_colour(z * material[:, None], measured, -(-len(self.y) // z.shape[1]))
            shaped += found * seen * (1 - np.diag(colour.innovations))
            correlated |= colour.correlated
            plain = np.array([column_products(x, x)[:-1, :-1] for x in block])
            plain /= level[:, None, None] ** 2
            information += np.tensordot(gain, plain, 1)
            if colour.correlated.any():
                weight = np.sqrt(np.maximum(power, found)) / level
                variance += gradient_variance(block[..., :-1], weight, colour)
            else:
                variance += np.tensordot(power, plain, 1)
        verdicts = self.verdicts(level, judged, shaped, dof, correlated)
        for c in np.flatnonzero(sums**2 > np.maximum(counts / 4, 16) * judged):
            message = (
                f"{self.task.title}The model is off by {sums[c] / counts[c] * level[c]:.3g} on "
                "average "
                f"in {self.channels[c]!r}, which biases the estimates. Add an offset to the model, "
                "as in a sensor's offset='name'."
            )
            verdicts.append(Diagnostic("offset", (), message))
        return self.assessment(information, variance, level, dof, squares * level**2, verdicts)

    def assessment(
        self,
        information: np.ndarray,
        variance: np.ndarray,
        level: np.ndarray,
        dof: np.ndarray,
        squares: np.ndarray,
        verdicts: Iterable[Diagnostic],
    ) -> Assessment:
        rms, estimated = np.sqrt(squares / np.maximum(self.counts, 1)), np.isnan(self.noise.known)
        rows = tuple(
            (
                self.task.title + describe_channel(self.task.data, name),
                f"{self.counts[c]} at {self.task.data.fs:.4g} Hz",
                f"{rms[c]:.3g}",
                f"{100 * rms[c] / self.spread[c]:.3g}%",
                f"{level[c]:.3g}" + ("" if estimated[c] else " (given)"),
            )
            for c, name in enumerate(self.channels)
        )
        return Assessment(
            information,
            variance,
            dict(zip(self.channels, level.tolist(), strict=True)),
            float(dof[estimated].sum()) if (estimated & (self.counts > 0)).any() else np.inf,
            tuple(verdicts),
            Table(("output", "samples", "residual RMS", "of signal", "noise level"), rows),
        )

    def verdicts(
        self,
        level: np.ndarray,
        squares: np.ndarray,
        shaped: np.ndarray,
        dof: np.ndarray,
        correlated: np.ndarray,
    ) -> list[Diagnostic]:
        """Diagnostics from sums of squared weighted residuals, and their predictable parts."""
        found, title = [], self.task.title
        share = np.sqrt(squares / np.maximum(self.counts, 1)) * level / self.spread
        shaped_share = np.sqrt(shaped / np.maximum(self.counts, 1)) * level / self.spread
        # A short record cannot show a pattern, so there any large residual is suspect.
        poor = (shaped_share > POOR_SHAPED) | (share > np.where(self.counts < 50, 0.3, POOR_ANY))
        for c, name in enumerate(self.channels):
            if poor[c]:
                message = (
                    f"{title}The residual of {name!r} is {100 * share[c]:.3g}% of the signal. The "
                    "search "
                    "may be in a local minimum, the model may lack a term, or a channel's sign, "
                    "unit or "
                    "place may be wrong. The errors do not hold. Look at the plot."
                )
                found.append(Diagnostic("poor_fit", (), message))
            elif dof[c] > 0.5 and squares[c] > max(
                2 * dof[c], chi_square_limit(dof[c], FALSE_ALARM)
            ):
                message = (
                    f"{title}The residual of {name!r} is {np.sqrt(squares[c] / dof[c]):.3g} times "
                    "the noise level given, so the errors may be too small. Check `sigma`, or "
                    "leave it out to have it estimated."
                )
                found.append(Diagnostic("poor_fit", (), message))
        if correlated.any():
            message = (
                f"{title}The residuals of {listed(np.array(self.channels)[correlated].tolist())} "
                "are not independent noise, as is usual with real data. The errors allow for that, "
                "but not for the bias of a missing term"
                + (" or of noise on an input." if self.task.model.inputs else ".")
            )
            found.append(Diagnostic("correlated_residuals", (), message))
        if gaps := self.task.model.inputs and self.task.data._clock.gaps():
            message = (
                f"{title}The record has {len(gaps)} gap(s), the first from t = {gaps[0][0]:.10g} "
                f"to {gaps[0][1]:.10g}, and the input was interpolated across. Unless it was "
                "smooth there, slice the record at the gaps and fit the parts as a list."
            )
            found.append(Diagnostic("gap", (), message))
        elif silence := self._long_silence():
            message = (
                f"{title}Nothing was measured from t = {silence[0]:.10g} to {silence[1]:.10g}, "
                "which is "
                "longer than all before it, so the fit may have slipped whole cycles there. Slice "
                "the record at the gap and fit the parts as a list."
            )
            found.append(Diagnostic("gap", (), message))
        return found

    def _long_silence(self) -> tuple[float, float] | None:
        record = self.task.data
        if record._clock.even and self.counts.max() == len(self.y):
            return None
        t = record.t[~np.isnan(self.y).all(1)]
        long = np.flatnonzero(np.diff(t)[20:] > (t - t[:1])[20:-1]) + 20
        return (t[long[0]], t[long[0] + 1]) if len(long) else None

    def panels(self, outputs: np.ndarray) -> list[Panel]:
        """Data with model, the residual, and its spectrum, for `outputs` (sample, channel)."""
        return history_panels(self.task.data, self.channels, outputs, self.task.title)


def history_panels(
    record: Record, channels: tuple[str, ...], outputs: np.ndarray, title: str = ""
) -> list[Panel]:
    panels = []
    for name, model in zip(channels, outputs.T, strict=True):
        y, t, label = record.outputs[name], record.t, describe_channel(record, name)
        lines = (Line("data", t, y, "data"), Line("model", t, model, "model"))
        panels.append(Panel(title + name, "time [s]", label, lines))
        residual = (Line("data - model", t, y - model, "residual"),)
        panels.append(Panel(f"{title}{name}: residual", "time [s]", label, residual))
        if record._clock.even and len(record) >= 64:
            (f, whole), (_, left) = (power_density(x, record.fs) for x in (y, y - model))
            spectra = (Line("data", f, whole, "data"), Line("residual", f, left, "residual"))
            panels.append(
                Panel(f"{title}{name}: spectra", "frequency [Hz]", "density", spectra, "log", True)
            )
    return panels


@lru_cache(16)
def _slope_weights(elapsed: tuple[float, ...]) -> np.ndarray:
    """They give the slope at the first point of a parabola, or line, fitted to a few points."""
    powers = (np.array(elapsed) / elapsed[-1]) ** np.arange(min(3, len(elapsed)))[:, None]
    return np.linalg.solve(powers @ powers.T, powers)[1] / elapsed[-1]
