"""Modal masses, from the residues at driving points."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxsid._analysis.modal.analysis import Analysis
from jaxsid._analysis.modal.poles import Pole
from jaxsid._analysis.modal.repeated import driving_residues, runs
from jaxsid._core.types import Array

_CLEAR = 10  # errors, that a shape must have at the driving points: its mass is then within 20%


def modal_masses(
    modes: Sequence[Pole],
    shapes: Mapping[str, Array],
    analysis: Analysis,
    orders: Mapping[str, int],
) -> Float[np.ndarray, " mode"]:
    """Of the real `shapes`. `orders` says which derivative of displacement each output is.

    A receptance has the modal constants `shape shape' / mass` between the driving points.
    """
    masses = np.full(len(modes), np.nan)
    for run in runs(modes):
        first = modes[run[0]]
        names, residues = driving_residues(analysis, [modes[i] for i in run])
        if len(names) < len(run):
            continue
        derivatives = (2j * np.pi * first.frequency) ** np.array([orders[name] for name in names])
        damped = first.frequency * np.sqrt(1 - first.damping**2)
        constants = 8j * np.pi**2 * damped * residues / derivatives[:, None]
        values = np.nan_to_num(np.array([np.asarray(shapes[name])[run] for name in names]))
        known = ~np.isnan(constants)
        products = (values[:, None] * values)[known]
        least = np.linalg.svd(values, compute_uv=False)[-1]
        if known.any() and least > _CLEAR * first.shape_sigma:
            inverses = np.abs(np.linalg.lstsq(products + 0j, constants[known])[0])
            masses[run] = 1 / np.where(inverses > 0, inverses, np.nan)
    return masses
