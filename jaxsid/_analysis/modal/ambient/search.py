"""The search for the poles of one band, which can be stopped at any step."""

from collections.abc import Sequence

from jaxsid._analysis.modal.ambient.asked import extended, matched
from jaxsid._analysis.modal.ambient.bands import Zoom
from jaxsid._analysis.modal.ambient.innovations import InnovationFit, maximise_likelihood
from jaxsid._analysis.modal.ambient.peaks import Peaks
from jaxsid._analysis.modal.ambient.splits import merged_model
from jaxsid._analysis.modal.ambient.subspace import realizations
from jaxsid._analysis.modal.ambient.tones import find_tones
from jaxsid._analysis.modal.ambient.verdicts import AmbientPole, candidates_of, with_tones
from jaxsid._analysis.modal.poles import Eigenvalues
from jaxsid._core.progress import Progress

_MOST_MERGES = 3  # a spare pole may move onto a peak that was just merged, but seldom twice


class AmbientSearch:
    def __init__(self, zoom: Zoom, asked: Sequence[float], progress: Progress) -> None:
        self.zoom, self.asked, self.progress = zoom, asked, progress
        self.order = 0  # of the subspace fit
        self.by_order: list[tuple[int, Eigenvalues]] = []
        self.peaks: Peaks | None = None
        self.candidates: list[AmbientPole] = []
        self._latest: InnovationFit | None = None
        self._is_done = False

    @property
    def has_begun(self) -> bool:
        return self._is_done or self._latest is not None

    def run(self) -> None:
        self._show("finding first poles")
        zoom, (low, high) = self.zoom, self.zoom.band
        principal = zoom.principal_components()
        model, by_order = realizations(principal)
        self.order = len(model.eigenvalues)
        for eigenvalues in map(zoom.in_hertz, by_order):
            self.by_order.append(
                (
                    len(eigenvalues),
                    eigenvalues[(low < eigenvalues.imag) & (eigenvalues.imag < high)],
                )
            )

        peaks, residual, found = None, principal, {}
        if self.order:
            peaks = self._without_splits(self._fitted(InnovationFit.of(principal, model)))
            model, residual = peaks.fit.model, peaks.innovations
            found = self._matched(peaks)
        asked = list(found.values())
        if len(found) < len(self.asked):
            model, anchors, asked = extended(model, residual, zoom, self.asked, found)
            peaks = self._fitted(InnovationFit.of(principal, model, anchors))
        if peaks is not None:
            self._show("comparing stretches of time")
            self.peaks, self.candidates = peaks, candidates_of(peaks, asked)
        self._is_done = True

    def stop(self) -> None:
        """Take the poles of the latest step, if the search did not end."""
        if not self._is_done and self._latest is not None:
            self.peaks = Peaks(self._latest, self.zoom)
            self.candidates = candidates_of(self.peaks, list(self._matched(self.peaks).values()))

    def _matched(self, peaks: Peaks) -> dict[int, int]:
        return matched(with_tones(peaks, find_tones(peaks)), self.asked) if self.asked else {}

    def _without_splits(self, peaks: Peaks) -> Peaks:
        for _ in range(_MOST_MERGES):
            self._show("looking for tones and split peaks")
            tones = find_tones(peaks)
            model = merged_model(peaks, {*tones.sure, *tones.sidebands})
            if model is None:
                break
            peaks = self._fitted(InnovationFit.of(peaks.fit.y, model))
        return peaks

    def _fitted(self, start: InnovationFit) -> Peaks:
        return Peaks(maximise_likelihood(start, self._keep), self.zoom)

    def _keep(self, fit: InnovationFit) -> None:
        self._latest = fit
        self._show(f"refining {len(fit)} poles")

    def _show(self, stage: str) -> None:
        low, high = self.zoom.band
        self.progress.show(f"{stage} from {low:.3g} to {high:.3g} Hz")
