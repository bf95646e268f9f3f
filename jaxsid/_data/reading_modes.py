"""Read modal data from a file."""

import os
from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike

from jaxsid._data.files import opened
from jaxsid._data.formats import excel, modal
from jaxsid._data.formats.arrays import numpy_variables
from jaxsid._data.formats.column import Dialect
from jaxsid._data.formats.hdf5 import hdf5_variables
from jaxsid._data.formats.lines import read_lines, split
from jaxsid._data.formats.matlab import matlab_variables
from jaxsid._data.formats.text import find_delimiter
from jaxsid._data.formats.uff import uff_modes
from jaxsid._data.modes import Modes
from jaxsid._errors import InputError, listed, one_of, unknown_name


def _named_rows(ours: list[str], theirs: list[str], numbered: bool) -> dict[str, str]:
    """A list of names as a mapping. `numbered` rows have no names but the ones we made up."""
    whole = len(ours) == len(theirs)
    if set(ours) <= set(theirs) and not (numbered and whole):
        return {name: name for name in ours}
    moved = any(a != b and a in theirs for a, b in zip(ours, theirs, strict=False))
    if not whole or (moved and not numbered):
        raise InputError(
            f"It has shapes at {listed(theirs)}, and `dofs` has {listed(ours)}. Say which is "
            f"which, as in dofs={{'name': {(theirs or ['x1'])[0]!r}}}."
        )
    return dict(zip(ours, theirs, strict=True))


def read_modes(
    path: str | os.PathLike[str],
    *,
    dofs: Mapping[str, str] | Sequence[str] | None = None,
    frequencies: str | None = None,
    shapes: str | None = None,
    frequency_sigma: ArrayLike | None = None,
    shape_sigma: ArrayLike | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Modes:
    """Read modal data from a table, a MATLAB, NumPy or HDF5 file, or Universal File 55.

    A table has a frequency and the shape's values in each row, or in each column. A file of
    arrays has a vector of frequencies, and a matrix with a column per mode. Damping is read from
    a Universal File, and with all errors from a table that `FoundModes.export` wrote. Modal
    masses are read from either, or from any column `modal_mass`.

    Args:
        path: The file.
        dofs: A mapping from the model's names to the file's. A list picks some of the file's own
            names, or gives new ones to all in order. A matrix's rows are `"x1"`, `"x2"`, ..., and a
            Universal File's are `"<node>.x"` and so on.
        frequencies: The column or variable with the frequencies, if its name does not say so.
        shapes: The matrix with the shapes, if there are several.
        frequency_sigma: As for `Modes`.
        shape_sigma: As for `Modes`.
        decimal: As for `read`.
        sheet: As for `read`.
    """
    one_of(decimal, "decimal", (None, ".", ","))
    variables = {
        "MATLAB": matlab_variables,
        "HDF5": hdf5_variables,
        "NumPy": numpy_variables,
    }
    with opened(path) as (file, kind):
        if kind in variables:
            found, rows, more = modal.from_arrays(variables[kind](file), frequencies, shapes)
        elif kind == "Universal File":
            found, rows, more = uff_modes(file)
        elif kind == "spreadsheet":
            cells, mark = excel.sheet_rows(file, Dialect(decimal=decimal, sheet=sheet))
            found, rows, more = modal.from_table(cells, frequencies, mark)
        elif kind == "text":
            lines = read_lines(file, None)
            found, rows, more = modal.from_table(
                split(lines, find_delimiter(lines, decimal)), frequencies, decimal
            )
        else:
            raise InputError(f"It is a {kind} file, from which modes are not read. Give a table.")
        if dofs is not None and not isinstance(dofs, Mapping):
            dofs = _named_rows(list(dofs), list(rows), numbered=kind in variables)
        for name in (dofs or {}).values():
            if name not in rows:
                raise unknown_name(name, rows, "degree of freedom", "It")
        rows = rows if dofs is None else {ours: rows[theirs] for ours, theirs in dofs.items()}
        given = {"frequency_sigma": frequency_sigma, "shape_sigma": shape_sigma}
        modes = Modes(found, rows, **more | {k: v for k, v in given.items() if v is not None})
    modes.is_unscaled = True  # a file's shapes may have any scale
    return modes
