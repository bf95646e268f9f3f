"""Checks that a structure can be solved, each naming the part at fault."""

import functools
from collections.abc import Mapping

import numpy as np

from jaxsid._core.errors import InputError, listed
from jaxsid._core.types import Params, Sparse
from jaxsid._models.values import Value, evaluate
from jaxsid._structures.elements.frames import Support
from jaxsid._structures.elements.linear import Damper, Mass
from jaxsid._structures.elements.loads import BaseAcceleration, Force
from jaxsid._structures.elements.matrices import PENALTY, Matrices
from jaxsid._structures.elements.nonlinear import Nonlinear
from jaxsid._structures.elements.sensors import Sensor
from jaxsid._structures.elements.waves import Morison
from jaxsid._structures.layout import Layout
from jaxsid._structures.mechanics import Mechanics
from jaxsid._structures.sparse_modes import factorize

SINGULAR_MASS = "its mass matrix is singular"
_SINGULAR = 2e-14  # an eigenvalue, of a matrix that is scaled to a unit diagonal
_MOST_DENSE = 200  # degrees of freedom; for fewer, sparse matrices are not worth importing


def check_connections(layout: Layout, sensors: Mapping[str, Sensor], whole: bool) -> None:
    """One that is not `whole` lacks its linear parts."""
    massless = set(layout.massless)
    for part in layout.elements:
        if isinstance(part, Damper | Nonlinear | Morison) and (
            found := massless & layout.beneath(part.acts_on())
        ):
            raise InputError(
                f"{part!r} acts on {listed(sorted(map(str, found)))}, which has no mass; only "
                "springs, beams and forces can. Check the name, or add a Mass there."
            )
    for base in layout.each(BaseAcceleration):
        if base.direction == "z" and not any(map(base.moves, layout.dofs)):
            raise InputError(
                f"{base!r} acts along z, and no degree of freedom does. A frame of beams lies in "
                'the plane of x and y, so give direction="x" or "y".'
            )
    loaded = any(massless & layout.beneath([part.dof]) for part in layout.each(Force))
    for name, sensor in sensors.items():
        if not isinstance(name, str) or not isinstance(sensor, Sensor):
            raise InputError(
                "`sensors` must map names to sensors, as in {'q1': Displacement('x1')}."
            )
        layout.require_known(sensor)
        if loaded and sensor.order and massless & layout.beneath(sensor.acts_on()):
            raise InputError(
                f"Sensor {name!r} is on a massless point while a force acts on one, so its "
                "reading would need the force's derivatives. Add a Mass where the force acts."
            )
    touched = set().union(
        *(part.acts_on() for part in layout.elements if not isinstance(part, Mass))
    )
    loose = [dof for dof in layout.dofs if dof not in touched]
    if loose and whole and len(layout.dofs) > 1:
        raise InputError(
            f"Nothing is attached to {listed(loose, 6)}, so the structure is a mechanism. Check "
            "the names, and connect, support or remove it."
        )


def _null_space(matrix: Sparse, floor: float = _SINGULAR) -> tuple[int, np.ndarray]:
    """How many directions a symmetric matrix does not resist, and each row's share in them."""
    diagonal = np.abs(matrix.diagonal())
    scale, nothing = np.sqrt(np.where(diagonal > 0, diagonal, 1)), (0, np.zeros(len(diagonal)))
    scaled = matrix / scale / scale[:, None]
    if isinstance(matrix, np.ndarray):
        try:
            np.linalg.cholesky(scaled - floor * np.eye(len(matrix)))
            return nothing
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(scaled)
            return int((values < floor).sum()), (vectors[:, values < floor] ** 2).sum(1)
    from scipy.sparse import eye_array

    factors = factorize(scaled - floor * eye_array(len(scale))) if len(scale) else None
    if factors is None or not (count := factors.negatives()):
        return nothing
    if (negative := matrix.diagonal() < 0).any():
        return count, 1.0 * negative
    probes = np.random.default_rng(0).standard_normal((len(scale), 4))
    return count, (factors.solve(factors.solve(probes)) ** 2).sum(1)


def obstacle_to_condensing(layout: Layout) -> str | None:
    """What in its constant matrices keeps a structure from being solved in full, if anything."""
    massless = set(layout.massless)
    for part in layout.each(Matrices):
        rows = np.union1d(*part.constants["C"].nonzero()) if "C" in part.constants else ()
        if any(part.dofs[row] in massless for row in rows):
            return "it has damping where it has no mass"
    return SINGULAR_MASS if _has_massless_mixtures(layout) else None


def _has_massless_mixtures(layout: Layout) -> bool:
    """Whether the only mass is one constant matrix that is singular, as at an offset point mass."""
    parts = [part for part in layout.each(Matrices) if part.M is not None]
    if (
        len(parts) != 1
        or "M" not in parts[0].constants
        or any(p.matrix == "M" for p in layout.pieces)
    ):
        return False
    mass = parts[0].constants["M"]
    rows = np.flatnonzero(mass.diagonal())
    is_sound = mass.nnz > len(rows) and np.isfinite(mass.data).all()
    return bool(is_sound and _null_space(mass[rows][:, rows])[0])


def check_parts(layout: Layout, p: Params) -> None:
    @functools.cache
    def value_of(value: Value) -> float:
        return float(evaluate(value, p))

    for part in layout.elements:
        part.check_values(value_of)
    for part in layout.each(Matrices):
        for kind in (kind for kind in "MK" if getattr(part, kind) is not None):
            constant = part.constants.get(kind)
            matrix = np.asarray(part.matrix(kind, p)) if constant is None else constant
            size = abs(matrix).max() if constant is None else _largest_below_penalty(constant)
            if not abs(matrix - matrix.T).max() <= 1e-6 * size:
                raise InputError(
                    f"In {part!r}, {kind} is not finite and symmetric. Give the whole matrix, not "
                    "one triangle."
                )


def _largest_below_penalty(matrix: Sparse) -> float:
    sizes = np.abs(matrix.data)
    return sizes[sizes < PENALTY].max(initial=0)


def check_matrices(mechanics: Mechanics, p: Params, rigid: bool, in_full: bool) -> None:
    """Only a structure that is solved `in_full` must have mass in every mix of its masses."""
    layout, n = mechanics.layout, mechanics.n

    def named(shares: np.ndarray, first: int = 0) -> str:
        return listed(
            [layout.order[first + i] for i in np.flatnonzero(shares > 1e-3 * shares.max())], 8
        )

    def matrix(kind: str) -> Sparse:
        if layout.free > _MOST_DENSE:
            whole = getattr(mechanics.sparse, kind).at(p)
        else:
            whole = np.asarray(getattr(mechanics, kind)(p).dense())
        return whole[: layout.free, : layout.free]

    m = matrix("mass")
    count, shares = _null_space(m[:n, :n], _SINGULAR if in_full else -1e-6)
    if count:
        raise InputError(
            f"The mass of {named(shares)} is zero or negative. Give it a positive value; if it "
            "is meant to have none, give Mass the number 0, or list it in Matrices' `massless`. "
            "If only a mix of them has none, give the structure reduce=True."
        )
    if mechanics.by_links:
        return
    shares = abs(m[n:]).sum(1) + abs(matrix("damping")[n:]).sum(1)
    if in_full and shares.any():
        raise InputError(
            f"{named(shares, n)} is taken to be massless, but has mass or damping. Give it mass, "
            "use Rayleigh for damping in proportion to stiffness, or give the structure "
            "reduce=True."
        )
    k = matrix("stiffness_at_rest")
    count, shares = _null_space(k[n:, n:])
    if count:
        raise InputError(
            f"The structure is a mechanism: {named(shares, n)} has neither mass nor stiffness "
            "to hold it. Add a support, a member or a spring there."
        )
    if layout.nodes and not rigid and not layout.each(Nonlinear):
        count, shares = _null_space(k)
        grounded = layout.each(Support) or any(
            None in piece.weights for piece in layout.pieces if piece.matrix == "K"
        )
        if count > (0 if grounded else 3):
            raise InputError(
                f"The structure is a mechanism: {named(shares)} can move without straining it. "
                "Add a support or a member, or pass allow_rigid=True if that is meant."
            )
