"""Whole matrices, as another finite-element program gives them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from itertools import compress
from typing import ClassVar

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsid._compile.tracing import is_traced, numpy_for
from jaxsid._core.errors import InputError, listed
from jaxsid._core.internal import internal
from jaxsid._core.types import Array, Params, Sparse
from jaxsid._models.values import Value, evaluate, is_constant
from jaxsid._structures.elements.base import Dof, Element

# An array, sparse or dense; a parameter's name; or a function of `p`.
MatrixValue = ArrayLike | Callable[[Params], ArrayLike]

PENALTY = 1e35  # Abaqus marks a support with a stiffness of 1e36


@internal("constants", "matrix", "massed", "held")
@dataclass(frozen=True, eq=False, repr=False)
class Matrices(Element):
    """Mass, damping and stiffness matrices, as from another program. Several add up.

    Args:
        dofs: The names of the rows. Other elements can attach to them.
        M: A symmetric array, sparse or dense; a parameter's name; or a function of `p`.
        C: The same for damping, which need not be symmetric.
        K: The same for stiffness, which must be. A row with 1e36 on its diagonal is a support.
        massless: The rows of `M` that are zero, if it is a name or a function. An array shows them.
        scale: A value that multiplies them. Unlike a function of `p`, it keeps them sparse.
    """

    dofs: Sequence[str]
    M: MatrixValue | None = None
    C: MatrixValue | None = None
    K: MatrixValue | None = None
    _: KW_ONLY
    massless: Sequence[str] = ()
    scale: Value = 1.0

    _values: ClassVar = ("scale",)

    def __post_init__(self) -> None:
        names = () if isinstance(self.dofs, str) else tuple(self.dofs)
        named = all(issubclass(kind, str) for kind in set(map(type, names)))
        if not names or not named or len(set(names)) < len(names):
            raise InputError(
                "Matrices needs a list of distinct names for its degrees of freedom, such as "
                "[str(i + 1) for i in range(n)]."
            )
        object.__setattr__(self, "dofs", names)
        super().__post_init__()

    def __repr__(self) -> str:
        return f"Matrices([{listed(self.dofs, 3)}])"

    def acts_on(self) -> Iterable[Dof]:
        return self.dofs

    @cached_property
    def constants(self) -> dict[str, Sparse]:
        """By kind, those that are plain numbers, without the scale."""
        from scipy.sparse import csr_array, issparse

        found = {}
        for kind in "MCK":
            given = getattr(self, kind)
            if not (given is None or isinstance(given, str) or callable(given) or is_traced(given)):
                given = self._checked_matrix(kind, given if issparse(given) else np.asarray(given))
                found[kind] = csr_array(given.astype(float))
                found[kind].eliminate_zeros()
        return found

    def _checked_matrix(self, kind: str, matrix: Sparse) -> Sparse:
        if matrix.shape != (len(self.dofs),) * 2:
            raise InputError(
                f"In {self!r}, {kind} has shape {matrix.shape}. Give it a row and a column for "
                f"each of the {len(self.dofs)} degrees of freedom."
            )
        if np.iscomplexobj(matrix):
            raise InputError(
                f"In {self!r}, {kind} is complex. Give its real part, and the damping as C or "
                "as ModalDamping."
            )
        return matrix

    def matrix(self, kind: str, p: Params) -> Float[Array, "dof dof"]:
        """Dense, and with its scale."""
        matrix = evaluate(getattr(self, kind), p, scalar=False)
        matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
        matrix = self._checked_matrix(kind, numpy_for(matrix).asarray(matrix)).astype(float)
        return matrix if is_constant(self.scale, 1) else evaluate(self.scale, p) * matrix

    def massed(self) -> list[str]:
        if self.M is None or is_constant(self.scale, 0):
            return []
        if "M" in self.constants:
            return list(compress(self.dofs, np.diff(self.constants["M"].indptr)))
        massless = set(self.massless)
        return [dof for dof in self.dofs if dof not in massless]

    def held(self) -> list[str]:
        if "K" not in self.constants:
            return []
        return list(compress(self.dofs, self.constants["K"].diagonal() >= PENALTY))
