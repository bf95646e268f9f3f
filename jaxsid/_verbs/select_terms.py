"""Which of several candidate terms the data support."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import numpy as np

from jaxsid._errors import InputError, one_of, unknown_name
from jaxsid._models.model import Model
from jaxsid._models.parameters import Fixed, Param
from jaxsid._report.display import Summarized
from jaxsid._report.summary import Summary, estimate_cells
from jaxsid._results.fit import Fit
from jaxsid._uncertainty.profile import minimize_with
from jaxsid._verbs.fit import fit
from jaxsid._verbs.nifo import Nifo, nifo
from jaxsid._views import Table

_BEYOND_DOUBT = 1000.0  # a term with a larger gain is kept without a fit that lacks it


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Summarized):
    """The result of `select_terms`. Print it for the ranked table.

    Attributes:
        chosen: The candidates that the data support, strongest first.
        scores: For each candidate, how much it lowers the criterion of the chosen model; a
            negative score speaks against it.
        fit: The fit with the other candidates fixed at zero.
        nifo: NIFO's result with all candidates, if it was run.
    """

    chosen: tuple[str, ...]
    scores: dict[str, float]
    fit: Fit
    nifo: Nifo | None
    _criterion: str

    def _summary(self) -> Summary:
        header = ["term", "verdict", f"{self._criterion} gain", "estimate", "std. error"]
        rows = []
        for name, score in self.scores.items():
            kept = name in self.chosen
            cells = (
                estimate_cells(self.fit.params[name], self.fit.stderr[name])[:2]
                if kept
                else ("", "")
            )
            rows.append([name, "chosen" if kept else "unsupported", f"{score:.1f}", *cells])
            if self.nifo is not None and name in self.nifo.params:
                value, error = estimate_cells(self.nifo.params[name], self.nifo.stderr[name])[:2]
                rows[-1] += [
                    value,
                    error,
                    "supported" if self.nifo.supported[name] else "unsupported",
                ]
        header += ["NIFO", "std. error", "NIFO verdict"] * (self.nifo is not None)
        table = Table(
            tuple(header), tuple((*row, *[""] * (len(header) - len(row))) for row in rows)
        )
        title = (
            f"{len(self.chosen)} of {len(self.scores)} candidate terms chosen by {self._criterion}"
        )
        return Summary(title, [table], self.fit.diagnostics)


def select_terms(
    model: Model,
    data: Any,
    params: Mapping[str, Any] | None = None,
    *,
    candidates: Sequence[str] | None = None,
    criterion: Literal["bic", "aic"] = "bic",
    block: int | None = None,
    band: tuple[float, float] | None = None,
    solver: Any = None,
) -> Selection:
    """Rank candidate terms by comparing fits with and without each, and keep those that pay.

    Args:
        model: A model with every candidate in it; a coefficient of zero must remove its term.
        data: As for `fit`.
        params: As for `fit`; or with `block`, only the known values, as for `nifo`.
        candidates: The coefficients in question. With `block`, by default all that NIFO finds.
        criterion: `"bic"`, or `"aic"`, which keeps about one needless term in six.
        block: Run `nifo` with this block first, for the start and for a second opinion.
        band: As for `nifo`.
        solver: As for `fit`.
    """
    one_of(criterion, "criterion", ("bic", "aic"))
    first = None if block is None else nifo(model, data, params, block=block, band=band)  # type: ignore[arg-type]
    if first is not None:
        params = first.start
        candidates = (
            [n for n in first.params if not isinstance(params.get(n), Fixed | None)]
            if candidates is None
            else candidates
        )
    if params is None or not candidates or isinstance(candidates, str):
        raise InputError(
            "Give `params` and a list of `candidates`, or `block` to have NIFO find them."
        )
    names = list(dict.fromkeys(candidates))
    for name in names:
        if name not in params:
            raise unknown_name(name, params, "parameter", "`params`")
        spec = params[name]
        if (
            isinstance(spec, Fixed)
            or np.ndim(getattr(spec, "value", spec))
            or (isinstance(spec, Param) and (spec.prior is not None or spec.per_record))
        ):
            raise InputError(f"The candidate {name!r} must be one free number, without a prior.")
    full = fit(model, data, params, solver=solver)
    problem, found = full._solved()[0], full._estimate
    index = {name: full.names.index(name) for name in names}
    price = math.log(found.count) if criterion == "bic" else 2.0

    @cache
    def solved(kept: frozenset[str]) -> tuple[np.ndarray, float]:
        return minimize_with(
            problem, found.z, found.plain, {index[n]: 0.0 for n in names if n not in kept}
        )

    def score(name: str, kept: frozenset[str]) -> float:
        i = index[name]
        # Correlated residuals overstate a gain by the factor by which they widen the variance.
        with np.errstate(all="ignore"):
            widening = max(1, np.nan_to_num(found.covariance[i, i] / found.plain[i, i], nan=1))
        gain = np.nan_to_num(found.z[i] ** 2 / found.plain[i, i])  # by the quadratic model
        if gain < _BEYOND_DOUBT * widening:
            gain = 2 * (solved(kept - {name})[1] - solved(kept | {name})[1])
        return float(np.nan_to_num(gain / widening - price, nan=-price, posinf=np.inf))

    kept, visited = frozenset(names), set()
    while kept not in visited:  # drop the weakest, or failing that restore the strongest
        visited.add(kept)
        weakest = min(kept, key=lambda name: (score(name, kept), name), default=None)
        if weakest is not None and score(weakest, kept) < 0:
            kept = kept - {weakest}
        elif gains := [
            (gain, name) for name in names if name not in kept and (gain := score(name, kept)) > 0
        ]:
            kept = kept | {max(gains)[1]}
    scores = dict(sorted(((name, score(name, kept)) for name in names), key=lambda item: -item[1]))
    final = (
        full
        if len(kept) == len(names)
        else fit(
            model,
            data,
            full._restart() | {n: Fixed(0.0) for n in names if n not in kept},
            solver=solver,
        )
    )
    return Selection(
        tuple(name for name in scores if name in kept), scores, final, first, criterion.upper()
    )
