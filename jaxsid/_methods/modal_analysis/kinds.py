"""What kind of test each data set is, and so which analysis it gets."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from jaxsid._data.overload import clipping_diagnostics
from jaxsid._data.record import Record, require_complete
from jaxsid._data.responses import KINDS, FrequencyResponse
from jaxsid._data.units import motion_of
from jaxsid._errors import InputError
from jaxsid._methods.modal_analysis.ambient import analyse_ambient
from jaxsid._methods.modal_analysis.driven import analyse_driven
from jaxsid._methods.modal_analysis.poles import Analysis
from jaxsid._methods.modal_analysis.spectra import Band, Experiment, Spectra, of_record, of_response
from jaxsid._views import Diagnostic, merged

_BLOCKS = 8  # of a record, whose powers are compared
_RISE = 1.5  # by which beats may raise a ring-down's power again
_FALL = 6  # of its power, from which a record surely rings down
_EXPLAINED = 0.002  # of a record's peaks, that free decays may leave if it hardly falls


def analyse(data: Sequence[object], band: Band, count: int | None) -> list[Analysis]:
    """Tests with known causes are fitted together, and ambient ones each alone."""
    responses = [item for item in data if isinstance(item, FrequencyResponse)]
    records = {i: item for i, item in enumerate(data) if isinstance(item, Record)}
    if not data or len(responses) + len(records) < len(data):
        raise InputError(
            "Modes are found in a Record, a FrequencyResponse, or a list of those. Make one with "
            "jaxsid.read or jaxsid.read_frequency_response."
        )
    inputs, outputs = ({n for r in responses for n in getattr(r, k)} for k in ("inputs", "outputs"))
    reciprocal = not records and len(inputs) > len(outputs)  # as with a roving hammer
    experiments = [one for item in responses for one in of_response(item, band, reciprocal)]
    kinds, ambient = ["frequency responses"] * bool(responses), []
    for i, record in records.items():
        require_complete(record, "Finding modes")
        if not any(map(np.ptp, record.outputs.values())):
            raise InputError("A record has no output that moves. Name its outputs when you read.")
        title = f" [{i}]" * (len(data) > 1)
        if any(map(np.ptp, record.inputs.values())):
            experiments.append(of_record(record, band, title))
            kinds.append("forced records")
        elif (decay := _free_decay(record, band)) is not None:
            experiments.append(of_record(decay, band, title))
            kinds.append("ring-downs")
        else:
            ambient.append(analyse_ambient(record, band, title))
    if responses and not experiments:
        raise InputError("Every value in the band is zero or NaN. Check the file, and `band`.")
    _linked([{*one.outputs, *one.inputs} for one in experiments])
    kind = " and ".join(dict.fromkeys(kinds))
    driven = [analyse_driven(Spectra(experiments), kind, count, reciprocal)] if experiments else []
    analyses = driven + ambient
    return [analyses[i] for i in _linked([set(one.points) for one in analyses])]


def overloads(data: Iterable[object]) -> list[Diagnostic]:
    return merged(
        [
            clipping_diagnostics(item, [*item.inputs, *item.outputs])
            if isinstance(item, Record)
            else []
            for item in data
        ]
    )


def stated_orders(data: Iterable[object]) -> dict[str, int]:
    """By output, which derivative of displacement the data say that it is."""
    orders: dict[str, int] = {}
    for item in data:
        if isinstance(item, FrequencyResponse):
            orders |= {name: KINDS.index(kind) for name, kind in item.kind.items()}
        elif isinstance(item, Record):
            motions = {name: motion_of(item.units.get(name)) for name in item.outputs}
            orders |= {name: motion[0] for name, motion in motions.items() if motion}
    return orders


def _linked(names: list[set[str]]) -> list[int]:
    """An order in which each test shares a name with one before it."""
    order: list[int] = []
    while len(order) < len(names):
        known = {name for i in order for name in names[i]}
        rest = [i for i in range(len(names)) if i not in order and (names[i] & known or not order)]
        if not rest:
            raise InputError(
                "Some tests share no channel with the others, so their shapes cannot be joined. "
                "Keep a reference sensor or force in place under one name, or analyse each alone."
            )
        order.append(rest[0])
    return order


def release(y: Float[np.ndarray, "sample channel"]) -> int:
    """The sample after a blow or a release, if the record begins with a quiet part; else 0."""
    activity = (np.diff(y, axis=0) ** 2).sum(1)
    if len(activity) < 8 * _BLOCKS:
        return 0
    peak, onset = activity.argmax(), np.argmax(activity > 0.1 * activity.max())
    quiet = onset > 3 and np.median(activity[:onset]) < 0.01 * activity.max()
    sudden = activity[:peak].sum() < 0.2 * activity.sum()
    return int(peak + 2) if quiet and sudden and len(y) - peak > 8 * _BLOCKS else 0


def _free_decay(record: Record, band: Band) -> Record | None:
    """The record from its release on, if it rings down."""
    y = np.column_stack([y - y.mean() for y in record.outputs.values() if np.ptp(y)])
    y /= y.std(0)
    first, power = release(y), (y**2).sum(1)
    if len(power) - first < _BLOCKS:
        return record
    powers = np.array([block.mean() for block in np.array_split(power[first:], _BLOCKS)])
    floor = 0.02 * powers[0]
    if (powers[1:] > _RISE * np.minimum.accumulate(powers)[:-1] + floor).any():
        return None
    decay = record[first:]
    if powers[0] > _FALL * powers[-1]:
        return decay
    is_falling = powers[: _BLOCKS // 2].min() > powers[-2:].max()
    return decay if is_falling and _is_explained(of_record(decay, band, "")) else None


def _is_explained(experiment: Experiment) -> bool:
    """Whether a few free decays, each about a line wide, account for the strongest lines."""
    power = sum(np.abs(y / np.linalg.norm(y)) ** 2 for y in experiment.outputs.values())
    distance = np.abs(np.arange(len(experiment.f)) - np.argmax(power))
    if np.sum(power * (distance <= 2)) < 0.7 * np.sum(power * (distance <= 10)):
        return False
    _, data, model = analyse_driven(Spectra([experiment]), "", None, False, most=8).overall()
    strong = data > 0.05 * data.max()
    return bool(np.sum((data - model)[strong] ** 2) < _EXPLAINED * np.sum(data[strong] ** 2))
