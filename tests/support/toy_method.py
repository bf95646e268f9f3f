"""A method from outside the package: fit only every n-th sample, at a known noise level."""

from dataclasses import dataclass

import jax
import numpy as np

import jaxsid as sid
from jaxsid._core.views import Line, Panel, Table
from jaxsid._likelihood.method import Method
from jaxsid._likelihood.quadratic import Assessment, Quadratic
from jaxsid._likelihood.term import Term
from jaxsid._results.encoding import register


@register
@dataclass(frozen=True)
class Thinned(Method):
    every: int

    def term(self, task):
        def predict(unknowns):
            run = sid.simulate(task.model, task.data, task.binder(unknowns), solver=task.solver)
            return run.outputs["q"][:: self.every]

        kept = task.data[:: self.every]
        return Curve(jax.jit(predict), kept.t, kept.outputs["q"], kept.sigma["q"])


@dataclass
class Curve(Term):
    predict: object
    x: np.ndarray
    y: np.ndarray
    sigma: float
    count = property(lambda self: len(self.y))

    def loss(self, unknowns, given=None):
        return (((self.predict(unknowns) - self.y) / self.sigma) ** 2).sum() / 2

    def quadratic(self, unknowns, latent):
        augmented = np.c_[jax.jacfwd(self.predict)(unknowns), self.predict(unknowns) - self.y]
        return Quadratic.of_gram(augmented.T @ augmented / self.sigma**2, self.count)

    def assess(self, unknowns, at, inverse):
        return Assessment(at.curvature, at.curvature, {}, (), (), Table(("toy",), ()))

    def panels(self, unknowns, latent):
        model = Line("model", self.x, self.predict(unknowns), "model")
        return [Panel("toy", "x", "y", (Line("data", self.x, self.y, "data"), model))]
