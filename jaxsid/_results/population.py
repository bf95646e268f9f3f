"""A population as a fit found it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxsid._core.errors import InputError, listed
from jaxsid._core.internal import internal
from jaxsid._core.types import FilePath, ParamValue, Vector
from jaxsid._core.views import Diagnostic, Line, Panel, Table
from jaxsid._inference.populations.conclusion import PopulationEstimate
from jaxsid._inference.populations.layout import design_matrix
from jaxsid._models.parameters import Entry, Parameters
from jaxsid._report.display import Summarized
from jaxsid._report.summary import Summary, estimate_cells
from jaxsid._results.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEADER = ("population", "estimate", "std. error", "95% interval")


@internal("as_panels", "as_rows")
@dataclass(frozen=True, eq=False, repr=False)
class FittedPopulation(Summarized):
    """The result of `Fit.population`. It prints and plots. Values have the parameter's shape."""

    _entry: Entry
    _found: PopulationEstimate
    _values: Float[np.ndarray, "record entry"]
    _errors: Float[np.ndarray, "record entry"]
    _diagnostics: tuple[Diagnostic, ...]

    def _shaped(self, flat: Vector) -> ParamValue:
        return self._entry.shape.build(flat, lambda x: float(x) if x.ndim == 0 else x.copy())

    @property
    def _stderr(self) -> Float[np.ndarray, "entry coefficient"]:
        return np.sqrt(np.einsum("ecc->ec", self._found.covariances))

    @property
    def _dof(self) -> int:
        return len(self._values) - self._found.coefficients.shape[1]

    @property
    def _student(self) -> float:
        """The standard errors in half a 95% interval."""
        from scipy.special import stdtrit

        return float(stdtrit(self._dof, 0.975))

    @property
    def mean(self) -> ParamValue:
        """The population's mean. With covariates, it is that at their own means."""
        return self._shaped(self._found.coefficients[:, 0])

    @property
    def mean_stderr(self) -> ParamValue:
        """Its standard error, which allows for the spread and for each data set's own errors."""
        return self._shaped(self._stderr[:, 0])

    @property
    def spread(self) -> ParamValue:
        """The standard deviation of the specimens' true values about the mean. It may be zero."""
        return self._shaped(self._found.spreads[:, 0])

    @property
    def spread_interval(self) -> tuple[ParamValue, ParamValue]:
        """Its 95% interval. That starts at zero if the specimens may all be alike."""
        return self._shaped(self._found.spreads[:, 1]), self._shaped(self._found.spreads[:, 2])

    @property
    def slopes(self) -> dict[str, ParamValue]:
        """By covariate, how much the mean rises with one unit of it."""
        columns = self._found.coefficients.T[1:]
        return dict(zip(self._found.covariates, map(self._shaped, columns), strict=True))

    @property
    def slope_stderr(self) -> dict[str, ParamValue]:
        """Their standard errors."""
        return dict(zip(self._found.covariates, map(self._shaped, self._stderr.T[1:]), strict=True))

    def p_value(
        self,
        value: ParamValue,
        stderr: ParamValue = 0.0,
        covariates: Mapping[str, float] | None = None,
    ) -> ParamValue:
        """How unusual a new specimen is: the chance that one lies as far from the mean, or further.

        Args:
            value: Its estimate, from a fit of its own.
            stderr: The standard error of that.
            covariates: Its own, by name, if the population has any.
        """
        from scipy.special import stdtr

        found, given = self._found, {} if covariates is None else covariates
        is_named = isinstance(given, Mapping) and given.keys() == found.covariates.keys()
        if not (is_named and all(isinstance(x, Real) for x in given.values())):
            raise InputError(
                f"The population's covariates are: {listed(found.covariates) or 'none'}. Map each, "
                "and no other, to the new specimen's number in `covariates`."
            )
        row = np.array([1.0, *(given[name] - x.mean() for name, x in found.covariates.items())])
        try:
            values, errors = (
                np.broadcast_to(np.asarray(x, float), np.shape(self.mean)).ravel()
                for x in (value, stderr)
            )
        except (TypeError, ValueError):
            raise InputError(
                f"`value` and `stderr` must be numbers of the shape {np.shape(self.mean)}, as in "
                f"fit.params[{self._entry.name!r}] of the new specimen's own fit."
            ) from None
        variances = np.diag(found.scatter) + found.covariances @ row @ row + errors**2
        distances = np.abs(values - found.coefficients @ row) / np.sqrt(variances)
        return self._shaped(2 * stdtr(self._dof, -distances))

    def as_rows(self) -> Iterator[tuple[str, ...]]:
        found = self._found
        for i, label in enumerate(self._entry.shape.labels(self._entry.name)):
            names = [f"mean of {label}", *(f"{label} per {name}" for name in found.covariates)]
            for name, x, error in zip(names, found.coefficients[i], self._stderr[i], strict=True):
                ends = (estimate_cells(x + s * self._student * error, error)[0] for s in (-1, 1))
                yield name, *estimate_cells(x, error)[:2], " to ".join(ends)
            spread, low, high = found.spreads[i]
            yield f"spread of {label}", f"{spread:.3g}", "", f"{low:.3g} to {high:.3g}"

    def as_summary(self) -> Summary:
        title = f"The population {self._entry.name!r}, from {len(self._values)} data sets"
        return Summary(title, [Table(_HEADER, tuple(self.as_rows()))], self._diagnostics)

    def as_panels(self) -> list[Panel]:
        """Against the first covariate, with the others' effects taken out; or else in order."""
        found, count, panels = self._found, len(self._values), []
        design = design_matrix(found.covariates, count)
        xlabel, x = next(iter(found.covariates.items()), ("data set", np.arange(count)))
        order = np.argsort(x)
        for i, label in enumerate(self._entry.shape.labels(self._entry.name)):
            mean = (design[:, :2] @ found.coefficients[i, :2])[order]
            values = self._values[:, i] - design[:, 2:] @ found.coefficients[i, 2:]
            bars = values[:, None] + 1.96 * self._errors[:, i, None] * [-1, 1, np.nan]
            half = 1.96 * found.spreads[i, 0]
            lines = (
                Line("each one's 95% interval", np.repeat(x, 3), bars.ravel(), "dotted"),
                Line("specimens", x, values, "points"),
                Line("mean", x[order], mean, "model"),
                *(Line("95% of specimens", x[order], mean + s * half, "guide") for s in (-1, 1)),
            )
            panels.append(Panel(label, xlabel, label, lines))
        return panels

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Plot each specimen beside the mean and the spread, and save that to any `path`."""
        from jaxsid._report.plots import draw

        return draw(self.as_panels(), path)


def population_of(parameters: Parameters, estimate: Estimate, name: str) -> FittedPopulation:
    if not isinstance(name, str) or name not in estimate.populations:
        raise InputError(
            f"{name!r} is no population. The fit's are: {listed(estimate.populations) or 'none'}. "
            "Make one by giving Population(start) in `params`."
        )
    [entry] = [entry for entry in parameters.free if entry.name == name]
    errors = np.sqrt(np.diag(estimate.covariance))[entry.index]
    warnings = tuple(one for one in estimate.diagnostics if one.level == "warning")
    values = estimate.z[entry.index]
    return FittedPopulation(entry, estimate.populations[name], values, errors, warnings)


def populations_table(parameters: Parameters, estimate: Estimate) -> list[Table]:
    """One, or none if the fit has no population."""
    each = (population_of(parameters, estimate, name) for name in estimate.populations)
    rows = tuple(row for one in each for row in one.as_rows())
    return [Table(_HEADER, rows)] if rows else []
