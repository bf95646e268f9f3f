"""The verb `modes`."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsid._compile.tracing import concretely, is_traced
from jaxsid._data.modes import Modes
from jaxsid._errors import InputError, whole_number
from jaxsid._models.parameters import Parameters
from jaxsid._models.staging import run_staged, stage
from jaxsid._structures import eigenproblem
from jaxsid._structures.structure import Structure, require_structure
from jaxsid._types import Array, Params, Scalar


def modes(structure: Structure, params: Params, *, count: int | None = None) -> Modes:
    """The undamped modes of small motions, lowest first. Works under `jit`, `grad` and `vmap`.

    Args:
        structure: Its hysteretic links count with their initial stiffness, and its other
            nonlinear ones not at all.
        params: Values by name.
        count: How many; by default all.

    Returns:
        Frequencies in Hz, zero for rigid-body modes, and shapes of unit modal mass, at each
        degree of freedom and `Point`.
    """
    mechanics = require_structure(structure, "`modes`").mechanics
    count = mechanics.n if count is None else min(whole_number(count, "count"), mechanics.n)
    binder = Parameters(params, fix=True).binder(0)
    if not is_traced(binder):
        structure.check_values(binder(np.zeros(0)))

    rows = np.array([mechanics.layout.index[dof] for dof in structure.dofs])

    def solve(p: Params, _: Scalar) -> tuple[Array, Array]:
        mass, stiffness = mechanics.mass(p), mechanics.stiffness_at_rest(p)
        basis = eigenproblem.solve(mass, stiffness, mechanics.layout)
        vectors, low = basis.vectors[:, :count], basis.values[:count]
        vectors = vectors * jnp.sign(vectors[jnp.abs(vectors).argmax(0), np.arange(count)])
        values, shapes = eigenproblem.follow(basis, vectors, low, mass, stiffness, 2)
        speeds = jnp.where(low == 0, 0, jnp.sqrt(jnp.where(low == 0, 1, values)))
        at_points = mechanics.readings(list(mechanics.layout.points), p) @ shapes
        return speeds / (2 * np.pi), jnp.vstack([shapes[rows], at_points])

    system = stage({"value": (solve, [])}, binder)
    if is_traced(system):
        frequencies, shapes = run_staged(system, np.zeros(0))
    else:
        with concretely():
            frequencies, shapes = jax.device_get(run_staged(system, np.zeros(0)))
        lowest = (
            np.linalg.eigvalsh(np.asarray(mechanics.stiffness_at_rest(binder(np.zeros(0))).dense()))
            if (frequencies == 0).any()
            else [0]
        )
        if not np.isfinite(frequencies).all() or lowest[0] < -1e-10 * lowest[-1]:
            raise InputError(
                "The structure has no real modes at these values: a stiffness is negative, or the "
                "values differ by too many orders of magnitude. Check the parameters."
            )
    return Modes(
        frequencies, dict(zip([*structure.dofs, *mechanics.layout.points], shapes, strict=True))
    )
