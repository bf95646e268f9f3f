"""The verb `modes`."""

import contextlib
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxsid._compile.tracing import concretely, is_traced, numpy_for
from jaxsid._core.errors import warn, whole_number
from jaxsid._core.types import Array, Params, Scalar
from jaxsid._data.modes import Modes
from jaxsid._models.equilibrium import failure_to_rest
from jaxsid._models.parameters import Binder, Parameters
from jaxsid._models.staging import run_staged, stage
from jaxsid._structures import eigenproblem
from jaxsid._structures.mechanics import Mechanics
from jaxsid._structures.preload import stiffening_links, stiffness_at_rest
from jaxsid._structures.reduction.basis import MOST_MODES
from jaxsid._structures.reduction.mechanics import ReducedMechanics
from jaxsid._structures.sparse_modes import no_real_modes
from jaxsid._structures.structure import Structure, require_structure


def modes(structure: Structure, params: Params, *, count: int | None = None) -> Modes:
    """The undamped modes of small motions, lowest first. Works under `jit`, `grad` and `vmap`.

    Args:
        structure: Its hysteretic links count with their initial stiffness, and its other
            nonlinear ones with their stiffness at rest, under any constant load.
        params: Values by name.
        count: How many; by default all. A large structure gives up to 200 by a sparse solver.

    Returns:
        Frequencies in Hz, zero for rigid-body modes, and shapes of unit modal mass, at each
        degree of freedom and `Point`. A reduced structure has them where its `sensors` read.
    """
    mechanics = require_structure(structure, "`modes`").mechanics
    dofs = list(structure.dofs)
    if isinstance(mechanics, ReducedMechanics):  # thousands of traced shapes would take minutes
        given = () if structure.outputs == structure.dofs else structure.sensors.values()
        read = {dof for sensor in given for dof in sensor.acts_on()}
        dofs = [dof for dof in dofs if dof in read]
    return modes_at(structure, params, count, [*dofs, *mechanics.layout.points])


def modes_at(
    structure: Structure, params: Params, count: int | None, names: Sequence[str]
) -> Modes:
    """With shapes at these degrees of freedom or points."""
    mechanics = structure.mechanics
    layout, most = mechanics.layout, mechanics.resolved
    count = most if count is None else min(whole_number(count, "count"), most)
    binder = Parameters(params, fix=True).binder(0)
    found = None
    if not is_traced(binder):
        structure.check_values(binder(np.zeros(0)))
        is_sparse = structure.is_large and count <= MOST_MODES
        if is_sparse and stiffening_links(structure):
            warn(
                "A large structure's modes leave out any stiffness that its nonlinear links have "
                "at rest. For that, use the modes of structure.reduced(params)."
            )
        for failure in () if is_sparse else failure_to_rest(structure, binder, np.zeros(0)):
            warn(failure.message)
        if is_sparse:
            with contextlib.suppress(jax.errors.JAXTypeError):  # a value closes over a traced one
                found = _sparse_modes(mechanics, binder(np.zeros(0)), count)
    frequencies, shapes, at_points = found or _dense_modes(structure, binder, count)
    places = layout.index | {name: len(shapes) + i for i, name in enumerate(layout.points)}
    rows = np.array([places[name] for name in names], int)
    chosen = numpy_for(shapes).vstack([shapes, at_points])[rows]
    modes = Modes(frequencies, dict(zip(names, chosen, strict=True)), modal_mass=1.0)
    modes.in_global_axes = True
    return modes


def _signed(vectors: Array, shapes: Array) -> Array:
    """So that the largest entry of each one's shape is positive."""
    largest = numpy_for(shapes).abs(shapes).argmax(0)
    return vectors * numpy_for(shapes).sign(shapes[largest, np.arange(shapes.shape[1])])


def _sparse_modes(mechanics: Mechanics, p: Params, count: int) -> tuple[Array, Array, Array]:
    layout = mechanics.layout
    with concretely():
        values, vectors, _, _ = mechanics.sparse.pencil(p).lowest(count)
        shapes = np.pad(_signed(vectors, vectors), ((0, len(layout.order) - layout.free), (0, 0)))
        values = np.where(values == 0, 0, mechanics.sparse.stiffness_at_rest.energy(p, shapes))
        at_points = mechanics.read(list(layout.points), p, shapes)
    return np.sqrt(values) / (2 * np.pi), shapes, at_points


def _dense_modes(structure: Structure, binder: Binder, count: int) -> tuple[Array, Array, Array]:
    mechanics = structure.mechanics

    def solve(p: Params, _: Scalar) -> tuple[Array, Array, Array]:
        mass, stiffness = mechanics.mass(p), stiffness_at_rest(structure, p)
        basis = eigenproblem.solve(mass, stiffness, mechanics.n, mechanics.free)
        vectors, low = basis.vectors[:, :count], basis.values[:count]
        vectors = _signed(vectors, mechanics.in_full(vectors))
        values, shapes = eigenproblem.follow(basis, vectors, low, mass, stiffness, 2)
        speeds = jnp.where(low == 0, 0, jnp.sqrt(jnp.where(low == 0, 1, values)))
        at_points = mechanics.readings(list(mechanics.layout.points), p) @ shapes
        return speeds / (2 * np.pi), mechanics.in_full(shapes), at_points

    system = stage({"value": (solve, [])}, binder)
    if is_traced(system):
        return run_staged(system, np.zeros(0))
    with concretely():
        found = jax.device_get(run_staged(system, np.zeros(0)))
    lowest = (
        np.linalg.eigvalsh(np.asarray(stiffness_at_rest(structure, binder(np.zeros(0))).dense()))
        if (found[0] == 0).any()
        else [0]
    )
    if not np.isfinite(found[0]).all() or lowest[0] < -1e-10 * lowest[-1]:
        raise no_real_modes()
    return found
