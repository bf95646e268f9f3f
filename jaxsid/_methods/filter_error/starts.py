"""First values for a filter's own unknowns."""

import numpy as np
from jaxtyping import Float

from jaxsid._core.algebra import invert
from jaxsid._core.types import Vector
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._methods.filter_error.input_noise import quietest_level
from jaxsid._methods.filter_error.run import TINY, FilterRun

_BUILD_UP = 32  # points, over which a disturbance's response is taken
_TRIAL = 1024  # points, on which starts are compared
_DECADES = 11


def own_starts(measurement: Measurement, run: FilterRun) -> Vector:
    """The unknown initial states, the estimated levels of the disturbances, and the sensors' noise.

    The levels are the likeliest of some decades. The poorer the start, the higher they come out;
    the filter then follows the data, and the loss has few local minima.
    """
    free, launch, design = measurement.task.start, run.launch, run.design
    quietest = np.maximum(
        [quietest_level(y) for y in measurement.y.T], 10 * measurement.noise.floor
    )
    x0, noise = np.asarray(launch.x0)[list(launch.unknown)], quietest[list(design.unknown_noise)]
    count = sum(source.estimated for source in design.sources)
    unknowns = np.concatenate([free, x0, np.ones(count), noise])
    states = slice(len(free), len(free) + len(x0))
    levels, run = slice(states.stop, states.stop + count), run.until(_TRIAL)
    y = run.grid.at_points(measurement.y)[:_TRIAL]

    def cost(unknowns: Vector) -> float:
        predicted, variances = run.predictions(unknowns).swapaxes(0, 1)
        each = np.where(y == y, (predicted - y) ** 2 / variances + np.log(variances), 0)
        return float(np.nan_to_num(each.sum(), nan=np.inf))

    with np.errstate(all="ignore"):
        for _ in range(4):  # the steps are not yet chosen, and may be too long to be stable
            if np.abs(run.unmeasured().until(_BUILD_UP).predictions(unknowns)).max() < 1e30:
                break
            run = run.improved(4**run.stepper.order)
        unknowns[levels] = 10 * _explaining_all(measurement, run, unknowns, levels)
        for _ in range(2 if len(x0) else 1):
            # A wrong initial state would pass for a disturbance, so mend it first.
            unknowns = min([unknowns, *_better_states(run, unknowns, states)], key=cost)
            lower = np.tile(unknowns, (_DECADES if count else 1, 1))
            lower[:, levels] *= 10.0 ** -np.arange(len(lower))[:, None]
            unknowns = min(lower, key=cost)
    return unknowns[len(free) :]


def _explaining_all(
    measurement: Measurement, run: FilterRun, unknowns: Vector, levels: slice
) -> Float[np.ndarray, " level"]:
    """The level at which each disturbance alone would soon be as large as some output."""

    def variances(values: np.ndarray) -> np.ndarray:
        trial = np.concatenate(
            [unknowns[: levels.start], values, TINY + 0 * unknowns[levels.stop :]]
        )
        return run.unmeasured().until(_BUILD_UP).predictions(trial)[:, 1].max(0)

    units = np.eye(levels.stop - levels.start)
    shares = [
        np.fmax.reduce((variances(one) - variances(0 * one)) / measurement.spread**2)
        for one in units
    ]
    found = 1 / np.array(shares)
    return np.where(np.isfinite(found) & (found > 0), found, 1.0)


def _better_states(run: FilterRun, unknowns: Vector, states: slice) -> list[Vector]:
    """After a Gauss-Newton step in the initial states alone, if there is one."""
    if states.start == states.stop:
        return []
    gram = np.sum([np.asarray(part.grams)[0] for part in run.scores(unknowns)], axis=0)
    if not np.isfinite(gram).all():
        return []
    moved = unknowns.copy()
    moved[states] -= invert(gram[states, states]).matrix @ gram[-1, states]
    return [moved]
