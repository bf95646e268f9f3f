"""Modes that share a frequency, of whose shapes any mixture is a shape too."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Complex

from jaxsid._analysis.modal.analysis import Analysis
from jaxsid._analysis.modal.poles import Pole

_CLEAR = 3  # errors, by which two eigenvalues must differ
_CLOSE = 0.3  # half-widths: poles further apart are two, however uncertain they are


def is_one_eigenvalue(distance: Any, error: float, half_width: float) -> Any:
    """Whether two poles that lie this far apart, within that error, cannot be told from one."""
    return distance < min(_CLEAR * error, _CLOSE * half_width)


def _are_repeated(first: Pole, second: Pole) -> bool:
    distance = np.hypot(first.frequency - second.frequency, first.half_width - second.half_width)
    sigmas = [
        (pole.frequency_sigma, pole.frequency * pole.damping_sigma) for pole in (first, second)
    ]
    return is_one_eigenvalue(distance, float(np.linalg.norm(sigmas)), first.half_width)


def runs(modes: Sequence[Pole]) -> list[list[int]]:
    """The places of modes, in runs that share a frequency."""
    found: list[list[int]] = []
    for i, pole in enumerate(modes):
        if i and _are_repeated(modes[i - 1], pole):
            found[-1].append(i)
        else:
            found.append([i])
    return found


def driving_residues(
    analysis: Analysis, poles: Sequence[Pole]
) -> tuple[list[str], Complex[np.ndarray, "point point"]]:
    """The points that have both a force and a sensor, and these poles' summed residues there."""
    responses = analysis.responses
    if responses is None or not len(responses.eigenvalues):
        return [], np.zeros((0, 0), complex)
    names = [name for name in responses.outputs if name in responses.inputs]
    rows = [responses.outputs.index(name) for name in names]
    columns = [responses.inputs.index(name) for name in names]
    own = responses.places(np.array([pole.eigenvalue for pole in poles]))
    if (own < 0).any():
        return [], np.zeros((0, 0), complex)
    return names, responses.residues[own].sum(0)[np.ix_(rows, columns)]


def separated_pairs(modes: Sequence[Pole], analysis: Analysis, points: Sequence[str]) -> list[Pole]:
    """Their shapes become real and orthogonal; and in mass too, if driving points show that."""
    found = list(modes)
    for run in runs(modes):
        shapes = np.array([modes[i].shape for i in run]).T
        known = ~np.isnan(shapes).any(1)
        if not 1 < len(run) <= known.sum():
            continue
        span = np.linalg.qr(shapes[known])[0]
        basis = np.full(shapes.shape, np.nan)
        basis[known] = np.linalg.svd(np.hstack([span.real, span.imag]), False)[0][:, : len(run)]
        names, residues = driving_residues(analysis, [modes[i] for i in run])
        at_drives = basis[[points.index(name) for name in names]]
        if len(names) >= len(run) and np.isfinite(residues).all() and np.isfinite(at_drives).all():
            inverse = np.linalg.pinv(at_drives)
            flexibility = inverse @ residues @ inverse.T
            flexibility = (flexibility * np.exp(-1j * np.angle(np.trace(flexibility)))).real
            basis = basis @ np.linalg.eigh(flexibility + flexibility.T)[1]
        # The errors of nearly parallel shapes grow when they are made orthogonal.
        least = np.linalg.svd(shapes[known] / np.linalg.norm(shapes[known], axis=0))[1][-1]
        sigma = max(modes[i].shape_sigma for i in run) / max(least, 1e-3)
        for i, shape in zip(run, basis.T, strict=True):
            found[i] = dataclasses.replace(modes[i], shape=shape + 0j, shape_sigma=sigma)
    return found
