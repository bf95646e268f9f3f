"""From a user's arguments to a problem, with every check that comes before long work."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from jaxsid._compile.tracing import is_traced
from jaxsid._core.errors import InputError
from jaxsid._core.types import Params
from jaxsid._data.dataset import DataSet
from jaxsid._data.record import time_records
from jaxsid._integrate.delays import on_record
from jaxsid._integrate.solver import Solver, SolverLike, as_solver
from jaxsid._likelihood.method import Method, Task, WithFallbacks
from jaxsid._likelihood.problem import Problem
from jaxsid._models.model import Model, require_model
from jaxsid._models.parameters import Parameters
from jaxsid._models.priors import Priors

DataLike: TypeAlias = DataSet | Sequence[DataSet]
MethodLike: TypeAlias = Method | Sequence[Method | None] | None


@dataclass(frozen=True, eq=False)
class Setup:
    """Everything that defines a fit, but for the model."""

    data: tuple[DataSet, ...]
    many: bool  # whether the data came as a list
    params: Params
    methods: tuple[Method, ...]  # one per data set
    solver: Solver

    @staticmethod
    def of(data: DataLike, params: Params, method: MethodLike, solver: SolverLike) -> "Setup":
        many = isinstance(data, list | tuple)
        items = tuple(map(_require_data, data if isinstance(data, list | tuple) else [data]))
        if not items:
            raise InputError("`data` is an empty list. Give at least one record.")
        chosen = tuple(method) if isinstance(method, list | tuple) else (method,) * len(items)
        if len(chosen) != len(items):
            raise InputError("`method` is a list, so it needs one item for each data set.")
        methods = tuple(map(_method_for, items, chosen))
        if isinstance(method, Method) and not any(used is method for used in methods):
            raise InputError(
                f"{type(method).__name__} takes {method.takes.__name__} data, and there are "
                "none. Leave `method` out."
            )
        params = dict(params) if isinstance(params, Mapping) else params
        return Setup(items, many, params, methods, as_solver(solver))

    def parameters(self) -> Parameters:
        return Parameters(self.params, len(self.data) if self.many else None)

    def tasks(self, model: Model, parameters: Parameters | None = None) -> list[Task]:
        return self._tasks([require_model(model)] * len(self.data), parameters or self.parameters())

    def _tasks(self, models: Sequence[Model], parameters: Parameters) -> list[Task]:
        if is_traced([entry.value for entry in parameters.entries]):
            raise InputError(
                "A Fixed value is traced by jit, grad or vmap. Give it as the second argument of "
                "an `estimator`, or make it a free parameter of an objective built outside."
            )
        priors = any(entry.prior is not None for entry in parameters.free)
        records, tasks = time_records(self.data), []
        for i, (model, data) in enumerate(zip(models, self.data, strict=True)):
            binder, start = parameters.binder(i), parameters.start[parameters.index(i)]
            model.check_values(binder(start))
            aligned = on_record(model, records[i]) if i in records else model
            tasks.append(Task(aligned, data, binder, start, self.solver, i, self.many, priors))
        return tasks

    def problem(self, model: Model) -> Problem:
        return self.problem_of([require_model(model)] * len(self.data))

    def problem_of(self, models: Sequence[Model]) -> Problem:
        """With a model for each data set."""
        parameters = self.parameters()
        pairs = zip(self.methods, self._tasks(models, parameters), strict=True)
        return Problem.of(parameters, [method.term(task) for method, task in pairs])

    def with_stand_ins(self) -> "Setup":
        """For data that are traced: with arbitrary values, and steps that need no choosing."""
        for method in self.methods:
            reason = method.reads_values
            if method.measures_states and (self.many or Priors(self.parameters()).count):
                reason = "weighs its residuals against priors and other records by the data's noise"
            if reason:
                raise InputError(
                    f"The data are traced, but {type(method).__name__} {reason}. Or build the "
                    "objective from typical data beforehand, and call its `replace` on these."
                )
        solver = self.solver
        if solver.substeps is None and not solver.is_adaptive:
            solver = dataclasses.replace(solver, rtol=1e-9)
        return dataclasses.replace(self, data=tuple(x.stand_in() for x in self.data), solver=solver)

    def fallbacks(self, model: Model) -> Iterator[tuple[str, Problem]]:
        """By name, the same fit by methods that need less of a start, where the data allow."""
        offers = [m.fallbacks() if isinstance(m, WithFallbacks) else {} for m in self.methods]
        for name in dict.fromkeys(name for offer in offers for name in offer):
            pairs = zip(offers, self.methods, strict=True)
            methods = tuple(offer.get(name, method) for offer, method in pairs)
            with contextlib.suppress(InputError):
                yield name, dataclasses.replace(self, methods=methods).problem(model)


def _require_data(data: object) -> DataSet:
    if not isinstance(data, DataSet):
        raise InputError(
            f"The data are of type {type(data).__name__}. Give a jaxsid.Record, jaxsid.Modes, "
            "jaxsid.FrequencyResponse, jaxsid.SteppedSine or a list of them; jaxsid.read makes a "
            "record from a file."
        )
    return data


def _method_for(data: DataSet, wanted: object) -> Method:
    if not isinstance(wanted, Method | None):
        raise InputError(
            f"`method` is {wanted!r}. Give a method object with its brackets, such as "
            "jaxsid.OutputError()."
        )
    return (
        wanted if wanted is not None and isinstance(data, wanted.takes) else data.default_method()
    )
