"""Poles that only reshape another's peak. A peak is split only where the shapes really differ."""

import numpy as np

from jaxsid._analysis.modal.driven.fractions import Fractions
from jaxsid._analysis.modal.driven.neighbourhoods import Neighbourhoods, PoleEntry
from jaxsid._analysis.modal.driven.spectra import Spectra
from jaxsid._analysis.modal.poles import WIDEST, mac

HIDDEN = 0.5  # the prominence under which a pole is only a shoulder on another's peak
_ALIKE = 0.9  # the MAC from which two shapes count as one, as is usual in modal testing
_SKIRT = 5  # times the sum of two half-widths, within which a pole may be a satellite
_OUTSHINES = 3  # the ratio of prominences from which a pole is no satellite, however weak
_NOTABLE = 0.05  # of two half-widths: with less scatter, what offsets leave is under 1% of a peak
_TO_SPLIT = 2  # the support that a second mode in one peak needs, where setups differ
_LIKE_WIDTHS = 0.1  # the overlap under which one pole is too narrow to be a part of the other


def is_satellite(found: Neighbourhoods, entry: PoleEntry, is_final: bool) -> bool:
    """Until `is_final`, modes may be missing, and so the entry's support is not held against it."""
    others = (other for other in found.entries if other is not entry)
    is_slight = entry.prominence < 1 or (is_final and (entry.is_faint or entry.support < _TO_SPLIT))
    if any(_reshapes(found, entry, other, is_slight) for other in others):
        return True
    return _is_within_scatter(found, entry)


def _reshapes(found: Neighbourhoods, entry: PoleEntry, host: PoleEntry, is_slight: bool) -> bool:
    widths = found.width(entry) + found.width(host)
    distance = abs(entry.eigenvalue.imag - host.eigenvalue.imag)
    if distance > _SKIRT * widths or -host.eigenvalue.real > WIDEST * abs(host.eigenvalue):
        return False
    if entry.prominence > _OUTSHINES * host.prominence:
        return False
    is_one_peak = distance < widths and found.overlap(entry, host) > _LIKE_WIDTHS
    is_weaker = entry.strength < host.strength
    is_hidden = is_weaker and (entry.prominence < HIDDEN or entry.eigenvalue.real > 0)
    is_lesser = is_one_peak and entry.prominence <= host.prominence
    if (is_hidden or is_lesser) and _are_alike(found.spectra, entry.pole, host.pole):
        return True
    has_scatter = max(host.pole.scatter[0], entry.pole.scatter[0]) > _NOTABLE * widths
    # Where setups differ, a misfit has the host's shape times a factor for each setup. So its MAC
    # is low, but unlike another mode it does not stand out at the host's nodes.
    return bool(is_weaker and is_one_peak and is_slight and has_scatter)


def _are_alike(spectra: Spectra, first: Fractions, second: Fractions) -> bool:
    """Whether two poles move the structure in one shape, and respond to the same inputs."""
    if len(spectra.inputs) > 1:
        forced = [j for j, key in enumerate(spectra.references) if key.input]
        if mac(first.participations[forced, 0], second.participations[forced, 0]) < _ALIKE:
            return False
    return mac(first.shapes[:, 0], second.shapes[:, 0]) > _ALIKE


def _is_within_scatter(found: Neighbourhoods, entry: PoleEntry) -> bool:
    """Whether a stronger pole is nearer than setups scatter, and no reference tells them apart."""

    def is_rival(other: PoleEntry) -> bool:
        scatter = np.hypot(other.pole.scatter[0], entry.pole.scatter[0])  # of their distance
        is_near = abs(other.eigenvalue.imag - entry.eigenvalue.imag) < 2 * scatter
        return is_near and other.strength > entry.strength

    if not (rivals := list(filter(is_rival, found.entries))):
        return False
    poles = found.poles(list(dict.fromkeys([entry, *rivals, *found.sharing_its_peak(entry)])))
    vectors = poles.participations if found.unknowns.by_output else poles.shapes
    own, others = vectors[:, 0], vectors[:, 1:]
    return mac(own, others @ np.linalg.lstsq(others, own)[0]) > _ALIKE
