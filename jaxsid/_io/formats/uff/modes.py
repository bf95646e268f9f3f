"""Modes in a Universal File's data sets 55 and 2414."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from jaxsid._core.errors import InputError, warn
from jaxsid._data.directions import AXES
from jaxsid._io.formats.modal import ModalFile
from jaxsid._io.formats.uff.data_sets import (
    UniversalDataSet,
    given,
    integers,
    reals,
    whole_data_sets,
)
from jaxsid._io.formats.uff.functions import describe
from jaxsid._io.formats.uff.geometry import nodes

NAME_MARK = "name:"  # starts the title of a trace line through one node, which gives its name
LINE_WIDTH = 80

_NORMAL, _COMPLEX = (2,), (3, -3, 7)  # kinds of analysis that give modes
_NO_MOTIONS = (2, 3, 4, 7, 9, 10, 13, 14)  # stresses, strains, forces and energies
_COMPLEX_VALUES = (5, 6)
_AT_NODES = 1


class Mode(NamedTuple):
    frequency: float
    damping: float
    mass: float
    shape: dict[int, np.ndarray]  # by node
    left_out: float  # what a node that is not listed stands for


def _from_pole(pole: complex, modal_a: complex) -> tuple[float, float]:
    """The frequency and the damping ratio. By the definition a pole is in rad/s.

    Some programs write the damping and the frequency in Hz, both positive. Modal A shows that if
    the modal mass is one, since it is then twice the damped frequency in rad/s.
    """
    size = abs(pole)
    if pole.real <= 0:
        return size / (2 * math.pi), -pole.real / (size or 1)
    if math.isclose(abs(modal_a), 4 * math.pi * size, rel_tol=0.01):
        return size, pole.real / size
    warn(
        "A complex mode has a positive real part, so it would grow. Some programs write damping "
        "and frequency in Hz there. It is read as rad/s, so check the frequencies: they may be "
        "2π times too low."
    )
    return size / (2 * math.pi), 0.0


def _mode(kind: int, lines: list[str]) -> Mode | None:
    """If the data set holds a mode's motion at nodes."""
    if kind == 2414 and integers(lines[3])[0] != _AT_NODES:
        return None
    definition = integers(lines[6 if kind == 55 else 9])
    _, analysis, character, quantity, form, per_node = definition[:6]
    if analysis not in (*_NORMAL, *_COMPLEX) or character > 3 or quantity in _NO_MOTIONS:
        return None
    if kind == 55:
        whole, real = integers(lines[7])[:2]
        at = 7 + math.ceil((2 + whole) / 8)
        first = at + max(1, math.ceil(real / 6))
        normal = of_pole = np.pad(reals(lines[at:first], at), (0, 4))
    else:
        notes, first = reals(lines[12:14], 12), 14
        normal, of_pole = notes[[1, 3, 4]], notes[6:]
    if analysis in _NORMAL:
        frequency, mass, damping = normal[:3]
    else:
        frequency, damping = _from_pole(complex(*of_pole[:2]), complex(*of_pole[2:4]))
        mass = 0.0
    count, shape = per_node * (2 if form in _COMPLEX_VALUES else 1), {}
    for at in range(first, len(lines), height := 1 + math.ceil(count / 6)):
        values = reals(lines[at + 1 : at + height], at)[:count]
        if len(values) < count:
            raise InputError(f"Node {lines[at].strip()} lacks values in a mode. Export it again.")
        shape[int(lines[at])] = values.view(complex) if form in _COMPLEX_VALUES else values
    # Only data set 55 may leave out a node that does not move.
    return Mode(frequency, damping, mass, shape, 0.0 if kind == 55 else np.nan)


def _is_exported(sets: Sequence[UniversalDataSet]) -> bool:
    """Whether jaxsid wrote it, and so leaves out, or gives as zero, what was not measured."""
    titles = [one.lines[1:6] for one in sets if one.kind == 55]
    return bool(titles) and all(
        first.strip() == f"Mode {i}" and given(names) and not any(map(given, rest))
        for i, (first, names, *rest) in enumerate(titles, 1)
    )


def _exported_names(sets: Sequence[UniversalDataSet], numbers: Sequence[int]) -> dict[str, str]:
    """By node: from trace lines, or else from a mode's second title."""
    pieces: dict[str, str] = {}
    for lines in (one.lines for one in sets if one.kind == 82):
        if lines[2].startswith(NAME_MARK):
            node = str(integers(lines[3])[0])
            pieces[node] = pieces.get(node, "") + lines[2].removeprefix(NAME_MARK).strip()
    if pieces:
        return {node: unquote(name) for node, name in pieces.items()}
    title = next(one.lines[2] for one in sets if one.kind == 55).rstrip()
    names = title.split()
    is_whole = len(title) < LINE_WIDTH and len(set(names)) == len(names) == max(numbers)
    return {str(node): name for node, name in enumerate(names, 1)} if is_whole else {}


def uff_modes(path: Path) -> ModalFile:
    """Shapes are turned into the global axes, if the file gives nodes axes of their own."""
    sets = whole_data_sets(path)
    found = (_mode(kind, lines) for kind, lines, _ in sets if kind in (55, 2414))
    if not (modes := [mode for mode in found if mode is not None]):
        raise InputError(f"It holds {describe(sets)}, not modes (data set 55 or 2414).")
    is_exported, own_axes = _is_exported(sets), nodes(sets).axes
    sizes = {node: len(values) for mode in modes for node, values in mode.shape.items()}
    shapes: dict[str, np.ndarray] = {}
    for node, size in sizes.items():
        blanks = (np.full(size, mode.left_out) for mode in modes)
        each = [mode.shape.get(node, blank) for mode, blank in zip(modes, blanks, strict=True)]
        values = np.array(each, complex).T
        if is_exported:
            values[values == 0] = np.nan
        if node in own_axes and size in (3, 6):
            values = (own_axes[node] @ values.reshape(-1, 3, len(modes))).reshape(size, -1)
        names = [str(node)] if size == 1 else [f"{node}.{axis}" for axis in AXES[:size]]
        shapes.update(zip(names, values, strict=True))
    # The format has every direction at every node, and zeros where nothing was measured.
    rounding = 1e-12 * np.nanmax(np.abs(list(shapes.values())), initial=0) * bool(own_axes)
    measured = [dof for dof, row in shapes.items() if (np.abs(row) > rounding).any()]
    measured.sort(key=lambda dof: ("", *AXES).index(dof.partition(".")[2]))
    frequencies, damping, masses = np.array([mode[:3] for mode in modes]).T
    more = {"modal_mass": np.where(masses > 0, masses, np.nan)}  # zero stands for none
    if (known := (damping > 0) & (damping < 1)).any():
        more["damping"] = np.where(known, damping, np.nan)
    is_numbered = is_exported and measured and all(re.fullmatch(r"\d+", dof) for dof in measured)
    names_of = _exported_names(sets, list(sizes)) if is_numbered else {}
    return ModalFile(
        frequencies,
        {names_of.get(dof, dof): shapes[dof] for dof in measured},
        more,
        other_rows={dof: shapes[dof] for dof in measured if dof in names_of},
        in_global_axes=bool(own_axes),
    )
