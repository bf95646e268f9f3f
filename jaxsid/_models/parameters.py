"""Parameters as users give them, and their layout in one flat vector of unknowns."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsid._compile.tracing import is_traced
from jaxsid._core.errors import InputError
from jaxsid._core.trees import pytree, static
from jaxsid._core.types import Array, ParamDict, Params, ParamValue, Unknowns, Vector
from jaxsid._models.drift import IN_TIME, Course, DriftSettings
from jaxsid._models.joint_prior import JointPrior
from jaxsid._models.population import Population
from jaxsid._models.smooth import Spline, SplineSettings
from jaxsid._models.support import support_bounds
from jaxsid._models.unknown_function import UnknownFunction

RESERVED = ("x0", "noise", "nodes")


class Prior(Protocol):
    """A NumPyro distribution."""

    @property
    def support(self) -> object: ...

    def shape(self) -> tuple[int, ...]: ...

    def log_prob(self, value: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class Param:
    """A free parameter with bounds, a prior, or a value for each record.

    Args:
        value: Where the search starts: a number, an array or any pytree of arrays.
        lower: The least value allowed, for all entries or for each.
        upper: The greatest value allowed.
        prior: A NumPyro distribution. Its support must be an interval, and bounds the parameter.
        per_record: Give each record its own value. If the first axis of `value` is as long
            as the list of records, it holds one start per record.
    """

    value: ParamValue
    _: KW_ONLY
    lower: ParamValue = None
    upper: ParamValue = None
    prior: Prior | None = None
    per_record: bool = False


@dataclass(frozen=True, eq=False)
class Fixed:
    """A parameter whose value is known.

    Args:
        value: A number, an array or any pytree of arrays.
        per_record: The first axis of `value` holds one value per record.
    """

    value: ParamValue
    _: KW_ONLY
    per_record: bool = False


@dataclass(frozen=True)
class Absent:
    """Stands for something that a saved fit could not hold, such as a function."""

    what: str


class PerRecord(np.ndarray):
    """A fitted array whose first axis runs over records, so that it can be passed back as is."""

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


@dataclass(frozen=True)
class Shape:
    """The form of one parameter: its pytree, its arrays' shapes and its other leaves."""

    tree: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...] | None, ...]  # None for a leaf that is not a number
    others: tuple[object, ...]
    mark: str = ""

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes if shape is not None)

    def build(
        self, flat: Float[Array, "... entry"], leaf: Callable[..., ParamValue] = lambda array: array
    ) -> ParamValue:
        """The parameter from its entries, the last axis of `flat`; other axes stay in front."""
        leaves, at, others = [], 0, iter(self.others)
        for shape in self.shapes:
            if shape is None:
                leaves.append(next(others))
            else:
                size = math.prod(shape)
                leaves.append(leaf(flat[..., at : at + size].reshape(flat.shape[:-1] + shape)))
                at += size
        return jax.tree.unflatten(self.tree, leaves)

    def labels(self, name: str) -> list[str]:
        tree = jax.tree.unflatten(self.tree, range(len(self.shapes)))
        paths = jax.tree.leaves_with_path(0 if isinstance(tree, UnknownFunction) else tree)
        return [
            name + jax.tree_util.keystr(path) + (f"[{','.join(map(str, at))}]" if at else "")
            for (path, _), shape in zip(paths, self.shapes, strict=True)
            if shape is not None
            for at in np.ndindex(shape)
        ]


# What marks a `Smooth` and a `Drifting` in a `Binder`. Their knots follow among the fixed values.
_SPLINE, _DRIFT, _MEAN_OF_DRIFT = "spline", "drift", "mean of drift"


@pytree
class Binder:
    """Makes one record's mapping `p` from its free entries and the fixed values."""

    fixed: tuple[Array, ...]
    layout: tuple[tuple[str, Shape, bool], ...] = static()  # name, form, whether it is free

    @property
    def size(self) -> int:
        return sum(shape.size for _, shape, free in self.layout if free)

    def __call__(self, free: Unknowns) -> ParamDict:
        p, at, fixed = {}, 0, iter(self.fixed)
        for name, shape, is_free in self.layout:
            p[name] = shape.build(free[at : at + shape.size] if is_free else next(fixed))
            at += shape.size * is_free
            if shape.mark == _SPLINE:
                p[name] = Spline(p[name], next(fixed))
            elif shape.mark == _DRIFT:
                p[name + IN_TIME] = course = Course(p[name], next(fixed))
                p[name] = course.mean()
            elif shape.mark == _MEAN_OF_DRIFT:
                p[name] = Course(p[name], next(fixed)).mean()
        return p

    def at_mean(self) -> "Binder":
        """With each value that drifts held at its mean over time."""

        def held(shape: Shape) -> Shape:
            return (
                dataclasses.replace(shape, mark=_MEAN_OF_DRIFT) if shape.mark == _DRIFT else shape
            )

        return Binder(self.fixed, tuple((name, held(x), free) for name, x, free in self.layout))

    @property
    def drifting(self) -> list[str]:
        """The names of the parameters that change in time."""
        layout = self.layout
        marked = [name for name, shape, _ in layout if shape.mark == _DRIFT]
        return marked + [x.removesuffix(IN_TIME) for x, _, _ in layout if x.endswith(IN_TIME)]


@dataclass(frozen=True, eq=False)
class Entry:
    """One parameter. Its arrays have a row per record if it is `stacked`, and else no rows."""

    name: str
    shape: Shape
    value: Float[Array, "*record entry"]
    free: bool
    per_record: bool
    stacked: bool
    lower: Float[np.ndarray, "*record entry"]
    upper: Float[np.ndarray, "*record entry"]
    prior: Prior | None
    index: Int[np.ndarray, "*record entry"]  # where each entry is among the unknowns
    function: SplineSettings | DriftSettings | None = None  # if it is a `Smooth` or a `Drifting`

    @property
    def plain_shape(self) -> Shape:
        """A function's coefficients as one array, since their errors make no function."""
        if self.function is None:
            return self.shape
        mark = _SPLINE if isinstance(self.function, SplineSettings) else _DRIFT
        return Shape(jax.tree.structure(0), self.shape.shapes, (), mark)

    def row(self, array: Array, record: int) -> Array:
        return array[record] if self.stacked else array

    def lacks_prior(self) -> list[bool]:
        """By entry."""
        if isinstance(self.prior, JointPrior) and self.stacked:  # a population's mean has none
            return [True] * self.index.size
        if isinstance(self.prior, JointPrior):
            return list(~np.any(np.asarray(self.prior.contrasts), axis=0))
        return [self.prior is None] * self.index.size

    def labels(self) -> list[str]:
        rows = [f"[{i}]" for i in range(len(self.value))] if self.stacked else [""]
        return [label for row in rows for label in self.shape.labels(self.name + row)]


class Parameters:
    """All parameters of a fit. `records` is the number of data sets, or None for a lone one."""

    def __init__(self, params: Params, records: int | None = None, *, fix: bool = False) -> None:
        if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
            raise InputError("`params` must map names to values, as in {'k': 900.0}.")
        self.entries: list[Entry] = []
        self.size = 0
        for name, given in params.items():
            entry = _entry(name, given, records, self.size, fix)
            self.entries.append(entry)
            self.size += entry.index.size * entry.free
        self.free = [entry for entry in self.entries if entry.free]
        self.start, self.lower, self.upper = (
            np.concatenate([np.zeros(0), *(np.ravel(getattr(e, part)) for e in self.free)])
            for part in ("value", "lower", "upper")
        )
        self.owners = [entry.name for entry in self.free for _ in range(entry.index.size)]
        self.names = [label for entry in self.free for label in entry.labels()]

    def index(self, record: int) -> np.ndarray:
        """Where one record's free entries are among the unknowns."""
        return np.concatenate([np.zeros(0, int), *(e.row(e.index, record) for e in self.free)])

    def binder(self, record: int, others: Mapping[str, Array] | None = None) -> Binder:
        """`others` are flat values by name, which replace the fixed ones."""
        fixed = []
        for e in self.entries:
            if not e.free:
                fixed.append(e.row(e.value if others is None else others[e.name], record))
            if e.function:
                fixed.append(np.array(e.function.knots))
        layout = ((e.name, e.plain_shape, e.free) for e in self.entries)
        return Binder(tuple(fixed), tuple(layout))

    def of_record(self, record: int, z: Vector) -> ParamDict:
        """The `params` for a fit to that data set alone, which starts from `z`."""
        found: ParamDict = {}
        for e in self.entries:
            start, lower, upper = (
                e.shape.build(e.row(x, record))
                for x in (z[e.index] if e.free else e.value, e.lower, e.upper)
            )
            found[e.name] = (
                Param(start, lower=lower, upper=upper, prior=e.prior) if e.free else Fixed(start)
            )
        return found

    def values(self, z: Float[Array, "*draw unknown"]) -> ParamDict:
        """The free parameters by name. Leading axes of `z` stay in front."""
        return {e.name: e.shape.build(z[..., e.index]) for e in self.free}

    def results(self, z: Vector, fixed: float | None = None, errors: bool = False) -> ParamDict:
        """Every parameter by name, as floats and read-only arrays; `fixed` replaces fixed ones.

        With `errors`, a function's coefficients stay an array.
        """
        found = {}
        for e in self.entries:
            known = e.value if fixed is None else np.full(e.value.shape, fixed)
            flat = z[e.index] if e.free else known
            shape = e.plain_shape if errors else e.shape
            found[e.name] = shape.build(flat, _per_record if e.stacked else _frozen)
        return found

    def flatten(self, values: Params) -> Unknowns:
        """The inverse of `values`."""
        parts = [jnp.zeros(0)]
        for e in self.free:
            leaves = [leaf for leaf in _leaves(values[e.name])[0] if is_number(leaf)]
            rows = (len(e.value),) if e.stacked else ()
            if sum(np.size(leaf) for leaf in leaves) != e.index.size:
                raise InputError(f"{e.name!r} must have the same shape as in `init`.")
            parts.append(jnp.concatenate([jnp.reshape(x, (*rows, -1)) for x in leaves], -1).ravel())
        return jnp.concatenate(parts)


def restarted(params: Params, estimates: Params) -> ParamDict:
    """The estimates, with the bounds and priors that `params` has."""
    return {
        name: dataclasses.replace(params[name], value=value)
        if isinstance(params[name], Param | Fixed)
        else value
        for name, value in estimates.items()
    }


def _frozen(array: np.ndarray) -> ParamValue:
    if array.ndim == 0:
        return float(array)
    array.flags.writeable = False
    return array


def _per_record(array: np.ndarray) -> PerRecord:
    return _frozen(array).view(PerRecord)


def is_number(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray | jax.Array):
        return not jnp.issubdtype(leaf.dtype, jnp.bool_) and jnp.issubdtype(leaf.dtype, jnp.number)
    return isinstance(leaf, numbers.Number) and not isinstance(leaf, bool)


def _leaves(value: ParamValue) -> tuple[list[ParamValue], jax.tree_util.PyTreeDef]:
    """Flatten a value. A plain list of numbers, or of such lists, counts as one array."""
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    leaves, tree = jax.tree.flatten(value)
    if type(value) in (list, tuple) and all(is_number(x) and np.ndim(x) == 0 for x in leaves):
        try:
            array = jnp.asarray(value, float) if is_traced(leaves) else np.asarray(value, float)
        except (TypeError, ValueError):
            return leaves, tree
        return jax.tree.flatten(array)
    return leaves, tree


def _entry(name: str, given: ParamValue, records: int | None, at: int, fix: bool) -> Entry:
    if name in RESERVED:
        raise InputError(f"{name!r} is reserved for jaxsid's own unknowns. Rename the parameter.")
    if isinstance(given, Population):
        raise InputError(
            f"{name!r} is a Population, which only `fit` takes. Give a plain value here, or "
            "Param(start, per_record=True) for one in each data set."
        )
    spec = given if isinstance(given, Param | Fixed) else Param(given)
    leaves, tree = _leaves(spec.value)
    arrays = [leaf for leaf in leaves if is_number(leaf)]
    if not arrays or any(np.iscomplexobj(leaf) for leaf in arrays):
        raise InputError(f"Parameter {name!r} is {spec.value!r}. Give real numbers or arrays.")
    function = _function_settings(name, spec)
    marked = isinstance(arrays[0], PerRecord)
    if marked and len(arrays[0]) != (records or 1):
        raise InputError(
            f"{name!r} has one value for each of {len(arrays[0])} records, but the data are "
            f"{records or 1}. Pick one record's value, as in params[{name!r}][0]."
        )
    per_record = spec.per_record or marked
    stacked = per_record and records is not None
    has_rows = marked or (stacked and all(np.shape(leaf)[:1] == (records,) for leaf in arrays))
    if stacked and isinstance(spec, Fixed) and not has_rows:
        raise InputError(f"{name!r} is fixed per record, so give it {records} values.")
    shape = Shape(
        tree,
        tuple(np.shape(leaf)[has_rows:] if is_number(leaf) else None for leaf in leaves),
        tuple(leaf for leaf in leaves if not is_number(leaf)),
    )
    free = isinstance(spec, Param) and not fix
    xp = jnp if is_traced(arrays) else np
    if xp is jnp and free:
        raise InputError(
            f"The start of {name!r} is traced by jit, grad or vmap. Build the objective outside "
            "the transformation, and transform its `loss` or `residuals`."
        )
    rows = (records or 1,) if has_rows else ()
    value = xp.concatenate([xp.asarray(x, float).reshape(*rows, -1) for x in arrays], axis=-1)
    if xp is np and not np.isfinite(value).all():
        raise InputError(f"Parameter {name!r} is {spec.value!r}. Give finite values.")
    full = (records or 1, shape.size) if stacked else (shape.size,)
    value = xp.broadcast_to(value, full) if stacked else value.reshape(full)
    lower, upper, prior = np.full(full, -np.inf), np.full(full, np.inf), None
    if isinstance(spec, Param) and free:
        prior = function.prior() if function and spec.prior is None else spec.prior
        lower, upper = bounds_of(name, spec, shape, value)
    index = at + np.arange(math.prod(full)).reshape(full)
    return Entry(
        name, shape, value, free, per_record, stacked, lower, upper, prior, index, function
    )


def _function_settings(name: str, spec: Param | Fixed) -> SplineSettings | DriftSettings | None:
    def is_function(node: object) -> bool:
        return isinstance(node, UnknownFunction)

    if is_function(spec.value) and not spec.per_record:
        return spec.value.settings
    for leaf in filter(is_function, jax.tree.leaves(spec.value, is_leaf=is_function)):
        raise InputError(
            f"{name!r} holds a {type(leaf).__name__} inside a list, a dictionary or a per-record "
            "value. Give each a name of its own in `params`."
        )
    return None


def _spread(name: str, bound: ParamValue, shape: Shape, value: np.ndarray) -> np.ndarray:
    """A bound for every entry."""
    try:
        leaves: Sequence[ParamValue] = _leaves(bound)[0]
        if len(shape.shapes) == 1 and shape.shapes[0] is not None:
            return np.broadcast_to(leaves[0], value.shape[:-1] + shape.shapes[0]).reshape(
                value.shape
            ) + np.zeros(1)
        leaves = [leaf for leaf in leaves if is_number(leaf)]
        rows = value.shape[:-1] if sum(map(np.size, leaves)) == value.size else ()
        flat = np.concatenate([np.reshape(leaf, (*rows, -1)) for leaf in leaves], axis=-1)
        return np.broadcast_to(flat, value.shape) + np.zeros(1)
    except (TypeError, ValueError, IndexError):
        raise InputError(
            f"A bound or the prior of {name!r} does not match its shape. Give one number, or "
            "one for each entry."
        ) from None


def bounds_of(
    name: str, spec: Param, shape: Shape, value: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = np.full(value.shape, -np.inf), np.full(value.shape, np.inf)
    limits = [(spec.lower, spec.upper)]
    if spec.prior is not None and not isinstance(spec.prior, Absent | JointPrior):
        if not hasattr(spec.prior, "log_prob"):
            raise InputError(
                f"The prior of {name!r} is {spec.prior!r}. Give a NumPyro distribution, such as "
                "numpyro.distributions.Normal(900, 50)."
            )
        limits.append(support_bounds(spec.prior, name))
        _spread(name, np.zeros(spec.prior.shape()), shape, value)
    for low, high in limits:
        lower = lower if low is None else np.maximum(lower, _spread(name, low, shape, value))
        upper = upper if high is None else np.minimum(upper, _spread(name, high, shape, value))
    if not (lower < upper).all():
        raise InputError(
            f"The lower bound of {name!r} is not below its upper bound. Swap them, or use "
            "Fixed(value) to hold it."
        )
    if (outside := (value < lower) | (value > upper)).any():
        raise InputError(
            f"{name!r} starts at {value[outside][0]:g}, outside the range {lower[outside][0]:g} "
            f"to {upper[outside][0]:g} that its bounds and prior allow. Start inside it."
        )
    return lower, upper
