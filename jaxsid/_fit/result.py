"""`Fit`: the result of every method."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsid._data.record import Record
from jaxsid._errors import InputError, unknown_name
from jaxsid._fit.estimate import Estimate, Iteration, summarize
from jaxsid._fit.search import Result, Trail
from jaxsid._fit.setup import Setup
from jaxsid._fit.validation import Validation, validate
from jaxsid._integrate.simulate import simulate
from jaxsid._models.model import Model
from jaxsid._models.parameters import Parameters
from jaxsid._objective import Problem
from jaxsid._report.summary import Summary, estimates_table
from jaxsid._report.text import format_summary
from jaxsid._views import Diagnostic, Panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`, `fit_many` or `load`. It is immutable; print it for a summary."""

    _estimate: Estimate
    _setup: Setup
    _model: Model | None
    _solved: Callable[[], tuple[Problem, tuple[Any, ...]]]  # the problem and its inner unknowns
    _saved_panels: tuple[Panel, ...] | None = None

    @cached_property
    def _parameters(self) -> Parameters:
        return self._setup.parameters()

    @property
    def params(self) -> dict[str, Any]:
        """Every parameter by name, in the shape given, ready for `simulate` or `fit`."""
        return self._parameters.results(self._estimate.z)

    @property
    def stderr(self) -> dict[str, Any]:
        """Standard errors by name: 0 if fixed, and infinite if the data cannot determine it."""
        return self._parameters.results(np.sqrt(np.diag(self._estimate.covariance)), fixed=0.0)

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameter entries that label the rows of `covariance`."""
        return tuple(self._parameters.names)

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the free parameters, allowing for the unknown initial states."""
        size = self._parameters.size
        block = self._estimate.covariance[:size, :size].copy()
        block.flags.writeable = False
        return block

    @property
    def x0(self) -> tuple[dict[str, float], ...]:
        """Each record's initial states, known or estimated."""
        return tuple(map(dict, self._estimate.x0))

    @property
    def x0_stderr(self) -> tuple[dict[str, float], ...]:
        """Their standard errors."""
        return tuple(map(dict, self._estimate.x0_stderr))

    @property
    def noise(self) -> tuple[dict[str, float], ...]:
        """Each record's noise levels by output, known or estimated."""
        return tuple(map(dict, self._estimate.noise))

    @property
    def history(self) -> tuple[Iteration, ...]:
        """Each accepted point of the search, from the start on."""
        found = self._estimate
        return tuple(
            Iteration(stage, float(loss), self._parameters.results(z))
            for stage, loss, z in zip(found.stages, found.losses, found.path, strict=True)
        )

    @property
    def converged(self) -> bool:
        """Whether the search reached a minimum. `diagnostics` says if it is a poor one."""
        return self._estimate.converged

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """Anything that looks wrong."""
        return self._estimate.diagnostics

    @property
    def loss(self) -> float:
        """The objective's loss at the estimate."""
        return self._estimate.loss

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better on the same data. NaN without a likelihood."""
        return 2 * self._estimate.unknowns - 2 * self._estimate.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, which asks more of an added parameter."""
        found = self._estimate
        return math.log(found.count) * found.unknowns - 2 * found.log_likelihood

    def interval(self, name: str | None = None, level: float = 0.95) -> Any:
        """The interval `(low, high)` of one parameter, or without `name` of each, by name.

        It uses Student's t where noise levels were estimated, and stays within the bounds.
        """
        from scipy.special import stdtrit

        if not isinstance(name, str | None) or not 0 < level < 1:
            raise InputError("Give a name and a level between 0 and 1, as in interval('k', 0.95).")
        parameters, found = self._parameters, self._estimate
        z, errors = found.z[: parameters.size], np.sqrt(np.diag(self.covariance))
        half = stdtrit(min(found.dof, 1e12), (1 + level) / 2) * errors
        low = parameters.results(np.maximum(z - half, parameters.lower))
        high = parameters.results(np.minimum(z + half, parameters.upper))
        if name is not None and name not in low:
            raise unknown_name(name, low, "parameter", "The fit")
        return (
            {key: (low[key], high[key]) for key in low} if name is None else (low[name], high[name])
        )

    def simulate(self, record: Record | None = None) -> Any:
        """Simulate the fitted model on `record`, or by default on the data it was fitted to.

        A fitted record gets its own estimated initial states and per-record parameters. Any
        other record gives its own initial states, as for `jaxsid.simulate`.
        """
        model, setup = self._require_model(), self._setup
        fitted = [i for i, item in enumerate(setup.data) if isinstance(item, Record)]
        if record is None:
            if not fitted:
                raise InputError("This fit has no records of its own. Give the record to simulate.")
            results = [self._simulate_fitted(i) for i in fitted]
            return results if setup.many else results[0]
        for i in fitted:
            if setup.data[i] is record:
                return self._simulate_fitted(i)
        return simulate(model, record, self.params, solver=setup.solver)

    def _simulate_fitted(self, position: int) -> Record:
        parameters, record = self._parameters, self._setup.data[position]
        params = parameters.binder(position)(self._estimate.z[parameters.index(position)])
        record = record.replace(x0=self._estimate.x0[position] or record.x0)
        return simulate(self._require_model(), record, params, solver=self._setup.solver)

    def validate(self, record: Record, *, skip: int = 0) -> Validation:
        """Score the model, running free, on another record.

        Unknown initial states and per-record parameters are set from the first `skip` samples
        (from all when 0), and the samples after those are scored.
        """
        return validate(self._require_model(), self._setup, self._estimate.z, record, skip)

    def plot(self, path: Any = None) -> "Figure":
        """Plot data, model and residual, and save the figure to `path` if one is given."""
        from jaxsid._report.plots import draw

        return draw(self._panels, path)

    @cached_property
    def _panels(self) -> tuple[Panel, ...]:
        if self._saved_panels is not None:
            return self._saved_panels
        problem, inner = self._solved()
        parts = zip(problem.parts(self._estimate.z), inner, strict=True)
        return tuple(panel for (term, local), item in parts for panel in term.view(local, item))

    def _require_model(self) -> Model:
        if self._model is None:
            raise InputError(
                "This fit was loaded without its model, which a file cannot hold. Load it as "
                "jaxsid.load(path, model)."
            )
        return self._model

    def _summary(self) -> Summary:
        found = self._estimate
        methods = " and ".join(dict.fromkeys(type(m).__name__ for m in self._setup.methods))
        status = "converged" if found.converged else "NOT CONVERGED"
        title = (
            f"{methods} fit to {found.count:,} values: {status} after {len(found.stages) - 1} steps"
        )
        table = estimates_table(self._parameters, found.labels, found.z, found.covariance)
        return Summary(title, (table, *found.tables), found.diagnostics)

    def __repr__(self) -> str:
        return format_summary(self._summary())


def make_fit(model: Model, setup: Setup, result: Result, trail: list[Trail]) -> Fit:
    solved, parameters = (result.problem, result.point.inner), result.problem.parameters
    try:
        for i in range(len(setup.data)):
            model._check(parameters.binder(i)(result.point.z[parameters.index(i)]))
    except InputError as error:
        message = f"The estimates are not physical. {error} Bounds, as in Param(1.0, lower=0), prevent this."
        result = result._replace(notes=(*result.notes, Diagnostic("unphysical", (), message)))
    return Fit(summarize(result, trail), setup, model, lambda: solved)
