"""Real modal constants, which a model in modal coordinates starts from."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxsid._data.modes import ModalConstants
from jaxsid._methods.modal_analysis.poles import WIDEST, Analysis, Pole
from jaxsid._methods.modal_analysis.spectra import Spectra
from jaxsid._residuals.lines import as_real

_CLEARLY = 4  # the ratio of two misfits, from which one is clearly better
_OUTSIDE_DAMPING = 0.05


def modal_constants(
    analysis: Analysis, spectra: Spectra, modes: Sequence[Pole], orders: Mapping[str, int]
) -> ModalConstants:
    """`orders` says, where it is known, which derivative of displacement each output is."""
    table = np.array([[pole.frequency, max(pole.damping, 0)] for pole in modes])
    misfits = np.array([_fitted(spectra, table, order)[1] for order in range(3)])
    # Phase tells a velocity from the others, but only the shape of the tails tells those apart.
    is_velocity = misfits[1] < np.minimum(misfits[0], misfits[2])
    by_order = misfits[::2, ~is_velocity].sum(1)
    guesses = np.where(is_velocity, 1, 2 * by_order.argmin())
    sensors = spectra.inputs if analysis.reciprocal else spectra.outputs
    if analysis.reciprocal:
        guesses = np.full(len(sensors), misfits.sum(1).argmin())
    chosen = {name: orders.get(name, int(n)) for name, n in zip(sensors, guesses, strict=True)}
    unsure = by_order.max() < _CLEARLY * by_order.min() and not orders.keys() >= chosen.keys()

    def fitted(table: np.ndarray) -> tuple[np.ndarray, float]:
        each = [_fitted(spectra, table, order) for order in range(3)]
        if analysis.reciprocal:
            rows = [each[order][0][:, :, i] for i, order in enumerate(chosen.values())]
            return np.stack(rows, axis=1), each[next(iter(chosen.values()))][1].sum()
        rows = [each[order][0][:, o] for o, order in enumerate(chosen.values())]
        return np.stack(rows, axis=1), sum(each[n][1][o] for o, n in enumerate(chosen.values()))

    constants, misfit = fitted(table)
    wider = np.vstack([table, _outside(analysis)])
    if 2 * (with_outside := fitted(wider))[1] < misfit:
        table, constants = wider, with_outside[0]
    forces = spectra.outputs if analysis.reciprocal else spectra.inputs
    return ModalConstants(table[:, 0], table[:, 1], constants, chosen, forces, unsure)


def _outside(analysis: Analysis) -> list[tuple[float, float]]:
    """One mode below the band and one above: the nearest poles there, if the fit has any."""
    low, high = analysis.band
    found = []
    for usual, (first, last) in ((low / 2, (low / 4, low)), (1.5 * high, (high, 2 * high))):
        poles = [p for p in analysis.poles if first < p.frequency < last and p.damping < WIDEST]
        best = max(poles, key=lambda pole: pole.support, default=None)
        found.append((best.frequency if best else usual, _OUTSIDE_DAMPING))
    return found


def _fitted(
    spectra: Spectra, table: Float[np.ndarray, "mode 2"], order: int
) -> tuple[Float[np.ndarray, "mode output input"], Float[np.ndarray, " output"]]:
    """By least squares, beside any transients; and the share of each output's power left."""
    s, speeds = 2j * np.pi * spectra.f[:, None], 2 * np.pi * table[:, 0]
    receptance = 1 / (s**2 + 2 * table[:, 1] * speeds * s + speeds**2)
    driven = (s**order * receptance)[:, :, None] * (spectra.u * spectra.input_scales)[:, None]
    free = np.hstack([receptance, s * receptance])[:, :, None] * spectra.records[:, None]
    columns = np.hstack([driven.reshape(len(s), -1), free.reshape(len(s), -1)])
    constants, left = [], []
    for y, seen in zip(spectra.y.T, spectra.seen.T, strict=True):
        a, b = as_real(columns[seen]), as_real(y[seen])
        scale = np.linalg.norm(a, axis=0) + 1e-300
        found = np.linalg.lstsq(a / scale, b)[0] / scale
        constants.append(found[: driven[0].size].reshape(driven.shape[1:]))
        constants[-1][:, ~spectra.u[seen].any(0)] = np.nan
        left.append(np.sum((a @ np.nan_to_num(found) - b) ** 2) / np.sum(b**2))
    return np.stack(constants, axis=1), np.array(left)
