"""The verb `fit_many`."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from jaxsid._core.errors import InputError
from jaxsid._core.progress import Progress
from jaxsid._core.types import Params, ParamValue
from jaxsid._data.dataset import DataSet
from jaxsid._inference.optimizers.base import Status
from jaxsid._inference.search.batch import BatchSearch
from jaxsid._inference.search.descent import Solution
from jaxsid._inference.searching import search_for
from jaxsid._integrate.solver import SolverLike
from jaxsid._likelihood.batch import Batching
from jaxsid._likelihood.problem import Problem
from jaxsid._likelihood.setup import DataLike, MethodLike, Setup
from jaxsid._models.dynamics import fingerprint
from jaxsid._models.model import Model, require_model
from jaxsid._models.parameters import Fixed, Param
from jaxsid._results.estimate import no_estimate
from jaxsid._results.fit import Fit, Solved, fit_of_result, make_fit
from jaxsid._structures.structure import reducible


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

    The arguments are those of `fit`. The default method runs as a batch; any other method,
    option, prior or per-record value runs one record after another. A record that cannot be
    fitted gets NaN and the diagnostic `failed`, and leaves the others alone. Under
    `jax.distributed`, every process must make the same call, and each gets all the results.
    """
    require_model(model)
    if not isinstance(records, list | tuple):
        raise InputError(
            f"`records` is a {type(records).__name__}. Give a list with one item per fit."
        )
    fits: dict[int, Fit] = {}
    errors: dict[int, str] = {}
    progress, per_record = Progress(), _per_record(params, len(records))
    setup = None  # of any fit, to give the failures their parameters' names
    try:
        plain = not (options or per_record or reducible(model))
        batches = _in_batches(model, records, params, method, solver) if plain else ()
        for i, alone, batched in batches:
            fits[i], setup = batched, alone
            progress.show(f"{len(fits)} of {len(records)} fits")
        for i in sorted(set(range(len(records))) - set(fits)):
            own = {name: specs[i] for name, specs in per_record.items()}
            try:
                alone = Setup.of(records[i], {**params, **own} if own else params, method, solver)
                result, steps = search_for(model, alone, **options)
            except InputError as error:
                errors[i] = str(error)
                continue
            fits[i], setup = fit_of_result(model, alone, result, steps), setup or alone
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
    if setup is None:
        if errors:  # all failed, so the fault is likely not in the records
            raise InputError(errors[0])
        return []
    unfinished = "The batch was interrupted first."
    return [
        fits[i] if i in fits else _failed(model, setup, errors.get(i, unfinished))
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
    return Fit(estimate, setup, model, lambda: Solved(setup.problem(model), ()), None)


def _in_batches(
    model: Model,
    records: Sequence[DataLike],
    params: Params,
    method: MethodLike,
    solver: SolverLike,
) -> Iterator[tuple[int, Setup, Fit]]:
    """The fits of those data sets that can be batched, and that turn out well."""
    single = {i: data for i, data in enumerate(records) if isinstance(data, DataSet)}
    if not single or isinstance(method, list | tuple):
        return
    try:
        setup = Setup.of(next(iter(single.values())), params, method, solver)
    except InputError:
        return  # each fit will say what is wrong
    [chosen] = setup.methods
    if not isinstance(chosen, Batching) or (task := setup.tasks(model)[0]).has_priors:
        return
    tasks = {i: task._replace(data=d) for i, d in single.items() if isinstance(d, chosen.takes)}
    fitted = fingerprint(model, task.binder)
    for batch in chosen.batches(tasks):
        problem = Problem.of(setup.parameters(), [batch.template])
        for i, solution, own_problem in BatchSearch(problem, batch).run():
            own = dataclasses.replace(setup, data=(single[i],))
            yield (
                i,
                own,
                make_fit(
                    model, own, problem, solution, partial(_solved, own_problem, solution), fitted
                ),
            )


def _solved(problem: Callable[[], Problem], solution: Solution) -> Solved:
    return Solved(problem(), (None,), solution)
