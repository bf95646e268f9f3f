"""What kind of test each data set is, and so which analysis it gets."""

from collections.abc import Iterable, Sequence

import numpy as np

from jaxsid._analysis.modal.ambient import analyse_ambient
from jaxsid._analysis.modal.analysis import Analysis
from jaxsid._analysis.modal.driven.analysis import analyse_driven
from jaxsid._analysis.modal.driven.experiments import of_records, of_response
from jaxsid._analysis.modal.driven.spectra import Spectra
from jaxsid._analysis.modal.request import INTERRUPTED, Request
from jaxsid._analysis.modal.ring_downs import free_decay
from jaxsid._core.errors import InputError
from jaxsid._core.views import Diagnostic, merged
from jaxsid._data.overload import clipping_diagnostics
from jaxsid._data.record import Record, require_complete
from jaxsid._data.responses import FrequencyResponse
from jaxsid._data.units import KINDS, motion_of


def analyse(data: Sequence[object], request: Request) -> list[Analysis]:
    """Tests with known inputs are fitted together, and ambient ones each alone."""
    band = request.band
    responses = [item for item in data if isinstance(item, FrequencyResponse)]
    records = {i: item for i, item in enumerate(data) if isinstance(item, Record)}
    if not data or len(responses) + len(records) < len(data):
        raise InputError(
            "Modes are found in a Record, a FrequencyResponse, or a list of those. Make one with "
            "jaxsid.read or jaxsid.read_frequency_response."
        )
    experiments = [one for item in responses for one in of_response(item, band)]
    kinds, ambient = ["frequency responses"] * bool(responses), []
    driven: dict[str, Record] = {}
    for i, record in records.items():
        require_complete(record, "Finding modes")
        if not any(map(np.ptp, record.outputs.values())):
            raise InputError("A record has no output that moves. Name its outputs when you read.")
        title = f" [{i}]" if len(data) > 1 else ""
        if any(map(np.ptp, record.inputs.values())):
            driven[title] = record
            kinds.append("forced records")
        elif (decay := free_decay(record, band)) is not None:
            driven[title] = decay
            kinds.append("ring-downs")
        else:
            ambient.append((record, title))
    experiments += of_records(driven, band)
    if responses and not experiments:
        raise InputError("Every value in the band is zero or NaN. Check the file, and `band`.")
    _linked(
        [
            {*one.outputs, *(key.input for key in one.excitations if key.input)}
            for one in experiments
        ]
    )
    kind = " and ".join(dict.fromkeys(kinds))
    analyses = [analyse_driven(Spectra(experiments), kind, request)] if experiments else []
    for record, title in ambient:
        if any(INTERRUPTED in one.diagnostics for one in analyses):
            break
        try:
            analyses.append(analyse_ambient(record, request, title))
        except KeyboardInterrupt:
            if not analyses:
                raise
            analyses[-1].diagnostics.append(INTERRUPTED)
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


def stated_kinds(data: Iterable[object], outputs: Sequence[str]) -> dict[str, str]:
    """The kinds of response that these outputs have, as far as the data say that."""
    orders = stated_orders(data)
    return {name: KINDS[orders[name]] for name in outputs if name in orders}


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
