"""Read modal data from a file."""

import os
from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike

from jaxsid._core.errors import InputError, listed, one_of, unknown_name
from jaxsid._data.modes import Modes
from jaxsid._io.files import file_variables, opened, table_cells
from jaxsid._io.formats import modal
from jaxsid._io.formats.uff.modes import uff_modes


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
    """Read modal data from a table, a MATLAB, NumPy or HDF5 file, or a Universal File.

    A table has a frequency and the shape's values in each row, or in each column. A file of
    arrays has a vector of frequencies, and a matrix with a column per mode. Damping is read from
    a Universal File's data sets 55 and 2414, and with all errors from a table that
    `FoundModes.export` wrote. Modal masses are read from either, or from any column `modal_mass`.
    Where a Universal File gives nodes axes of their own, shapes are turned into the global ones.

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
    with opened(path) as (file, kind):
        if (variables := file_variables(file, kind)) is not None:
            found = modal.from_arrays(variables, frequencies, shapes)
        elif kind == "Universal File":
            found = uff_modes(file)
        else:
            cells, mark = table_cells(file, kind, decimal, sheet)
            found = modal.from_table(cells, frequencies, mark)
        rows, known = found.shapes, {**found.other_rows, **found.shapes}
        if dofs is not None and not isinstance(dofs, Mapping):
            names = list(known if set(dofs) <= set(known) and variables is None else rows)
            dofs = _named_rows(list(dofs), names, numbered=variables is not None)
        for name in (dofs or {}).values():
            if name not in known:
                raise unknown_name(name, rows, "degree of freedom", "It")
        rows = rows if dofs is None else {ours: known[theirs] for ours, theirs in dofs.items()}
        given = {"frequency_sigma": frequency_sigma, "shape_sigma": shape_sigma}
        sigmas = {name: sigma for name, sigma in given.items() if sigma is not None}
        modes = Modes(found.frequencies, rows, **found.more | sigmas)
    modes.is_unscaled = True  # a file's shapes may have any scale
    modes.source, modes.in_global_axes = str(path), found.in_global_axes
    return modes
