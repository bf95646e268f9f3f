"""Refitting a pole or a split peak, and keeping it only if the parts of the test bear it out."""

from collections.abc import Mapping

from jaxsid._analysis.modal.driven.evidence import explained, peak_misfit, support
from jaxsid._analysis.modal.driven.fractions import Fractions
from jaxsid._analysis.modal.driven.neighbourhoods import (
    GLANCE,
    ONE_PEAK,
    SEARCHING,
    SPLITTING,
    Neighbourhoods,
    PoleEntry,
)
from jaxsid._analysis.modal.driven.refining import MOST_SCATTER, refined
from jaxsid._analysis.modal.driven.satellites import is_satellite
from jaxsid._analysis.modal.driven.scanning import NEGLIGIBLE
from jaxsid._analysis.modal.driven.spectra import Spectra
from jaxsid._analysis.modal.driven.starts import without_first
from jaxsid._analysis.modal.driven.window import LocalFit
from jaxsid._core.progress import Progress

_PLAIN_TO_SEE = 3  # the prominence from which only a pole in the same peak could do a pole's work
_ONE_OF_MANY = 0.2  # of what is left, that a mode explains if five like it are still missing
_VERDICTS_PER_POLE = (
    3  # after which neighbours that keep unsettling each other are left as they are
)


class Judge(Neighbourhoods):
    """Attributes:
    is_growing: Whether more modes may yet be found. They look like misfit so far, and take
        support from their neighbours. So a prominent pole without support is kept `waiting`.
    merges: Whether poles of one shape within one peak become one.
    tried: Eigenvalues that need not be tried again.
    """

    def __init__(self, spectra: Spectra, progress: Progress) -> None:
        super().__init__(spectra)
        self.progress, self.is_growing, self.merges = progress, True, True
        self.waiting: list[PoleEntry] = []
        self.tried: list[complex] = []

    def modes_so_far(self) -> int:
        return sum(not one.is_faint or one.prominence > 1 for one in self.entries)

    def show_progress(self) -> None:
        self.progress.show(f"{self.modes_so_far()} modes so far")

    def is_sound(self, entry: PoleEntry) -> bool:
        if self.is_astray(entry.eigenvalue):
            return False
        return not (self.merges and is_satellite(self, entry, not self.is_growing))

    def settle(self) -> None:
        """Judge each pole that needs it: the strongest first, but in the end the weakest."""
        first = max if self.is_growing else min
        for _ in range(_VERDICTS_PER_POLE * len(self.entries)):
            if not (unjudged := [one for one in self.entries if not one.is_judged]):
                break
            self.show_progress()
            self._judge(first(unjudged, key=lambda one: one.strength))

    def _stays(self, entry: PoleEntry, larger: LocalFit, smaller: LocalFit) -> bool:
        if not self.is_sound(entry):
            return False
        if entry.is_borne_out and entry.prominence > NEGLIGIBLE:
            return True
        is_promising = entry.prominence > 1 and explained(larger, smaller) > _ONE_OF_MANY
        if may_wait := self.is_growing and is_promising:
            self.waiting.append(entry)
        return may_wait

    def _judge(self, entry: PoleEntry) -> None:
        is_known_faint = entry.support > 0 and entry.prominence < 1
        is_simple = is_known_faint and len(self.neighbours(entry)) == 1
        group, fit = self.refit(entry, effort=GLANCE if is_simple else SEARCHING)
        smaller = without_first(fit)
        if any(self._may_replace(other, entry) for other in group[1:]):
            smaller = refined(smaller, SEARCHING.precision, holds_noise=True)
        entry.support, entry.misfit, entry.is_judged = support(fit, smaller), peak_misfit(fit), True
        if entry.is_asked or self._stays(entry, fit, smaller):
            for other in group[1:]:
                other.is_judged &= other.is_asked or self.is_sound(other)
        else:
            self.entries.remove(entry)
            self.tried.append(entry.eigenvalue)
            self.keep(group[1:], smaller)
            for other in group[1:]:
                other.is_judged &= not other.is_faint

    def _may_replace(self, other: PoleEntry, entry: PoleEntry) -> bool:
        is_close = abs(entry.eigenvalue - other.eigenvalue) < MOST_SCATTER * abs(entry.eigenvalue)
        shares_its_peak = self.overlap(entry, other) > ONE_PEAK / 2
        return is_close or shares_its_peak or entry.prominence < _PLAIN_TO_SEE

    def try_split(self, entry: PoleEntry, hosts: Mapping[PoleEntry, Fractions]) -> None:
        """Add a pole in the peak of `hosts`, which get these starts; or else change nothing."""
        before = {one: (one.pole, one.prominence) for one in self.entries}
        for host, start in hosts.items():
            host.pole, host.trials_left = start, host.trials_left - 1
        self.entries.append(entry)
        # Offsets could do the new pole's work, so it first has to find its place without more.
        for effort in (SPLITTING, SEARCHING._replace(moves=1)):
            group, fit = self.refit(entry, effort=effort)
            if not all(map(self.is_sound, (entry, *hosts))):
                break
            whole = LocalFit(
                fit.window, self.poles([PoleEntry(before[one][0]) for one in group[1:]])
            )
            if fit.misfits.sum() > whole.misfits.sum():
                break
        else:
            smaller = min(whole, without_first(fit), key=lambda start: start.misfits.sum())
            smaller = refined(smaller, effort.precision, holds_noise=True)
            entry.support, entry.is_judged = support(fit, smaller), True
            if self._stays(entry, fit, smaller):
                for host in hosts:
                    host.is_judged, host.trials_left = False, host.trials_left + 1
                return
        self.entries.remove(entry)
        for one in self.entries:
            one.pole, one.prominence = before[one]
