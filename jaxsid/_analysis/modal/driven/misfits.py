"""What the poles leave unexplained, over the whole band and at each peak, and its likely cause."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsid._analysis.modal.driven.evidence import peak_misfit
from jaxsid._analysis.modal.driven.neighbourhoods import Neighbourhoods
from jaxsid._analysis.modal.driven.noise import summed
from jaxsid._analysis.modal.driven.spectra import Spectra
from jaxsid._analysis.modal.driven.window import ByLine, LocalFit, Window
from jaxsid._analysis.modal.poles import WIDEST, ChannelCurve
from jaxsid._core.errors import listed
from jaxsid._core.views import Diagnostic

_TERMS = 6  # of the background over the whole band: enough for a lag of one cycle
_POOR = 0.2  # of the channels' RMS, that their residual may be beyond the noise
_MISSHAPEN = 0.07  # of a peak, that misfit may be; its damping is then uncertain by about as much
_UNRESOLVED = 3  # lines in a half-power width, under which Hann's window adds 15% or more to it
_BEYOND_NOISE = 0.65  # of their spread, that offsets keep once the scatter is twice their noise
_ECHO = 0.05  # of the first blow, from which a second one spoils shapes and modal masses
_EARLIEST_ECHO = 5  # cycles over the band; a slower ripple may be a part of the background
_FINER = 4  # times the resolution, at which an echo is sought
_SURE = 5.5  # times the median size, that noise reaches once in a billion values


class PeakReport(NamedTuple):
    frequency: float
    scatter: float  # the RMS share by which the frequency differs between setups
    misfit: float  # what is left at the peak beyond noise, as a share of it, in a typical part
    lines: float = np.inf  # within its half-power width

    @staticmethod
    def of(fit: LocalFit, frequency: float) -> "PeakReport":
        eigenvalue, (low, high) = fit.poles.eigenvalues[0], fit.spectra.band
        if not low <= frequency <= high or abs(eigenvalue.real) > WIDEST * frequency:
            return PeakReport(frequency, 0.0, 0.0)
        lines = 2 * abs(eigenvalue.real) / fit.spectra.spacing(frequency)
        offsets, spread = fit.poles.offsets[:, 0], fit.poles.scatter[0]
        if np.vdot(offsets, offsets).real <= _BEYOND_NOISE * (len(offsets) - 1) * spread**2:
            return PeakReport(frequency, 0.0, peak_misfit(fit), lines)
        scatter = np.std(offsets.imag, ddof=1) / frequency
        return PeakReport(frequency, float(scatter), peak_misfit(fit), lines)


class Overall(NamedTuple):
    """All poles, with one smooth background for the whole band."""

    spectra: Spectra
    residual: ByLine
    floor: Float[np.ndarray, "channel line"]

    @staticmethod
    def of(found: Neighbourhoods) -> "Overall":
        even = np.ones(found.floor.shape)
        window = Window(
            found.spectra, found.unknowns, found.lines, found.residual(), even, even, terms=_TERMS
        )
        return Overall(found.spectra, window.data, found.floor)

    def curves(self) -> Iterator[ChannelCurve]:
        """A forced record's are divided by the size of its inputs."""
        spectra = self.spectra
        for c, name in enumerate(spectra.names):
            one = spectra.experiments[spectra.experiment_of[c]]
            forces = [values for key, values in one.excitations.items() if key.input]
            cause = np.linalg.norm(forces, axis=0) if forces else 1 / (one.dt or 1)
            scale, lines = spectra.output_scales[spectra.output_of[c]] / cause, slice(len(one.f))
            y = np.where(spectra.seen[c, lines], spectra.y[c, lines], np.nan)
            yield ChannelCurve(
                name, one.f, np.abs(y) * scale, np.abs(y - self.residual[c, lines]) * scale
            )


def _echoes(overall: Overall) -> dict[int, tuple[float, float]]:
    """By experiment, the delay and the size of a blow that its force lacks.

    It multiplies every response by a ripple, so it is one spike in time in residual over model.
    """
    from scipy.fft import ifft, next_fast_len

    spectra, found = overall.spectra, {}
    model = spectra.y - overall.residual
    power = np.abs(model) ** 2 * spectra.seen
    weights = 1 / (power + 10 * overall.floor + 0.01 * power.mean(1, keepdims=True) + 1e-300)
    products, channel_masses = overall.residual * model.conj() * weights, (power * weights).sum(1)
    ratios = summed(products, spectra.experiment_of)
    masses = summed(channel_masses, spectra.experiment_of) + 1e-300
    for e, one in enumerate(spectra.experiments):
        steps = np.diff(one.f)
        if len(one.excitations) > 1 or np.ptp(steps) > 0.1 * steps[0]:
            continue
        length = next_fast_len(_FINER * len(one.f))
        sizes = np.abs(ifft(ratios[e, : len(one.f)], length, norm="forward")) / masses[e]
        first = _FINER * _EARLIEST_ECHO
        if length // 2 <= first:
            continue
        at = first + sizes[first : length // 2].argmax()
        beside = np.quantile(sizes[at - 4 * _FINER : at + 4 * _FINER], 0.25)  # a mode is no spike
        if at <= first + _FINER or sizes[at] <= max(_ECHO, _SURE * np.median(sizes), 2.5 * beside):
            continue
        delay, channels = at / (length * steps.mean()), spectra.experiment_of == e
        spikes = products[channels, : len(one.f)] @ np.exp(2j * np.pi * one.f * delay)
        turn = np.pi * one.f.mean() / (length * steps.mean())  # by half a step of the delay
        if _is_one_blow(spikes, channel_masses[channels] + 1e-300, turn):
            found[e] = delay, sizes[at]
    return found


def _is_one_blow(spikes: np.ndarray, masses: np.ndarray, phase_error: float) -> bool:
    """A second blow is the same share of the first in every channel, and pushes the same way."""
    share = spikes.sum() / masses.sum()
    spread = np.sqrt(np.average(np.abs(spikes / masses - share) ** 2, weights=masses))
    return bool(spread < abs(share) / 2 and abs(np.angle(share)) < np.pi / 3 + phase_error)


def _at(peaks: Sequence[PeakReport]) -> str:
    return ", ".join(f"{one.frequency:.5g}" for one in sorted(peaks)) + " Hz"


def misfit_diagnostics(overall: Overall, peaks: Sequence[PeakReport]) -> Iterator[Diagnostic]:
    """One cause gets one warning."""
    spectra = overall.spectra
    residual, y = overall.residual, spectra.y
    left = (residual[:, 1:] * residual[:, :-1].conj()).real.sum(1)
    left -= (overall.floor * spectra.seen).sum(1)
    shares = np.sqrt(np.maximum(left, 0) / (np.abs(y) ** 2).sum(1))
    if echoes := _echoes(overall):
        delay, size = max(echoes.values(), key=lambda echo: echo[1])
        names = [spectra.experiments[e].title.strip("/ ") for e in echoes]
        where = f" of {listed(names, 6)}" if len(spectra.experiments) > 1 else ""
        message = (
            f"The responses{where} show a force that was not measured: a second blow of at least "
            f"{size:.0%}, about {delay:.2g} s after the first, as when a hammer bounces and a "
            "force window cuts that out. It biases the damping, the modal masses and the shapes "
            "at such hits. Keep the whole force, or repeat those hits."
        )
        yield Diagnostic("disturbance", (), message)
    elif np.median(shares) > _POOR:
        message = (
            f"The poles leave {np.median(shares):.0%} of a typical channel unexplained, and that "
            "is no noise. Modes may be missing, or the structure may be nonlinear, or have changed "
            "during the test, or have had a force that was not measured. See the plot, and add "
            "modes with `near`, or test at a lower level."
        )
        yield Diagnostic("poor_fit", (), message)
    elif misshapen := [one for one in peaks if one.misfit > _MISSHAPEN]:
        worst = min(max(one.misfit for one in misshapen), 1)
        message = (
            f"At {_at(misshapen)}, one pole leaves up to {worst:.0%} of the peak. Either the mode "
            "is nonlinear or changed during the test, so that its values hold only for this level; "
            "or the peak hides another mode. Test at a lower level, add a reference, or give that "
            "frequency twice in `near`."
        )
        if not spectra.has_records and min(one.lines for one in misshapen) < _UNRESOLVED:
            message += " The peak has few lines, so a window such as Hann's would do that too."
        yield Diagnostic("split_peak", (), message)
    if scattered := [one for one in peaks if one.scatter > 0]:
        most = max(scattered, key=lambda one: one.scatter)
        message = (
            f"The poles of {len(scattered)} mode(s) differ between the hits, points or records of "
            f"this test: by {100 * most.scatter:.2g}% RMS at {most.frequency:.5g} Hz, and by "
            "less elsewhere. A roving sensor's mass, the force's level or the temperature can do "
            "that. The values are means, and their errors include this scatter."
        )
        yield Diagnostic("not_repeatable", (), message, "note")
