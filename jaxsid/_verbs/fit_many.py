"""The verb `fit_many`.

Records of one form descend together, and take the substeps that `fit` would give each. A record
whose result is in any way unusual is then handed to `fit`'s own search.
"""

import dataclasses
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxsid._algebra import flatness
from jaxsid._data.record import Record
from jaxsid._errors import InputError
from jaxsid._methods.output_error import batch as alike
from jaxsid._methods.output_error.term import ROUGH_SUBSTEPS, inaccuracy
from jaxsid._models.model import Model, require_model
from jaxsid._models.parameters import Fixed, Param
from jaxsid._objective.problem import Problem
from jaxsid._objective.setup import Setup
from jaxsid._optimize.batched import Descent
from jaxsid._optimize.levenberg_marquardt import LevenbergMarquardt, Limits
from jaxsid._residuals.correlation import clearly_white
from jaxsid._residuals.measurement import History
from jaxsid._results.estimate import Estimate
from jaxsid._results.fit import Fit, make_fit
from jaxsid._results.plausibility import doubts
from jaxsid._search.batch import Lockstep
from jaxsid._search.descent import Search, Trail
from jaxsid._search.progress import Progress
from jaxsid._verbs.fit import fit
from jaxsid._views import Diagnostic


@dataclass
class _Job:
    position: int
    history: History
    member: alike.Member
    paths: list[tuple[str, np.ndarray]] = field(default_factory=list)


def fit_many(
    model: Model,
    records: Sequence[Any],
    params: Mapping[str, Any],
    *,
    method: Any = None,
    solver: Any = None,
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
    progress, each = Progress(), _per_record(params, len(records))
    plain = not options and not each
    try:
        for i, result in _batches(model, records, params, method, solver) if plain else ():
            fits[i] = result
            progress.show(f"{len(fits)} of {len(records)} fits")
        for i in sorted(set(range(len(records))) - set(fits)):
            try:
                own = {name: specs[i] for name, specs in each.items()}
                given = {**params, **own} if own else params
                fits[i] = fit(model, records[i], given, method=method, solver=solver, **options)
            except InputError as error:
                errors[i] = str(error)
                continue
            if fits[i]._interrupted:
                raise KeyboardInterrupt
            progress.show(f"{len(fits)} of {len(records)} fits")
    except KeyboardInterrupt:
        if not fits:
            raise
        warnings.warn(
            f"Interrupted; {len(fits)} of {len(records)} fits are done.",
            RuntimeWarning,
            stacklevel=2,
        )
    finally:
        progress.clear()
    if errors and not fits:  # then the fault is likely not in the records
        raise InputError(errors[0])
    for i in set(range(len(records))) - set(fits):
        reason = errors.get(i, "The batch was interrupted first.")
        fits[i] = _failed(model, next(iter(fits.values()))._setup, reason)
    return [fits[i] for i in range(len(records))]


def _per_record(params: Any, count: int) -> dict[str, list[Param | Fixed]]:
    """The parameters that are given with a value for each record, as each fit takes them."""
    found = {}
    for name, spec in params.items() if isinstance(params, Mapping) else ():
        values: Any = spec.value if isinstance(spec, Param | Fixed) and spec.per_record else None
        if (isinstance(values, list | tuple) or getattr(values, "shape", None)) and len(
            values
        ) == count:
            found[name] = [dataclasses.replace(spec, value=v, per_record=False) for v in values]
    return found


def _failed(model: Model, setup: Setup, reason: str) -> Fit:
    parameters = setup.parameters()
    unknown = np.full((parameters.size,) * 2, np.nan)
    estimate = Estimate(
        z=np.full(parameters.size, np.nan),
        covariance=unknown,
        plain=unknown,
        dof=np.inf,
        labels=tuple(parameters.names),
        x0=({},),
        x0_stderr=({},),
        noise=({},),
        loss=np.nan,
        log_likelihood=np.nan,
        count=1,
        unknowns=parameters.size,
        converged=False,
        diagnostics=(
            Diagnostic("failed", (), reason),
            Diagnostic("not_converged", (), "There is no estimate."),
        ),
        tables=(),
        stages=("start",),
        losses=np.full(1, np.nan),
        path=parameters.start[None],
    )
    return Fit(estimate, setup, model, lambda: (setup.problem(model), ()))


def _batches(
    model: Model, records: Sequence[Any], params: Any, method: Any, solver: Any
) -> Iterator[tuple[int, Fit]]:
    """The fits of those records that can be batched, and that turn out well."""
    usable = [i for i, record in enumerate(records) if isinstance(record, Record)]
    if not usable or isinstance(method, list | tuple):
        return
    setup = Setup.of(records[usable[0]], params, method, solver)
    if not setup.methods[0]._batches or (task := setup.tasks(model)[0]).has_priors:
        return
    groups: dict[Any, list[tuple[int, History]]] = defaultdict(list)
    for i in usable:
        try:
            history = History.of(task._replace(data=records[i]))
            groups[alike.form_of(history)].append((i, history))
        except InputError:
            continue
    for group in groups.values():
        try:
            problem = dataclasses.replace(setup, data=(group[0][1].task.data,)).problem(model)
        except InputError:
            continue
        if len(group) > 2 and len(problem.start) and alike.can_batch(problem.terms[0]):
            yield from _Group(model, setup, problem).fits(group)


class _Group:
    def __init__(self, model: Model, setup: Setup, problem: Problem) -> None:
        self.model, self.setup, self.problem = model, setup, problem
        self.term: Any = problem.terms[0]
        self.labels = tuple(problem.names)

    def fits(self, group: list[tuple[int, History]]) -> Iterator[tuple[int, Fit]]:
        run, jobs, rows = self.term.run, [], {}  # type: ignore[var-annotated]
        links = self.term.history.links(run.stepper.system)
        for i, history in group:
            try:
                if history.counts.sum() > len(self.problem.start) and history.task.data._clock.even:
                    jobs.append(_Job(i, history, alike.member(self.term, history, links, rows)))
            except InputError:
                continue
        if not jobs:
            return
        longest = max(len(job.history.y) for job in jobs)
        lockstep = Lockstep(run.launch, longest, Limits.of(self.problem), jax.devices())
        waiting = (
            self._rough(lockstep, run, jobs)
            if run.stepper.automatic
            else {run.stepper.describe(): (run, jobs)}
        )
        while waiting:
            run, jobs = waiting.pop(
                min(waiting, key=lambda key: int(waiting[key][0].stepper.substeps))
            )
            for part, (found, accuracy) in lockstep.descend(
                run.stepper, [job.member for job in jobs]
            ):
                yield from self._judge(run, jobs[part], found, accuracy, waiting)

    def _rough(self, lockstep: Lockstep, run: Any, jobs: list[_Job]) -> dict[str, Any]:
        """The jobs by the substeps that suit their start."""
        ready: dict[str, Any] = {}
        waiting = {"": (run, jobs)}
        while waiting:
            run, jobs = waiting.pop(next(iter(waiting)))
            found = lockstep.accuracy(run.stepper, [job.member for job in jobs])
            each = (row for part, x in found for row in zip(jobs[part], *x[1:], strict=True))
            for job, error, size in each:
                if np.isfinite(excess := (error / job.history.rough_error(size)).max()):
                    finer = run.improved(excess, ROUGH_SUBSTEPS)
                    (ready if finer is run else waiting).setdefault(
                        finer.stepper.describe(), (finer, [])
                    )[1].append(job)
        return ready

    def _judge(
        self, run: Any, jobs: list[_Job], found: Descent, accuracy: Any, waiting: dict[str, Any]
    ) -> Iterator[tuple[int, Fit]]:
        """The fits that are done. Those that need finer steps join the `waiting`."""
        for job, z, path in zip(jobs, found.z, found.path, strict=True):
            job.member = job.member._replace(z=z)
            job.paths.append(("refine" if job.paths else "descent", path[~np.isnan(path[:, -1])]))
        residuals, errors, _ = accuracy
        noise, counts = jax.tree.map(
            lambda *x: np.array(x), *((job.member.noise, job.member.counts) for job in jobs)
        )
        grams, squares = found.extra[..., :-1, :-1], found.extra[..., -1, -1]
        with np.errstate(all="ignore"):
            first = noise.level(squares, counts)
            inverse, regular = _inverses((grams / first[..., None, None] ** 2).sum(1))
            dof = counts - np.einsum("bcij,bij->bc", grams, inverse) / first**2
            levels = noise.level(squares, dof)
            covariances = _inverses((grams / levels[..., None, None] ** 2).sum(1))[0]
            inside = ((found.z > self.problem.lower) & (found.z < self.problem.upper)).all(1)
            usual = (
                regular
                & inside
                & (dof > 1).all(1)
                & clearly_white(residuals.transpose(0, 2, 1), counts)
            )
        for b, job in enumerate(jobs):
            if not found.converged[b]:
                continue
            history, blank = job.history, np.zeros(counts.shape[1])
            if not usual[b] or history.verdicts(
                levels[b], squares[b] / levels[b] ** 2, blank, dof[b], blank > 0
            ):
                yield from self._finish_alone(job, run)
                continue
            excess = (errors[b] / history.allowed_error(first[b], 1.0, run.stepper.tolerance)).max()
            if (finer := run.improved(excess if excess < np.inf else np.inf)) is not run:
                waiting.setdefault(finer.stepper.describe(), (finer, []))[1].append(job)
                continue
            assessment = history.assessment(
                covariances[b],
                covariances[b],
                levels[b],
                dof[b],
                squares[b],
                inaccuracy("", run, excess),
            )
            yield (
                job.position,
                self._fit(job, run, covariances[b], float(found.cost[b]), assessment),
            )

    def _alone(self, job: _Job, run: Any) -> tuple[Setup, Callable[[], Problem]]:
        setup = dataclasses.replace(self.setup, data=(job.history.task.data,))

        @cache
        def problem() -> Problem:
            term = type(self.term).of(job.history.task, like=run)
            return Problem.of(self.problem.parameters, [term])

        return setup, problem

    def _finish_alone(self, job: _Job, run: Any) -> Iterator[tuple[int, Fit]]:
        setup, problem = self._alone(job, run)
        search = Search(LevenbergMarquardt(), LevenbergMarquardt._iterations)
        search.trail += [
            Trail(stage, row[:-1], row[-1]) for stage, path in job.paths for row in path
        ]
        result = search.solve(problem(), job.member.z, job.paths[-1][0], search.limit)
        if result is not None and not result.poor:
            yield job.position, make_fit(self.model, setup, search.refine(result), search.trail)

    def _fit(
        self, job: _Job, run: Any, covariance: np.ndarray, cost: float, assessment: Any
    ) -> Fit:
        setup, problem = self._alone(job, run)
        z, parameters = job.member.z, self.problem.parameters
        x0, errors = job.member.x0.copy(), np.zeros(len(job.member.x0))
        unknown, size = list(run.launch.unknown), parameters.size
        x0[unknown], errors[unknown] = z[size:], np.sqrt(covariance.diagonal()[size:])
        path = np.concatenate([path for _, path in job.paths])
        estimate = Estimate(
            z=z,
            covariance=covariance,
            plain=covariance,
            dof=assessment.dof,
            labels=self.labels,
            x0=(dict(zip(self.model.states, x0.tolist(), strict=True)),),
            x0_stderr=(dict(zip(self.model.states, errors.tolist(), strict=True)),),
            noise=(assessment.noise,),
            loss=cost,
            log_likelihood=-cost,
            count=int(job.member.counts.sum()),
            unknowns=len(z) + int(np.isnan(job.member.noise.known).sum()),
            converged=True,
            diagnostics=assessment.diagnostics + doubts(self.model, setup, parameters, z, False),
            tables=(assessment.table,),
            stages=tuple(stage for stage, path in job.paths for _ in path),
            losses=path[:, -1],
            path=path[:, :size],
        )
        return Fit(estimate, setup, self.model, lambda: (problem(), (None,)))


def _inverses(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of each matrix, and whether it is far from singular."""
    scale = np.sqrt(np.einsum("bii->bi", matrices))
    scale = scale[:, None] * scale[..., None]
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices / scale, posinf=0, neginf=0))
    inverses = (vectors / values[:, None]) @ vectors.transpose(0, 2, 1) / scale
    return inverses, values[:, 0] > 100 * flatness()
