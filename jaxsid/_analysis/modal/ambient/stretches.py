"""Whether stretches of time, which are an ambient record's independent parts, agree on a mode.

A pole's state obeys `x' = eigenvalue x + force`. Regressing the force on the state in one stretch
gives that stretch's own frequency, with an error that holds however the level of the forces varies.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxsid._analysis.modal.ambient.peaks import Peaks
from jaxsid._analysis.modal.poles import Pole
from jaxsid._core.views import Diagnostic
from jaxsid._likelihood.residuals.correlation import chi_square_limit

_COUNTS = (4, 16, 64)  # of stretches: few show a slow drift best, and many a quick wander
_FEWEST_SAMPLES = 16  # of a stretch, for its error to be known
_REACH = 30  # half-widths on each side, which hold 95% of what a peak says about its frequency
_FEWEST_LINES = 128  # on each side, so that a very narrow peak has 16 stretches too
_CHANCE = 1e-4  # that a steady mode fails at one count; a record may have dozens of modes
_HARMLESS = 0.25  # scatter over half-width, which widens a peak by about 5%
_PARTS = 8  # of the record, in which a peak is looked for
_FLANKS = 4  # the width of a peak's flanks, over that of its top
_SHOWS, _GONE = 3.0, 1.3  # its top's density over its flanks'; a clear mode has ten, and noise one


class FrequencyScatter(NamedTuple):
    """Of a frequency between stretches, beyond what their errors explain."""

    deviation: float  # in Hz
    stretches: int


class MergedPoles(NamedTuple):
    """Some poles of one shape, taken as one."""

    eigenvalue: complex  # in Hz
    spread: float  # the standard deviation of their frequencies
    weights: Complex[np.ndarray, " member"]  # of their states, in the strongest one's scale
    strongest: int

    @staticmethod
    def of(peaks: Peaks, members: Sequence[int]) -> "MergedPoles":
        chosen = list(members)
        eigenvalues, powers = peaks.eigenvalues[chosen], peaks.powers[chosen] + 1e-300
        strongest = chosen[powers.argmax()]
        shape = peaks.channels.shapes[:, strongest]
        weights = shape.conj() @ peaks.channels.shapes[:, chosen] / np.vdot(shape, shape)
        eigenvalue = np.average(eigenvalues, weights=powers)
        spread = np.sqrt(np.average((eigenvalues - eigenvalue).imag ** 2, weights=powers))
        return MergedPoles(complex(eigenvalue), float(spread), weights, strongest)


def scatter_of(
    peaks: Peaks, members: Sequence[int], chance: float = _CHANCE
) -> FrequencyScatter | None:
    """Of the frequency of these poles' joint motion; None if it is within chance."""
    motion, zoom, chosen = MergedPoles.of(peaks, members), peaks.zoom, list(members)
    reach = max(
        _REACH * (abs(motion.eigenvalue.real) + motion.spread), _FEWEST_LINES * zoom.spacing
    )
    lines = zoom.around(motion.eigenvalue.imag, reach)
    states = peaks.states[lines][:, chosen]
    gains = peaks.fit.model.gains[chosen, :-1] * zoom.width / (2 * np.pi)
    forces = peaks.innovations[lines] @ gains.T + states * (
        peaks.eigenvalues[chosen] - motion.eigenvalue
    )
    state, force = states @ motion.weights, forces @ motion.weights

    # A force that is not white, as with two true modes, makes steady stretches scatter more.
    state_power, force_power = np.abs(state) ** 2, np.abs(force) ** 2
    colour = max(
        np.mean(state_power * force_power) / (2 * state_power.mean() * force_power.mean()), 1
    )

    state, force = np.fft.ifft(state), np.fft.ifft(force)
    terms = np.array([np.abs(state) ** 2, (state.conj() * force).imag, np.abs(state * force) ** 2])
    found = []
    for count in (count for count in _COUNTS if len(state) >= count * _FEWEST_SAMPLES):
        starts = np.arange(count) * len(state) // count
        energies, moments, squares = np.add.reduceat(terms, starts, axis=1)
        # In a lull the state is mostly filtered noise, so none counts as if its force were weak.
        squares = np.maximum(squares, energies * np.mean(np.abs(force) ** 2))
        shifts, precisions = moments / energies, 2 * energies**2 / (colour * squares)
        chi_square = precisions @ (shifts - np.average(shifts, weights=precisions)) ** 2
        if chi_square > chi_square_limit(count - 1, chance):
            # The estimate of DerSimonian and Laird.
            scale = precisions.sum() - precisions @ precisions / precisions.sum()
            found.append(FrequencyScatter(float(np.sqrt((chi_square - count + 1) / scale)), count))
    if not found:
        return None
    return FrequencyScatter(max(one.deviation for one in found), found[0].stretches)


def with_scatter(pole: Pole, scatter: FrequencyScatter) -> Pole:
    """A wandering frequency widens a peak, by about as much as a sum of squares would."""
    widening = np.hypot(pole.half_width, scatter.deviation) - pole.half_width
    of_mean = scatter.deviation / np.sqrt(scatter.stretches)
    return dataclasses.replace(
        pole,
        frequency_sigma=float(np.hypot(pole.frequency_sigma, of_mean)),
        damping_sigma=float(np.hypot(pole.damping_sigma, widening / pole.frequency / 2)),
    )


def drift_remarks(drifting: Sequence[tuple[Pole, FrequencyScatter]]) -> Iterator[Diagnostic]:
    if not drifting:
        return
    drifting = sorted(drifting, key=lambda entry: entry[0].frequency)
    at = ", ".join(f"{pole.frequency:.5g}" for pole, _ in drifting)
    by = ", ".join(f"{100 * one.deviation / pole.frequency:.2g}" for pole, one in drifting)
    message = (
        f"The frequency at {at} Hz varies along the record, with a standard deviation of {by}%, as "
        "with temperature, load or amplitude. Its mean is given, and its damping may be too high; "
        "the errors allow for both. To follow it, analyse shorter parts of the record one by one."
    )
    matters = any(one.deviation > _HARMLESS * pole.half_width for pole, one in drifting)
    yield Diagnostic("nonstationary", (), message, "warning" if matters else "note")


class Presence(NamedTuple):
    is_lasting: bool  # whether a peak shows in most of the record
    is_passing: bool  # whether it shows at one time, and not at all in the rest


def presence_of(peaks: Peaks, i: int, scatter: FrequencyScatter | None) -> Presence:
    """From the density at a peak's top, over that on its flanks, in each part of the record."""
    zoom, eigenvalue = peaks.zoom, peaks.eigenvalues[i]
    half_width = abs(eigenvalue.real) + (scatter.deviation if scatter else 0)
    top = 3 * max(half_width, _PARTS * zoom.spacing)
    lines = zoom.around(eigenvalue.imag, (1 + _FLANKS) * top)
    spectrum, offsets = (
        peaks.modal_response(i, lines),
        np.abs(zoom.f[lines] - eigenvalue.imag) / top,
    )
    if offsets.max() < 2 or len(spectrum) < _PARTS:  # the band ends before the flanks
        return Presence(False, False)
    # The windows are smooth, or else a strong event would ring all through the record.
    top_window = np.cos(np.pi / 2 * offsets.clip(max=1)) ** 2
    flank_window = np.sin(np.pi * (offsets.clip(min=1) - 1) / (offsets.max() - 1)) ** 2
    starts = np.arange(_PARTS) * len(spectrum) // _PARTS
    on_top, on_flanks = (
        np.add.reduceat(np.abs(np.fft.ifft(spectrum * window)) ** 2, starts) / (window @ window)
        for window in (top_window, flank_window)
    )
    ratios = on_top / on_flanks
    elsewhere = np.abs(np.arange(_PARTS) - on_top.argmax()) > 1  # an event may straddle two parts
    is_passing = ratios.max() > _SHOWS and ratios[elsewhere].mean() < _GONE
    return Presence(bool(np.median(ratios) > _SHOWS), bool(is_passing))


def passing_remarks(poles: Sequence[Pole]) -> Iterator[Diagnostic]:
    if poles:
        at = ", ".join(f"{frequency:.5g}" for frequency in sorted(p.frequency for p in poles))
        message = (
            f"The peak at {at} Hz shows at only one time, while other modes last, so it is "
            "doubtful. It may be a passing vehicle or machine, or a mode that only one event "
            "reached. Analyse that part alone, or measure for longer."
        )
        yield Diagnostic("nonstationary", (), message, "note")
