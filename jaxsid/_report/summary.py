"""The words and tables that describe a result, for any medium."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._core.types import Matrix
from jaxsid._core.views import Diagnostic, Table
from jaxsid._models.drift import DriftSettings
from jaxsid._models.parameters import Parameters

_MOST_ENTRIES = 40  # a parameter with more, such as a network, gets one row
_MOST_OWN = 12  # initial states and the like; more would crowd out the parameters


class Summary(NamedTuple):
    title: str
    tables: Sequence[Table]
    diagnostics: Sequence[Diagnostic]

    def at_level(self, level: str) -> list[Diagnostic]:
        return [one for one in self.diagnostics if one.level == level]


def estimate_cells(value: float, error: float) -> tuple[str, str, str]:
    """A value to the digits that its error supports, the error, and their ratio."""
    if not 0 < error < math.inf:
        return f"{value:.6g}", {math.inf: "undetermined", 0: "0"}.get(error, "unknown"), ""
    digits = math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error)) + 2
    share = 100 * error / abs(value) if abs(value) > error / 10 else math.inf
    ratio = ">1000%" if share == math.inf else f"{share:.0f}%" if share >= 10 else f"{share:.2g}%"
    shown = f"{value:#.{min(max(digits, 3), 12)}g}".replace(".e", "e").rstrip(".")
    return shown, f"{error:#.2g}".rstrip("."), ratio


def estimates_table(
    parameters: Parameters,
    labels: Sequence[str],
    z: np.ndarray,
    covariance: Matrix,
    noise_errors: np.ndarray | None = None,
) -> Table:
    """With `noise_errors`, a last column shows what the errors are without the parts' scatter."""
    errors = np.sqrt(np.diag(covariance))
    header: tuple[str, ...] = ("parameter", "estimate", "std. error", "relative")
    header += ("from noise alone",) if noise_errors is not None else ()

    def row(i: int) -> tuple[str, ...]:
        cells = (labels[i], *estimate_cells(z[i], errors[i]))
        return cells if noise_errors is None else (*cells, estimate_cells(z[i], noise_errors[i])[1])

    rows: list[tuple[str, ...]] = []
    for entry in parameters.entries:
        if entry.function:
            kind = "a function" + (" of time" if isinstance(entry.function, DriftSettings) else "")
            rows.append((entry.name, kind, "see `curve`" if entry.free else "fixed"))
        elif entry.index.size > _MOST_ENTRIES:
            rows.append((entry.name, f"{entry.index.size} values", "" if entry.free else "fixed"))
        elif entry.free:
            rows += map(row, entry.index.ravel())
        else:
            pairs = zip(entry.labels(), entry.value.ravel(), strict=True)
            rows += [(label, f"{value:.6g}", "fixed") for label, value in pairs]
    rest = range(parameters.size, len(z))
    if len(rest) <= _MOST_OWN:
        rows += map(row, rest)
    return Table(header, tuple(cells + ("",) * (len(header) - len(cells)) for cells in rows))


def require_level(level: float) -> float:
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"`level` is {level!r}. Give a probability between 0 and 1, such as 0.95.")
    return level
