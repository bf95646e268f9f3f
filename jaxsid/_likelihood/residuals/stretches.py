"""Examining a time record: its stretches and sensors side by side, and its residual's cause."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from jaxsid._core.algebra import invert, root_of
from jaxsid._core.types import ByChannel, Matrix, Signals, Vector
from jaxsid._core.views import Diagnostic
from jaxsid._likelihood.quadratic import Assessment, Examination
from jaxsid._likelihood.residuals.correlation import fast_length
from jaxsid._likelihood.residuals.disturbance import Peak, following_inputs
from jaxsid._likelihood.residuals.examination import FAINT_DISTURBANCE, Symptoms, examine
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._likelihood.residuals.noise_model import NoiseModel
from jaxsid._likelihood.residuals.parts import (
    Chance,
    Columns,
    Disagreement,
    Grams,
    cuts,
    disagreement,
    even_cuts,
    gram,
    greatest_inflation,
    leverages,
)
from jaxsid._likelihood.residuals.record_evidence import Probe, RecordEvidence, telling_part
from jaxsid._likelihood.residuals.suspicion import chain_sums, is_suspect
from jaxsid._likelihood.residuals.verdicts import ResidualStatistics, disturbance, share_of_signal

_SAMPLED = 2048  # values of a piece, which show its noise well enough
# A white residual speaks against any fault, so the parts alone must then be surer of one.
_FALSE_ALARM_IF_WHITE = 1e-4
_AT_ENDS = 16  # samples
_UNSEEN = 1e-4  # of the information on an unknown


class Stretch(NamedTuple):
    """Consecutive samples of a record."""

    augmented: Float[np.ndarray, "channel sample unknown+1"]  # [Jacobian, residual], whitened
    y: Signals
    weights: Signals | None  # that whitened it


class Pieces(NamedTuple):
    """Consecutive pieces of a record, which are joined into its parts."""

    grams: Float[np.ndarray, "piece channel unknown+1 unknown+1"]
    lengths: Float[np.ndarray, " piece"]
    noise: Float[np.ndarray, " piece"]  # its variance in each, where the estimates are set

    @staticmethod
    def of(
        columns: Columns, envelopes: Float[np.ndarray, "channel sample"], root: Matrix
    ) -> "Pieces":
        """Of one stretch. `envelopes` are the noise's levels, and `root` is of the inverse of A."""
        parts = even_cuts(columns, root)
        grams = np.array([[gram(one[part]) for one in columns] for part in parts])
        lengths, noise = (
            np.array([columns[0, part].shape[0] for part in parts]),
            np.ones(len(parts)),
        )
        if (envelopes != 1).any():
            for i, part in enumerate(parts):
                sampled = slice(part.start, part.stop, max(lengths[i] // _SAMPLED, 1))
                plain, weighted = (
                    leverages(columns[:, sampled] * factors, root).sum()
                    for factors in (1.0, envelopes[:, sampled, None])
                )
                noise[i] = weighted / (plain + 1e-300)
        return Pieces(grams, lengths, noise)


class CloserLook(NamedTuple):
    """What the examination needs of one stretch. Only the last fit of a search takes it."""

    measurement: Measurement
    stretch: Stretch
    level: ByChannel
    z: Float[np.ndarray, "channel sample"]  # the residual over that level, as the loss weighs it
    outputs: Float[np.ndarray, "channel sample"]  # the model's
    noise: NoiseModel
    inverse: Matrix

    def _columns(self, part: slice) -> Float[np.ndarray, "channel sample unknown+1"]:
        columns = self.stretch.augmented[:, part] / self.level[:, None, None]
        columns[..., -1] = self.z[:, part]
        return columns

    def pieces(self) -> Pieces:
        return Pieces.of(self._columns(slice(None)), self.noise.envelopes, root_of(self.inverse))

    def is_suspect(self) -> bool:
        augmented, y, weights = self.stretch
        sums = chain_sums(augmented, y.T, 1.0 if weights is None else weights.T)
        return is_suspect(sums, self.level, self.inverse)

    def pull_of(self, gains: Callable[[Vector], Vector]) -> Vector:
        """As in `Assessment`, by cycles per sample. The loudest part stands for a long record."""
        part, weights = telling_part(self.outputs, self.outputs), self.stretch.weights
        outputs = self.outputs[:, part]
        samples, length = outputs.shape[1], fast_length(outputs.shape[1])
        spectrum = np.fft.rfft(outputs, length) * (gains(np.fft.rfftfreq(length)) - 1)
        change = np.fft.irfft(spectrum, length)[:, :samples] / self.level[:, None] ** 2
        change[:, :_AT_ENDS] = change[:, -_AT_ENDS:] = 0  # where the transform sees a jump
        change *= 1.0 if weights is None else weights[part].T
        pull = np.einsum("cs,csi->i", change, self.stretch.augmented[:, part])[:-1]
        return pull * len(self.measurement.y) / samples

    def evidence(self, peak: Peak | None, probe: Probe | None) -> RecordEvidence:
        """At a peak, what the noise model takes for unevenness is the pattern's own."""
        part, given = telling_part(self.outputs, self.z), self.stretch.weights
        evening = self.noise.measured[:, part] / (1.0 if peak else self.noise.envelopes[:, part])
        weights = evening / self.level[:, None] * (1.0 if given is None else given[part].T)
        columns, outputs = self._columns(part) * evening[..., None], self.outputs[:, part]
        # The initial state, say, is all but unseen in a later part, which must not move it.
        is_seen = np.einsum("csi,csi->i", columns, columns)[:-1] * np.diag(self.inverse) > _UNSEEN
        columns[..., :-1] *= is_seen
        # A part is rich enough without the probe, which would run through the whole record.
        probe = probe if outputs.shape == self.outputs.shape else None
        return RecordEvidence(self.measurement, columns, outputs, weights, peak, probe, part)


def examine_record(
    found: Assessment,
    pattern: ResidualStatistics,
    looks: Sequence[CloserLook | Pieces],
    has_all_columns: bool,
    probe: Probe | None,
    diagnostics: tuple[Diagnostic, ...],
) -> Examination:
    """An initial state that the Jacobian has no column for could mimic any cause."""
    first = cast(CloserLook, looks[0])
    measurement, peak = first.measurement, pattern.peak
    if not pattern.is_material:
        return Examination(None, diagnostics, True)
    # No autoregression follows a peak at a resonance, and it is no noise to judge the parts by.
    white = (pattern.squares - pattern.predictable_squares).sum() / measurement.counts.sum()
    chance = Chance(max(white, 1.0))
    if peak is None:
        dof = sum(one.dof for one in found.estimated) or np.inf
        chance = Chance(max(white, greatest_inflation(found.information, found.variance)), dof)
    if not pattern.correlated.any():
        chance = chance._replace(false_alarm=_FALSE_ALARM_IF_WHITE)
    pieces = [look if isinstance(look, Pieces) else look.pieces() for look in looks]
    differences = disagreements(pieces, invert(found.information).root, chance)
    left = share_of_signal(measurement, pattern.predictable_squares, first.level).max()
    symptoms = Symptoms(diagnostics, differences, found.information, left)
    evidence = None
    if has_all_columns and (differences or pattern.correlated.any() or first.is_suspect()):
        evidence = first.evidence(peak, probe)
        peak = evidence.peak if differences else peak
    if differences and not pattern.correlated.any():
        return examine(symptoms._replace(disturbance=FAINT_DISTURBANCE, is_faint=True), evidence)
    if peak is not None:
        feedback = following_inputs(measurement.task, first.z[peak.channel])
        warning = disturbance(measurement, peak, feedback)
        symptoms = symptoms._replace(disturbance=warning, has_feedback=bool(feedback))
    return examine(symptoms, evidence)


def disagreements(by_stretch: Sequence[Pieces], root: Matrix, chance: Chance) -> list[Disagreement]:
    """Between stretches of time, and between sensors."""
    grams, lengths, noise = map(np.concatenate, zip(*by_stretch, strict=True))
    by_piece: Grams = grams.sum(1)
    shares = np.einsum("pij,ij->p", by_piece[:, :-1, :-1], root @ root.T).clip(1e-300)
    parts = cuts(np.sqrt(shares * lengths)) if len(by_stretch) > 1 else cuts(np.ones(len(shares)))
    by_part = np.array([by_piece[part].sum(0) for part in parts])
    relative = np.array(
        [(shares * noise)[part].sum() / (shares[part].sum() + 1e-300) for part in parts]
    )
    relative = np.maximum(relative / (shares @ noise / shares.sum() + 1e-300), 1e-3)
    in_time = chance._replace(variance=chance.variance * relative)
    found = [disagreement("stretches of time", by_part, in_time)]
    found += [disagreement("sensors", grams.sum(0), chance)] if grams.shape[1] > 1 else []
    return [one for one in found if one]
