"""A fit to many records, shown at a size that can be read."""

import re
from collections.abc import Sequence

import numpy as np

from jaxsid._core.views import Line, Panel, Table

_MOST_IN_FULL = 6  # records
_POSITION = re.compile(r"\[(\d+)\] (.*)", re.DOTALL)  # at the start of a title or a row


def _misfit(panel: Panel) -> float | None:
    """In a panel of data and model: the residual's RMS, in percent of the data's spread."""
    lines = {line.role: np.asarray(line.y) for line in panel.lines}
    if not {"data", "model"} <= lines.keys() or lines["data"].shape != lines["model"].shape:
        return None
    seen = np.isfinite(lines["data"])
    if not seen.any():
        return None
    data, model = lines["data"][seen], lines["model"][seen]
    return float(100 * np.sqrt(np.mean((data - model) ** 2)) / (data.std() + 1e-300))


def select_panels(panels: Sequence[Panel]) -> tuple[list[Panel], list[Panel], str]:
    """Any panels that sum up all records; those to show in full; and words on which they are."""
    by_record: dict[int, list[Panel]] = {}
    misfits: dict[str, dict[int, float]] = {}
    for panel in panels:
        if match := _POSITION.fullmatch(panel.title):
            by_record.setdefault(int(match[1]), []).append(panel)
            if (misfit := _misfit(panel)) is not None:
                misfits.setdefault(match[2], {})[int(match[1])] = misfit
    if len(by_record) <= _MOST_IN_FULL:
        return [], list(panels), ""
    overview = []
    for name, found in misfits.items():
        line = Line("", np.array(list(found)), np.array(list(found.values())), "residual")
        overview.append(Panel(f"{name}: all records", "record", "residual [% of signal]", (line,)))

    def worst(position: int) -> float:
        return max((found.get(position, 0.0) for found in misfits.values()), default=0.0)

    ranked = sorted(by_record, key=worst)
    typical, last = ranked[len(ranked) // 2], ranked[-1]
    kinds = ("a typical one", "the worst") if misfits else ("one", "the last")
    words = f"Of {len(by_record)} records: {kinds[0]}, [{typical}], and {kinds[1]}, [{last}]"
    return overview, by_record[typical] + by_record[last], words


def condensed(table: Table) -> Table:
    """If it has rows for many records: one for each channel, with the range of each column."""
    matches = [_POSITION.fullmatch(row[0]) for row in table.rows]
    if len({match[1] for match in matches if match}) <= _MOST_IN_FULL or not all(matches):
        return table
    groups: dict[str, list[Sequence[str]]] = {}
    for match, row in zip(filter(None, matches), table.rows, strict=True):
        groups.setdefault(match[2], []).append(row[1:])
    rows = tuple(
        (f"{name}, {len(cells)} records", *map(_span, zip(*cells, strict=True)))
        for name, cells in groups.items()
    )
    return Table(table.header, rows)


def _span(cells: Sequence[str]) -> str:
    def size(cell: str) -> float:
        number = re.match(r"[-+]?\d[\d.]*(e[-+]?\d+)?", cell)
        return float(number[0]) if number else np.inf

    least, most = min(cells, key=size), max(cells, key=size)
    return least if least == most else f"{least} to {most}"
