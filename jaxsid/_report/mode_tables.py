"""Modes and their shapes as tables."""

import numpy as np

from jaxsid._core.views import Table
from jaxsid._data.modes import Modes
from jaxsid._data.units import ResponseUnit
from jaxsid._report.summary import estimate_cells


def _cells(values: np.ndarray, form: str = "#.3g") -> list[str]:
    return ["" if np.isnan(value) else format(value, form).rstrip(".") for value in values]


def _with_errors(
    title: str, values: np.ndarray, errors: np.ndarray | None
) -> list[tuple[str, list[str]]]:
    if errors is None:
        return [(title, _cells(values, ".5g"))]
    pairs = [
        ("", "") if np.isnan(value) else estimate_cells(value, error)[:2]
        for value, error in zip(values, errors, strict=True)
    ]
    return [(title, [pair[0] for pair in pairs]), ("std. error", [pair[1] for pair in pairs])]


def modes_table(modes: Modes, unit: ResponseUnit | None = None) -> Table:
    """`unit` is that of the responses, which sets that of the modal masses."""
    columns = [("mode", [str(i + 1) for i in range(len(modes))])]
    columns += _with_errors("frequency [Hz]", np.asarray(modes.frequencies), modes.frequency_sigma)
    if modes.damping is not None:
        errors = None if modes.damping_sigma is None else 100 * modes.damping_sigma
        columns += _with_errors("damping [%]", 100 * np.asarray(modes.damping), errors)
    if modes.shape_sigma is not None and len(modes.shapes) > 1:
        columns.append(("shape's error", _cells(modes.shape_sigma, "#.2g")))
    if (masses := modes.modal_mass) is not None:
        columns.append(("modal mass" + (f" [{unit.mass_unit}]" if unit else ""), _cells(masses)))
        if unit and unit.kilograms and unit.mass_unit != "kg":
            columns.append(("in kg", _cells(unit.kilograms * masses)))
    header, cells = zip(*columns, strict=True)
    return Table(header, tuple(zip(*cells, strict=True)))


def shapes_table(modes: Modes) -> Table:
    rows = tuple((name, *_cells(np.asarray(shape))) for name, shape in modes.shapes.items())
    return Table(("shape at", *(f"mode {i + 1}" for i in range(len(modes)))), rows)
