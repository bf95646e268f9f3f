"""What a fit was made from, so that its report stands alone: the data, the model, the settings."""

import contextlib
import dataclasses
import inspect
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from jaxsid._core.views import Line, Panel, Table
from jaxsid._data.record import describe_channel, time_records
from jaxsid._likelihood.setup import Setup
from jaxsid._models.model import Model
from jaxsid._models.parameters import Entry
from jaxsid._structures.structure import Structure

Description = dict[str, tuple[Table, ...]]  # by heading

_MOST_LINES = 300


def describe(model: Model | None, setup: Setup) -> Description:
    found = {"Data": (_data(setup),), "Model": tuple(_model(model)) if model else ()}
    return found | {"Settings": (_starts(setup), _methods(setup))}


def changed_part(description: Description | None, model: Model) -> str | None:
    """The first of a structure's parts or sensors that is not as it was described."""
    described = {table.header: table.rows for table in (description or {}).get("Model", ())}
    for table in _model(model):
        if table.header in (("parts",), ("sensors",)) and table.header in described:
            was = {line for (line,) in described[table.header]}
            if new := [line for (line,) in table.rows if line not in was]:
                return new[0]
    return None


def input_panels(setup: Setup) -> list[Panel]:
    return [
        Panel(
            (f"[{position}] " if setup.many else "") + f"{name}: input",
            "time [s]",
            describe_channel(record, name),
            (Line("input", record.t, values, "data"),),
        )
        for position, record in time_records(setup.data).items()
        for name, values in record.inputs.items()
    ]


def _short(value: object) -> str:
    if isinstance(value, np.ndarray):
        return np.array2string(value.squeeze(), precision=6, threshold=6, edgeitems=2)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        given = (
            f"{field.name}={_short(item)}"
            for field in dataclasses.fields(value)
            if (item := getattr(value, field.name, None)) is not None
        )
        return f"{type(value).__name__}({', '.join(given)})"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_short(item)}" for key, item in value.items()) + "}"
    if inspect.isfunction(value):
        return value.__name__
    if isinstance(value, tuple | list) and len(value) > _MOST_LINES:
        return f"({_short(value[0])}, ... {len(value):,} in all)"
    if hasattr(value, "nnz"):
        return f"sparse, {value.nnz:,} entries, {abs(cast(Any, value)).sum():.6g} in all"
    return textwrap.shorten(repr(value), 200) if "0x" not in repr(value) else type(value).__name__


def _data(setup: Setup) -> Table:
    rows, records = [], time_records(setup.data)
    for position, given in enumerate(setup.data):
        if (data := records.get(position)) is None:
            rows.append((str(position), "", _short(given), "", "", ""))
            continue
        inputs, outputs = (
            ", ".join(describe_channel(data, name) for name in group)
            for group in (data.inputs, data.outputs)
        )
        samples = f"{len(data):,} at {data.fs:.6g} Hz, {data.t[0]:.8g} to {data.t[-1]:.8g} s"
        inputs += f" ({data.hold})" if inputs else ""
        known = data.x0 if isinstance(data.x0, str) else _short(data.x0) * bool(data.x0)
        rows.append(
            (str(position), data.source or "not from a file", samples, inputs, outputs, known)
        )
    return Table(
        ("record", "file", "samples", "inputs", "outputs", "known at the start"), tuple(rows)
    )


def _listing(title: str, lines: Sequence[Any], shown: Callable[[Any], str] = str) -> Table:
    more = [f"... and {len(lines) - _MOST_LINES} more lines"] * (len(lines) > _MOST_LINES)
    return Table((title,), tuple((line,) for line in [*map(shown, lines[:_MOST_LINES]), *more]))


def _sources(given: Sequence[Callable]) -> list[str]:
    """Their text, with that of the functions of their own module that they call."""
    functions = list(given)
    lines: list[str] = []
    for function in functions:  # it grows as it is read
        try:
            lines += [*textwrap.dedent(inspect.getsource(function)).splitlines(), ""]
        except (OSError, TypeError):
            lines += [f"# The text of {_short(function)} is not at hand.", ""]
        with contextlib.suppress(TypeError, ValueError):
            seen = inspect.getclosurevars(function)
            for name, value in {**seen.nonlocals, **seen.globals}.items():
                if isinstance(value, int | float | np.ndarray):
                    lines += [f"{name} = {_short(value)}", ""]
                elif inspect.isfunction(value) and value not in functions:
                    functions += [value] * (value.__module__ == function.__module__)
    return lines[:-1]


def _model(model: Model) -> Iterator[Table]:
    names = [
        f"{kind}: {', '.join(getattr(model, kind)[:_MOST_LINES]) or 'none'}"
        for kind in ("states", "inputs", "outputs")
    ]
    names += [f"delays: {_short(dict(model.delays))}"] * bool(model.delays)
    names += [f"{f.kind} of order {f.order} on {f.channel}: {f.corner}" for f in model.filters]
    yield _listing("names", [textwrap.shorten(line, 500) for line in names])
    if not isinstance(model, Structure):
        yield _listing("equations", _sources([f for f in (model.rhs, model.observe) if f]))
        return
    yield _listing("parts", model.elements, _short)
    yield _listing(
        "sensors", list(model.sensors), lambda name: f"{name}: {_short(model.sensors[name])}"
    )
    fields = (getattr(part, f.name) for part in model.elements for f in dataclasses.fields(part))
    own = list(dict.fromkeys(filter(inspect.isfunction, fields)))
    yield _listing("functions", _sources(own))


def _starts(setup: Setup) -> Table:
    def bound(values: np.ndarray) -> str:
        return _short(np.asarray(values)) * bool(np.isfinite(values).any())

    def row(entry: Entry) -> tuple[str, ...]:
        kind = ("free" if entry.free else "fixed") + (", per record" if entry.per_record else "")
        prior = "" if entry.prior is None else type(entry.prior).__name__
        value = _short(np.asarray(entry.value))
        return entry.name, kind, value, bound(entry.lower), bound(entry.upper), prior

    rows = tuple(map(row, setup.parameters().entries))
    return Table(("parameter", "kind", "start", "lower", "upper", "prior"), rows)


def _methods(setup: Setup) -> Table:
    solver = _short(setup.solver).replace(
        "Solver()", "the default solver, with its steps chosen for accuracy"
    )
    return _listing("method and solver", [*dict.fromkeys(map(_short, setup.methods)), solver])
