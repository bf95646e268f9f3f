"""The result of `Modes.compare`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxsid._compile.tracing import require_concrete
from jaxsid._core.errors import InputError, listed
from jaxsid._core.internal import internal
from jaxsid._core.types import Array, FilePath
from jaxsid._core.views import Diagnostic, Table
from jaxsid._data.geometry import Geometry, GeometryLike, require_geometry
from jaxsid._data.matching import common_shapes, mac_matrix, paired
from jaxsid._data.modes import Modes
from jaxsid._report.display import Summarized
from jaxsid._report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CONFUSED = 0.8  # the MAC between two of a set's own modes, from which the channels are too few


@internal("of")
@dataclass(frozen=True, eq=False, repr=False)
class ModeComparison(Summarized):
    """The result of `Modes.compare`. It prints a table of the pairs.

    Attributes:
        mac: The modal assurance criterion, with a row for each mode and a column for each of the
            other's. It is NaN where two shapes have under two channels in common.
        pairs: The positions, from 0, of each mode and of its partner among the other's. Modes
            pair one to one, from a MAC of 0.5; or without a MAC, within 20% in frequency.
        frequency_differences: For each pair, the other's frequency over this one's, less one.
        diagnostics: Anything that puts the pairs in doubt.
    """

    mac: Float[np.ndarray, "mode other"]
    pairs: tuple[tuple[int, int], ...]
    frequency_differences: Float[np.ndarray, " pair"]
    diagnostics: tuple[Diagnostic, ...]
    _sets: tuple[Modes, Modes]
    _geometry: Geometry | None
    _channels: int

    @staticmethod
    def of(own: Modes, other: Modes, given: GeometryLike | None) -> "ModeComparison":
        if not hasattr(other, "complex_shapes"):
            raise InputError(
                f"`other` is a {type(other).__name__}. Give Modes, as from `find_modes`, "
                "`read_modes` or `jaxsid.modes`."
            )
        require_concrete([own, other], "Modes to compare")
        geometry = None if given is None else require_geometry(given)
        ours, theirs = common_shapes(own, other, geometry)
        if own.shapes and other.shapes and not len(ours):
            raise InputError(
                f"The shapes have no channel in common: these are at {listed(own.shapes, 4)}, and "
                f"the other's at {listed(other.shapes, 4)}. Name them alike, or give a `geometry` "
                "that places both."
            )
        mac, f, g = mac_matrix(ours, theirs), np.array(own.frequencies), np.array(other.frequencies)
        pairs = paired(mac, f, g)
        differences = np.array([g[j] / f[i] - 1 if f[i] else np.nan for i, j in pairs])
        doubts = tuple(_confusions(mac_matrix(ours, ours), len(ours)))
        return ModeComparison(
            mac, tuple(pairs), differences, doubts, (own, other), geometry, len(ours)
        )

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Plot the MAC matrix, the frequencies, and each pair's shapes, on any geometry given."""
        from jaxsid._report.comparison import draw_comparison
        from jaxsid._report.plots import finish

        figure = draw_comparison(self._sets, self.mac, self.pairs, self._geometry, path is None)
        return finish(figure, path)

    def as_summary(self) -> Summary:
        (own, other), partners = self._sets, dict(self.pairs)
        differences = dict(zip(partners, self.frequency_differences, strict=True))
        rows = []
        for i, frequency in enumerate(own.frequencies):
            cells = ("none", "", "", "")
            if (j := partners.get(i)) is not None:
                difference = _cell(100 * differences[i], "+.2f")
                cells = (
                    str(j + 1),
                    _cell(other.frequencies[j]),
                    difference,
                    _cell(self.mac[i, j], ".3f"),
                )
            rows.append((str(i + 1), _cell(frequency), *cells))
        unpaired = (j for j in range(len(other)) if j not in partners.values())
        rows += [("none", "", str(j + 1), _cell(other.frequencies[j]), "", "") for j in unpaired]
        header = ("mode", "frequency [Hz]", "other mode", "frequency [Hz]", "difference [%]", "MAC")
        basis = f"shape at {self._channels} channels" if self._channels > 1 else "frequency alone"
        title = f"{len(self.pairs)} of {len(own)} modes are paired with the other's {len(other)}"
        return Summary(f"{title}, by {basis}", [Table(header, tuple(rows))], self.diagnostics)


def _cell(value: float | Array, form: str = ".5g") -> str:
    return "" if np.isnan(value) else format(float(value), form)


def _confusions(auto_mac: np.ndarray, channels: int) -> Iterator[Diagnostic]:
    alike = np.argwhere(np.triu(auto_mac > _CONFUSED, 1)) + 1
    if len(alike):
        modes = "; ".join(f"{i} and {j}" for i, j in alike[:4])
        message = (
            f"At these {channels} channels, modes {modes} have nearly the same shape, so a high "
            "MAC does not tell them apart. Check their pairs by frequency, or add points."
        )
        yield Diagnostic("too_few_data", (), message, "note")
