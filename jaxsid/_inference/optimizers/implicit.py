"""A problem's optimum as a pure function, differentiated by the implicit function theorem."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, PyTree

from jaxsid._core.algebra import epsilon, pure_inverse
from jaxsid._core.types import Array, Unknowns
from jaxsid._inference.optimizers.batched import descend_in_stages
from jaxsid._inference.optimizers.damped_step import Limits
from jaxsid._inference.optimizers.levenberg_marquardt import LevenbergMarquardt
from jaxsid._likelihood.joint import JointLikelihood
from jaxsid._likelihood.likelihood import Square

_POLISHING_STEPS = 30


class PureOptimum(NamedTuple):
    z: Unknowns
    converged: Bool[Array, ""]


def minimize(
    problem: JointLikelihood, start: Unknowns, limits: Limits, bounded: bool
) -> PureOptimum:
    """It has derivatives with respect to the problem's leaves, and none by the start."""
    fixed, start = jax.lax.stop_gradient((problem, start))
    steps = LevenbergMarquardt.default_iterations
    found = descend_in_stages(fixed.quadratic, fixed.stages, start, limits, bounded, steps)
    z = _polished(fixed, found.z, found.converged)
    return PureOptimum(_follow(problem, z), found.converged & jnp.isfinite(z).all())


def _free(problem: JointLikelihood, z: Unknowns, gradient: Unknowns) -> Bool[Array, " unknown"]:
    """The unknowns that no bound holds."""
    return ~((z <= problem.lower) & (gradient > 0)) & ~((z >= problem.upper) & (gradient < 0))


def _newton_step(curvature: Square, gradient: Unknowns, free: Array) -> Unknowns:
    inverse, _ = pure_inverse(jnp.where(free & free[:, None], curvature, 0))
    return -(inverse * free * free[:, None]) @ gradient


def _polished(problem: JointLikelihood, z: Unknowns, wanted: Array) -> Unknowns:
    """Undamped steps for as long as they shrink, so that refits can be differenced.

    The descent cannot go so far, since it compares costs, which rounding blurs.
    """

    def step(state: PyTree) -> PyTree:
        count, z, last, _ = state
        at = problem.quadratic(z)
        move = _newton_step(at.curvature, at.gradient, _free(problem, z, at.gradient))
        distance = jnp.sqrt(jnp.abs(move @ at.gradient) * at.size / (at.squares + 1e-300))
        z = jnp.where(distance < last, jnp.clip(z + move, problem.lower, problem.upper), z)
        # The distance that is left after this step is about its length times their ratio.
        going = (distance < last) & (distance**2 > epsilon() ** 0.5 * last)
        return count + 1, z, distance, going & (count < _POLISHING_STEPS)

    return jax.lax.while_loop(lambda state: state[-1], step, (0, z, jnp.asarray(0.1), wanted))[1]


@jax.custom_jvp
def _follow(problem: JointLikelihood, z: Unknowns) -> Unknowns:
    """The optimum `z`, as a function of the problem."""
    return z


@partial(_follow.defjvp, symbolic_zeros=True)
def _follow_rule(primals: PyTree, tangents: PyTree) -> tuple[Unknowns, Unknowns]:
    """The gradient stays zero, so the optimum moves by `-H^-1` times the gradient's change."""
    problem, z = primals[0], _follow(*primals)
    leaves, tree = jax.tree.flatten(problem)
    changes = {
        i: change
        for i, change in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(change, jax.custom_derivatives.SymbolicZero)
        and change.dtype != jax.dtypes.float0
    }

    def gradient_with(moving: dict[int, Array]) -> Unknowns:
        moved = jax.tree.unflatten(tree, [moving.get(i, leaf) for i, leaf in enumerate(leaves)])
        return moved.quadratic(z).gradient

    gradient, change = jax.jvp(gradient_with, ({i: leaves[i] for i in changes},), (changes,))
    gradients = [
        jax.lax.stop_gradient(gradient)[jnp.array(index, int)] for index in problem.indices
    ]
    barrier = problem.gather(problem.each(lambda term, x, g: term.barrier(x, g), z, gradients))
    hessian = jax.jacfwd(lambda z: problem.quadratic(z).gradient)(z) + barrier
    return z, _newton_step(hessian, change, _free(problem, z, gradient))
