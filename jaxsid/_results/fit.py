"""`Fit`: the result of every method."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsid._compile.tracing import concretely
from jaxsid._core.errors import InputError, unknown_name, whole_number
from jaxsid._core.internal import internal
from jaxsid._core.types import (
    FilePath,
    Intervals,
    Key,
    Matrix,
    ParamDict,
    Params,
    ParamValue,
    Scalar,
)
from jaxsid._core.views import Diagnostic, Panel, Table
from jaxsid._data.modes import Modes
from jaxsid._data.record import Record, time_records
from jaxsid._inference.joints import unslipped_joints
from jaxsid._inference.marginal import log_likelihood
from jaxsid._inference.optimizers.base import Status
from jaxsid._inference.plausibility import implausibilities
from jaxsid._inference.populations.conclusion import PopulationEstimate
from jaxsid._inference.search.descent import Result, Solution, Step
from jaxsid._inference.searching import search_for
from jaxsid._inference.solved import Solved
from jaxsid._inference.uncertainty.density import Optimum
from jaxsid._likelihood.method import Method
from jaxsid._likelihood.problem import Problem
from jaxsid._likelihood.setup import Setup
from jaxsid._likelihood.term import Smoothing
from jaxsid._models.dynamics import fingerprint
from jaxsid._models.model import Model
from jaxsid._models.parameters import Parameters
from jaxsid._report.display import Summarized
from jaxsid._report.many import condensed
from jaxsid._report.page import write_page
from jaxsid._report.summary import Summary, estimates_table, require_level
from jaxsid._results import drawing, saving
from jaxsid._results.curve import Curve
from jaxsid._results.derived import Derived, Spread, derive, spread_about
from jaxsid._results.description import Description, describe, input_panels
from jaxsid._results.estimate import Estimate, Iteration, summarize
from jaxsid._results.figures import further_figures
from jaxsid._results.fitted_model import FittedModel
from jaxsid._results.handing_on import VectorField, parameter_frame, state_space, vector_field
from jaxsid._results.learned_curve import curve_of
from jaxsid._results.linearized import modes_table
from jaxsid._results.population import FittedPopulation, population_of, populations_table
from jaxsid._results.posterior import Posterior
from jaxsid._results.profile import Profile, plot_contours, profile
from jaxsid._results.repeatability import Repeatability, repeatability
from jaxsid._results.smoothing import smoothed_anew, smoothed_band
from jaxsid._results.validation import Validation, validate

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from scipy.signal import StateSpace

_MOST_STATES = 400  # of a model whose modes are printed


@internal("as_panels", "as_estimate", "as_optimum", "as_saved", "spread", "write_report")
@dataclass(frozen=True, eq=False, repr=False)
class Fit(Summarized):
    """The result of `fit`, `fit_many` or `load`. It is immutable; print it for a summary."""

    _fitted: FittedModel
    _saved: saving.Saved | None = None
    _alternatives: tuple["Fit", ...] = ()

    def __reduce__(self) -> tuple[type["Fit"], tuple[object, ...]]:
        """With its plots and tables, as a file holds them."""
        if self._fitted.has_failed:
            return Fit, (self._fitted,)
        saved = self.as_saved()
        fitted = dataclasses.replace(self._fitted, estimate=saved.estimate)
        return Fit, (fitted, saved, self._alternatives)

    @property
    def _estimate(self) -> Estimate:
        return self._fitted.estimate

    @property
    def _setup(self) -> Setup:
        return self._fitted.setup

    @property
    def _parameters(self) -> Parameters:
        return self._fitted.parameters

    @property
    def params(self) -> ParamDict:
        """Every parameter by name, in the shape given, ready for `simulate` or `fit`."""
        return self._parameters.results(self._estimate.z)

    @property
    def stderr(self) -> ParamDict:
        """Standard errors by name: 0 if fixed, and infinite if the data cannot determine it.

        Where parts of the data disagree beyond chance, they include that scatter.
        """
        return self._parameters.results(
            np.sqrt(np.diag(self._estimate.covariance)), fixed=0.0, errors=True
        )

    @property
    def noise_stderr(self) -> ParamDict:
        """The standard errors from the noise alone. They are `stderr` where the parts agree."""
        errors = self._estimate.noise_errors
        return self.stderr if errors is None else self._parameters.results(errors, 0.0, errors=True)

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameter entries that label the rows of `covariance`."""
        return tuple(self._parameters.names)

    @property
    def covariance(self) -> Matrix:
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
        """Each record's noise levels by channel, known or estimated."""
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
    def alternatives(self) -> tuple["Fit", ...]:
        """The other optima that the search met and that fit about as well, the best first."""
        return self._alternatives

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

    def interval(self, name: str | None = None, level: float = 0.95) -> Intervals:
        """The interval `(low, high)` of one parameter, or without `name` of each, by name.

        It uses Student's t where noise levels were estimated, and stays within the bounds.
        """
        if not isinstance(name, str | None):
            raise InputError(
                f"The name is {name!r}. Call it as interval('k') or interval(level=0.9)."
            )
        ends = self._estimate.intervals(self._parameters, require_level(level))
        low, high = (self._parameters.results(end, errors=True) for end in ends)
        if name is not None and name not in low:
            raise unknown_name(name, low, "parameter", "The fit")
        return (
            {key: (low[key], high[key]) for key in low} if name is None else (low[name], high[name])
        )

    def table(self, level: float = 0.95) -> "DataFrame":
        """A pandas frame with a row for each parameter, or for each entry of one that has several.

        Its columns are `estimate`, `stderr`, `noise_stderr`, the interval's `low` and `high`, and
        `fixed`.
        """
        return parameter_frame(self._parameters, self._estimate, require_level(level))

    def state_space(self, record: int | None = None) -> "StateSpace":
        """The fitted model as a `scipy.signal.StateSpace`, linearised at its equilibrium.

        Its states, inputs and outputs are in the model's order, after the states of any filters. As
        in `frequency_response`, a structure's `Friction` is left out. A large structure is reduced
        to the modes that its data reach. It cannot hold a delay or an input's low-pass, and warns.

        Args:
            record: The position of a data set. It is needed if there are per-record values.
        """
        model, z = self._fitted.unchanged_model(), self._estimate.z
        return state_space(model, self._setup, z, self._position(record))

    def vector_field(self, record: Record | None = None) -> VectorField:
        """The fitted model as a pure JAX function `f(t, x, args)`, for `diffrax.ODETerm`.

        `x` holds the states in the order of `x0`. `args` is None, or maps some parameters' names to
        other values, by which a solution can then be differentiated.

        Args:
            record: It gives the inputs, which follow its `hold`, and keep their end values beyond
                it. By default it is the fitted record. If there was none, the inputs are zero.
        """
        return vector_field(self._fitted.unchanged_model(), self._setup, self._estimate.z, record)

    def _position(self, record: int | None) -> int | None:
        if record is not None and whole_number(record, "record", 0) >= len(self._setup.data):
            raise InputError(
                f"`record` is {record}, but the last data set is {len(self._setup.data) - 1}."
            )
        return record

    def simulate(self, record: Record | None = None) -> Any:
        """Simulate the fitted model on `record`, or by default on the data it was fitted to.

        A fitted record gets its own estimated initial states and per-record parameters. Any
        other record gives its own initial states, as for `jaxsid.simulate`.
        """
        several = record is None and self._setup.many
        records = [*time_records(self._setup.data).values()] if several else [record]
        results = [
            self._fitted.simulate(item, self._estimate.z, [])[1] for item in records or [None]
        ]
        return results if several else results[0]

    def validate(self, record: Any, *, skip: int = 0, method: Method | None = None) -> Validation:
        """Score the model on other data of any kind: a time record by free-run simulation.

        Args:
            record: A `Record`, a `FrequencyResponse`, a `SteppedSine` or `Modes`.
            skip: Unknown initial states and per-record parameters are set from this many of a
                record's first samples (from all when 0), and the samples after those are scored.
            method: Score what this compares, such as `OutputError(band=...)` or
                `OutputError(period=...)`. Other data than records get the fit's own by default.
        """
        model = self._fitted.unchanged_model()
        return validate(model, self._setup, self._estimate.z, record, skip, method)

    def derive(self, function: Callable[[Params], Mapping[str, ParamValue]]) -> Derived:
        """Values that follow from the parameters, with their errors.

        Args:
            function: Takes a mapping like `params`, and returns numbers or arrays by name.
        """
        size = self._parameters.size
        return derive(function, self._parameters, self._estimate.z[:size], self.covariance)

    def curve(self, name: str, x: ArrayLike | None = None) -> Curve:
        """An unknown function with its errors: a `Smooth`, a `Learned` law, or a `Drifting` value.

        Args:
            name: Its name.
            x: Where, or when, to give it. By default that is over its whole range.
        """
        found = self._estimate
        return curve_of(self._parameters, found.z, found.covariance, found.diagnostics, name, x)

    def population(self, name: str) -> FittedPopulation:
        """The mean and the spread of a parameter that was given as a `Population`."""
        return population_of(self._parameters, self._estimate, name)

    def spread(self, draws: int) -> Spread:
        """As for a `Posterior`. The covariance needs no `draws`."""
        size = self._parameters.size
        return spread_about(self._parameters, self._estimate.z[:size], self.covariance)

    def modes(self, record: int | None = None) -> Modes:
        """The modes of the fitted model, linearised at its equilibrium, with their errors.

        Frequencies are the undamped ones. Shapes have unit length. Overdamped motions, a
        structure's `Friction`, and a large one's modes above the data's band are left out.
        The sigmas are None if any is undetermined.

        Args:
            record: The position of a data set. It is needed if per-record values move the modes.
        """
        position = self._position(record)
        found = self._fitted.linearized([] if position is None else [position])
        if len(found) > 1:
            raise InputError(
                "The modes differ between the records, which have values of their own. Name one, "
                "as in modes(record=0)."
            )
        return found[0].as_modes()

    def smooth(self, record: Record | None = None, level: float = 0.95) -> Any:
        """The states, outputs and disturbances along a record, as a `Band`.

        Each is estimated from all the samples, before and after. A disturbance is called
        `"disturbance of <name>"`, and an input that was not measured also by its own name.

        Args:
            record: Any record of this structure. It may lack outputs and inputs. The fit's values
                are held, and the spectra of the unmeasured forces are estimated. By default, a
                `FilterError` fit smooths its own record, with its own disturbances; a list of
                records gives a list, with None for other methods.
            level: The band's probability. Without a record, it may come first.
        """
        model, found = self._fitted.unchanged_model(), self._estimate
        if isinstance(record, float):
            record, level = None, record
        if record is not None:
            return smoothed_anew(model, self._setup, found, record, level)
        problem, records = self._fitted.solved().problem, time_records(self._setup.data)
        bands = [
            smoothed_band(problem, i, found.z, found.covariance, records[i], level)
            if isinstance(term, Smoothing)
            else None
            for i, term in enumerate(problem.terms)
        ]
        if not any(bands):
            raise InputError(
                "This fit's method takes the model as undisturbed, so it has nothing to smooth. "
                "Give a record, fit with method=FilterError(), or use `simulate`."
            )
        return bands if self._setup.many else bands[0]

    def repeatability(self, parts: int | None = None) -> "Repeatability[Fit]":
        """Refit each record alone, and compare the scatter of the estimates with their errors.

        Args:
            parts: Cut each record into this many, and refit those. A single one is cut into 4.
        """
        model = self._fitted.unchanged_model()

        def refit(setup: Setup) -> Fit:
            result, steps = search_for(model, setup)
            if result.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            return fit_of_result(model, setup, result, steps)

        return repeatability(self._setup, self._estimate, parts, refit)

    def sample(
        self, key: Key = None, *, draws: int = 1000, chains: int = 4, warmup: int = 300
    ) -> Posterior:
        """Draw from the posterior, with what this fit knows of it. Ctrl-C keeps the draws so far.

        Where the posterior is near enough to Gaussian, the chains are those of an independence
        sampler. Otherwise they are by NUTS.
        A parameter without a prior has a flat one within its bounds, and an estimated noise level
        one that is flat in its logarithm. The likelihood is corrected for correlated or
        uneven noise as the fit's errors are. The draws cover the `alternatives` too.

        Args:
            key: A JAX random key, or a whole number; by default a fixed one.
            draws: Per chain.
            chains: They share the cores.
            warmup: The draws per chain that tune NUTS, and are not kept.
        """
        return drawing.sample(self._optima(), self._fitted.simulate, key, draws, chains, warmup)

    def laplace(self, key: Key = None, *, draws: int = 4000) -> Posterior:
        """Draws from each optimum's Gaussian, corrected by importance weights; and the evidence.

        Where those weights fail, it warns, and draws from the Gaussian with the exact Hessian.
        """
        return drawing.laplace(self._optima(), self._fitted.simulate, key, draws)

    def _optima(self) -> list[Optimum]:
        return [one.as_optimum for one in (self, *self._alternatives)]

    @property
    def as_optimum(self) -> Optimum:
        return self._fitted.optimum

    def log_likelihood(self, params: Params) -> Scalar:
        """The log likelihood of other values, in pure JAX, for a NumPyro model of your own.

        It is corrected for the noise and for any scatter between parts of the data, as the errors
        are. It leaves out the priors of what `params` names. All other unknowns, such as initial
        states, follow those to first order, which holds within several standard errors.

        Args:
            params: Values for some or all of the free parameters, by name.
        """
        with concretely():
            optimum = self.as_optimum
        return log_likelihood(optimum, params)

    def profile(
        self, name: str, *, conditional: bool = False, width: float = 4.0, points: int = 17
    ) -> Profile:
        """The loss along one parameter, which shows whether the Gaussian errors hold.

        Args:
            name: One of `names`.
            conditional: Hold the other unknowns at their estimates, instead of refitting them.
            width: How many standard errors to go each way.
            points: How many values to try.
        """
        return profile(self._fitted.optimum, name, conditional, width, points)

    def plot_contours(
        self, a: str, b: str, path: FilePath | None = None, *, points: int = 21
    ) -> "Figure":
        """Plot the true and the Gaussian conditional density of two parameters."""
        return plot_contours(self._fitted.optimum, (a, b), path, points)

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Plot data, model and residual, and save the figure to `path` if one is given."""
        from jaxsid._report.plots import draw

        return draw(self.as_panels, path)

    def report(
        self,
        path: FilePath,
        *,
        posterior: Posterior | None = None,
        repeatability: Repeatability | None = None,
    ) -> None:
        """Write one HTML page that stands alone, with any result of `sample` or `repeatability`."""
        if not (
            isinstance(posterior, Posterior | None)
            and isinstance(repeatability, Repeatability | None)
        ):
            raise InputError(
                "`posterior` and `repeatability` take results, as in "
                "report(path, posterior=fit.sample(), repeatability=fit.repeatability())."
            )
        self.write_report(path, self.as_summary(), {}, posterior, repeatability)

    def write_report(
        self,
        path: FilePath,
        summary: Summary,
        further: Description,
        posterior: Posterior | None = None,
        repeatability: Repeatability | None = None,
    ) -> None:
        more = further_figures(
            self._fitted.model, self._setup, self._estimate, posterior, repeatability
        )
        in_full = tuple(table for table in self._tables if condensed(table) is not table)
        about = further | {"Residuals by record": in_full} | self._description
        write_page(path, summary, [*self.as_panels, *input_panels(self._setup)], more, about)

    def save(self, path: FilePath) -> None:
        """Save the fit with its data, for `load`. A failure leaves any older file as it was."""
        saving.write(path, self.as_saved())

    def as_saved(self) -> saving.Saved:
        if self._saved is not None:
            return self._saved
        names = {
            kind: getattr(self._fitted.model, kind) for kind in ("states", "inputs", "outputs")
        }
        estimate = dataclasses.replace(self._estimate, tables=self._tables)
        others = [one.as_saved() for one in self._alternatives]
        return saving.Saved(
            estimate,
            self._setup,
            names,
            self.as_panels,
            self._method_names,
            self._description,
            tuple((one.estimate, one.panels) for one in others),
        )

    @property
    def _method_names(self) -> tuple[str, ...]:
        return (
            self._saved.method_names
            if self._saved
            else tuple(type(m).__name__ for m in self._setup.methods)
        )

    @cached_property
    def _description(self) -> Description:
        return (self._saved and self._saved.description) or describe(
            self._fitted.model, self._setup
        )

    @property
    def as_estimate(self) -> Estimate:
        return self._estimate

    @cached_property
    def as_panels(self) -> tuple[Panel, ...]:
        return self._fitted.panels() if self._saved is None else self._saved.panels

    @cached_property
    def _tables(self) -> tuple[Table, ...]:
        """Those below the estimates. Modes are found only when shown; a file holds its own."""
        tables, model = self._estimate.tables, self._fitted.model
        if self._saved is None and model is not None and len(model.states) <= _MOST_STATES:
            with contextlib.suppress(InputError):  # the fit failed, or the model has changed
                return (modes_table(self._fitted.linearized()), *tables)
        return tables

    def as_summary(self) -> Summary:
        found = self._estimate
        methods = " and ".join(dict.fromkeys(self._method_names))
        status = "converged" if found.converged else "NOT CONVERGED"
        title = (
            f"{methods} fit to {found.count:,} values: {status} after {len(found.stages) - 1} steps"
        )
        table = estimates_table(
            self._parameters, found.labels, found.z, found.covariance, found.noise_errors
        )
        of_populations = populations_table(self._parameters, found)
        return Summary(
            title, (table, *of_populations, *map(condensed, self._tables)), found.diagnostics
        )


def make_fit(
    model: Model,
    setup: Setup,
    problem: Problem,
    solution: Solution,
    solved: Callable[[], Solved],
    model_fingerprint: Hashable,
    populations: Mapping[str, PopulationEstimate] | None = None,
) -> Fit:
    """A `Fit` from a solution, with the checks of its plausibility.

    Of `problem` it reads only what the members of a batch share.
    """
    notes = implausibilities(
        model, setup, problem.parameters, solution.z, solution.uncertainty.poor
    )
    of_joints = tuple(unslipped_joints(model, setup, problem.parameters, solution))
    estimate = summarize(problem, solution._replace(notes=notes + solution.notes), of_joints)
    if populations:
        estimate = dataclasses.replace(estimate, populations=dict(populations))
    return Fit(FittedModel(estimate, setup, model, solved, model_fingerprint))


def fit_of_result(model: Model, setup: Setup, result: Result, steps: Sequence[Step]) -> Fit:
    solution, problem = result.solution(steps), result.problem
    solved = Solved(problem, result.point.latent, solution)  # the rest of the point is large
    model_fingerprint = fingerprint(model, problem.parameters.binder(0))
    found = make_fit(model, setup, problem, solution, lambda: solved, model_fingerprint)
    others = tuple(fit_of_result(model, setup, one, steps) for one in result.alternatives)
    return dataclasses.replace(found, _alternatives=others)
