"""Whether a fit depends on what its input is taken to do between the samples.

The default spline is weak near half the rate. Where that only rescales the response, the estimates
absorb it, and no residual shows it. So the fit is repeated with the band-limited hold.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxsid._core.types import Signal, Vector
from jaxsid._core.views import Diagnostic
from jaxsid._data.holds import hold_response
from jaxsid._data.record import Record, time_records
from jaxsid._inference.search.choice import AS_GOOD
from jaxsid._inference.search.descent import Result, Search
from jaxsid._inference.search.examining import BIAS_DOF
from jaxsid._inference.uncertainty.assessment import Uncertainty, uncertainty_of
from jaxsid._likelihood import variants
from jaxsid._likelihood.quadratic import Assessment, Scatter
from jaxsid._likelihood.setup import Setup
from jaxsid._models.model import Model

MATTERS = 1.5  # standard errors; the accuracy of two fits' integration allows 0.8
_BANDS = 32
_SHOWS_SPECTRUM = 4096  # samples
_MENDED = ("delay", "disturbance", "model_error", "poor_fit", "sensor")  # which a hold may cause


def _splined(model: Model, setup: Setup) -> dict[int, Record]:
    """The records whose inputs drive the model through the default hold."""
    return {
        i: record
        for i, record in time_records(setup.data).items()
        if record.hold == "cubic"
        and record.clock.even
        and len(record) > 2 * _BANDS
        and setup.methods[i].measures_inputs
        and any(np.ptp(record.inputs[name]) for name in model.inputs if name in record.inputs)
    }


def _lost_power(y: Signal) -> float:
    """The mean square of what the spline takes from a response. Its flat floor is noise."""
    y = np.nan_to_num(y[:_SHOWS_SPECTRUM] - np.nanmean(y))
    power = np.abs(np.fft.rfft(y)[1:]) ** 2 * 2 / len(y) ** 2
    lines = len(power) // _BANDS
    by_band = power[: _BANDS * lines].reshape(_BANDS, lines).sum(1)
    f = (np.arange(_BANDS) + 0.5) * lines / len(y)
    standing_out = np.maximum(by_band - (1 + 6 / lines**0.5) * np.median(by_band), 0)
    return float(standing_out @ np.abs(1 - hold_response("cubic", f)) ** 2)


def hold_may_matter(model: Model, setup: Setup, uncertainty: Uncertainty) -> bool:
    """Whether the change of the response could move any estimate by enough, at most."""
    squares = 0.0
    for i, record in _splined(model, setup).items():
        levels = uncertainty.assessments[i].noise
        for name in record.outputs.keys() & levels.keys():
            y = np.asarray(record.outputs[name])
            squares += len(y) * _lost_power(y) / (levels[name] ** 2 + 1e-300)
    if not squares > MATTERS**2:
        return False
    with np.errstate(all="ignore"):
        widening = (np.diag(uncertainty.covariance) / np.diag(uncertainty.plain))[
            : setup.parameters().size
        ]
    return bool(squares > MATTERS**2 * min(widening[np.isfinite(widening)], default=np.inf))


def pulls_of_hold(
    model: Model, setup: Setup, parts: Sequence[Assessment]
) -> dict[int, Vector | None]:
    """By splined record, how a band-limited input would change its gradient; if that is known."""
    return {
        i: pull_of(lambda f: 1 / hold_response("cubic", f).real)
        if (pull_of := parts[i].pull_of)
        else None
        for i in _splined(model, setup)
    }


def _moves_little(model: Model, setup: Setup, result: Result) -> bool:
    """To first order, where the Jacobians can show that. Half is allowed, since it is rough."""
    problem, found, pulls = result.problem, result.uncertainty, np.zeros(len(result.point.z))
    for i, pull in pulls_of_hold(model, setup, found.assessments).items():
        if pull is None:
            return False
        pulls[problem.indices[i]] += pull
    is_small = np.abs(found.plain @ pulls) < MATTERS / 2 * np.sqrt(np.diag(found.covariance))
    return bool(is_small[: problem.parameters.size].all())


def with_doubt_of_hold(model: Model, setup: Setup, result: Result) -> Result:
    """With a warning and wider errors, if the other hold fits as well and moves the estimates."""
    problem, point, found = result.problem, result.point, result.uncertainty
    is_sound = problem.is_likelihood and not (result.status.failed or problem.reduction)
    if not is_sound or not hold_may_matter(model, setup, found):
        return result
    splined = _splined(model, setup)
    with np.errstate(invalid="ignore"):  # an unknown that the data do not show has no finite error
        if _moves_little(model, setup, result):
            return result
    data = [
        splined[i].replace(hold="bandlimited") if i in splined else one
        for i, one in enumerate(setup.data)
    ]
    other_problem = dataclasses.replace(setup, data=tuple(data)).problem(model)
    search, other_problem = Search(), variants.prepared(other_problem, point.z, rough=True)
    other = search.solve(other_problem, point.z, "another hold", latent=point.latent, near=True)
    if other is None or (other := search.finish(other)).status.failed:
        return result

    size, step = problem.parameters.size, other.point.z - point.z
    with np.errstate(all="ignore"):
        moves = np.nan_to_num(np.abs(step) / np.sqrt(np.diag(other.uncertainty.covariance)))[:size]
    is_refuted = other.cost > result.cost + AS_GOOD * found.inflation**2
    if is_refuted or not moves.max(initial=0) > MATTERS:
        return result
    worst = int(moves.argmax())
    message = (
        "The response reaches frequencies at which it matters what the input does between its "
        f"samples. With hold='bandlimited', {problem.names[worst]!r} is "
        f"{other.point.z[worst]:.6g}, {moves[worst]:.2g} errors away, and that fits no worse. The "
        "errors include this difference. If the input passed an anti-aliasing filter, fit "
        "record.replace(hold='bandlimited') instead."
    )
    owners = tuple(
        dict.fromkeys(problem.parameters.owners[i] for i in np.flatnonzero(moves > MATTERS))
    )
    gone = {code for code in _MENDED if not other.uncertainty.has_warning(code)}
    parts = [
        part._replace(diagnostics=tuple(one for one in part.diagnostics if one.code not in gone))
        for part in found.assessments
    ]
    pull = problem.gather([part.information for part in parts]) @ step
    between = (*found.between, Scatter(np.outer(pull, pull), BIAS_DOF))
    return result._replace(
        uncertainty=uncertainty_of(problem, point, parts, between, found.is_weighed),
        notes=(Diagnostic("sensor", owners, message), *result.notes),
    )
