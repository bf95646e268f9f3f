"""Whether a record without inputs rings down, and from which sample."""

import numpy as np
from jaxtyping import Float

from jaxsid._analysis.modal.blows import free_stretches
from jaxsid._analysis.modal.driven.experiments import Experiment, of_record
from jaxsid._analysis.modal.driven.growing import DrivenSearch
from jaxsid._analysis.modal.driven.misfits import Overall
from jaxsid._analysis.modal.driven.spectra import Spectra
from jaxsid._analysis.modal.request import Band
from jaxsid._core.progress import Progress
from jaxsid._data.record import Record

_BLOCKS = 8  # of a record, whose powers are compared
_RISE = 1.5  # by which beats may raise a ring-down's power again
_FLOOR = 0.02  # of the first block's power, under which a rise is taken as noise
_FALL = 6  # of its power, from which a record surely rings down
_EXPLAINED = 0.002  # of a record's peaks, that free decays may leave if it hardly falls


def release(y: Float[np.ndarray, "sample channel"]) -> int:
    """The sample after a blow or a release, if the record begins with a quiet part; else 0."""
    activity = (np.diff(y, axis=0) ** 2).sum(1)
    if len(activity) < 8 * _BLOCKS:
        return 0
    peak, onset = activity.argmax(), np.argmax(activity > 0.1 * activity.max())
    quiet = onset > 3 and np.median(activity[:onset]) < 0.01 * activity.max()
    sudden = activity[:peak].sum() < 0.2 * activity.sum()
    return int(peak + 2) if quiet and sudden and len(y) - peak > 8 * _BLOCKS else 0


def free_decay(record: Record, band: Band) -> Record | None:
    """The part of a record that rings down freely, if the whole dies away after its release.

    Where further blows follow, as with footfalls, that is the strongest decay between them.
    """
    y = np.column_stack([y - y.mean() for y in record.outputs.values() if np.ptp(y)])
    y /= y.std(0)
    first, power = release(y), (y**2).sum(1)
    if len(power) - first < _BLOCKS:
        return record
    powers = _block_powers(power[first:])
    if _rises_again(powers):
        return None
    decay = record[first:]
    if powers[0] > _FALL * powers[-1]:
        if (stretches := free_stretches(y, first)) is None:
            return decay
        decays = [stretch for stretch in stretches if _rings_down(power[stretch])]
        return record[max(decays, key=lambda stretch: power[stretch].sum())] if decays else None
    is_falling = powers[: _BLOCKS // 2].min() > powers[-2:].max()
    return decay if is_falling and _is_explained(of_record(decay, band, "")) else None


def _block_powers(power: Float[np.ndarray, " sample"]) -> Float[np.ndarray, " block"]:
    return np.array([block.mean() for block in np.array_split(power, _BLOCKS)])


def _rises_again(powers: Float[np.ndarray, " block"]) -> bool:
    limits = _RISE * np.minimum.accumulate(powers)[:-1] + _FLOOR * powers[0]
    return bool((powers[1:] > limits).any())


def _rings_down(power: Float[np.ndarray, " sample"]) -> bool:
    if len(power) < 8 * _BLOCKS:
        return False
    powers = _block_powers(power)
    return not _rises_again(powers) and powers[0] > _FALL * powers[-1]


def _is_explained(experiment: Experiment) -> bool:
    """Whether a few free decays, each about a line wide, account for the strongest lines."""
    power = sum(np.abs(y / np.linalg.norm(y)) ** 2 for y in experiment.outputs.values())
    distance = np.abs(np.arange(len(experiment.f)) - np.argmax(power))
    if np.sum(power * (distance <= 2)) < 0.7 * np.sum(power * (distance <= 10)):
        return False
    search = DrivenSearch(Spectra([experiment]), Progress())
    search.run(rounds=2)
    overall = Overall.of(search)
    data, left = (np.linalg.norm(each, axis=0) for each in (search.spectra.y, overall.residual))
    strong = data > 0.05 * data.max()
    return bool(np.sum(left[strong] ** 2) < _EXPLAINED * np.sum(data[strong] ** 2))
