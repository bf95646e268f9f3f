"""The loss of `SingleStep` and `MultiStep`: a rule's errors on the measured states."""

import dataclasses
from typing import Protocol, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxsid._compile.compiled import compiled
from jaxsid._compile.tracing import numpy_for
from jaxsid._core.algebra import invert
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, Rows, Scalar, Unknowns
from jaxsid._data.dataset import DataSet
from jaxsid._data.record import Record
from jaxsid._data.stencils import Stencil
from jaxsid._integrate.delays import LoggedInputs
from jaxsid._integrate.grid import make_grid
from jaxsid._likelihood.likelihood import (
    Calibration,
    Given,
    Information,
    LeastSquares,
    Likelihood,
    Square,
)
from jaxsid._likelihood.quadratic import Assessment, Quadratic
from jaxsid._models.parameters import Binder
from jaxsid._models.staging import Staged


class StepRule(Protocol):
    """A rule of integration, as a pytree."""

    @property
    def steps(self) -> int:
        """That one window spans."""

    def __call__(
        self, system: Staged, x: Float[Array, "point state"], rows: Rows
    ) -> Float[Array, "window state"]:
        """Its error on the states `x`."""


@pytree
class Defects:
    """The rule's error (window, state) on the states `x`, all padded to a common length."""

    system: Staged
    rule: StepRule
    rows: Rows
    x: Float[Array, "point state"]
    weights: Float[Array, "window state"]

    def __call__(self, unknowns: Unknowns, x: Array) -> Array:
        return self.rule(self.system.bind(unknowns), x, self.rows)


@compiled
def weighted(defects: Defects, unknowns: Unknowns) -> Array:
    return defects.weights * defects(unknowns, defects.x)


@compiled
def gram(defects: Defects, unknowns: Unknowns) -> PyTree:
    jacobian = jax.jacfwd(weighted, 1)(defects, unknowns).reshape(-1, len(unknowns))
    augmented = jnp.column_stack([jacobian, weighted(defects, unknowns).ravel()])
    return augmented.T @ augmented


def measured_states(
    y: Array, sources: tuple[tuple[int, int], ...], stencil: Stencil | None
) -> Array:
    columns = []
    for channel, order in sources:
        columns.append(y[:, channel])
        for _ in range(order):
            columns[-1] = cast(Stencil, stencil)(columns[-1])
    return numpy_for(columns).stack(columns, axis=1)


def state_sizes(x: Float[Array, "sample state"], by: tuple[int, ...]) -> Float[Array, " state"]:
    """Dividing each state's residual by the RMS of the state `by` keeps it free of units."""
    xp, squares = numpy_for(x), (x**2).mean(0)
    return xp.sqrt(xp.where(squares > 0, squares, 1.0))[np.array(by)]


def sample_rows(record: Record, inputs: list[Array], length: int) -> Rows:
    """One for each sample, whatever the gaps."""
    return dataclasses.replace(make_grid(record, inputs), samples=None).rows(0, length)


@pytree
class StepLikelihood(Likelihood, LeastSquares):
    defects: Defects
    stencil: Stencil | None
    sound: Bool[Array, " sample"]  # which have every state
    used: Int[Array, " window"]
    calibration: Calibration | None
    sources: tuple[tuple[int, int], ...] = static()
    sized_by: tuple[int, ...] = static()
    channels: tuple[str, ...] = static()
    inputs: tuple[str, ...] = static()
    logged: LoggedInputs = static()

    def with_data(self, data: DataSet, binder: Binder) -> Self:
        record, old = cast(Record, data), self.defects
        y = jnp.stack([record.outputs[name] for name in self.channels], axis=1)
        x = measured_states(y, self.sources, self.stencil)
        x = jnp.where(self.sound[:, None], x, x[jnp.argmax(self.sound)])
        change = state_sizes(old.x[: len(x)], self.sized_by) / state_sizes(x, self.sized_by)
        rows = sample_rows(record, [record.inputs[name] for name in self.inputs], len(old.x))
        x = jnp.pad(x, ((0, len(old.x) - len(x)), (0, 0)), "edge")
        system = self.logged.replaced(old.system.rebound(binder), record)
        defects = Defects(system, old.rule, rows, x, old.weights * change)
        return dataclasses.replace(self, defects=defects)

    def loss(self, unknowns: Unknowns, given: Given | None = None) -> Scalar:
        return (weighted(self.defects, unknowns) ** 2).sum() / 2

    def residuals(self, unknowns: Unknowns, given: Given) -> Float[Array, " value"]:
        return weighted(self.defects, unknowns)[self.used].T.ravel()

    def quadratic(self, unknowns: Unknowns) -> Quadratic:
        return Quadratic.of_gram(gram(self.defects, unknowns), len(self.used) * len(self.sources))

    def calibrated(self, at: Quadratic, assessment: Assessment) -> Self:
        plain = at.squares * invert(at.curvature).matrix
        return dataclasses.replace(self, calibration=Calibration.of(assessment, plain))

    def information(self, unknowns: Unknowns, at: Quadratic, inverse: Square) -> Information:
        variance = cast(Calibration, self.calibration).variance(at.curvature, at.squares)
        return Information(at.curvature, variance, (), False)
