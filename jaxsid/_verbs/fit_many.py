"""The verb `fit_many`."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from jaxsid._core.errors import InputError, listed, warn
from jaxsid._core.progress import Progress
from jaxsid._core.types import Params, ParamValue
from jaxsid._inference.doubtful_hold import hold_may_matter, with_doubt_of_hold
from jaxsid._inference.learning import unknown_functions, with_learned_laws
from jaxsid._inference.optimizers.base import Status
from jaxsid._inference.search.batch import BatchSearch
from jaxsid._inference.search.descent import Solution
from jaxsid._inference.search.stacked import FEWEST_STACKED, fit_together
from jaxsid._inference.searching import checked_problem, search_for
from jaxsid._inference.solved import Solved
from jaxsid._integrate.solver import SolverLike
from jaxsid._likelihood import variants
from jaxsid._likelihood.batch import Batching
from jaxsid._likelihood.problem import Problem
from jaxsid._likelihood.setup import DataLike, MethodLike, Setup
from jaxsid._models.dynamics import fingerprint
from jaxsid._models.model import Model, require_model
from jaxsid._models.parameters import Fixed, Param
from jaxsid._models.priors import Priors
from jaxsid._models.staging import reusing_traces
from jaxsid._results.estimate import no_estimate
from jaxsid._results.fit import Fit, fit_of_result, make_fit
from jaxsid._results.fitted_model import FittedModel
from jaxsid._structures.structure import reducible

_SET_UP_AT_ONCE = 512  # fits, which limits the memory that their problems hold


def fit_many(
    model: Model,
    records: Sequence[DataLike],
    params: Params,
    *,
    method: MethodLike = None,
    solver: SolverLike = None,
    **options: Any,
) -> list[Fit]:
    """Fit each record on its own, as a batch across all of JAX's devices.

    The arguments are those of `fit`, and a per-record value has an entry for each fit. A record
    that cannot be fitted gets NaN and the diagnostic `failed`, and leaves the others alone. With
    further options, a large structure, or a method that has no `estimator`, the fits run one after
    another, with a warning. Under `jax.distributed`, every process must make the same call, and
    each gets all the results.
    """
    require_model(model)
    if not isinstance(records, list | tuple):
        raise InputError(
            f"`records` is a {type(records).__name__}. Give a list with one item per fit."
        )
    fits: dict[int, Fit] = {}
    errors: dict[int, str] = {}
    progress, per_record = Progress(), _per_record(params, len(records))
    setups: dict[int, Setup] = {}
    for i, data in enumerate(records):
        own = {name: specs[i] for name, specs in per_record.items()}
        try:
            setups[i] = Setup.of(data, {**params, **own} if own else params, method, solver)
        except InputError as error:
            errors[i] = str(error)

    def waiting() -> dict[int, Setup]:
        return {i: setup for i, setup in setups.items() if i not in fits}

    def batched() -> Iterator[tuple[int, Fit]]:
        if not per_record:
            yield from _judged_together(model, setups)
        yield from _stacked(model, waiting())

    try:
        obstacle = _obstacle(model, setups, options)
        for i, fit in () if obstacle else batched():
            fits[i] = fit
            progress.show(f"{len(fits)} of {len(records)} fits")
        if len(waiting()) >= FEWEST_STACKED:
            _warn_of_loop(len(waiting()), len(records), obstacle)
        for i, setup in waiting().items():
            try:
                setup = with_learned_laws(model, setup)
                result, steps = search_for(model, setup, **options)
            except InputError as error:
                errors[i] = str(error)
                continue
            fits[i] = fit_of_result(model, setup, result, steps)
            if result.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            progress.show(f"{len(fits)} of {len(records)} fits")
    except KeyboardInterrupt:
        if not fits:
            raise
        message = f"Interrupted; {len(fits)} of {len(records)} fits are done."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    finally:
        progress.clear()
    if not fits:
        if errors:  # all failed, so the fault is likely not in the records
            raise InputError(errors[0])
        return []
    named_like, unfinished = setups[min(fits)], "The batch was interrupted first."
    return [
        fits[i] if i in fits else _failed(model, named_like, errors.get(i, unfinished))
        for i in range(len(records))
    ]


def _per_record(params: Params, count: int) -> dict[str, list[Param | Fixed]]:
    """The parameters that are given with a value for each record, as each fit takes them."""
    found = {}
    for name, spec in params.items() if isinstance(params, Mapping) else ():
        values: ParamValue = (
            spec.value if isinstance(spec, Param | Fixed) and spec.per_record else None
        )
        if (isinstance(values, list | tuple) or getattr(values, "shape", None)) and len(
            values
        ) == count:
            found[name] = [dataclasses.replace(spec, value=v, per_record=False) for v in values]
    return found


def _failed(model: Model, setup: Setup, reason: str) -> Fit:
    estimate = no_estimate(setup.parameters(), reason)
    return Fit(FittedModel(estimate, setup, model, lambda: Solved(setup.problem(model), ()), None))


def _obstacle(model: Model, setups: Mapping[int, Setup], options: Mapping[str, Any]) -> str | None:
    """Why these fits cannot be a batch."""
    if options:
        return f"only a fit of its own takes {listed(options)}"
    if reducible(model):
        return "a large structure's reduced model is renewed for each"
    if any(unknown_functions(model, setup.params) for setup in setups.values()):
        return "each finds the range and the smoothness of its own unknown function"
    methods = (method for setup in setups.values() for method in setup.methods)
    if constrained := next((method for method in methods if not method.has_likelihood), None):
        return f"{type(constrained).__name__} holds states along each record as unknowns"
    return None


def _warn_of_loop(left: int, count: int, obstacle: str | None) -> None:
    which = "The fits" if left == count else f"{left} of the {count} fits"
    reason = obstacle or (
        "too few of their data sets share a length and a form, or a descent from the start did not "
        "end at a good fit"
    )
    warn(f"{which} run one after another, which is slower than a batch: {reason}.")


def _judged_together(model: Model, setups: Mapping[int, Setup]) -> Iterator[tuple[int, Fit]]:
    """The fits of single data sets whose method can make a `Batch`, if they turn out well."""
    single = {
        i: setup
        for i, setup in setups.items()
        if not setup.many and isinstance(setup.methods[0], Batching)
    }
    if not single:
        return
    first = next(iter(single.values()))
    parameters, [task] = first.parameters(), first.tasks(model)
    tasks = {i: task._replace(data=setup.data[0]) for i, setup in single.items()}
    model_fingerprint = fingerprint(model, task.binder)
    for batch in cast(Batching, first.methods[0]).batches(tasks, Priors(parameters).pure()):
        problem = Problem.of(parameters, [batch.template])
        for i, solution, own_problem in BatchSearch(problem, batch).run():
            if hold_may_matter(model, single[i], solution.uncertainty):
                continue
            solved = partial(_solved, own_problem, solution)
            yield i, make_fit(model, single[i], problem, solution, solved, model_fingerprint)


def _stacked(model: Model, setups: Mapping[int, Setup]) -> Iterator[tuple[int, Fit]]:
    """The fits of any others that are alike, if they turn out well."""
    positions = list(setups) if len(setups) >= FEWEST_STACKED else []
    for part in np.array_split(positions, len(positions) // _SET_UP_AT_ONCE + 1):
        problems = {}
        with reusing_traces():
            for i in part.tolist():
                with contextlib.suppress(InputError):  # a fit of its own will say what is wrong
                    problem = checked_problem(model, setups[i])
                    problems[i] = variants.prepared(problem, problem.start, rough=True)
        if not problems:
            continue
        model_fingerprint = fingerprint(model, next(iter(problems.values())).parameters.binder(0))
        for i, result, steps in fit_together(problems):
            result = with_doubt_of_hold(model, setups[i], result)
            solution = result.solution(steps)
            solved = partial(Solved, result.problem, result.point.latent, solution)
            yield i, make_fit(model, setups[i], result.problem, solution, solved, model_fingerprint)


def _solved(problem: Callable[[], Problem], solution: Solution) -> Solved:
    return Solved(problem(), (None,), solution)
