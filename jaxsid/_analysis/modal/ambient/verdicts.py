"""What tones and stretches of time say about each pole, and the diagnostics that follow.

Evidence is gathered in each band, and weighed for all bands at once: a tone's orders span them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from jaxsid._analysis.modal.ambient.peaks import Peaks
from jaxsid._analysis.modal.ambient.stretches import (
    FrequencyScatter,
    Presence,
    drift_remarks,
    passing_remarks,
    presence_of,
    scatter_of,
    with_scatter,
)
from jaxsid._analysis.modal.ambient.tones import (
    Envelope,
    Tones,
    find_tones,
    is_steady_order,
    possible_tones,
)
from jaxsid._analysis.modal.poles import WIDEST, Pole
from jaxsid._core.views import Diagnostic


class AmbientPole(NamedTuple):
    pole: Pole
    envelope: Envelope | None  # None for a pole that is too wide for a tone
    scatter: FrequencyScatter | None = None
    presence: Presence = Presence(is_lasting=False, is_passing=False)


def with_tones(peaks: Peaks, tones: Tones) -> list[Pole]:
    """The fit's poles, with those of tones marked. A tone is put at its mean frequency."""
    poles = list(peaks.poles)
    for i in tones.sidebands:
        poles[i] = replace(poles[i], is_tone=True)
    for i, envelope in tones.sure.items():
        poles[i] = replace(poles[i], is_tone=True, frequency=envelope.frequency)
    return poles


def candidates_of(peaks: Peaks, asked: Sequence[int]) -> list[AmbientPole]:
    """The poles in the band, with one for each tone, and those whose indices are `asked`."""
    tones, (low, high) = find_tones(peaks), peaks.zoom.band
    candidates = []
    for i, pole in enumerate(with_tones(peaks, tones)):
        if i in asked:
            pole = replace(pole, is_asked=True)
        elif i in tones.sidebands or not low <= pole.frequency <= high:
            continue
        candidate = AmbientPole(pole, tones.sure.get(i) or tones.envelopes.get(i))
        if _stands_out(pole) and not pole.is_tone:
            scatter = scatter_of(peaks, [i])
            candidate = candidate._replace(scatter=scatter, presence=presence_of(peaks, i, scatter))
        candidates.append(candidate)
    return candidates


def _stands_out(pole: Pole) -> bool:
    return pole.support >= 1 and abs(pole.damping) < WIDEST


def judged(candidates: Sequence[AmbientPole]) -> tuple[list[Pole], list[Diagnostic]]:
    tones = [
        c.envelope for c in candidates if c.envelope and c.pole.is_tone and c.pole.support >= 1
    ]
    others_last = any(one.presence.is_lasting for one in candidates)
    is_chosen_by_user = any(one.pole.is_asked for one in candidates)
    poles, passing, drifting, narrow = [], [], [], []
    for pole, envelope, scatter, presence in candidates:
        if envelope and is_steady_order(pole, envelope, tones):
            pole = replace(pole, is_tone=True)
        if scatter:
            pole = with_scatter(pole, scatter)
        is_clear = _stands_out(pole) and not pole.is_faint and not pole.is_tone
        is_mode = pole.is_asked if is_chosen_by_user else is_clear
        if is_mode and presence.is_passing and others_last:
            pole = replace(pole, is_faint=True)
            passing.append(pole)
        elif is_mode:
            if scatter:
                drifting.append((pole, scatter))
            if envelope:
                narrow.append((pole, envelope))
        poles.append(pole)
    remarks = [*possible_tones(narrow, tones), *drift_remarks(drifting), *passing_remarks(passing)]
    return poles, remarks
