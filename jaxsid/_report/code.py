"""A structure and its parameters as Python code."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxsid._core.types import Params
from jaxsid._models.parameters import Fixed, Param
from jaxsid._models.smooth import Smooth
from jaxsid._models.values import Monomial
from jaxsid._structures.elements.base import Element
from jaxsid._structures.reduction.mechanics import ReducedMechanics
from jaxsid._structures.structure import Structure

_MOST_PARTS, _MOST_NUMBERS = 300, 200  # that are worth writing out


class _NotWritable(Exception):
    """It holds a function or an object of the user's, or too many numbers."""


def _call(name: str, thing: object) -> str:
    """A dataclass as the call that makes it. Values that are the defaults are left out."""
    arguments, is_by_name = [], False
    for field in sorted(dataclasses.fields(thing), key=lambda field: bool(field.kw_only)):  # type: ignore[arg-type]
        value = getattr(thing, field.name)
        if type(value) is type(field.default) and value == field.default:
            is_by_name |= not field.kw_only
        else:
            arguments.append(
                f"{field.name}={_text(value)}" if is_by_name or field.kw_only else _text(value)
            )
    return f"{name}({', '.join(arguments)})"


def _text(value: object) -> str:
    if isinstance(value, np.ndarray | np.generic):
        if value.size > _MOST_NUMBERS:
            raise _NotWritable
        return _text(value.tolist())
    if isinstance(value, float):
        return repr(float(f"{value:.10g}")) if np.isfinite(value) else f'float("{value}")'
    if isinstance(value, str | int | None):
        return repr(value)
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_text(k)}: {_text(x)}" for k, x in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_text, value)) + "]"
    if isinstance(value, Smooth):
        return f"sid.{value!r}"
    if isinstance(value, Param | Fixed):
        return _call(f"sid.{type(value).__name__}", value)
    if isinstance(value, Element) and ".elements." in type(value).__module__:
        return _call(f"el.{type(value).__name__}", value)
    if isinstance(value, Monomial):
        return value.code
    raise _NotWritable


def _block(opening: str, lines: Sequence[str], closing: str) -> str:
    return "\n".join([opening, *(f"    {line}," for line in lines), closing])


def _chain(model: Structure) -> list[str]:
    lines = [f"model = model.delayed({_text(model.delays)})"] if model.delays else []
    for one in model.filters:
        corner = _text({one.channel: one.corner})
        lines.append(f"model = model.filtered({one.kind}={corner}, order={one.order})")
    return lines


def as_code(given: Structure, added: Sequence[Element], params: Params) -> str:
    """Of the `given` structure with further parts.

    What cannot be written is taken from the user's own `linear` and `start`, and a comment says so.
    """
    notes = []
    try:
        if len(given.elements) > _MOST_PARTS or isinstance(given.mechanics, ReducedMechanics):
            raise _NotWritable
        parts = list(map(_text, given.elements))
        sensors = _block(
            "sensors = {", [_text(dict([x]))[1:-1] for x in given.sensors.items()], "}"
        )
    except _NotWritable:
        parts, sensors = ["*linear.elements"], "sensors = linear.sensors"
        notes.append("# `linear` is the structure that you gave.")
    values, is_whole = [], True
    for name, value in params.items():
        try:
            values.append(f"{name!r}: {_text(value)}")
        except _NotWritable:
            values.append(f"{name!r}: start[{name!r}]")
            is_whole = False
    if not is_whole:
        notes.append("# `start` holds the `params` that you gave.")
    lines = [
        "import jaxsid as sid\nfrom jaxsid import elements as el\n",
        *notes,
        _block("parts = [", [*parts, *map(_text, added)], "]"),
        sensors,
        "model = sid.Structure(parts, sensors=sensors)",
        *_chain(given),
        _block("params = {", values, "}"),
    ]
    return "\n".join(lines) + "\n"
