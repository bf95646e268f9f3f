"""A kind of data from outside the package: the forces that hold a model at given deflections."""

from dataclasses import asdict, dataclass

import jax
import jax.numpy as jnp
import numpy as np
from toy_method import Curve

from jaxsid._data.dataset import DataSet
from jaxsid._likelihood.method import Method
from jaxsid._results.encoding import register


@register
@dataclass(frozen=True)
class StaticTest(DataSet):
    deflections: np.ndarray
    forces: np.ndarray
    sigma: float

    def default_method(self):
        return Equilibrium()

    def saved_fields(self):
        return asdict(self)


@register
@dataclass(frozen=True)
class Equilibrium(Method):
    takes = StaticTest

    def term(self, task):
        def force(unknowns, q):
            at_rest = jnp.array([q, 0.0])
            return -task.model.state_rates(0.0, at_rest, jnp.zeros(0), task.binder(unknowns))[1]

        def predict(unknowns):
            return jax.vmap(force, (None, 0))(unknowns, task.data.deflections)

        return Curve(jax.jit(predict), task.data.deflections, task.data.forces, task.data.sigma)
