"""The poles found so far, and the window in which each is fitted with its neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsid._analysis.modal.driven.evidence import prominence
from jaxsid._analysis.modal.driven.fractions import Fractions, overlap, synthesized
from jaxsid._analysis.modal.driven.noise import reweighted
from jaxsid._analysis.modal.driven.refining import MOST_SCATTER, refined
from jaxsid._analysis.modal.driven.spectra import Spectra
from jaxsid._analysis.modal.driven.window import ByLine, LocalFit, Unknowns, Window
from jaxsid._analysis.modal.poles import WIDEST

REACH = 20  # half-widths on each side of a pole: its window then holds 97% of its energy
_FEWEST_LINES = 20  # on each side, for each reference: enough to estimate the noise
_COUPLED = 0.05  # the overlap under which fitting two poles in turn costs little accuracy
_NARROWER = 8  # the ratio of widths from which the background parts two poles anyway
ONE_PEAK = 0.4  # the overlap from which two equal resonances show hardly any dip between them
HAS_STAYED = 0.75  # the overlap of a pole with its earlier self: it moved by about a half-width
MOST_MOVES = 3  # of a window that follows its pole

_CLEAR = 5  # the prominence from which a lone pole shows its own scatter
_MINOR = 0.5  # the prominence under which a pole is held while its neighbours are fitted
FAINT = 0.25  # the prominence under which a pole is never a mode
_CONVINCING = 4  # support times squared prominence: the less a peak shows, the more it must repeat


class Effort(NamedTuple):
    precision: float  # in log likelihood, for each part of the test
    resolution: float  # bins in a half-width; 1.2 lose a tenth of the information, and 2.5 lose 2%
    rounds: int  # of estimating the noise and the scatter
    moves: int  # of a window that follows its pole
    holds_scatter: bool = False


GLANCE = Effort(0.3, 1.2, 1, 1)
SPLITTING = Effort(0.1, 1.2, 2, 1, holds_scatter=True)
SEARCHING = Effort(0.3, 1.2, 3, MOST_MOVES)
FINAL = Effort(1e-3, 2.5, 3, 1)
FINAL_WITH_MISFIT = Effort(0.01, 1.8, 1, 1)


@dataclass(eq=False)
class PoleEntry:
    """One pole, and what is known of it."""

    pole: Fractions
    support: float = 0.0  # as a multiple of the most that chance gives
    prominence: float = 0.0  # its peak over the rest of the response
    misfit: float = 0.0  # the share of its peak that is left beyond noise
    is_judged: bool = False  # since it or its neighbours last moved
    is_asked: bool = False
    bounds: tuple[float, float] | None = None  # of its frequency, if nothing was found there
    is_amid_noise: bool = False  # whether its last fit left nothing but noise
    may_be_halved: bool = True  # once, until its surroundings change
    trials_left: int = 2  # of splitting its peak

    @property
    def eigenvalue(self) -> complex:
        return complex(self.pole.eigenvalues[0])

    @property
    def strength(self) -> float:
        """In proportion to the energy of its peak."""
        size = np.linalg.norm(self.pole.shapes) * np.linalg.norm(self.pole.participations)
        return float(size**2 / (abs(self.eigenvalue.real) + 1e-300))

    @property
    def is_borne_out(self) -> bool:
        return self.support >= 1

    @property
    def is_faint(self) -> bool:
        return self.prominence < FAINT or self.support * self.prominence**2 < _CONVINCING


def _is_within_bounds(entry: PoleEntry, eigenvalue: complex) -> bool:
    if entry.bounds is None:
        return True
    return (
        entry.bounds[0] < eigenvalue.imag < entry.bounds[1]
        and 0 < -eigenvalue.real < WIDEST * eigenvalue.imag
    )


class Neighbourhoods:
    def __init__(self, spectra: Spectra) -> None:
        self.spectra, self.unknowns, self.lines = spectra, Unknowns(spectra), spectra.lines()
        self.entries: list[PoleEntry] = []
        self.floor = np.ones(spectra.y.shape)  # the variance of the noise, by channel and line

    def poles(self, entries: Sequence[PoleEntry] | None = None) -> Fractions:
        chosen = self.entries if entries is None else entries
        return Fractions.joined([Fractions.at([], self.spectra), *(one.pole for one in chosen)])

    def residual(self) -> ByLine:
        """Over the whole band. It still holds the background."""
        model = synthesized(self.poles(), self.spectra, self.lines)
        return (self.lines.y - model) * self.lines.seen

    def width(self, entry: PoleEntry) -> float:
        """Its half-width, as far as the lines can show it."""
        return max(abs(entry.eigenvalue.real), self.spectra.spacing(entry.eigenvalue.imag) / 2)

    def overlap(self, first: PoleEntry, second: PoleEntry) -> float:
        return overlap(*(self.width(one) + 1j * one.eigenvalue.imag for one in (first, second)))

    def blank(self, eigenvalue: complex) -> PoleEntry:
        return PoleEntry(Fractions.at([eigenvalue], self.spectra))

    def sharing_its_peak(self, entry: PoleEntry) -> list[PoleEntry]:
        others = (one for one in self.entries if one is not entry)
        return [one for one in others if self.overlap(entry, one) > ONE_PEAK]

    def neighbours(self, entry: PoleEntry) -> list[PoleEntry]:
        """The entry, and those whose peaks overlap its own or could be the same in other setups."""
        return [
            entry,
            *(one for one in self.entries if one is not entry and self._acts_on(one, entry)),
        ]

    def _acts_on(self, other: PoleEntry, entry: PoleEntry) -> bool:
        if _NARROWER * self.width(other) < self.width(entry):
            return False
        if other.prominence < _MINOR:
            return self.overlap(entry, other) > ONE_PEAK
        is_close = abs(entry.eigenvalue - other.eigenvalue) < MOST_SCATTER * abs(entry.eigenvalue)
        may_be_same = is_close and self.spectra.setups > 1 and entry.prominence > _MINOR
        return may_be_same or self.overlap(entry, other) > _COUPLED

    def _band(self, group: Sequence[PoleEntry], reach: float) -> tuple[float, float]:
        f, fewest, ends = self.spectra.f, _FEWEST_LINES * self.spectra.u.shape[1], []
        for one in group:
            side = (reach if one is group[0] else reach / 3) * abs(one.eigenvalue.real)
            side += np.abs(one.pole.offsets.imag).max()
            first = int(np.searchsorted(f, one.eigenvalue.imag)) - fewest
            first = max(min(first, len(f) - 1 - 2 * fewest), 0)
            ends += [one.eigenvalue.imag - side, one.eigenvalue.imag + side]
            ends += [f[first], f[min(first + 2 * fewest, len(f) - 1)]]
        return min(ends), max(ends)

    def window(
        self,
        group: Sequence[PoleEntry],
        reach: float = REACH,
        resolution: float = SEARCHING.resolution,
    ) -> Window:
        lines = self.spectra.lines(*self._band(group, reach))
        every = self.poles(list(dict.fromkeys([*self.entries, *group])))
        floor = self.spectra.cut(self.floor, lines.slices)
        widths = [
            abs(one.eigenvalue.real) / self.spectra.spacing(one.eigenvalue.imag) for one in group
        ]
        shortest = min(part.stop - part.start for part in lines.slices if part.stop > part.start)
        pooled = int(min(min(widths) / resolution, shortest / (2 * _FEWEST_LINES)))
        window = Window.of(
            self.spectra, self.unknowns, lines, every, self.poles(group), floor, pooled
        )
        if len(group) == 1 and group[0].prominence > _CLEAR:
            return window
        return replace(window, usual_scatter=self._usual_scatter(group))

    def _usual_scatter(self, group: Sequence[PoleEntry]) -> float:
        """What moves one mode between setups moves the others too."""
        clear = [one for one in self.entries if one.is_judged and one.prominence > _CLEAR]
        shares = [one.pole.scatter[0] / abs(one.eigenvalue) for one in clear if one not in group]
        return float(np.median(shares)) if len(shares) > 1 else np.inf

    def keep(self, group: Sequence[PoleEntry], fit: LocalFit) -> None:
        for i, entry in enumerate(group):
            entry.pole, entry.prominence = fit.poles.only([i]), prominence(fit, i)
        for entry in group[:1]:
            entry.is_amid_noise = bool(np.mean(fit.window.colour > np.ones(1)) < 0.25)

    def is_astray(self, eigenvalue: complex) -> bool:
        """Whether it is too far from the band, or too wide, to be more than background."""
        low, high = self.spectra.band
        return not (0 < eigenvalue.imag < 2 * high - low and abs(eigenvalue.real) < eigenvalue.imag)

    def refit(
        self, entry: PoleEntry, reach: float = REACH, effort: Effort = SEARCHING
    ) -> tuple[list[PoleEntry], LocalFit]:
        """With its neighbours, in a window that follows it. It is the fit's first pole."""
        for _ in range(effort.moves):
            group, before = self.neighbours(entry), entry.eigenvalue
            start = LocalFit(self.window(group, reach, effort.resolution), self.poles(group))
            fit = refined(
                start, effort.precision, effort.rounds, holds_scatter=effort.holds_scatter
            )
            if not all(map(_is_within_bounds, group, fit.poles.eigenvalues)):
                fit = reweighted(start)
            self.keep(group, fit)
            is_lost = self.is_astray(entry.eigenvalue) or entry.prominence < FAINT
            if overlap(before, entry.eigenvalue) > HAS_STAYED or is_lost:
                break
        return group, fit
