"""A quick test of whether a channel's lag or gain would explain any of a residual.

A fit whose residual looks like noise has its causes weighed only if this says so.
"""

import numpy as np
from jaxtyping import Float

from jaxsid._compile.tracing import numpy_for
from jaxsid._core.types import Array, ByChannel, Matrix
from jaxsid._likelihood.method import Task

_SUSPECT = 3.5  # standard errors from zero; a verdict needs about 4

ChainSums = Float[Array, "channel 2 unknown+2"]


def chain_sums(
    augmented: Float[Array, "channel sample unknown+1"],
    y: Float[Array, "channel sample"],
    weights: Float[Array, "channel sample"] | float = 1.0,
) -> ChainSums:
    """The products of the outputs, and of their rates, with [Jacobian, residual] and themselves.

    A gain adds the first to an output, and a lag the second. `weights` have whitened `augmented`.
    """
    xp = numpy_for(augmented)
    model = y + augmented[..., -1] / weights
    rate = xp.pad(model[:, 2:] - model[:, :-2], ((0, 0), (1, 1)))
    columns = xp.stack([xp.where(x + y == x + y, x, 0) * weights for x in (model, rate)], axis=1)
    return xp.concatenate([columns @ augmented, (columns**2).sum(2)[..., None]], axis=2)


def is_driven(task: Task) -> bool:
    """Whether some input changes. Against one that does not, nothing can be late."""
    return any(np.ptp(task.data.inputs[name]) for name in task.model.inputs)


def is_suspect(sums: ChainSums, level: ByChannel, inverse: Matrix) -> bool:
    """By score tests: of each channel alone, and of all together against the inputs."""
    whitened = np.asarray(sums) / level[:, None, None] ** 2
    rows = np.concatenate([whitened.reshape(-1, whitened.shape[-1]), whitened.sum(0)])
    with_jacobian, with_residual, squares = rows[:, :-2], rows[:, -2], rows[:, -1]
    own = squares - (with_jacobian @ inverse * with_jacobian).sum(1)  # what no unknown can mimic
    return bool(((own > 1e-6 * squares) & (with_residual**2 > _SUSPECT**2 * own)).any())
