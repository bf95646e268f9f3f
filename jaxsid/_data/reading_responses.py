"""Read frequency responses from files."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxsid._data.files import file_columns, opened
from jaxsid._data.formats.arrays import Variable, numpy_variables
from jaxsid._data.formats.column import Column, Dialect, split_unit
from jaxsid._data.formats.hdf5 import hdf5_variables
from jaxsid._data.formats.matlab import matlab_variables
from jaxsid._data.formats.uff import uff_responses
from jaxsid._data.names import find_column
from jaxsid._data.reading import checked_dialect
from jaxsid._data.responses import KINDS, FrequencyResponse
from jaxsid._data.stepped_sine import SteppedSine
from jaxsid._data.units import order_of_response
from jaxsid._errors import InputError, listed
from jaxsid._types import FilePath

# By the names of its output and input, each response. The input's is empty if the file has none.
Curves = dict[tuple[str, str], np.ndarray]
# Frequencies, those, and by output the derivative of displacement that the file says it is.
Found = tuple[np.ndarray, Curves, dict[str, int | None]]

_ARRAYS = {"MATLAB": matlab_variables, "HDF5": hdf5_variables, "NumPy": numpy_variables}
_FREQUENCY = re.compile(r"(?:.*[./])?(?:f|hz|fre?q.*)", re.IGNORECASE)
_HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3, "rad/s": 0.5 / np.pi, "rpm": 1 / 60}
_PARTS = {
    "real": "real|re",
    "imaginary": "imaginary|imag|im",
    "magnitude": "magnitude|mag|amplitude|amp|abs|gain",
    "phase": "phase|angle|arg",
}


def read_frequency_response(
    path: FilePath,
    *,
    outputs: Mapping[str, str] | None = None,
    inputs: Mapping[str, str] | str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_lines: int = 0,
    sheet: str | int | None = None,
    exponential_window: float | None = None,
) -> FrequencyResponse:
    """Read Universal File 58, complex arrays, or a table of real and imaginary or polar parts.

    Args:
        path: The file.
        outputs: Maps the model's names to the file's; by default all, under their own names.
        inputs: The same for a Universal File's references. Other files have one input, so give
            just its name in the model; by default `"f"`.
        delimiter: As for `read`.
        decimal: As for `read`.
        encoding: As for `read`.
        skip_lines: As for `read`.
        sheet: As for `read`.
        exponential_window: As for `FrequencyResponse`.
    """
    dialect = checked_dialect(
        delimiter=delimiter, decimal=decimal, encoding=encoding, skip_lines=skip_lines, sheet=sheet
    )
    with opened(path) as (file, kind):
        found = _from_binary(file, kind, dialect)
    columns = file_columns(path, dialect) if found is None else []
    with opened(path):
        f, curves, orders = found or _from_table(columns)
        responses, references = (list(dict.fromkeys(names)) for names in zip(*curves, strict=True))
        if references == [""]:
            inputs = dict.fromkeys([inputs] if isinstance(inputs, str) else inputs or "f", "")
        elif isinstance(inputs, str):
            inputs = {inputs: references[0]} if len(references) == 1 else {inputs: inputs}
        if references == [""] and len(inputs or ()) > 1:
            raise InputError("It names no references. Read the responses to each input apart.")
        rows, across = _chosen(outputs, responses), _chosen(inputs, references)
        blank = np.full(len(f), np.nan, complex)
        values = [[curves.get((o, i), blank) for i in across.values()] for o in rows.values()]
        kinds = {name: KINDS[n] for name, own in rows.items() if (n := orders.get(own)) is not None}
        by_line: np.ndarray = np.moveaxis(np.array(values), -1, 0)
        return FrequencyResponse(
            f,
            by_line,
            outputs=list(rows),
            inputs=list(across),
            kind=kinds,
            exponential_window=exponential_window,
        )


def read_stepped_sine(
    path: FilePath, inputs: Mapping[str, str], outputs: Mapping[str, str], dialect: Dialect
) -> SteppedSine:
    """From a table. A channel is one column of amplitudes, or a pair as for a response."""
    columns = file_columns(path, dialect)

    def values(key: str) -> np.ndarray:
        if (parts := _by_channel(columns).get(key)) and len(parts) > 1:
            return _joined(key, parts)
        column = next(iter(parts.values())) if parts else find_column(columns, key)
        if column.problem:
            raise InputError(column.problem)
        return column.values

    with opened(path):
        u, y = ({name: values(key) for name, key in keys.items()} for keys in (inputs, outputs))
        return SteppedSine(_in_hertz(columns), inputs=u, outputs=y)


def _chosen(wanted: Mapping[str, str] | None, names: Sequence[str]) -> dict[str, str]:
    if wanted is None:
        return {name: name for name in names}
    if not isinstance(wanted, Mapping):
        raise InputError(f"Map the model's names to the file's, as in {{'a': {names[0]!r}}}.")
    columns = [Column(name, np.zeros(0)) for name in names]
    return {name: find_column(columns, key).name for name, key in wanted.items()}


def _from_binary(file: Path, kind: str, dialect: Dialect) -> Found | None:
    """None if it is to be read as a table."""
    if kind == "Universal File":
        return uff_responses(file, dialect)
    return _from_arrays(_ARRAYS[kind](file)) if kind in _ARRAYS else None


def _in_hertz(columns: Sequence[Column]) -> np.ndarray:
    found = [c for c in columns if _FREQUENCY.fullmatch(split_unit(c.name)[0])]
    if len(found) != 1:
        raise InputError(
            f"It needs one column or vector of frequencies, and has {listed(c.name for c in found)}"
            f" among {listed(c.name for c in columns)}. Call it 'frequency'."
        )
    [column] = found
    if column.problem:
        raise InputError(column.problem)
    if (scale := _HERTZ.get(column.unit.casefold())) is None:
        raise InputError(f"Its frequencies are in {column.unit!r}. Convert them to Hz.")
    return column.values * scale


def _from_arrays(variables: Sequence[Variable]) -> Found | None:
    arrays = {item.name: np.squeeze(item.value) for item in variables if item.value.size > 1}
    spectra = {name: array for name, array in arrays.items() if array.dtype.kind == "c"}
    if not spectra:
        return None
    lengths = {length for array in spectra.values() for length in array.shape}
    vectors = [Column(n, a) for n, a in arrays.items() if a.ndim == 1 and n not in spectra]
    f, curves = _in_hertz([vector for vector in vectors if len(vector.values) in lengths]), {}
    for name, array in spectra.items():
        if array.shape == f.shape:
            curves[name, ""] = array
        elif array.ndim == 2 and len(f) in array.shape:
            for i, row in enumerate(array.T if len(array) == len(f) else array):
                curves[f"{name}[{i}]", ""] = row
    if not curves:
        raise InputError(
            "Its complex arrays have more than two axes. Load them yourself, and give them to "
            "FrequencyResponse as (line, output, input)."
        )
    return f, curves, {name: order_of_response(name) for name, _ in curves}


def _by_channel(columns: Sequence[Column]) -> dict[str, dict[str, Column]]:
    """The columns of each one's parts."""
    by_name: dict[str, dict[str, Column]] = {}
    for column in columns:
        for part, words in _PARTS.items():
            pattern = rf"(?<![^\W_])(?:{words})(?![^\W\d_])"
            rest, found = re.subn(pattern, "", _without_unit(column), flags=re.IGNORECASE)
            if found:
                name = rest.strip(" _-:.(){}") or "H"
                if by_name.setdefault(name, {}).setdefault(part, column) is not column:
                    raise InputError(f"Two columns hold the {part} part of {name!r}. Name them.")
                break
    return by_name


def _from_table(columns: Sequence[Column]) -> Found:
    by_name = _by_channel(columns)
    curves = {(name, ""): _joined(name, parts) for name, parts in by_name.items()}
    if not curves:
        raise InputError(
            f"It has no frequency response among {listed(c.name for c in columns)}. Head each pair "
            "of columns as 'a1 real' and 'a1 imag', or as 'a1 magnitude' and 'a1 phase'."
        )
    units = {
        name: next(c.unit for part, c in parts.items() if part != "phase")
        for name, parts in by_name.items()
    }
    orders = {name: order_of_response(unit) for name, unit in units.items()}
    return (
        _in_hertz(columns),
        curves,
        {n: order_of_response(n) if o is None else o for n, o in orders.items()},
    )


def _without_unit(column: Column) -> str:
    """In "Re(H1)" and "H1 (real)" the brackets hold no unit."""
    name, unit = split_unit(column.name)
    words = "|".join(_PARTS.values())
    is_function = re.fullmatch(rf"(?:{words})\(.*", column.name, re.IGNORECASE) and not _stated(
        unit
    )
    return column.name if is_function or re.fullmatch(words, unit, re.IGNORECASE) else name


def _stated(unit: str) -> str | None:
    """A unit that changes how a magnitude or a phase is read."""
    found = re.match(r"db|deg|rad|\u00b0", unit.casefold())
    return found and found[0].replace("\u00b0", "deg")


def _joined(name: str, parts: Mapping[str, Column]) -> np.ndarray:
    for column in parts.values():
        if column.problem:
            raise InputError(column.problem)
    if {"real", "imaginary"} <= set(parts):
        return parts["real"].values + 1j * parts["imaginary"].values
    if not {"magnitude", "phase"} <= set(parts):
        raise InputError(
            f"{name!r} has only its {listed(parts)} part. Export the real and imaginary parts, or "
            "the magnitude and phase, under one name."
        )
    size, phase = parts["magnitude"].values, parts["phase"].values
    if _stated(parts["magnitude"].unit) == "db":
        size = 10 ** (size / 20)
    elif (size < 0).any():
        raise InputError(f"The magnitude of {name!r} is negative. If it is in dB, head it '(dB)'.")
    unit, largest = _stated(parts["phase"].unit), np.nanmax(np.abs(phase))
    if unit is None and 2.01 * np.pi < largest < 45:
        raise InputError(f"The phase of {name!r} has no unit. Head it '(deg)' or '(rad)'.")
    in_degrees = unit == "deg" or (unit is None and largest >= 45)
    return size * np.exp(1j * (np.radians(phase) if in_degrees else phase))
