"""Whether a record's sampling can resolve the modes that were fitted to it."""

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


def oscillations(
    tangents: Float[np.ndarray, "*batch state state"],
) -> Float[np.ndarray, "*batch state"]:
    """The frequencies in Hz at which small motions ring, in rising order; zero for the rest."""
    rates = np.linalg.eigvals(np.nan_to_num(tangents, posinf=0, neginf=0))
    return np.sort(np.where(rates.imag > np.abs(rates.real), rates.imag, 0)) / (2 * np.pi)


def unresolved_modes(task: Task[Record], system: Staged, free: Vector) -> list[Diagnostic]:
    """A mode above half the rate is a fault if some parameter is known only through such modes.

    A frame has high modes too, but the parameters that move them also move its low ones.
    """
    model, record = task.model, task.data
    if not record.clock.even or not 1 < len(model.states) <= _MOST_STATES:
        return []

    def frequencies(free: Vector) -> np.ndarray:
        return oscillations(jacobian_at_rest(system, free, record.t[0]))

    found = frequencies(free)
    high = found > record.fs / 2
    for i in range(len(free)) if high.any() else ():
        nudged = frequencies(free * (1 + _NUDGE * (np.arange(len(free)) == i)))
        moved = np.abs(nudged - found) / np.where(found > 0, found, np.inf) / _NUDGE
        if moved[high].max() > 0.1 and moved[~high].max(initial=0) < 1e-3:
            message = (
                f"The fitted model has a mode at {found[high][moved[high].argmax()]:.5g} Hz, but "
                f"samples at {record.fs:.5g} Hz resolve none above {record.fs / 2:.5g} Hz. It may "
                "be an alias of a lower one, or stand for a spring that is all but rigid. Bound "
                "its frequency or stiffness, or sample faster."
            )
            return [Diagnostic("unresolved", (), message)]
    return []
