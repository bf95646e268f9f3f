"""Values as JSON and arrays, and back. Decoding builds only the classes listed here, and
the exported methods and kinds of data.

docs/saved-fits.md describes the result. The names of these classes and of their fields are part
of the saved format, so a change to one needs a new version and a migration.
"""

import dataclasses
import importlib
import inspect
import math
import sys
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxsid._core import exports
from jaxsid._core.errors import InputError
from jaxsid._core.views import Diagnostic, Line, Panel, Table
from jaxsid._data.dataset import DataSet
from jaxsid._inference.populations.conclusion import PopulationEstimate
from jaxsid._integrate.diffrax_solvers import is_diffrax
from jaxsid._integrate.newmark import Newmark, WilsonTheta
from jaxsid._integrate.solver import Solver
from jaxsid._likelihood.method import Method
from jaxsid._models.drift import Drifting, DriftSettings
from jaxsid._models.excitations import KanaiTajimi, WhiteNoise
from jaxsid._models.parameters import Absent, Fixed, Param, PerRecord
from jaxsid._models.smooth import Smooth, SplineSettings
from jaxsid._models.unknown_function import UnknownFunction
from jaxsid._results.estimate import Estimate

_CLASSES: dict[str, type] = {
    cls.__name__: cls
    for cls in (
        Diagnostic, DriftSettings, Estimate, Fixed, KanaiTajimi, Line, Newmark, Panel, Param,
        PopulationEstimate, Solver, SplineSettings, Table, WhiteNoise, WilsonTheta,
    )
}  # fmt: skip

C = TypeVar("C", bound=type[Method] | type[DataSet])


def register(cls: C) -> C:
    """Let a method or kind of data that jaxsid does not export be saved and loaded."""
    _CLASSES[cls.__name__] = cls
    return cls


def _saved_class(name: str) -> type | None:
    if name in _CLASSES or name not in exports.MODULES:
        return _CLASSES.get(name)
    cls = exports.exported(name)
    return cls if isinstance(cls, type) and issubclass(cls, Method | DataSet) else None


Json = Any  # nested dictionaries, lists, strings and numbers


class Encoder:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._known: dict[int, tuple[object, int]] = {}  # so that a shared array is written once

    def __call__(self, value: object) -> Json:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if isinstance(value, bool | int | float | str | None):
            return value
        if isinstance(value, np.ndarray | jax.Array):
            if id(value) not in self._known:
                self._known[id(value)] = (value, len(self.arrays))
                self.arrays.append(np.asarray(value))
            return {
                "per_record" if isinstance(value, PerRecord) else "array": self._known[id(value)][1]
            }
        if type(value) is list:
            return list(map(self, value))
        if type(value) is tuple:
            return {"tuple": list(map(self, value))}
        if isinstance(value, Mapping):
            return {"dict": [[self(key), self(item)] for key, item in value.items()]}
        if isinstance(value, UnknownFunction):
            return {type(value).__name__.lower(): [self(value.coefficients), self(value.settings)]}
        return self._object(value)

    def _object(self, value: object) -> Json:
        cls = value.saved_class() if isinstance(value, DataSet) else type(value)
        name = cls.__name__
        if _saved_class(name) is cls:
            fields = (
                value.saved_fields()
                if isinstance(value, DataSet)
                else {
                    field.name: getattr(value, field.name)
                    for field in dataclasses.fields(cast(Method, value))
                }
            )
            return {"class": name, "fields": {key: self(item) for key, item in fields.items()}}
        if is_diffrax(value) and getattr(sys.modules["diffrax"], name, None) is cls:
            try:
                if value == cls():
                    return {"diffrax": name}
            except TypeError:
                pass
        if cls.__module__.startswith("numpyro.") and (found := _prior_arguments(value)) is not None:
            return {"numpyro": name, "fields": {key: self(item) for key, item in found.items()}}
        return {
            "absent": value.what if isinstance(value, Absent) else getattr(value, "__name__", name)
        }


def _prior_arguments(prior: Any) -> dict[str, object] | None:
    """The arguments that make this NumPyro distribution again, if its attributes give them."""
    import numpyro.distributions as dist

    cls, found = type(prior), {}
    if _prior_class(cls.__name__) is not cls:
        return None
    for name, parameter in inspect.signature(cls.__init__).parameters.items():
        if name in ("self", "validate_args"):
            continue
        if isinstance(prior, dist.MultivariateNormal) and name.endswith("_matrix"):
            continue
        if hasattr(prior, name):
            found[name] = getattr(prior, name)
        elif parameter.default is inspect.Parameter.empty:
            return None
    try:
        point = prior.sample(jax.random.key(0))
        return found if np.allclose(cls(**found).log_prob(point), prior.log_prob(point)) else None
    except (TypeError, ValueError, NotImplementedError):
        return None


def _prior_class(name: str) -> Any:
    module = importlib.import_module("numpyro.distributions")
    cls = getattr(module, name, None)
    return cls if isinstance(cls, type) and issubclass(cls, module.Distribution) else None


def holds_absent(value: object) -> bool:
    if isinstance(value, Mapping):
        value = list(value.values())
    return isinstance(value, Absent) or (
        isinstance(value, list | tuple) and any(map(holds_absent, value))
    )


def decode(node: Json, array: Callable[[int], np.ndarray]) -> Any:
    if isinstance(node, list):
        return [decode(item, array) for item in node]
    if not isinstance(node, dict):
        return node
    fields = {key: decode(item, array) for key, item in node.get("fields", {}).items()}
    [(kind, content)] = [(key, item) for key, item in node.items() if key != "fields"]
    if kind == "float":
        return float(content)
    if kind in ("array", "per_record"):
        return array(content) if kind == "array" else array(content).view(PerRecord)
    if kind == "tuple":
        return tuple(decode(content, array))
    if kind == "dict":
        return {key: item for key, item in decode(content, array)}  # noqa: C416
    if kind in ("smooth", "drifting"):
        return (Smooth if kind == "smooth" else Drifting).of_parts(*decode(content, array))
    if kind == "absent":
        return Absent(str(content))
    if content != "Param" and holds_absent(fields):
        return Absent(content)
    if kind == "diffrax":
        import diffrax

        if issubclass(getattr(diffrax, content), diffrax.AbstractSolver):
            return getattr(diffrax, content)()
    if kind == "numpyro":
        return _prior_class(content)(**fields)
    if (cls := _saved_class(content)) is None:
        raise InputError(f"It holds a {content}, which this jaxsid does not know. Upgrade jaxsid.")
    return cls.from_saved(fields) if issubclass(cls, DataSet) else cls(**fields)
