"""Whether a record's sampling can resolve the modes that were fitted to it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsid._core.types import Vector
from jaxsid._core.views import Diagnostic
from jaxsid._data.record import Record
from jaxsid._likelihood.method import Task
from jaxsid._models.equilibrium import jacobian_at_rest
from jaxsid._models.staging import Staged

_MOST_STATES = 120
_NUDGE = 1e-4  # of a parameter
_BESIDE = 1.25 ** np.array([-2, -1, 1, 2, 3])  # factors on a start's frequency


def oscillations(
    tangents: Float[np.ndarray, "*batch state state"],
) -> Float[np.ndarray, "*batch state"]:
    """The frequencies in Hz at which small motions ring, in rising order; zero for the rest."""
    rates = np.linalg.eigvals(np.nan_to_num(tangents, posinf=0, neginf=0))
    return np.sort(np.where(rates.imag > np.abs(rates.real), rates.imag, 0)) / (2 * np.pi)


class _HighMode(NamedTuple):
    frequency: float
    entry: int  # of the free ones, that is known only through it
    power: float  # of that entry, that the frequency goes as


def _high_mode(task: Task[Record], system: Staged, free: Vector) -> _HighMode | None:
    """A mode above half the rate is a fault if some parameter is known only through such modes.

    A frame has high modes too, but the parameters that move them also move its low ones.
    """
    model, record = task.model, task.data
    if not record.clock.even or not 1 < len(model.states) <= _MOST_STATES:
        return None

    def frequencies(free: Vector) -> np.ndarray:
        return oscillations(jacobian_at_rest(system, free, record.t[0]))

    found = frequencies(free)
    high = found > record.fs / 2
    for i in range(len(free)) if high.any() else ():
        nudged = frequencies(free * (1 + _NUDGE * (np.arange(len(free)) == i)))
        powers = (nudged - found) / np.where(found > 0, found, np.inf) / _NUDGE
        mode = int((np.abs(powers) * high).argmax())
        if abs(powers[mode]) * high[mode] > 0.1 and np.abs(powers[~high]).max(initial=0) < 1e-3:
            return _HighMode(found[mode], i, powers[mode])
    return None


def unresolved_modes(task: Task[Record], system: Staged, free: Vector) -> list[Diagnostic]:
    if (mode := _high_mode(task, system, free)) is None:
        return []
    fs = task.data.fs
    message = (
        f"The fitted model has a mode at {mode.frequency:.5g} Hz, but samples at {fs:.5g} Hz "
        f"resolve none above {fs / 2:.5g} Hz. It may be an alias of a lower one, or stand for a "
        "spring that is all but rigid. Bound its frequency or stiffness, or sample faster."
    )
    return [Diagnostic("unresolved", (), message)]


def resolved_starts(task: Task[Record], system: Staged, free: Vector) -> list[Vector]:
    """For such a mode: the free entries with it at its alias, and near where it started."""
    if (mode := _high_mode(task, system, free)) is None:
        return []
    fs, is_entry = task.data.fs, np.arange(len(free)) == mode.entry
    alias = abs(mode.frequency - fs * round(mode.frequency / fs))
    moves = [(free, alias / mode.frequency), *((task.start, factor) for factor in _BESIDE)]
    return [
        np.where(is_entry, start * factor ** (1 / mode.power), start) for start, factor in moves
    ]
