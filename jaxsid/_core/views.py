"""Plain descriptions of what a result shows: methods fill them in, and reports draw them."""

import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from jaxsid._core.types import Array


@dataclass(frozen=True)
class Diagnostic:
    """Something about a fit that its user should know.

    Attributes:
        code: A fixed word for programs to test, such as `"not_converged"`.
        params: The parameters that it concerns; empty if it concerns the whole fit.
        message: The symptom, the likely cause and what to try.
        level: `"warning"` if the numbers or their errors may be wrong, and else `"note"`.
    """

    code: str
    params: tuple[str, ...]
    message: str
    level: Literal["warning", "note"] = "warning"


def merged(by_record: Sequence[Iterable[Diagnostic]], kind: str = "record") -> list[Diagnostic]:
    """The diagnostics of several data sets, with each said once for all that it concerns."""
    groups: dict[Hashable, dict[int, Diagnostic]] = {}
    for position, diagnostics in enumerate(by_record):
        seen: Counter[str] = Counter()
        for one in diagnostics:
            wording = re.sub(r"(?<![\w'])[-+]?\d[\d.,]*(e[-+]?\d+)?", "", one.message)
            key = (one.code, one.level, wording, seen[wording])  # one record's own stay apart
            groups.setdefault(key, {})[position] = one
            seen[wording] += 1
    merged = []
    for group in groups.values():
        position, first = next(iter(group.items()))
        same = all(one.message == first.message for one in group.values())
        where = f"{kind.capitalize()}{'s' if len(group) > 1 else ''} {_ranges(list(group))}"
        where += ": " if same else f", with the figures of {position}: "
        if same and len(group) == len(by_record):
            where = ""
        params = tuple(dict.fromkeys(name for one in group.values() for name in one.params))
        merged.append(dataclasses.replace(first, params=params, message=where + first.message))
    return merged


def _ranges(numbers: Sequence[int]) -> str:
    """Rising numbers, as in "0 to 4, 7, 8"."""
    parts = []
    for _, pairs in itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        run = [str(number) for _, number in pairs]
        parts += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else run
    return ", ".join(parts)


@dataclass(frozen=True)
class Table:
    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]


@dataclass(frozen=True, eq=False)
class Line:
    """A curve; NaN breaks it. Its role picks its style: "dotted" and "marks" are of a model, and
    "points" and the finer "cloud" are data in no order."""

    label: str
    x: Array
    y: Array
    role: Literal["data", "model", "residual", "guide", "dotted", "marks", "points", "cloud"]


@dataclass(frozen=True, eq=False)
class Panel:
    """One pair of axes. A `detail` appears in the HTML report but not in `plot`."""

    title: str
    xlabel: str
    ylabel: str
    lines: tuple[Line, ...]
    scale: Literal["linear", "log", "equal"] = "linear"
    detail: bool = False
