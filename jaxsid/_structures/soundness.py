"""Checks that a structure can be solved, each naming the part at fault."""

import functools
from collections.abc import Mapping

import numpy as np

from jaxsid._errors import InputError, listed
from jaxsid._models.values import Value, evaluate
from jaxsid._structures.elements.frames import Support
from jaxsid._structures.elements.linear import Damper, Mass, Matrices
from jaxsid._structures.elements.loads import Force
from jaxsid._structures.elements.nonlinear import Nonlinear
from jaxsid._structures.elements.sensors import Sensor
from jaxsid._structures.elements.waves import Morison
from jaxsid._structures.layout import Layout
from jaxsid._structures.mechanics import Mechanics
from jaxsid._types import Params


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
    touched = {
        dof for part in layout.elements if not isinstance(part, Mass) for dof in part.acts_on()
    }
    loose = [dof for dof in layout.dofs if dof not in touched]
    if loose and whole and len(layout.dofs) > 1:
        raise InputError(
            f"Nothing is attached to {listed(loose, 6)}, so the structure is a mechanism. Check "
            "the names, and connect, support or remove it."
        )


def _null_space(matrix: np.ndarray) -> tuple[int, np.ndarray]:
    """How many directions a symmetric matrix does not resist, and each row's share in them."""
    diagonal = np.abs(np.diag(matrix))
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    scaled = matrix / scale / scale[:, None]
    try:
        np.linalg.cholesky(scaled - 2e-14 * np.eye(len(matrix)))
        return 0, np.zeros(len(matrix))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        return int((values < 2e-14).sum()), (vectors[:, values < 2e-14] ** 2).sum(1)


def check_matrices(mechanics: Mechanics, p: Params, rigid: bool) -> None:
    layout, n = mechanics.layout, mechanics.n

    @functools.cache
    def value_of(value: Value) -> float:
        return float(evaluate(value, p))

    def named(shares: np.ndarray, first: int = 0) -> str:
        return listed(
            [layout.order[first + i] for i in np.flatnonzero(shares > 1e-3 * shares.max())], 8
        )

    for part in layout.elements:
        part.check_values(value_of)
    for part in layout.each(Matrices):
        for kind in "MK":
            matrix = np.eye(1) if getattr(part, kind) is None else np.asarray(part.matrix(kind, p))
            if not np.abs(matrix - matrix.T).max() <= 1e-6 * np.abs(matrix).max():
                raise InputError(
                    f"In {part!r}, {kind} is not finite and symmetric. Give the whole matrix, not "
                    "one triangle."
                )
    m = np.asarray(mechanics.mass(p).dense())[: layout.free, : layout.free]
    count, shares = _null_space(m[:n, :n])
    if count:
        raise InputError(
            f"The mass of {named(shares)} is zero or negative. Give it a positive value; if it "
            "is meant to have none, give Mass the number 0, or list it in Matrices' `massless`."
        )
    if mechanics.by_links:
        return
    c = np.asarray(mechanics.damping(p).dense())[: layout.free, : layout.free]
    if (shares := np.abs(m[n:]).sum(1) + np.abs(c[n:]).sum(1)).any():
        raise InputError(
            f"{named(shares, n)} is taken to be massless, but has mass or damping. Give it mass, "
            "or use Rayleigh for damping in proportion to stiffness."
        )
    k = np.asarray(mechanics.stiffness_at_rest(p).dense())[: layout.free, : layout.free]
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
