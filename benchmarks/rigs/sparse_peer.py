"""Model updating with SciPy alone, as a reference and as a peer."""

import bridge
import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.linalg import LinearOperator, eigsh, splu


def lowest_modes(stiffness, mass, count):
    """With the ordering that jaxsid's own factorisation takes."""
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    inverse = LinearOperator(
        mass.shape, splu(stiffness, "MMD_AT_PLUS_A", **options).solve, dtype=float
    )
    return eigsh(stiffness, count, mass, sigma=0, OPinv=inverse, v0=np.ones(mass.shape[0]))


def bridge_residuals(matrices, modes):
    """Each stiffness is a column over one pattern of entries, so that their sum is quick."""
    parts = [sparse.csc_array(matrices[name]) for name in bridge.RANGES]
    pattern = sparse.csc_array(sum(map(abs, parts)))
    where = pattern.tocoo().coords
    entries = sparse.csr_array(np.column_stack([part.toarray()[where] for part in parts]))
    rows, hertz = [int(name) - 1 for name in modes.shapes], modes.frequencies
    measured = np.array(list(modes.shapes.values()))
    measured = measured / np.linalg.norm(measured, axis=0)

    def residuals(factors):
        stiffness = sparse.csc_array((entries @ factors, pattern.indices, pattern.indptr))
        values, vectors = lowest_modes(stiffness, matrices["M0"], len(hertz) + 2)
        shapes = vectors[rows] / np.linalg.norm(vectors[rows], axis=0)
        cosines = measured.T @ shapes
        mine, theirs = linear_sum_assignment(-(cosines**2))
        misfit = shapes[:, theirs] * np.sign(cosines[mine, theirs]) - measured
        squares = values[theirs] / (2 * np.pi * hertz) ** 2
        return np.append((squares - 1) / 0.02, misfit / 0.05)

    return residuals
