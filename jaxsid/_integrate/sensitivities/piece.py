"""Some consecutive points of a large run's Jacobian, and how they are swept and put together."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsid._compile.compiled import compiled
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Count, Rows
from jaxsid._integrate.run import Begun, Block
from jaxsid._integrate.sensitivities.rule import Measured, SensitivityRule, Swept

Augmented = Float[Array, "point channel unknown+1"]  # [Jacobian, residual]


class RowSpan(NamedTuple):
    first: Count  # row of the block
    rows: Count


@pytree
class Sweeper:
    rule: SensitivityRule = static()
    length: int = static()  # of a piece
    keeps_carries: bool = static(default=False)

    def spans(self, block: Block) -> list[RowSpan]:
        firsts = np.arange(0, block.length, self.length, dtype=np.int32)
        return [RowSpan(first, np.minimum(block.length - first, self.length)) for first in firsts]


@compiled
def sweep_piece(sweeper: Sweeper, begun: Begun, rows: Rows, y: Measured, span: RowSpan) -> Swept:
    """`rows` and `y` are those of the whole block."""
    rows, y = (lax.dynamic_slice_in_dim(x, span.first, sweeper.length) for x in (rows, y))
    swept = sweeper.rule(*begun, rows, y, span.rows)
    return swept if sweeper.keeps_carries else swept._replace(carries=jnp.zeros((0, 0)))


@pytree
class JacobianPiece(ABC):
    """As the sweeps left it."""

    span: RowSpan

    @abstractmethod
    def joined(self) -> Augmented:
        """Its rows after the span's may hold anything."""

    def augmented(self) -> Augmented:
        """With zeros after the span's rows. Call it under `jit`."""
        augmented = self.joined()
        return jnp.where((jnp.arange(len(augmented)) < self.span.rows)[:, None, None], augmented, 0)
