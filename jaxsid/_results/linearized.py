"""The modes of a fitted model, linearised at rest, with their errors."""

import contextlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsid._compile.compiled import compiled
from jaxsid._core.algebra import epsilon
from jaxsid._core.errors import InputError
from jaxsid._core.types import Array, Inputs, Matrix, Scalar, State, Unknowns, Vector
from jaxsid._core.views import Table
from jaxsid._data.modes import Modes
from jaxsid._data.record import time_records
from jaxsid._likelihood.setup import Setup
from jaxsid._models.dynamics import dynamics
from jaxsid._models.equilibrium import equilibrium, has_constant_loads
from jaxsid._models.model import Model
from jaxsid._models.parameters import Binder
from jaxsid._models.staging import Staged
from jaxsid._report.summary import estimate_cells
from jaxsid._results.derived import carried_errors
from jaxsid._structures.reduction.basis import Anchor, Reach, build_basis
from jaxsid._structures.reduction.mechanics import ReducedMechanics
from jaxsid._structures.structure import Structure, reducible, without_friction

_MOST_ROWS = 10  # modes of a record, in a printed fit


class LinearModes(NamedTuple):
    """The modes that oscillate, lowest first. Each array of two rows has values, then errors."""

    frequencies: Float[np.ndarray, "2 mode"]
    damping: Float[np.ndarray, "2 mode"]
    shapes: dict[str, np.ndarray]

    def as_modes(self) -> Modes:
        (f, f_errors), (damping, errors) = self.frequencies, self.damping
        if not len(f):
            raise InputError(
                "The fitted model does not oscillate about the rest that is nearest to zero: every "
                "motion is overdamped, or grows, as between two wells. For a well, use `derive`. "
                "If it has smoothed dry friction, that holds it still; build it from "
                "jaxsid.elements, whose Friction is left out of the modes."
            )
        return Modes(
            f,
            self.shapes,
            frequency_sigma=np.maximum(f_errors, epsilon() * f)
            if np.isfinite(f_errors).all()
            else None,
            damping=damping,
            damping_sigma=errors if np.isfinite(errors).all() else None,
        )


def by_record(
    model: Model, setup: Setup, z: Vector, covariance: Matrix, positions: Sequence[int] = ()
) -> list[LinearModes]:
    """For the data sets at those `positions`, or for all; only one if they are all the same."""
    parameters, records, found = setup.parameters(), time_records(setup.data), []
    varies = any(entry.stacked for entry in parameters.entries)
    for i in positions or range(len(setup.data) if varies else 1):
        index, t = parameters.index(i), records[i].t[0] if i in records else 0.0
        binder, block = parameters.binder(i), covariance[np.ix_(index, index)]
        fitted = [i] if varies else range(len(setup.data))
        reaches = (setup.methods[j].reach(setup.data[j]) for j in fitted)
        small = within_reach(without_friction(model), reaches, binder, z[index])
        found.append(linearize(small, binder, z[index], block, t))
    values = [np.append(one.frequencies[0], one.damping[0]) for one in found]
    same = all(v.shape == values[0].shape and np.allclose(v, values[0], 1e-9, 0) for v in values)
    return found[:1] if same else found


def within_reach(
    model: Model, reaches: Iterable[Reach | None], binder: Binder, free: Vector, doublings: int = 0
) -> Model:
    """A large structure on the modes that its data reach; any other model as it is."""
    if (structure := reducible(model)) and (known := [reach for reach in reaches if reach]):
        widest = Reach(max(one.frequency for one in known), max(one.modes for one in known))
        with contextlib.suppress(InputError):
            basis = build_basis(structure.mechanics, Anchor.of(binder, free), widest, doublings)
            return structure.on_basis(basis)
    return model


def modes_table(by_record: Sequence[LinearModes]) -> Table:
    rows = []
    for position, found in enumerate(by_record):
        title = f"[{position}] " if len(by_record) > 1 else ""
        pairs = zip(found.frequencies.T[:_MOST_ROWS], 100 * found.damping.T, strict=False)
        rows += [
            (f"{title}{i}", *estimate_cells(*f)[:2], *estimate_cells(*percent)[:2])
            for i, (f, percent) in enumerate(pairs, 1)
        ]
    header = ("mode at rest", "frequency [Hz]", "std. error", "damping [%]", "std. error")
    return Table(header, tuple(rows))


@compiled
def _tangent(
    system: Staged,
    t: Scalar,
    u: Inputs,
    point: tuple[Unknowns, State],
    move: tuple[Unknowns, State],
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The rates and their Jacobian by the state; and the changes of both along a `move`."""

    def rates(free: Unknowns, x: State) -> tuple[Array, Array]:
        bound = system.bind(free)
        return bound.call("rhs", t, x, u), jax.jacfwd(lambda x: bound.call("rhs", t, x, u))(x)

    return jax.jvp(rates, jax.tree.map(jnp.asarray, point), move)


def linearize(
    model: Model, binder: Binder, free: Vector, covariance: Matrix, t: float
) -> LinearModes:
    """About its rest; see `_models.equilibrium`."""
    system, rest = dynamics(model, binder.at_mean(), model.outputs), np.zeros(len(model.states))

    def at(x: Vector, dfree: Vector = 0 * free, dx: Vector = rest) -> list[np.ndarray]:
        found = _tangent(system, np.float64(t), np.zeros(len(model.inputs)), (free, x), (dfree, dx))
        return [np.nan_to_num(part, posinf=0, neginf=0) for part in jax.tree.leaves(found)]

    is_loaded = model.may_be_preloaded and has_constant_loads(system)
    x = rest
    if is_loaded:
        x = np.asarray(equilibrium(lambda x: cast(tuple, at(np.asarray(x))[:2]), len(rest)).x)
    a = at(x)[1]
    values, left, right = _ringing(a)
    if isinstance(model, Structure) and isinstance(model.mechanics, ReducedMechanics):
        kept = np.abs(values) ** 2 < model.mechanics.basis.ceiling
        values, left, right = values[kept], left[kept], right[:, kept]
    shares = np.zeros((len(values), len(free)), complex)  # the derivatives of their logarithms
    for j, move in enumerate(np.eye(len(free)) if len(values) else ()):
        _, _, push, change = at(x, move)
        if is_loaded and push.any():  # the equilibrium moves too
            change = at(x, move, -np.linalg.lstsq(a, push)[0])[3]
        shares[:, j] = (left @ change * right.T).sum(1) / values
    # Rounding must not tie a value to an undetermined parameter.
    of_speed, of_angle = (
        _above_rounding(part, np.abs(shares)) for part in (shares.real, shares.imag)
    )
    hertz, turned = np.abs(values) / (2 * np.pi), values / np.abs(values)
    return LinearModes(
        np.array([hertz, hertz * carried_errors(of_speed, covariance)]),
        np.array(
            [_above_rounding(-turned.real, 1), turned.imag * carried_errors(of_angle, covariance)]
        ),
        _shapes(model, a, right),
    )


def _above_rounding(values: np.ndarray, size: np.ndarray | float) -> np.ndarray:
    return np.where(np.abs(values) > 1e4 * epsilon() * size, values, 0)


def _ringing(a: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The eigenvalues of oscillations, lowest first; and their left and right vectors."""

    def oscillations(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = np.linalg.eig(matrix)
        # Rounding splits the double zero of a rigid-body mode by about this much.
        kept = np.flatnonzero(values.imag > 10 * epsilon() ** 0.5 * np.abs(values).max())
        kept = kept[np.argsort(np.abs(values[kept]))]
        return values[kept], vectors[:, kept]

    (values, right), left = oscillations(a), oscillations(a.T)[1].T
    return values, np.linalg.pinv(left @ right) @ left, right


def _shapes(model: Model, a: Matrix, vectors: np.ndarray) -> dict[str, np.ndarray]:
    """Of unit length, at the displacements: the states whose rate is another state."""
    displacements = np.flatnonzero(((a == 1).sum(1) == 1) & ((a != 0).sum(1) == 1))
    names, shapes = [model.states[i] for i in displacements], vectors[displacements]
    if isinstance(model, Structure):
        names = model.mechanics.layout.massed
        shapes = np.asarray(model.mechanics.in_full(vectors[: model.mechanics.n]))[: len(names)]
    if not shapes.size:
        return {}
    largest = shapes[np.abs(shapes).argmax(0), np.arange(shapes.shape[1])]
    shapes = (shapes * largest.conj()).real
    shapes /= np.linalg.norm(shapes, axis=0) + 1e-300
    return dict(zip(names, shapes, strict=True))
