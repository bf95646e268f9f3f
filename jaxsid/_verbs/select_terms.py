"""The verb `select_terms`."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Literal

import numpy as np

from jaxsid._core.errors import InputError, one_of, unknown_name
from jaxsid._core.types import Params
from jaxsid._inference.discovery.evidence import Misfit
from jaxsid._inference.learning import with_learned_laws
from jaxsid._inference.searching import search_for
from jaxsid._inference.uncertainty.profile import minimize_with
from jaxsid._integrate.solver import SolverLike
from jaxsid._likelihood import variants
from jaxsid._likelihood.problem import require_likelihood
from jaxsid._likelihood.reduction import problem_for
from jaxsid._likelihood.setup import DataLike, MethodLike, Setup
from jaxsid._models.model import Model
from jaxsid._models.parameters import Fixed, Param, restarted
from jaxsid._results.fit import fit_of_result
from jaxsid._results.selection import Selection
from jaxsid._verbs.fit import fit
from jaxsid._verbs.nifo import nifo

_BEYOND_DOUBT = 1000.0  # a term with a larger gain is kept without a fit that lacks it


def select_terms(
    model: Model,
    data: DataLike,
    params: Params | None = None,
    *,
    candidates: Sequence[str] | None = None,
    criterion: Literal["bic", "aic"] = "bic",
    block: int | None = None,
    band: tuple[float, float] | None = None,
    method: MethodLike = None,
    solver: SolverLike = None,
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
        method: As for `fit`; one that has a likelihood.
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
            or np.ndim(spec.value if isinstance(spec, Param) else spec)
            or (isinstance(spec, Param) and (spec.prior is not None or spec.per_record))
        ):
            raise InputError(f"The candidate {name!r} must be one free number, without a prior.")
    setup = with_learned_laws(model, Setup.of(data, params, method, solver))
    params = setup.params
    require_likelihood(problem_for(model, setup))
    result, steps = search_for(model, setup)
    full = fit_of_result(model, setup, result, steps)
    z, covariance = result.point.z, result.uncertainty.covariance
    problem = result.problem.corrected(result.uncertainty.correction)
    index = {name: full.names.index(name) for name in names}
    price = math.log(problem.count) if criterion == "bic" else 2.0

    is_inexact = any(one.code in ("model_error", "poor_fit") for one in full.diagnostics)
    excess = Misfit.of(result).excess if is_inexact else None

    @cache
    def solved(kept: frozenset[str]) -> tuple[np.ndarray, float]:
        return minimize_with(
            problem, z, covariance, {index[n]: 0.0 for n in names if n not in kept}
        )

    def score(name: str, kept: frozenset[str]) -> float:
        i = index[name]
        # As a linear model would give it, whose noise level rises when the term goes.
        dof = min(result.uncertainty.dof[i], 1e12)
        gain = dof * np.log1p(np.nan_to_num(z[i] ** 2 / covariance[i, i]) / dof)
        if gain < _BEYOND_DOUBT:
            (without, higher), (with_it, lower) = solved(kept - {name}), solved(kept | {name})
            gain = 2 * (higher - lower)
            if excess is not None:  # as in `discover`, since any term explains a little of a misfit
                higher, lower = (result.problem.evaluate(x).at.cost for x in (without, with_it))
                gain = min(gain, 2 * (higher - lower) / excess)
        return float(np.nan_to_num(gain - price, nan=-price, posinf=np.inf))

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
    final = full
    if len(kept) < len(names):
        rest = restarted(params, full.params) | {n: Fixed(0.0) for n in names if n not in kept}
        idle = _without_effect(model, Setup.of(data, rest, method, solver))
        rest |= {
            name: Fixed(full.params[name], per_record=_is_per_record(params[name])) for name in idle
        }
        final = fit(model, data, rest, method=method, solver=solver)
    return Selection(
        tuple(name for name in scores if name in kept), scores, final, first, criterion.upper()
    )


def _without_effect(model: Model, setup: Setup) -> list[str]:
    """The parameters that only the rejected terms used, such as a contact's gap."""
    problem = problem_for(model, setup)
    problem = variants.prepared(problem, problem.start, rough=True)
    parts = problem.evaluate(problem.start).parts
    effects = np.diag(problem.gather([part.curvature for part in parts]))
    return [entry.name for entry in problem.parameters.free if not effects[entry.index].any()]


def _is_per_record(spec: object) -> bool:
    return isinstance(spec, Param) and spec.per_record
