"""How well the records of a fit, or the parts of one, agree when each is fitted alone."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Float

from jaxsid._core.algebra import invert
from jaxsid._core.errors import InputError, listed, whole_number
from jaxsid._core.internal import internal
from jaxsid._core.progress import Progress
from jaxsid._core.types import FilePath, ParamDict, Vector
from jaxsid._core.views import Diagnostic, Table, merged
from jaxsid._data.dataset import DataSet
from jaxsid._data.record import time_records
from jaxsid._inference.uncertainty.agreement import Whitened, exceeds_errors, unexplained
from jaxsid._likelihood.setup import Setup
from jaxsid._models.parameters import Parameters
from jaxsid._models.priors import Priors
from jaxsid._report.display import Summarized
from jaxsid._report.summary import Summary, estimate_cells
from jaxsid._results.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PARTS = 4  # of a single record, by default
_FEWEST_SAMPLES = 10
_MOST_SHOWN = 40  # entries


class RefitScatter(NamedTuple):
    """By free entry of the whole fit; NaN where a piece says nothing of one."""

    labels: Sequence[str]
    whole: Float[np.ndarray, "2 entry"]  # the estimates and their errors
    pieces: Float[np.ndarray, "2 piece entry"]

    @property
    def weights(self) -> Float[np.ndarray, "piece entry"]:
        errors = self.pieces[1]
        return 1 / np.where(errors > 0, errors, np.inf) ** 2

    @property
    def dof(self) -> Vector:
        return (self.weights > 0).sum(0) - 1

    @property
    def squares(self) -> Vector:
        """Cochran's statistic."""
        weights, values = self.weights, np.nan_to_num(self.pieces[0])
        mean = (weights * values).sum(0) / (weights.sum(0) + 1e-300)
        return (weights * (values - mean) ** 2).sum(0)

    @property
    def ratio(self) -> Vector:
        return np.sqrt(self.squares / np.where(self.dof > 0, self.dof, np.nan))

    @property
    def stderr(self) -> Vector:
        """With DerSimonian and Laird's estimate of the variance between the pieces."""
        total = self.weights.sum(0) + 1e-300
        spread = ((self.weights / total) ** 2).sum(0)  # one over their effective number
        with np.errstate(all="ignore"):
            between = np.fmax((self.squares - self.dof) / (total * (1 - spread)), 0)
        # The whole fit may have taken some of the scatter for noise already.
        within = np.minimum(self.whole[1] ** 2, 1 / total)
        return np.maximum(
            self.whole[1], np.sqrt(within + np.where(self.dof > 0, between * spread, 0))
        )


class Refit(Protocol):
    @property
    def as_estimate(self) -> Estimate: ...


F = TypeVar("F", bound=Refit)


@internal("draw")
@dataclass(frozen=True, eq=False, repr=False)
class Repeatability(Summarized, Generic[F]):
    """The result of `Fit.repeatability`.

    Attributes:
        ratio: By name, the scatter of the refitted values over their stated errors: about 1 if the
            errors hold. NaN for one that is fixed, or that fewer than two refits determine.
        stderr: By name, the whole fit's error, widened to include any excess of that scatter.
        fits: The refit of each record or part.
        diagnostics: `not_repeatable` if a ratio is beyond chance, and the refits' own warnings.
    """

    ratio: ParamDict
    stderr: ParamDict
    fits: tuple[F, ...]
    diagnostics: tuple[Diagnostic, ...]
    _scatter: RefitScatter
    _kind: str  # of the pieces

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Plot each refit's 95% intervals beside the whole fit's, and save to `path` if given."""
        return self.draw(path, shown=path is None)

    def draw(self, path: FilePath | None, shown: bool) -> "Figure":
        from jaxsid._report.repeats import draw_repeats

        found = self._scatter
        kept = np.flatnonzero(found.dof > 0)[:_MOST_SHOWN]
        titles = [f"{found.labels[i]}: ratio {found.ratio[i]:.2g}" for i in kept]
        whole = np.vstack([found.whole, found.stderr])
        return draw_repeats(
            titles, self._kind, whole[:, kept], found.pieces[..., kept], path, shown
        )

    def as_summary(self) -> Summary:
        found = self._scatter
        rows = tuple(
            (
                found.labels[i],
                estimate_cells(found.whole[0, i], found.stderr[i])[0],
                estimate_cells(*found.whole[:, i])[1],
                f"{found.ratio[i]:.2g}",
                estimate_cells(found.whole[0, i], found.stderr[i])[1],
            )
            for i in np.flatnonzero(found.dof > 0)[:_MOST_SHOWN]
        )
        header = ("parameter", "estimate", "std. error", "scatter / error", "with the scatter")
        title = f"Repeatability over {len(self.fits)} {self._kind}s"
        return Summary(title, [Table(header, rows)], self.diagnostics)


def repeatability(
    setup: Setup, whole: Estimate, parts: int | None, refit: Callable[[Setup], F]
) -> Repeatability[F]:
    parameters, pieces = setup.parameters(), _pieces(setup, parts)
    kind, progress = "record" if len(pieces) == len(setup.data) else "part", Progress()
    fits, found = [], np.full((2, len(pieces), parameters.size), np.nan)
    warned, residual_dof, whitened = [], np.inf, []
    for n, (i, data) in enumerate(pieces):
        progress.show(f"refitting {kind} {n + 1} of {len(pieces)}")
        params = parameters.of_record(i, whole.z)
        alone = dataclasses.replace(
            setup, data=(data,), many=False, params=params, methods=(setup.methods[i],)
        )
        try:
            fits.append(refit(alone))
        except InputError as error:
            raise InputError(f"The {kind} {n} cannot be fitted alone. {error}") from None
        finally:
            progress.clear()
        estimate = fits[-1].as_estimate
        warned.append([one for one in estimate.diagnostics if one.level == "warning"])
        if estimate.converged:
            found[:, n, parameters.index(i)] = _values_and_scatter(alone.parameters(), estimate)
            whitened.append(_whitened(estimate, whole.z, parameters.index(i), parameters.size))
            residual_dof = min(residual_dof, estimate.dof.min(initial=np.inf))
    size = parameters.size
    errors = np.sqrt(np.diag(whole.covariance)[:size])
    scatter = RefitScatter(parameters.names, np.array([whole.z[:size], errors]), found)
    if not (scatter.dof > 0).any():
        raise InputError(
            f"No parameter is determined by two {kind}s alone, so there is nothing to compare. "
            "Take fewer `parts`, or give records that each determine the shared parameters."
        )
    verdict = _verdict(scatter, parameters, residual_dof, kind) or _joint_verdict(
        whitened, residual_dof, kind
    )
    diagnostics = (*verdict, *merged(warned, kind))
    ratio, stderr = (
        parameters.results(scatter.ratio, np.nan, errors=True),
        parameters.results(scatter.stderr, 0.0, errors=True),
    )
    return Repeatability(ratio, stderr, tuple(fits), diagnostics, scatter, kind)


def _pieces(setup: Setup, parts: int | None) -> list[tuple[int, DataSet]]:
    """Each with the position of the data set that it comes from."""
    if parts is None and len(setup.data) > 1:
        return list(enumerate(setup.data))
    parts, records = (
        whole_number(_PARTS if parts is None else parts, "parts", 2),
        time_records(setup.data),
    )
    if len(records) < len(setup.data):
        raise InputError("Only time records can be cut into parts. Fit repeats as a list instead.")
    if (shortest := min(map(len, records.values()))) < _FEWEST_SAMPLES * parts:
        raise InputError(f"{shortest} samples are too few for {parts} parts. Take fewer `parts`.")
    return [
        (i, record[len(record) * n // parts : len(record) * (n + 1) // parts])
        for i, record in records.items()
        for n in range(parts)
    ]


def _values_and_scatter(parameters: Parameters, estimate: Estimate) -> Float[np.ndarray, "2 entry"]:
    """A prior is the same in each refit, so its share of the errors causes no scatter."""
    z, covariance = (
        estimate.z[: parameters.size],
        estimate.covariance[: parameters.size, : parameters.size],
    )
    finite = np.nan_to_num(covariance, posinf=0)
    from_prior = (finite @ Priors(parameters).quadratic(z)[2] * finite).sum(1)
    variances = np.diag(covariance) - from_prior
    return np.array(
        [z, np.sqrt(np.where(variances > 0.01 * np.diag(covariance), variances, np.inf))]
    )


def _verdict(
    scatter: RefitScatter, parameters: Parameters, residual_dof: float, kind: str
) -> list[Diagnostic]:
    tests, pairs = int((scatter.dof > 0).sum()), zip(scatter.squares, scatter.dof, strict=True)
    wide = np.flatnonzero(
        [exceeds_errors(squares, dof, residual_dof, tests) for squares, dof in pairs]
    )
    if not len(wide):
        return []
    names = listed((scatter.labels[i] for i in wide.tolist()), 8)
    message = (
        f"From {kind} to {kind}, the estimates of {names} scatter by up to "
        f"{scatter.ratio[wide].max():.2g} times their errors. The rig may have changed, a "
        "disturbance may act, or the model may lack a term. Use the errors with the scatter, or "
        "try method=FilterError()."
    )
    params = tuple(dict.fromkeys(parameters.owners[i] for i in wide))
    return [Diagnostic("not_repeatable", params, message)]


def _whitened(estimate: Estimate, whole: Vector, index: np.ndarray, size: int) -> Whitened:
    """A refit's departure from the `whole` fit, whose `size` entries hold its own at `index`."""
    root = invert(np.nan_to_num(estimate.covariance[: len(index), : len(index)], posinf=0)).root
    return (estimate.z[: len(index)] - whole[index]) @ root, root.T @ np.eye(size)[index]


def _joint_verdict(refits: Sequence[Whitened], residual_dof: float, kind: str) -> list[Diagnostic]:
    squares, dof = unexplained(refits)
    if not exceeds_errors(squares, dof, residual_dof):
        return []
    message = (
        f"Each parameter alone repeats, but together they scatter by {np.sqrt(squares / dof):.2g} "
        f"times their errors from {kind} to {kind}. So a combination of them, such as a natural "
        "frequency, has too small an error. Compare `modes` or `derive` among the `fits`."
    )
    return [Diagnostic("not_repeatable", (), message)]
