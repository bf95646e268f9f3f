"""Modal data: natural frequencies and mode shapes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, PyTree
from numpy.typing import ArrayLike

from jaxsid._compile.tracing import is_traced, require_concrete
from jaxsid._core.errors import InputError, listed
from jaxsid._core.exports import exported, imported
from jaxsid._core.internal import internal
from jaxsid._core.types import Array, FilePath
from jaxsid._data.dataset import DataSet
from jaxsid._data.geometry import GeometryLike
from jaxsid._data.modal_forms import ComplexForm, RealForm

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@jax.tree_util.register_pytree_node_class
@internal("real_form", "complex_form", "is_unscaled", "in_global_axes", "source")
class Modes(DataSet):
    """Natural frequencies, with or without mode shapes. It is immutable, and a pytree.

    Args:
        frequencies: In Hz. Without shapes they stand for the lowest modes; then NaN holds the
            place of a mode that was missed. Shapes whose frequencies are NaN can only be drawn and
            compared.
        shapes: By degree of freedom, one value per mode, in any scale and sign. NaN means "not
            measured". Complex ones are turned to their nearest real ones; `complex_shapes` has
            them as given.
        frequency_sigma: The frequencies' standard deviation in Hz, for all or for each.
        shape_sigma: That of each value of a shape scaled to unit length, for all modes or for each.
        damping: The damping ratios, as fractions; NaN where unknown.
        damping_sigma: Their standard deviation, for all or for each.
        modal_mass: That of the shapes as they are given, for all or for each; NaN where unknown.
    """

    __slots__ = (
        "_complex",
        "_damping",
        "_frequencies",
        "_mass",
        "_shapes",
        "_sigmas",
        "in_global_axes",
        "is_unscaled",
        "source",
    )

    def __init__(
        self,
        frequencies: ArrayLike,
        shapes: Mapping[str, ArrayLike] | None = None,
        *,
        frequency_sigma: ArrayLike | None = None,
        shape_sigma: ArrayLike | None = None,
        damping: ArrayLike | None = None,
        damping_sigma: ArrayLike | None = None,
        modal_mass: ArrayLike | None = None,
    ) -> None:
        if shapes is not None and not hasattr(shapes, "keys"):
            raise InputError(
                "`shapes` must map degrees of freedom to values, as in {'x1': [0.4, -1]}."
            )
        shapes = {} if shapes is None else dict(shapes)
        self._frequencies: Array
        self._shapes: Mapping[str, Array]
        self._complex: Mapping[str, np.ndarray] = {}
        if is_traced([frequencies, shapes]):
            self._frequencies = jnp.asarray(frequencies, float)
            self._shapes = {dof: jnp.asarray(shape, float) for dof, shape in shapes.items()}
        else:
            self._frequencies = f = _array(frequencies, "`frequencies`", float)
            is_empty = not len(f) or (np.isnan(f).all() and not shapes)
            if f.ndim != 1 or is_empty or (f < 0).any() or np.isinf(f).any():
                raise InputError(
                    f"`frequencies` is {frequencies!r}. Give a list of positive numbers in Hz."
                )
            given = _checked_shapes(shapes, len(f))
            self._shapes = dict(zip(shapes, _nearest_real(given), strict=True))
            if np.nan_to_num(given).imag.any():
                self._complex = dict(zip(shapes, given, strict=True))
        self._damping = _damping(damping, len(self))
        self.is_unscaled = False  # whether, without `modal_mass`, their shapes have no known scale
        self.in_global_axes = False  # whether "12.z" is global even at a node with its own axes
        self.source = ""
        self._mass = _modal_mass(modal_mass, len(self))
        if damping is None and damping_sigma is not None:
            raise InputError("`damping_sigma` is given without `damping`. Give the ratios too.")
        self._sigmas = (
            _sigma(frequency_sigma, "frequency_sigma", self._frequencies),
            _sigma(shape_sigma, "shape_sigma", self._frequencies),
            _sigma(damping_sigma, "damping_sigma", self._frequencies, exact=True),
        )

    @property
    def frequencies(self) -> Float[Array, " mode"]:
        """In Hz."""
        return self._frequencies

    @property
    def shapes(self) -> dict[str, Float[Array, " mode"]]:
        """By degree of freedom, one value per mode; empty if there are none."""
        return dict(self._shapes)

    @property
    def complex_shapes(self) -> dict[str, Complex[Array, " mode"]]:
        """The same with their phases, where they had any. Fits use the real ones."""
        return dict(self._complex) or {dof: shape + 0j for dof, shape in self._shapes.items()}

    @property
    def frequency_sigma(self) -> Float[np.ndarray, " mode"] | None:
        """For each mode, if given."""
        return None if self._sigmas[0] is None else np.array(self._sigmas[0])

    @property
    def shape_sigma(self) -> Float[np.ndarray, " mode"] | None:
        """For each mode, if given."""
        return None if self._sigmas[1] is None else np.array(self._sigmas[1])

    @property
    def damping(self) -> Float[Array, " mode"] | None:
        """The damping ratios, as fractions, if given."""
        return self._damping

    @property
    def damping_sigma(self) -> Float[np.ndarray, " mode"] | None:
        """For each mode, if given."""
        return None if self._sigmas[2] is None else np.array(self._sigmas[2])

    @property
    def modal_mass(self) -> Float[np.ndarray, " mode"] | None:
        """Of each shape as it is given, or None where no driving point sets the scale."""
        return self._mass

    def compare(self, other: "Modes", *, geometry: GeometryLike | None = None) -> Any:
        """Pair these modes with those of a model or another test, as a `ModeComparison`.

        Args:
            other: Its shapes are compared with these at the names that both have.
            geometry: With it, channels are matched by point instead. Where one set has more
                directions, as a model does, its motion is taken along the other's.
        """
        return exported("ModeComparison").of(self, other, geometry)

    def plot_shapes(self, geometry: GeometryLike, path: FilePath | None = None) -> "Figure":
        """Draw each shape on a `Geometry`, or on a `Structure` with nodes, in three dimensions.

        The figure is saved to any `path` given. One that ends in `.gif` is animated.
        """
        return imported("_report.shapes:plot_shapes")(self, geometry, path)

    def report(self, path: FilePath, geometry: GeometryLike | None = None) -> None:
        """Write the modes as one HTML page that works offline.

        With a `geometry` the shapes move, and can be turned with the mouse. Found modes also show
        their files, their settings, and each response beside its synthesis.
        """
        imported("_report.modal_page:write_modal_page")(path, self, geometry)

    def __len__(self) -> int:
        return np.shape(self._frequencies)[-1]

    def __repr__(self) -> str:
        shown = (
            self._frequencies
            if is_traced(self)
            else np.array2string(np.asarray(self._frequencies), precision=5, threshold=12)
        )
        damping = ""
        if self._damping is not None and not is_traced(self):
            percent = np.array2string(100 * np.asarray(self._damping), precision=3, threshold=12)
            damping = f" damping {percent} %,"
        return f"Modes({shown} Hz,{damping} shapes at: {listed(self._shapes, 8)})"

    def tree_flatten(self) -> tuple[PyTree, tuple]:
        leaves = self._frequencies, tuple(self._shapes.values()), self._damping
        return leaves, (tuple(self._shapes), self._sigmas)

    @classmethod
    def tree_unflatten(cls, fixed: tuple, leaves: PyTree) -> Self:
        modes = object.__new__(cls)
        cls._restore(modes, fixed, leaves)
        return modes

    def _restore(self, fixed: tuple, leaves: PyTree) -> None:
        """JAX may put anything in the leaves' places, so nothing is checked."""
        self._frequencies, self._damping, self._sigmas = leaves[0], leaves[2], fixed[1]
        self._shapes, self._complex = dict(zip(fixed[0], leaves[1], strict=True)), {}
        self._mass, self.is_unscaled = None, False  # the shapes may have been scaled
        self.in_global_axes, self.source = False, ""

    def real_form(self, orders: Mapping[str, int]) -> RealForm | None:
        """If the modes came from a test with measured forces; `orders` holds those known."""
        return None

    def complex_form(self) -> ComplexForm | None:
        """Likewise: the whole fit."""
        return None

    def default_method(self) -> object:
        return exported("Modal")()

    def form(self) -> dict[str, object]:
        return {
            "kind": "Modes",
            "length": len(self),
            "shapes": set(self._shapes),
            "damping": self._damping is None,
            "sigmas": [sigma is None for sigma in self._sigmas],
        }

    def stand_in(self) -> Self:
        rising = np.arange(1.0, len(self) + 1)
        return jax.tree.map(lambda leaf: rising if is_traced(leaf) else leaf, self)

    def saved_fields(self) -> dict[str, object]:
        names = (
            "frequencies",
            "shapes",
            "frequency_sigma",
            "shape_sigma",
            "damping",
            "damping_sigma",
        )
        fields = {name: getattr(self, name) for name in names}
        if self.modal_mass is not None:
            fields["modal_mass"] = self.modal_mass
        return fields | {"shapes": dict(self._complex or self._shapes)}


def require_modes(data: object, purpose: str) -> Modes:
    if not isinstance(data, Modes):
        raise InputError(f"{purpose} needs one Record or Modes, not a {type(data).__name__}.")
    return data


def _array(values: ArrayLike, what: str, dtype: type) -> np.ndarray:
    try:
        if dtype is float and np.iscomplexobj(values):
            raise TypeError("they are complex")
        array: np.ndarray = np.atleast_1d(np.squeeze(np.array(values, dtype)))
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers ({error}).") from None
    array.flags.writeable = False
    return array


def _checked_shapes(shapes: Mapping[str, ArrayLike], count: int) -> Complex[np.ndarray, "dof mode"]:
    rows = [_array(values, f"The shapes at {dof!r}", complex) for dof, values in shapes.items()]
    for dof, row in zip(shapes, rows, strict=True):
        if not isinstance(dof, str) or row.shape != (count,) or np.isinf(row).any():
            raise InputError(
                f"The shapes at {dof!r} have {row.size} values for {count} modes. Name each degree "
                "of freedom with a string, and give it one finite value, or NaN, per mode."
            )
    matrix = np.array(rows).reshape(-1, count)
    matrix.flags.writeable = False
    return matrix


def _nearest_real(matrix: Complex[np.ndarray, "dof mode"]) -> Float[np.ndarray, "dof mode"]:
    if np.nan_to_num(matrix).imag.any():
        matrix = matrix * np.exp(-0.5j * np.angle(np.nansum(matrix**2, axis=0)))
    real = np.array(matrix.real)
    real.flags.writeable = False
    return real


def _damping(damping: ArrayLike | None, count: int) -> Array | None:
    if damping is None or is_traced(damping):
        return cast(Array | None, damping)
    ratios = _array(damping, "`damping`", float)
    if ratios.shape not in ((1,), (count,)) or (np.abs(ratios) >= 1).any():
        raise InputError(
            f"`damping` is {damping!r}. Give one ratio, or one for each of the {count} modes, as a "
            "fraction: 0.02 for 2%."
        )
    return np.broadcast_to(ratios, count)


def _modal_mass(mass: ArrayLike | None, count: int) -> np.ndarray | None:
    if mass is None:
        return None
    require_concrete(mass, "`modal_mass`")
    values = _array(mass, "`modal_mass`", float)
    if values.shape not in ((1,), (count,)) or (values <= 0).any() or np.isinf(values).any():
        raise InputError(
            f"`modal_mass` is {mass!r}. Give one positive number, or one for each of the {count} "
            "modes, with NaN where it is not known."
        )
    return None if np.isnan(values).all() else np.broadcast_to(values, count)


def _sigma(
    sigma: ArrayLike | None, name: str, frequencies: Array, exact: bool = False
) -> tuple[float, ...] | None:
    """If a value may be `exact`, its deviation may be zero."""
    if sigma is None:
        return None
    require_concrete(sigma, f"`{name}`")
    values, count = _array(sigma, f"`{name}`", float), np.shape(frequencies)[-1]
    if values.shape in ((1,), (count,)):
        values = np.broadcast_to(values, count)
        unused = False if is_traced(frequencies) else ~(frequencies > 0)
        if (((values >= 0 if exact else values > 0) & np.isfinite(values)) | unused).all():
            return tuple(values.tolist())
    raise InputError(
        f"`{name}` is {sigma!r}. Give one positive number, or one for each of the {count} modes."
    )
