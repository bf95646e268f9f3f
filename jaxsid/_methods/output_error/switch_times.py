"""A parameter that is the time of a switch puts a minimum in the loss at every half cycle."""

import numpy as np
from jaxtyping import Float

from jaxsid._core.types import Signal, Vector

_SILENT = 1e-6  # of a column's sum of squares, before it begins
_NEAR = 0.05  # of the record's length, within which it begins at the parameter's value
_HOPS = (-2, -1, 1, 2)  # half cycles


def neighbouring_times(
    unknowns: Vector, t: Signal, jacobian: Float[np.ndarray, "channel point entry"]
) -> list[Vector]:
    """The unknowns with such a time moved. It is one that has no effect until it has come."""
    starts, span = [], t[-1] - t[0]
    for i, column in enumerate(jacobian.transpose(2, 0, 1)):
        energy = np.cumsum((column**2).sum(0))
        onset = t[min(int(np.searchsorted(energy, _SILENT * energy[-1], "right")), len(t) - 1)]
        if abs(onset - unknowns[i]) < min(_NEAR * span, onset - t[0]):
            power = (np.abs(np.fft.rfft(column)[:, 1:]) ** 2).sum(0)
            half_cycle = span / (1 + power.argmax()) / 2
            is_entry = np.arange(len(unknowns)) == i
            starts += [unknowns + hops * half_cycle * is_entry for hops in _HOPS]
    return starts
