"""The measuring chain by frequency: what lags and filters do to each channel."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Complex, Float

from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Params
from jaxsid._models.filters import FilterKind, filter_response
from jaxsid._models.model import Model
from jaxsid._models.parameters import Binder
from jaxsid._models.staging import Staged, stage
from jaxsid._models.values import evaluate


@pytree
class Chain:
    lags: Float[Array, " channel"]
    corners: Float[Array, " filter"]
    filters: tuple[tuple[int, FilterKind, int], ...] = static()  # the channel, kind and order

    @staticmethod
    def of(model: Model, channels: Sequence[str], p: Params) -> "Chain":
        used = [
            (c, f) for c, name in enumerate(channels) for f in model.filters if f.channel == name
        ]
        return Chain(
            jnp.array([evaluate(model.delays.get(name, 0.0), p) for name in channels], float),
            jnp.array([evaluate(one.corner, p) for _, one in used], float),
            tuple((c, one.kind, one.order) for c, one in used),
        )

    def response(self, s: Complex[Array, " line"]) -> Complex[Array, "line channel"]:
        """What was logged, over what happened."""
        factors = jnp.exp(-s[:, None] * self.lags)
        for (c, kind, order), corner in zip(self.filters, self.corners, strict=True):
            factors = factors.at[:, c].multiply(filter_response(kind, order, corner, s))
        return factors


def stage_chain(model: Model, channels: Sequence[str], binder: Binder) -> Staged | None:
    """A function that gives the `Chain`; None if the channels were logged as they happened."""
    if not model.has_chain:
        return None
    return stage({"value": (lambda p, _: Chain.of(model, channels, p), [])}, binder)
