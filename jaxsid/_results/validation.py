"""Scoring a fitted model on data that it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxsid._core.errors import InputError, whole_number
from jaxsid._core.types import FilePath, ParamDict, Params, Vector
from jaxsid._core.views import Panel, Table
from jaxsid._data.dataset import DataSet
from jaxsid._data.record import Record, time_records
from jaxsid._inference.replay import undisturbed
from jaxsid._inference.search.choice import conclude
from jaxsid._inference.search.descent import Result, Search
from jaxsid._inference.search.rescue import candidates
from jaxsid._integrate.delays import on_record
from jaxsid._integrate.run import Allowed
from jaxsid._integrate.simulate import simulate_record
from jaxsid._likelihood import variants
from jaxsid._likelihood.method import Method
from jaxsid._likelihood.problem import Problem
from jaxsid._likelihood.reduction import problem_for
from jaxsid._likelihood.residuals.display import record_panels
from jaxsid._likelihood.setup import Setup
from jaxsid._likelihood.states import initial_values
from jaxsid._likelihood.term import Predicting
from jaxsid._models.dynamics import known_states, measured_channels
from jaxsid._models.model import Model
from jaxsid._models.parameters import Entry, Fixed, Param, Parameters
from jaxsid._report.text import format_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHARE = 0.01  # of the RMSE, that integration error may be
_STEPS = 30  # of the search for initial states


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """How well a fitted model predicts other data.

    Attributes:
        rmse: The root-mean-square error of each channel, over the scored values. Modes have the
            channels `"frequency"`, `"shape"` and `"damping"`.
        nrmse: The same, as a share of a record's standard deviation, or of other data's RMS.
        simulated: The model's values, as data of the same kind. A free run's `x0` holds the
            initial states used.
        measured: The data that were scored.
        params: The values used, per-record parameters included.
    """

    rmse: dict[str, float]
    nrmse: dict[str, float]
    simulated: Any
    measured: Any
    params: ParamDict
    _panels: Sequence[Panel] = ()  # if it is no free run

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Plot data, model and residual, and save the figure to `path` if one is given."""
        from jaxsid._report.plots import draw

        if self._panels:
            return draw(self._panels, path)
        outputs = np.stack([self.simulated.outputs[name] for name in self.rmse], axis=1)
        return draw(record_panels(self.measured, tuple(self.rmse), outputs), path)

    def __repr__(self) -> str:
        rows = tuple((k, f"{v:.4g}", f"{100 * self.nrmse[k]:.3g}%") for k, v in self.rmse.items())
        return format_table(Table(("output", "RMSE", "of signal"), rows))


def validate(
    model: Model, setup: Setup, fitted: Vector, data: DataSet, skip: int, method: Method | None
) -> Validation:
    params = {e.name: for_new_record(e, fitted) for e in setup.parameters().entries}
    record = time_records([data]).get(0)
    if record is not None:
        data = record = undisturbed(model, setup, record)
    if record is not None and method is None:
        return _by_free_run(model, setup, params, record, skip)
    if skip != 0:
        raise InputError("`skip` is for the free run on a record. Leave it out, or slice the data.")
    fitted_by = (one for one in setup.methods if isinstance(data, one.takes))
    return _by_method(model, Setup.of(data, params, method or next(fitted_by, None), setup.solver))


def _with_own_unknowns(problem: Problem) -> Result:
    """Initial states and per-record parameters are all that is left to fit."""
    search = Search(limit=_STEPS, needs_errors=False)
    with problem.sharing_cores():
        return conclude(search, candidates(search, problem, iter(()), 1, 1, particular=False))


def _by_method(model: Model, setup: Setup) -> Validation:
    """On the values that its one method compares."""
    if setup.many:
        raise InputError("`validate` takes one data set. Call it for each.")
    problem, [method] = problem_for(model, setup), setup.methods
    if not isinstance(problem.terms[0], Predicting) or not method.has_likelihood:
        raise InputError(
            f"{type(method).__name__} does not predict the measured values from the inputs alone, "
            "so it cannot score them. Leave `method` out, for a free run."
        )
    z = _with_own_unknowns(problem).point.z if len(problem.start) else problem.start
    [term] = variants.restored(problem, z).terms
    prediction, rmse, nrmse = cast(Predicting, term).prediction(z), {}, {}
    for name, (measured, predicted) in prediction.compared.items():
        seen = ~np.isnan(measured)
        in_time = time_records(setup.data) and not np.iscomplexobj(measured)
        signal = measured[seen] - measured[seen].mean() if in_time else measured[seen]
        rmse[name] = float(np.sqrt(np.mean(np.abs(predicted - measured)[seen] ** 2)))
        nrmse[name] = rmse[name] / float(np.sqrt(np.mean(np.abs(signal) ** 2)) or np.nan)
    params = problem.parameters.results(z)
    return Validation(rmse, nrmse, prediction.data, setup.data[0], params, term.panels(z, None))


def _by_free_run(
    model: Model, setup: Setup, params: Params, record: Record, skip: int
) -> Validation:
    if whole_number(skip, "skip", 0) >= len(record):
        raise InputError(f"`skip` is {skip}, but the record has {len(record)} samples. Skip fewer.")
    channels = measured_channels(model, record[skip:])
    logged = on_record(model, record)
    x0 = known_states(logged, record)
    if len(x0) < len(logged.states) or any(isinstance(spec, Param) for spec in params.values()):
        first = record[:skip] if skip else record
        measured = sum((~np.isnan(y)).sum() for y in first.outputs.values())
        start = Setup.of(first if measured else record, params, None, setup.solver)
        problem = problem_for(model, start)
        if measured < len(problem.start):
            raise InputError(
                f"The first {skip} samples cannot set {len(problem.start)} unknown initial states "
                "and per-record parameters. Raise `skip`, or give the record's `x0`."
            )
        result = _with_own_unknowns(problem)
        params = problem.parameters.results(result.point.z)
        x0 = initial_values(result.problem, result.point)[0]
    else:
        params = Parameters(params).results(np.zeros(0))
    binder, harmless = Parameters(params, fix=True).binder(0), _harmless(model, record, skip)
    simulated = simulate_record(model, record.replace(x0=x0), binder, setup.solver, harmless)
    rmse, nrmse = {}, {}
    for name in channels:
        y = record.outputs[name][skip:]
        error = (simulated.outputs[name][skip:] - y)[~np.isnan(y)]
        with np.errstate(all="ignore"):
            rmse[name] = float(np.sqrt(np.mean(error**2)))
            nrmse[name] = float(rmse[name] / np.nanstd(y))
    return Validation(rmse, nrmse, simulated, record, params)


def _harmless(model: Model, record: Record, skip: int) -> Allowed:
    """Integration errors that leave the score as it is. Other outputs need only look right."""

    def allowed(outputs: np.ndarray) -> np.ndarray:
        errors = _SHARE * np.sqrt(np.mean(outputs**2, axis=0))
        for name in measured_channels(model, record[skip:]):
            column = model.outputs.index(name)
            misfit = (outputs[:, column] - record.outputs[name])[skip:]
            errors[column] = min(errors[column], _SHARE * np.sqrt(np.nanmean(misfit**2)))
        return errors

    return allowed


def for_new_record(entry: Entry, z: Vector) -> Param | Fixed:
    """Shared parameters are held, and per-record ones start from their fitted mean."""
    if entry.stacked and not entry.free:
        raise InputError(
            f"{entry.name!r} is fixed per record, so its value for a new record is not known. "
            "Use jaxsid.simulate with that value."
        )
    rows, lower, upper = np.atleast_2d(
        z[entry.index] if entry.free else entry.value, entry.lower, entry.upper
    )
    build = entry.shape.build
    if entry.per_record and entry.free:
        lower, upper = lower.min(0), upper.max(0)
        return Param(build(rows.mean(0).clip(lower, upper)), lower=build(lower), upper=build(upper))
    return Fixed(build(rows[0]))
