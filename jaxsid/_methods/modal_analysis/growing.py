"""Which poles spectra have.

Each round adds all the resonances that stand out in the residual, refits them with their
neighbours, and drops those that the parts of the test do not bear out.
"""

import dataclasses

import numpy as np

from jaxsid._methods.modal_analysis.evidence import peak_misfit, support
from jaxsid._methods.modal_analysis.fractions import Fractions, overlap
from jaxsid._methods.modal_analysis.neighbourhoods import (
    FAINT,
    GLANCE,
    SEARCHING,
    MOST_MOVES,
    ONE_PEAK,
    REACH,
    Entry,
    Neighbourhoods,
)
from jaxsid._methods.modal_analysis.noise import reweighted
from jaxsid._methods.modal_analysis.poles import WIDEST, Roots, mac
from jaxsid._methods.modal_analysis.refining import MOST_SCATTER, descended, refined, with_scatter
from jaxsid._methods.modal_analysis.request import Request
from jaxsid._methods.modal_analysis.scanning import NEGLIGIBLE, candidates, noise_floor
from jaxsid._methods.modal_analysis.spectra import Spectra
from jaxsid._methods.modal_analysis.starts import with_new_pole, with_strays_moved, without_first
from jaxsid._methods.modal_analysis.window import LocalFit

_MOST_ROUNDS = 16
_PATIENCE = 2  # rounds that may find no mode, before the search ends
_ALIKE = 0.9  # the MAC from which two poles have one shape
_SKIRT = 5  # times the sum of two half-widths, within which a pole may be a satellite
_HIDDEN = 0.5  # the prominence under which a pole is only a shoulder on another's peak


class Search(Neighbourhoods):
    def __init__(self, spectra: Spectra, request: Request) -> None:
        super().__init__(spectra)
        self.request = request
        self.tried: list[complex] = []
        self.waiting: list[Entry] = []  # for neighbours that may hide them
        self.by_round: list[Roots] = []
        self.is_growing = True
        self.merges = True  # poles of one shape within one peak

    def run(self, rounds: int = _MOST_ROUNDS) -> None:
        idle, self.is_growing = 0, True
        for _ in range(rounds):
            before, older = self._modes_so_far(), list(self.entries)
            self._show_progress()
            residual = self.residual()
            self.floor = noise_floor(self.spectra, self.lines, residual)
            roots = candidates(self.spectra, self.lines, residual, self.floor, np.array(self.tried))
            for entry in self.waiting:
                entry.is_judged = False
            self.waiting = []
            splitting = [entry for root in roots if (entry := self._try_apart(root))]
            self.by_round.append(self.poles().roots)
            self.settle()
            for entry in [
                one
                for one in self.entries
                if self._may_be_two(one)
            ]:
                self._try_halves(entry)
            for entry in splitting:
                self._try_within(self.blank(entry.root))
            self._unmask([one for one in self.entries if one not in older], older)
            self.settle()
            self.by_round.append(self.poles().roots)
            idle = 0 if self._modes_so_far() > before else idle + 1
            if not roots or idle >= _PATIENCE:
                break
        self.gather_strays()
        self.is_growing = False
        for entry in self.entries:
            entry.is_judged = entry.is_borne_out and not (
                entry.is_faint and entry.prominence > FAINT
            )
        self.settle()

    def _unmask(self, new: list[Entry], older: list[Entry]) -> None:
        """Poles that had a mode in their window as misfit are judged again."""
        for entry in older:
            reach = REACH / 2 * self.width(entry)
            nearby = [
                one
                for one in new
                if abs(one.root.imag - entry.root.imag) < reach + 3 * self.width(one)
            ]
            if entry.prominence > FAINT and any(one.prominence > 1 for one in nearby):
                entry.is_judged, entry.trials_left = False, max(entry.trials_left, 1)
                entry.may_be_halved = True

    def _modes_so_far(self) -> int:
        return sum(not one.is_faint or one.prominence > 1 for one in self.entries)

    def _show_progress(self) -> None:
        self.request.progress.show(f"{self._modes_so_far()} modes so far")

    def settle(self) -> None:
        """Judge each pole that is new or has moved, strongest first."""
        for _ in range(3 * len(self.entries)):
            unjudged = [one for one in self.entries if not one.is_judged]
            if not unjudged:
                break
            self._show_progress()
            self._judge((max if self.is_growing else min)(unjudged, key=lambda one: one.strength))

    def blank(self, root: complex) -> Entry:
        return Entry(Fractions.at([root], self.spectra))

    def start(self, entry: Entry) -> LocalFit:
        """Fit a blank entry to what the others leave, in a window that follows it."""
        hosts, fit = self.sharing_its_peak(entry), None
        for _ in range(MOST_MOVES):
            window, before = self.window([entry], REACH / 2), entry.root
            # The floor is too high at a peak that is not yet fitted.
            level = np.broadcast_to(window.floor.mean(1, keepdims=True), window.floor.shape)
            window = dataclasses.replace(window, variance=level)
            if fit is None:
                fit = with_new_pole(window, entry.pole, self.poles(hosts))
            else:
                fit = LocalFit(window, entry.pole)
            if not hosts and not entry.is_asked:
                fit = descended(fit, 3, 1e-2 * fit.loss)
            self.keep([entry], fit)
            if (
                overlap(before, entry.root) > 0.7
                or self.sharing_its_peak(entry)
                or self.is_astray(entry.root)
            ):
                break
        return fit

    def sharing_its_peak(self, entry: Entry) -> list[Entry]:
        others = (one for one in self.entries if one is not entry)
        return [one for one in others if self.overlap(entry, one) > ONE_PEAK]

    def _try_apart(self, root: complex) -> Entry | None:
        """Add a candidate that has a peak of its own, or return one that lies within another.

        A faint one is judged as it stands.
        """
        self._show_progress()
        entry = self.blank(root)
        if hosts := self.sharing_its_peak(entry):
            return entry if all(one.is_judged for one in hosts) else None
        self.tried.append(root)
        fit = self.start(entry)
        if entry.prominence < NEGLIGIBLE or self.is_astray(entry.root):
            return None
        if abs(entry.root.real) > 0.1 * entry.root.imag and entry.prominence < FAINT:
            return None  # each window's own background takes it up
        if self.sharing_its_peak(entry):
            return entry
        has_neighbours = len(self.neighbours(entry)) > 1  # which may hold a part of it
        if entry.prominence < (2 * NEGLIGIBLE if has_neighbours else _HIDDEN):
            fit = reweighted(fit)
            entry.support = support(fit, without_first(fit))
            entry.is_judged = entry.is_faint
            if not entry.is_borne_out or self._host(entry):
                return None
        self.entries.append(entry)
        return None

    def _try_within(self, entry: Entry) -> None:
        """Split a peak, if that gives another shape which is borne out; or else leave all as is."""
        self._show_progress()
        self.tried.append(entry.root)
        hosts = self.sharing_its_peak(entry)
        if not hosts or not all(one.trials_left > 0 for one in hosts):
            return
        if all(one.is_faint for one in hosts):  # they were fitted only roughly
            for one in hosts:
                one.is_judged, one.trials_left = False, one.trials_left - 1
            return
        self.start(entry)
        # With one reference, most of a second mode is still in the host.
        is_across = len(hosts) < min(len(self.spectra.outputs), len(self.spectra.inputs))
        if entry.prominence < (2 * NEGLIGIBLE if is_across else NEGLIGIBLE / 3):
            return
        self._try_split(entry, hosts)

    def _may_be_two(self, entry: Entry) -> bool:
        """Two modes under one pole leave a misfit, or look like scatter of about its width."""
        scatter = entry.pole.scatter[0] / self.width(entry)
        is_odd = entry.misfit > 0.1 or (0.25 < scatter < 1.5)
        return is_odd and entry.may_be_halved and not entry.is_faint and self.spectra.spacing(entry.root.imag) < abs(entry.root.real)

    def _try_halves(self, host: Entry) -> None:
        """Two modes with one pole between them need not leave any resonance in the residual."""
        shift = 1j * abs(host.root.real) / 2
        whole = with_scatter(host.pole, np.zeros(1))
        lower, upper = (
            whole._replace(roots=np.array([host.root.real / 2 + 1j * host.root.imag + side]))
            for side in (-shift, shift)
        )
        host.may_be_halved = False
        self._try_split(
            Entry(upper._replace(shapes=0.5 * upper.shapes), prominence=1.0),
            [host],
            lower._replace(shapes=0.5 * lower.shapes),
        )

    def _try_split(self, entry: Entry, hosts: list[Entry], moved: Fractions | None = None) -> None:
        before = {one: (one.pole, one.prominence) for one in self.entries}
        for one in hosts:
            one.trials_left -= 1
            if moved is not None:
                one.pole = moved
            elif one.pole.scatter[0] < self.width(one):  # its offsets may stand for the new pole
                one.pole = with_scatter(one.pole, np.zeros(1))
        self.entries.append(entry)
        for effort in (GLANCE, SEARCHING._replace(moves=1)):
            group, fit = self.refit(entry, effort=effort)
            if not all(self._is_sound(one) for one in (entry, *hosts)):
                break
        else:
            unsplit = LocalFit(fit.window, self.poles([Entry(before[one][0]) for one in group[1:]]))
            smaller = min(unsplit, without_first(fit), key=lambda one: one.misfits.sum())
            entry.support = support(fit, refined(smaller, 0.3, holds_noise=True))
            is_kept = entry.is_borne_out and entry.prominence > NEGLIGIBLE
            if (is_kept or self._may_wait(entry)) and self._is_sound(entry):
                self.waiting += [] if is_kept else [entry]
                for one in hosts:
                    one.is_judged, one.trials_left = False, one.trials_left + 1
                entry.is_judged = True
                return
        self.entries.remove(entry)
        for one in self.entries:
            one.pole, one.prominence = before[one]

    def _judge(self, entry: Entry) -> None:
        """Refit it with its neighbours, and drop it unless it is borne out."""
        is_slight = entry.prominence < 1 and entry.support > 0 and len(self.neighbours(entry)) == 1
        group, fit = self.refit(entry, effort=GLANCE if is_slight else SEARCHING)
        smaller = without_first(fit)
        if entry.prominence < 3 or any(self._may_replace(one, entry) for one in group[1:]):
            smaller = refined(smaller, 0.3, holds_noise=True)
        entry.support, entry.is_judged = support(fit, smaller), True
        entry.misfit, is_sound = peak_misfit(fit), self._is_sound(entry)
        if entry.is_asked or (is_sound and entry.is_borne_out and entry.prominence > NEGLIGIBLE):
            for one in group[1:]:
                one.is_judged &= one.is_asked or self._is_sound(one)
        elif is_sound and self._may_wait(entry):
            self.waiting.append(entry)
        else:
            self.entries.remove(entry)
            self.tried.append(entry.root)
            self.keep(group[1:], smaller)
            for one in group[1:]:
                one.is_judged &= not one.is_faint

    def _may_replace(self, other: Entry, entry: Entry) -> bool:
        is_close = abs(entry.root - other.root) < MOST_SCATTER * abs(entry.root)
        return is_close or self.overlap(entry, other) > ONE_PEAK / 2

    def _may_wait(self, entry: Entry) -> bool:
        """Modes that are not yet found look like misfit, and so take support from the others."""
        return self.is_growing and entry.prominence > 1

    def _is_sound(self, entry: Entry) -> bool:
        return not self.is_astray(entry.root) and not self._host(entry)

    def _host(self, entry: Entry) -> Entry | None:
        """The pole whose peak this one only reshapes."""
        if not self.merges:
            return None
        for other in self.entries:
            widths = self.width(entry) + self.width(other)
            distance = abs(entry.root.imag - other.root.imag)
            is_broad = -other.root.real > WIDEST * abs(other.root)
            if other is entry or distance > _SKIRT * widths or is_broad:
                continue
            is_one_peak = distance < widths and self.overlap(entry, other) > 0.1
            is_weaker = entry.strength < other.strength
            is_hidden = is_weaker and (entry.prominence < _HIDDEN or entry.root.real > 0)
            if (is_hidden or is_one_peak) and self._are_alike(entry.pole, other.pole):
                return other
            # Where setups differ, a misfit has the host's shape times a factor for each setup.
            is_slight = entry.prominence < 1 or (not self.is_growing and entry.is_faint)
            if is_weaker and is_one_peak and other.pole.scatter[0] and is_slight:
                return other
        return self._rival(entry)

    def _rival(self, entry: Entry) -> Entry | None:
        """A stronger pole that is nearer than setups scatter, if no reference tells them apart."""
        rivals = [
            one
            for one in self.entries
            if one.strength > entry.strength
            and abs(one.root.imag - entry.root.imag)
            < 2 * max(one.pole.scatter[0], entry.pole.scatter[0])
        ]
        if not rivals:
            return None
        poles = self.poles(list(dict.fromkeys([entry, *rivals, *self.sharing_its_peak(entry)])))
        vectors = poles.participations if self.unknowns.by_output else poles.shapes
        own, others = vectors[:, 0], vectors[:, 1:]
        return rivals[0] if mac(own, others @ np.linalg.lstsq(others, own)[0]) > _ALIKE else None

    def _are_alike(self, first: Fractions, second: Fractions) -> bool:
        """Whether two poles move the structure in one shape, and respond to the same inputs."""
        if len(self.spectra.inputs) > 1:
            forced = [j for j, key in enumerate(self.spectra.references) if key.input]
            if mac(first.participations[forced, 0], second.participations[forced, 0]) < _ALIKE:
                return False
        return mac(first.shapes[:, 0], second.shapes[:, 0]) > _ALIKE

    def gather_strays(self) -> None:
        """A descent cannot reach a setup whose narrow peak lies many widths from the others'."""
        for entry in [one for one in self.entries if not one.is_faint]:
            if (moved := with_strays_moved(self, entry)) is not None:
                entry.pole, entry.is_judged = moved, False
        self.settle()
