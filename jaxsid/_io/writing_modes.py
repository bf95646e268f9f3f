"""Write modes as a table, or as Universal File 55."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import quote

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._core.files import replacing
from jaxsid._core.types import FilePath
from jaxsid._data.directions import AXES
from jaxsid._data.modes import Modes
from jaxsid._io.formats.modal import FIRST_COLUMNS, MASS_COLUMN, WRITTEN_COLUMNS, as_heading
from jaxsid._io.formats.uff.modes import LINE_WIDTH, NAME_MARK

SUFFIXES = (".csv", ".uff", ".unv")
_NODE = re.compile(rf"([1-9][0-9]{{0,8}}|0)\.({'|'.join(AXES)})")


def checked_suffix(path: FilePath) -> str:
    if (suffix := Path(path).suffix.lower()) not in SUFFIXES:
        raise InputError(f"Cannot tell a format from {path}. End its name in .csv, .uff or .unv.")
    return suffix


def write_modes(modes: Modes, path: FilePath) -> None:
    text = (
        _table(modes)
        if checked_suffix(path) == ".csv"
        else "\n".join(_universal_lines(modes)) + "\n"
    )
    with replacing(path) as file:
        file.write(text.encode())


def _table(modes: Modes) -> str:
    names = WRITTEN_COLUMNS if modes.modal_mass is None else (*WRITTEN_COLUMNS, MASS_COLUMN)
    columns = [modes.frequencies, *(getattr(modes, name) for name in names)]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*FIRST_COLUMNS, *names, *map(as_heading, modes.shapes)])
    for i, row in enumerate(np.column_stack([*columns, *modes.shapes.values()]), 1):
        writer.writerow([i, *("" if np.isnan(value) else f"{value:.10g}" for value in row)])
    return text.getvalue()


def _by_node(modes: Modes) -> dict[int, np.ndarray]:
    """Values as (direction, mode). Unless all points are named like "12.z", they are numbered."""
    matches = [match for name in modes.shapes if (match := _NODE.fullmatch(name))]
    if len(matches) < len(modes.shapes):
        return {i: np.array([shape]) for i, shape in enumerate(modes.shapes.values(), 1)}
    directions = 6 if any(match[2].startswith("r") for match in matches) else 3
    nodes: dict[int, np.ndarray] = {}
    for match in matches:
        node = nodes.setdefault(int(match[1]), np.full((directions, len(modes)), np.nan))
        node[AXES.index(match[2])] = modes.shapes[match[0]]
    return nodes


def _integer_fields(*values: int) -> str:
    return "".join(f"{value:10d}" for value in values)


def _trace_lines_of_names(names: Sequence[str]) -> Iterator[str]:
    """Store the points' names as the titles of trace lines (data set 82), each through one node."""
    width = LINE_WIDTH - len(NAME_MARK)
    pieces = [
        (node, escaped[i : i + width])
        for node, escaped in enumerate(map(quote, names), 1)
        for i in range(0, len(escaped) or 1, width)
    ]
    for number, (node, piece) in enumerate(pieces, 1):
        yield from (
            "    -1",
            "    82",
            _integer_fields(number, 1, 0),
            NAME_MARK + piece,
            _integer_fields(node),
        )
        yield "    -1"


def _universal_lines(modes: Modes) -> Iterator[str]:
    def real(values: Sequence[float] | np.ndarray) -> str:
        return "".join(f"{value:13.5E}" for value in np.nan_to_num(values))

    nodes = _by_node(modes)
    directions = len(next(iter(nodes.values())))
    character = {1: 1, 3: 2, 6: 3}[directions]  # a scalar, a translation, or that and a rotation
    title = re.sub(r"[^ -~]", "?", " ".join(modes.shapes))
    names_fit_in_title = title.split() == list(modes.shapes) and len(title) < LINE_WIDTH
    # "NONE" means an empty line, and "-1" would look like the end of a data set.
    names_fit_in_title = names_fit_in_title and title.upper() != "NONE" and "-1" not in modes.shapes
    if not names_fit_in_title:
        title = "Points are named by trace lines" if directions == 1 else title[:LINE_WIDTH]
    for i, frequency in enumerate(modes.frequencies):
        damping = 0.0 if modes.damping is None else float(modes.damping[i])
        mass = 0.0 if modes.modal_mass is None else modes.modal_mass[i]  # zero stands for none
        yield from ("    -1", "    55", f"Mode {i + 1}", title, *["NONE"] * 3)
        # Record 6: a structure, a normal mode, its kind of data, displacements, real, their count.
        yield _integer_fields(1, 2, character, 8, 2, directions)
        # Record 7: two integers and four reals follow; load case 1; the mode's number.
        yield _integer_fields(2, 4, 1, i + 1)
        # Record 8: the frequency, the modal mass, and viscous and hysteretic damping.
        yield real([frequency, mass, damping, 0.0])
        for node, values in nodes.items():
            if not np.isnan(values[:, i]).all():
                yield from (_integer_fields(node), real(values[:, i]))
        yield "    -1"
    if directions == 1 and not names_fit_in_title:
        yield from _trace_lines_of_names(list(modes.shapes))
