"""Which poles spectra have.

Each round adds all the resonances that stand out in the residual, refits them with their
neighbours, and drops those that the parts of the test do not bear out.
"""

import numpy as np

from jaxsid._analysis.modal.driven.evidence import support
from jaxsid._analysis.modal.driven.judging import Judge
from jaxsid._analysis.modal.driven.neighbourhoods import FAINT, REACH, PoleEntry
from jaxsid._analysis.modal.driven.noise import reweighted
from jaxsid._analysis.modal.driven.refining import with_scatter
from jaxsid._analysis.modal.driven.satellites import HIDDEN
from jaxsid._analysis.modal.driven.scanning import NEGLIGIBLE, candidates, noise_floor
from jaxsid._analysis.modal.driven.spectra import Spectra
from jaxsid._analysis.modal.driven.starts import (
    halves,
    start_blank,
    with_strays_moved,
    without_first,
)
from jaxsid._analysis.modal.poles import Eigenvalues
from jaxsid._core.progress import Progress

_MOST_ROUNDS = 16
_PATIENCE = 2  # rounds that may find no mode, before the search ends
_BROAD = 0.1  # the damping ratio from which a window's own background can take up a faint pole
_POORLY_FITTED = 0.05  # the misfit of two modes that are about a half-width apart
_LIKE_A_PAIR = (0.25, 3.0)  # half-widths: the scatter that two modes under one pole can mimic


class DrivenSearch(Judge):
    def __init__(self, spectra: Spectra, progress: Progress) -> None:
        super().__init__(spectra, progress)
        self.by_round: list[Eigenvalues] = []  # before and after each round's verdicts

    def run(self, rounds: int = _MOST_ROUNDS) -> None:
        idle, self.is_growing = 0, True
        for _ in range(rounds):
            before = self.modes_so_far()
            # The scan sees only the tip of a resonance. Once modes run out, small ones are skipped.
            tried_any = self._round(NEGLIGIBLE if idle else NEGLIGIBLE / 4)
            idle = 0 if self.modes_so_far() > before else idle + 1
            if not tried_any or idle >= _PATIENCE:
                break
        for entry in [one for one in self.entries if not one.is_faint]:
            if (moved := with_strays_moved(self, entry)) is not None:
                entry.pole, entry.is_judged = moved, False
        self.settle()
        self.is_growing = False
        for entry in self.entries:
            entry.is_judged = entry.is_borne_out and self.is_sound(entry)
        self.settle()

    def _round(self, least_share: float) -> bool:
        self.show_progress()
        older, residual = list(self.entries), self.residual()
        self.floor = noise_floor(self.spectra, self.lines, residual)
        eigenvalues = candidates(
            self.spectra, self.lines, residual, self.floor, self.tried, least_share
        )
        for entry in self.waiting:
            entry.is_judged = False
        self.waiting = []
        within = [
            place
            for eigenvalue in eigenvalues
            if (place := self._try_apart(eigenvalue)) is not None
        ]
        self.by_round.append(self.poles().eigenvalues)
        self.settle()
        for entry in list(filter(self._may_be_two, self.entries)):
            self._try_as_two(entry)
        for eigenvalue in within:
            self._try_within(eigenvalue)
        self._unmask(older)
        self.settle()
        self.by_round.append(self.poles().eigenvalues)
        return bool(eigenvalues)

    def _try_apart(self, eigenvalue: complex) -> complex | None:
        """Add a candidate that has a peak of its own. If it lies in another, return where."""
        self.show_progress()
        entry = self.blank(eigenvalue)
        if hosts := self.sharing_its_peak(entry):
            return (
                eigenvalue if all(one.is_judged for one in hosts) else None
            )  # a new one may hold it
        self.tried.append(eigenvalue)
        fit = start_blank(self, entry)
        is_broad = abs(entry.eigenvalue.real) > _BROAD * entry.eigenvalue.imag
        if entry.prominence < (FAINT if is_broad else NEGLIGIBLE) or self.is_astray(
            entry.eigenvalue
        ):
            return None
        if self.sharing_its_peak(entry):
            return entry.eigenvalue
        # A faint one is judged as it stands, unless neighbours may hold a part of it.
        if entry.prominence < (2 * NEGLIGIBLE if len(self.neighbours(entry)) > 1 else HIDDEN):
            fit = reweighted(fit)
            entry.support = support(fit, without_first(fit))
            entry.is_judged = entry.is_faint
            if not (entry.is_borne_out and self.is_sound(entry)):
                return None
        self.entries.append(entry)
        return None

    def _has_spare_reference(self, poles: int) -> bool:
        return poles < min(len(self.spectra.outputs), len(self.spectra.inputs))

    def _try_as_two(self, entry: PoleEntry) -> None:
        """At one frequency, if a spare reference can show that; and else side by side."""
        entry.may_be_halved, count = False, len(self.entries)
        if self._has_spare_reference(1 + len(self.sharing_its_peak(entry))):
            self._try_within(entry.eigenvalue)
        if len(self.entries) == count:
            lower, upper = halves(entry.pole)
            self.try_split(PoleEntry(upper, prominence=1.0), {entry: lower})

    def _try_within(self, eigenvalue: complex) -> None:
        self.show_progress()
        self.tried.append(eigenvalue)
        entry = self.blank(eigenvalue)
        hosts = self.sharing_its_peak(entry)
        if not hosts or not all(one.trials_left > 0 for one in hosts):
            return
        if all(
            one.is_faint and one.prominence < 1 for one in hosts
        ):  # they were fitted only roughly
            for one in hosts:
                one.is_judged, one.trials_left = False, one.trials_left - 1
            return
        start_blank(self, entry)
        # Without a spare reference to show it, most of a second mode is still in the host.
        has_spare = self._has_spare_reference(len(hosts))
        if entry.prominence < (2 * NEGLIGIBLE if has_spare else NEGLIGIBLE / 3):
            return
        starts = {one: one.pole for one in hosts}
        for one in hosts:
            if one.pole.scatter[0] < _LIKE_A_PAIR[1] * self.width(one):  # it may be a false scatter
                starts[one] = with_scatter(one.pole, np.zeros(1))
        self.try_split(entry, starts)

    def _may_be_two(self, entry: PoleEntry) -> bool:
        """Two modes under one pole may leave only a misfit, or a false scatter."""
        width = abs(entry.eigenvalue.real)
        if (
            entry.prominence < 1
            or not entry.may_be_halved
            or width < self.spectra.spacing(entry.eigenvalue.imag)
        ):
            return False
        low, high = _LIKE_A_PAIR
        return entry.misfit > _POORLY_FITTED or low * width < entry.pole.scatter[0] < high * width

    def _unmask(self, older: list[PoleEntry]) -> None:
        """Poles that had a new mode in their window as misfit get a fresh hearing."""
        new = [one for one in self.entries if one not in older and one.prominence > 1]
        for entry in [one for one in older if one.prominence > FAINT]:
            reach = REACH / 2 * self.width(entry)
            if any(
                abs(one.eigenvalue.imag - entry.eigenvalue.imag) < reach + 3 * self.width(one)
                for one in new
            ):
                entry.is_judged, entry.may_be_halved = False, True
                entry.trials_left = max(entry.trials_left, 1)
