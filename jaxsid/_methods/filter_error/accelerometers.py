"""Which outputs of a model given as equations read the rate of a state.

Such a sensor feels a disturbance of that rate, though `observe` cannot say so.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxsid._compile.tracing import concretely
from jaxsid._core.algebra import epsilon
from jaxsid._core.types import Array, Params, Scalar, Vector
from jaxsid._models.model import Model
from jaxsid._models.parameters import Binder
from jaxsid._models.staging import run_staged, stage

_PROBES = 4


class Accelerometer(NamedTuple):
    state: int
    gain: Callable[[Params], Scalar]


def find_accelerometers(model: Model, binder: Binder, free: Vector) -> dict[str, Accelerometer]:
    """By name, the outputs that follow a state's rate, but for a gain and an offset."""
    if model.observe is None:
        return {}
    draw, size = np.random.default_rng(0), len(model.states)
    points = 0.1 * draw.standard_normal((_PROBES, size + len(model.inputs)))

    def changes(p: Params, _: Scalar = 0.0) -> tuple[Array, Array]:
        """Of the outputs and of the rates, from the first point to the others."""

        def at(point: Array) -> tuple[Array, Array]:
            arguments = (0.0, point[:size], point[size:], p)
            return model.channel_values(*arguments, model.outputs), model.state_rates(*arguments)

        outputs, rates = jax.vmap(at)(points)
        return outputs[1:] - outputs[0], rates[1:] - rates[0]

    def gain(channel: int, state: int, p: Params) -> Scalar:
        outputs, rates = changes(p)
        return outputs[0, channel] / rates[0, state]

    with concretely():
        moved = free * 1.01 + 1e-3 * (free == 0)
        outputs, rates = jax.device_get(run_staged(stage({"value": (changes, [])}, binder), moved))
    found, states = {}, (points[1:] - points[0])[:, :size]
    for channel, name in enumerate(model.outputs):
        # Without damping, a displacement follows the acceleration too.
        reads_state = _in_proportion(outputs[:, channel], states).any()
        for state in np.flatnonzero(_in_proportion(outputs[:, channel], rates))[:1]:
            if not reads_state or np.allclose(outputs[:, channel], rates[:, state], atol=0):
                found[name] = Accelerometer(int(state), partial(gain, channel, int(state)))
    return found


def _in_proportion(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        ratios = values[:, None] / columns
        return np.ptp(ratios, axis=0) < epsilon() ** 0.7 * np.abs(ratios[0])
