"""The lowest modes of sparse matrices, by shift and invert."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsid._core.errors import InputError
from jaxsid._core.types import Sparse, Vector

Columns = Float[np.ndarray, "dof column"]

_ROUNDING = 30 * np.finfo(float).eps
_SHIFTS = (1e-12, 1e-10, 1e-8, 1e-6)  # of a typical stiffness over mass; files round their digits
_WIDEST = 1e5  # the range of the shifted eigenvalues
_FEW_MASSES = 60


class Factors(NamedTuple):
    """Of a symmetric matrix."""

    solve: Callable[[Columns], Columns]
    negatives: Callable[[], int]  # how many of its eigenvalues are


def factorize(matrix: Sparse) -> Factors | None:
    """None if it is singular. Without pivoting the signs on the diagonal count the eigenvalues."""
    from scipy.sparse.linalg import splu

    try:
        factors = splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return None
    return Factors(factors.solve, lambda: int((factors.U.diagonal() < 0).sum()))


class SparseModes(NamedTuple):
    values: Float[np.ndarray, " mode"]  # squared circular frequencies; zero for rigid modes
    vectors: Float[np.ndarray, "dof mode"]  # of unit mass
    shift: float
    solve: Callable[[Columns], Columns]  # with K + shift M


class Pencil(NamedTuple):
    """Over the free degrees of freedom. The mass may be singular."""

    mass: Sparse
    stiffness: Sparse

    def shifted(self, value: float) -> Factors:
        """The factors of `K - value M`."""
        for nudge in (1, 1 + 1e-7):
            if found := factorize(self.stiffness - nudge * value * self.mass):
                return found
        raise no_real_modes()

    def count_below(self, value: float) -> int:
        """How many eigenvalues are, by Sturm's count."""
        return self.shifted(value).negatives()

    def lowest(self, count: int) -> SparseModes:
        """Fewer, if it has no more."""
        m, k = self.mass.diagonal(), self.stiffness.diagonal()
        usable = (m > 0) & (k > 0)
        typical = float(np.median(k[usable] / m[usable])) if usable.any() else 1.0
        for share in _SHIFTS[-1:] if np.count_nonzero(m) <= _FEW_MASSES else _SHIFTS:
            if not (factors := self.shifted(-share * typical)).negatives():
                break
        else:
            raise no_real_modes()
        found = self._lowest(count, share * typical, factors)
        for _ in range(4):  # modes far below the highest, as rigid ones are, cost it its digits
            if found.values[-1] < _WIDEST * (found.values[0] + found.shift):
                break
            shift = 100 * found.values[-1] / _WIDEST
            found = self._lowest(count, shift, self.shifted(-shift))
        return found

    def _lowest(self, count: int, shift: float, factors: Factors) -> SparseModes:
        massed = np.flatnonzero(self.mass.diagonal())
        for more in (0, count + 6, 3 * count + 20):
            if len(massed) <= max(_FEW_MASSES, 3 * (count + more)):
                values, vectors = self._condensed(massed, shift, factors)
                break
            values, vectors = self._lanczos(count + more, shift, factors)
            # Lanczos's method can pass over one of several equal eigenvalues.
            edge = values[count - 1] * (1 - 1e-5)
            if (
                edge < 100 * shift
                or values[-1] > _WIDEST * (values[0] + shift)
                or self.count_below(edge) <= (values < edge).sum()
            ):
                break
        else:
            raise no_real_modes()
        values, vectors = values[:count], vectors[:, :count]
        rounding = _ROUNDING * (self.stiffness.diagonal() @ vectors**2 + 100 * shift)
        rigid = values <= np.maximum(rounding, -10 * values[0])
        return SparseModes(np.where(rigid, 0, values), vectors, shift, factors.solve)

    def _lanczos(self, count: int, shift: float, factors: Factors) -> tuple[Vector, Columns]:
        from scipy.sparse.linalg import LinearOperator, eigsh

        inverse = LinearOperator(self.mass.shape, factors.solve, dtype=float)
        start = np.random.default_rng(0).standard_normal(self.mass.shape[0])
        values, vectors = eigsh(self.stiffness, count, self.mass, -shift, v0=start, OPinv=inverse)
        order = np.argsort(values)
        return values[order], vectors[:, order]

    def _condensed(
        self, massed: np.ndarray, shift: float, factors: Factors
    ) -> tuple[Vector, Columns]:
        """All the modes, from the flexibility at the few degrees of freedom that have mass."""
        from scipy.linalg import eigh

        # In the coordinates of the mass's own eigenvectors, less those that have none.
        m = self.mass[massed][:, massed].toarray()
        scale = np.sqrt(np.diag(m))
        masses, axes = eigh(m / scale / scale[:, None])
        kept = masses > 1e-12 * masses[-1]
        loads = np.zeros((self.mass.shape[0], kept.sum()))
        loads[massed] = scale[:, None] * axes[:, kept] * np.sqrt(masses[kept])
        deflections = factors.solve(loads)
        softness, mixes = eigh(-loads.T @ deflections)
        real = softness < _ROUNDING * softness[0]
        return -1 / softness[real] - shift, deflections @ (mixes[:, real] / -softness[real])


def no_real_modes() -> InputError:
    return InputError(
        "The structure has no real modes at these values: a stiffness is negative, or the "
        "values differ by too many orders of magnitude. Check the parameters."
    )
