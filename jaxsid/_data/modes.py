"""Modal data: natural frequencies and mode shapes."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxsid._compile.tracing import is_traced
from jaxsid._errors import InputError, listed
from jaxsid._trees import Array


@jax.tree_util.register_pytree_node_class
class Modes:
    """Natural frequencies, with or without mode shapes. It is immutable, and a pytree.

    Args:
        frequencies: In Hz. Without shapes they stand for the lowest modes; then NaN holds the
            place of a mode that was missed.
        shapes: By degree of freedom, one value per mode, in any scale and sign. NaN means "not
            measured". Complex shapes are turned to their nearest real ones.
        frequency_sigma: The frequencies' standard deviation in Hz, for all or for each.
        shape_sigma: That of each value of a shape scaled to unit length, for all modes or for each.
    """

    __slots__ = ("_frequencies", "_shapes", "_sigmas")

    def __init__(
        self,
        frequencies: Any,
        shapes: Mapping[str, Any] | None = None,
        *,
        frequency_sigma: Any = None,
        shape_sigma: Any = None,
    ) -> None:
        if shapes is not None and not hasattr(shapes, "keys"):
            raise InputError(
                "`shapes` must map degrees of freedom to values, as in {'x1': [0.4, -1]}."
            )
        shapes = {} if shapes is None else dict(shapes)
        self._frequencies, self._shapes = frequencies, shapes
        if not is_traced([frequencies, shapes]):
            self._frequencies = f = _array(frequencies, "`frequencies`", float)
            if (
                f.ndim != 1
                or not (f > 0).any() | (f == 0).any()
                or (f < 0).any()
                or np.isinf(f).any()
            ):
                raise InputError(
                    f"`frequencies` is {frequencies!r}. Give a list of positive numbers in Hz."
                )
            self._shapes = _real_shapes(shapes, len(f))
        self._sigmas = tuple(
            _sigma(sigma, name, self._frequencies)
            for sigma, name in ((frequency_sigma, "frequency_sigma"), (shape_sigma, "shape_sigma"))
        )

    @property
    def frequencies(self) -> Array:
        """In Hz."""
        return self._frequencies

    @property
    def shapes(self) -> dict[str, Array]:
        """By degree of freedom, one value per mode; empty if there are none."""
        return dict(self._shapes)

    @property
    def frequency_sigma(self) -> np.ndarray | None:
        """For each mode, if given."""
        return None if self._sigmas[0] is None else np.array(self._sigmas[0])

    @property
    def shape_sigma(self) -> np.ndarray | None:
        """For each mode, if given."""
        return None if self._sigmas[1] is None else np.array(self._sigmas[1])

    def __len__(self) -> int:
        return np.shape(self._frequencies)[-1]

    def __repr__(self) -> str:
        shown = (
            self._frequencies
            if is_traced(self)
            else np.array2string(np.asarray(self._frequencies), precision=5, threshold=12)
        )
        return f"Modes({shown} Hz, shapes at: {listed(self._shapes, 8)})"

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self._frequencies, tuple(self._shapes.values())), (
            tuple(self._shapes),
            self._sigmas,
        )

    @classmethod
    def tree_unflatten(cls, fixed: Any, leaves: Any) -> "Modes":
        modes = object.__new__(cls)
        modes._frequencies, modes._sigmas = leaves[0], fixed[1]
        modes._shapes = dict(zip(fixed[0], leaves[1], strict=True))
        return modes


def _array(values: Any, what: str, dtype: type) -> np.ndarray:
    try:
        if dtype is float and np.iscomplexobj(values):
            raise TypeError("they are complex")
        array: np.ndarray = np.atleast_1d(np.squeeze(np.array(values, dtype)))
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers ({error}).") from None
    array.flags.writeable = False
    return array


def _real_shapes(shapes: Mapping[str, Any], count: int) -> dict[str, np.ndarray]:
    rows = [_array(values, f"The shapes at {dof!r}", complex) for dof, values in shapes.items()]
    for dof, row in zip(shapes, rows, strict=True):
        if not isinstance(dof, str) or row.shape != (count,) or np.isinf(row).any():
            raise InputError(
                f"The shapes at {dof!r} have {row.size} values for {count} modes. Name each degree "
                "of freedom with a string, and give it one finite value, or NaN, per mode."
            )
    matrix = np.array(rows).reshape(-1, count)
    if np.nan_to_num(matrix).imag.any():
        matrix = matrix * np.exp(-0.5j * np.angle(np.nansum(matrix**2, axis=0)))
    real = np.array(matrix.real)
    real.flags.writeable = False
    return dict(zip(shapes, real, strict=True))


def _sigma(sigma: Any, name: str, frequencies: Any) -> tuple[float, ...] | None:
    if sigma is None:
        return None
    values, count = _array(sigma, f"`{name}`", float), np.shape(frequencies)[-1]
    if values.shape in ((1,), (count,)):
        values = np.broadcast_to(values, count)
        unused = False if is_traced(frequencies) else ~(frequencies > 0)
        if (((values > 0) & np.isfinite(values)) | unused).all():
            return tuple(values.tolist())
    raise InputError(
        f"`{name}` is {sigma!r}. Give one positive number, or one for each of the {count} modes."
    )
