"""What found modes came from, so that their report stands alone: files, settings and responses."""

from collections.abc import Callable

import numpy as np

from jaxsid._analysis.modal.findings import Findings
from jaxsid._core.views import Table
from jaxsid._data.modal_forms import ComplexForm
from jaxsid._data.overview import channel_rows
from jaxsid._data.response_checks import check_results
from jaxsid._report.cards import Card


def response_cards(found: Findings, fitted_form: Callable[[], ComplexForm | None]) -> list[Card]:
    """Frequency responses have their phase too. Records have the size of their spectra."""
    driven = found.analyses[0].responses
    has_records = driven is None or driven.spectra.has_records or len(found.analyses) > 1
    if driven is None or has_records or (form := fitted_form()) is None:
        return [Card(*curve) for analysis in found.analyses for curve in analysis.curves]
    cards, synthesized = [], {}
    for one in found.responses:
        f, values = one.within(found.band)
        if not values.any():
            continue
        if (key := (f.tobytes(), one.window)) not in synthesized:
            # An exponential window moves the Laplace variable off the imaginary axis.
            synthesized[key] = form.response(f - 1j / (2 * np.pi * (one.window or np.inf)))
        model = synthesized[key][
            :, driven.outputs.index(one.output), driven.inputs.index(one.input)
        ]
        cards.append(Card(f"{one.output} / {one.input}", f, values, model, one.unit))
    return cards


def about_the_test(found: Findings, has_masses: bool) -> dict[str, list[Table]]:
    files = Table(("file", "contents", "inputs", "outputs"), tuple(channel_rows(found.data)))
    checks = Table(("check", "result"), tuple(check_results(found.responses, found.band).items()))
    settings = Table(("setting", "value"), tuple(_settings(found, has_masses).items()))
    return {"Settings": [settings], "Checks of the data": [checks], "Files": [files]}


def _settings(found: Findings, has_masses: bool) -> dict[str, str]:
    (low, high), request = found.band, found.request
    modes = "all on which independent parts of the test agree"
    if request.near is not None:
        modes = f"one near each of {', '.join(f'{f:g}' for f in request.near)} Hz"
    elif request.count is not None:
        modes = f"the {request.count} best supported"
    settings = {"data": found.kind, "band": f"{low:.6g} to {high:.6g} Hz", "modes": modes}
    if windows := sorted({f"{one.window:.4g}" for one in found.responses if one.window}):
        settings["exponential window"] = f"{', '.join(windows)} s; its damping is taken out"
    settings["errors"] = "standard deviations, with the scatter between parts of the test"
    settings["shapes"] = "real, and of unit length"
    if has_masses:
        settings["modal mass"] = "of those shapes, from the driving points"
    else:
        settings["modal mass"] = "not known: it needs a driving point of known kind"
    return settings
