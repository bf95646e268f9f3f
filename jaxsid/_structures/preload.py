"""The stiffness of a structure at rest, with the tangent stiffness of its preloaded links."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxsid._core.types import Array, Params, Scalar
from jaxsid._models.equilibrium import pure_equilibrium
from jaxsid._models.values import evaluate
from jaxsid._structures.elements.loads import Force
from jaxsid._structures.elements.nonlinear import Friction, Memoryless
from jaxsid._structures.operators import Operator
from jaxsid._structures.structure import Structure


class WithLinks(NamedTuple):
    """An operator, and springs along some rows of its coordinates."""

    base: Operator
    rows: Float[Array, "link dof"]
    strengths: Float[Array, " link"]

    @property
    def size(self) -> int:
        return self.base.size

    def dense(self) -> Float[Array, "dof dof"]:
        return self.base.dense() + self.rows.T * self.strengths @ self.rows

    def apply(self, x: Float[Array, "dof column"]) -> Float[Array, "dof column"]:
        return self.base.apply(x) + self.rows.T * self.strengths @ (self.rows @ x)

    def energy(self, x: Float[Array, "dof column"]) -> Float[Array, " column"]:
        return self.base.energy(x) + self.strengths @ (self.rows @ x) ** 2


def stiffening_links(structure: Structure) -> list[Memoryless]:
    """The nonlinear links that may have a stiffness at rest."""
    links = structure.mechanics.layout.each(Memoryless)
    return (
        [link for link in links if not isinstance(link, Friction)]
        if structure.may_be_preloaded
        else []
    )


def stiffness_at_rest(structure: Structure, p: Params) -> Operator:
    mechanics, links = structure.mechanics, stiffening_links(structure)
    linear = mechanics.stiffness_at_rest(p)
    if not links:
        return linear
    unforced, x = jnp.zeros(len(structure.inputs)), jnp.zeros(len(structure.states))
    if all(force.input_names() for force in mechanics.layout.each(Force)):  # none depends on time
        x = jnp.asarray(
            pure_equilibrium(lambda x: structure.state_rates(0.0, x, unforced, p), len(x))
        )
    displacement = mechanics.at(p).motion(0.0, x, unforced).q

    def tangent(link: Memoryless) -> Array:
        def force(stretch: Scalar) -> Scalar:
            return sum(evaluate(c, p) * shape(stretch, 0.0, p) for c, shape in link.laws())

        return jax.jacfwd(force)(jnp.asarray(displacement(link.a) - displacement(link.b), float))

    rows = mechanics.weighted_rows([{link.a: 1.0, link.b: -1.0} for link in links], p)
    return WithLinks(linear, rows, jnp.stack(list(map(tangent, links))))
