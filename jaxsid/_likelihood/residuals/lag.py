"""Whether a residual is that of channels which were logged out of step."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsid._compile.tracing import is_traced
from jaxsid._core.types import Array, ByChannel, Matrix
from jaxsid._likelihood.method import Task

_SURE = 4.0  # errors from zero
_LEAST = 0.1  # samples


class Lag(NamedTuple):
    samples: float  # by which the channels are logged late
    channels: tuple[int, ...]


def lag_sums(
    augmented: Float[Array, "channel sample unknown+1"],
    y: Float[Array, "channel sample"],
    weights: Float[Array, "channel sample"] | float = 1.0,
) -> Float[Array, "channel unknown+2"]:
    """The products of the outputs' rate with [Jacobian, residual] and with itself.

    Delaying an output by a sample lowers it by that rate. `weights` have whitened `augmented`.
    """
    xp = jnp if is_traced(augmented) else np
    model = y + augmented[..., -1] / weights
    rate = xp.nan_to_num(xp.pad(model[:, 2:] - model[:, :-2], ((0, 0), (1, 1))) / 2) * weights
    rate = xp.where(y == y, rate, 0)
    products = xp.einsum("cn,cni->ci", rate, augmented)
    return xp.concatenate([products, (rate**2).sum(1)[:, None]], axis=1)


def is_driven(task: Task) -> bool:
    """Whether some input changes. Against one that does not, nothing can be late."""
    return any(np.ptp(task.data.inputs[name]) for name in task.model.inputs)


def find_lag(
    sums: Float[np.ndarray, "channel unknown+2"],
    level: ByChannel,
    inverse: Matrix,
    shaped: ByChannel,
    inflation: float,
    driven: bool,
) -> Lag | None:
    """A score test: of all outputs against the inputs if it is `driven`, and of each alone.

    A wrong model also gains from a lag, so this must explain most of the residual's `shaped`
    part. `inflation` is the factor by which correlation widens variances.
    """
    every, sums = tuple(range(len(level))), sums / level[:, None] ** 2
    choices = [every] * driven + [(c,) for c in every if len(every) > 1]
    best, found = 0.0, None
    for channels in choices:
        total = sums[list(channels)].sum(0)
        own = total[-1] - total[:-2] @ inverse @ total[:-2]  # what no other unknown can mimic
        if not own > 1e-6 * total[-1]:
            continue
        lag, gain = total[-2] / own, total[-2] ** 2 / own
        # What is left once the lag is allowed for may be white, though the residual is not.
        left = 1 - gain / (shaped.sum() + 1e-300)
        needed = _SURE**2 * (1 if left < 0.1 else inflation)
        if abs(lag) > _LEAST and left < 0.5 and gain > max(needed, best):
            best, found = gain, Lag(float(lag), channels)
    return found
