"""Poles that share one mode's peak, because it drifts or is not quite a linear mode's."""

from collections.abc import Iterator

import numpy as np

from jaxsid._analysis.modal.ambient.peaks import Peaks
from jaxsid._analysis.modal.ambient.stretches import MergedPoles, scatter_of
from jaxsid._analysis.modal.ambient.subspace import Realization
from jaxsid._analysis.modal.poles import mac
from jaxsid._likelihood.residuals.correlation import chi_square_limit

_WIDEST = 0.1  # the damping ratio above which a pole is left to the background
_FURTHEST = 0.1  # of a frequency, between parts of one peak; twice a bridge's change in a day
_CHANCE = 0.01  # of scatter, or of unlike shapes; the split itself is already evidence
_EXPLAINED = 0.6  # of the poles' spread, that the stretches' must reach; an even drift gives 1
_SAME = 0.99  # the MAC above which shapes are one, however small their errors


def merged_model(peaks: Peaks, tones: set[int]) -> Realization | None:
    """The fit's model with one pole for each split peak; None if no peak is split."""
    splits = [split for group in _neighbours(peaks, tones) for split in _splits(peaks, group)]
    if not splits:
        return None
    eigenvalues, shapes, gains = (part.copy() for part in peaks.fit.model)
    kept = np.ones(len(eigenvalues), bool)
    for members in splits:
        motion = MergedPoles.of(peaks, members)
        eigenvalues[motion.strongest] = peaks.zoom.from_hertz(
            np.array(motion.eigenvalue - motion.spread / 2)
        )
        gains[motion.strongest] = motion.weights @ gains[members]
        kept[members] = False
        kept[motion.strongest] = True
    return Realization(eigenvalues[kept], shapes[:, kept], gains[kept])


def _neighbours(peaks: Peaks, tones: set[int]) -> list[list[int]]:
    """Chains of nearby poles with like shapes, each by rising frequency."""
    groups: list[list[int]] = []
    eigenvalues = peaks.eigenvalues
    for i in map(int, np.argsort(eigenvalues.imag)):
        if i in tones or abs(eigenvalues[i].real) > _WIDEST * eigenvalues[i].imag:
            continue
        for group in reversed(groups):
            last = group[-1]
            reach = max(
                _FURTHEST * eigenvalues[i].imag,
                abs(eigenvalues[i].real) + abs(eigenvalues[last].real),
            )
            if (eigenvalues[i] - eigenvalues[last]).imag < reach and peaks.are_alike(i, last):
                group.append(i)
                break
        else:
            groups.append([i])
    return groups


def _splits(peaks: Peaks, group: list[int]) -> Iterator[list[int]]:
    """The runs of a chain that are one mode each. A chain that is not is cut at its widest gap."""
    if len(group) < 2:
        return
    eigenvalues = peaks.eigenvalues[group]
    gaps = np.diff(eigenvalues.imag) / (
        np.abs(eigenvalues.real[1:]) + np.abs(eigenvalues.real[:-1])
    )
    if _is_one_drifting_mode(peaks, group) or (gaps.max() < 1 and _have_one_shape(peaks, group)):
        yield group
    else:
        cut = int(gaps.argmax()) + 1
        yield from _splits(peaks, group[:cut])
        yield from _splits(peaks, group[cut:])


def _is_one_drifting_mode(peaks: Peaks, group: list[int]) -> bool:
    """Two modes sound together, whereas a drifting one is at one frequency at a time."""
    scatter = scatter_of(peaks, group, _CHANCE)
    if scatter is None:
        return False
    motion = MergedPoles.of(peaks, group)
    # A weak neighbour hardly adds to the spread, so each pole must also lie where the mode went.
    eigenvalues = peaks.eigenvalues[group]
    is_visited = np.abs(eigenvalues.imag - motion.eigenvalue.imag) < 3 * scatter.deviation + np.abs(
        eigenvalues.real
    )
    return bool(scatter.deviation > _EXPLAINED * motion.spread and is_visited.all())


def _have_one_shape(peaks: Peaks, group: list[int]) -> bool:
    """Whether their shapes differ by no more than their errors. One channel cannot tell."""
    degrees_of_freedom = 2 * (len(peaks.zoom.scales) - 1)
    if not degrees_of_freedom:
        return False
    first = MergedPoles.of(peaks, group).strongest
    limit, shapes = chi_square_limit(degrees_of_freedom, _CHANCE), peaks.channels.shapes
    for i in group:
        a, b = peaks.poles[first], peaks.poles[i]
        is_within_errors = 1 - mac(a.shape, b.shape) < limit * (a.shape_sigma**2 + b.shape_sigma**2)
        if not is_within_errors and mac(shapes[:, first], shapes[:, i]) < _SAME:
            return False
    return True
