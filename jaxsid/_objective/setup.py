"""From a user's arguments to a problem, with every check that comes before long work."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxsid._errors import InputError
from jaxsid._integrate.solver import Solver, as_solver
from jaxsid._methods.modal.method import Modal
from jaxsid._methods.output_error.method import OutputError
from jaxsid._models.model import Model, require_model
from jaxsid._models.parameters import Parameters
from jaxsid._objective.method import Method, Task
from jaxsid._objective.problem import Problem
from jaxsid._optimize.base import Optimizer
from jaxsid._optimize.first_order import FirstOrder
from jaxsid._optimize.gauss_newton import GaussNewton
from jaxsid._optimize.levenberg_marquardt import LevenbergMarquardt

_DEFAULTS: tuple[Method, ...] = (OutputError(), Modal())


@dataclass(frozen=True, eq=False)
class Setup:
    """Everything that defines a fit, but for the model."""

    data: tuple[Any, ...]
    many: bool  # whether the data came as a list
    params: Mapping[str, Any]
    methods: tuple[Method, ...]  # one per data set
    solver: Solver

    @staticmethod
    def of(data: Any, params: Mapping[str, Any], method: Any, solver: Any) -> "Setup":
        many = isinstance(data, list | tuple)
        items = tuple(data) if many else (data,)
        if not items:
            raise InputError("`data` is an empty list. Give at least one record.")
        chosen = tuple(method) if isinstance(method, list | tuple) else (method,) * len(items)
        if len(chosen) != len(items):
            raise InputError("`method` is a list, so it needs one item for each data set.")
        for option in chosen:
            if not isinstance(option, Method | None):
                raise InputError(
                    f"`method` is {option!r}. Give a method object with its brackets, such as "
                    "jaxsid.OutputError()."
                )
        methods = tuple(map(_method_for, items, chosen))
        if isinstance(method, Method) and not any(used is method for used in methods):
            raise InputError(
                f"{type(method).__name__} takes {method._takes.__name__} data, and there are "
                "none. Leave `method` out."
            )
        return Setup(
            items,
            many,
            dict(params) if isinstance(params, Mapping) else params,
            methods,
            as_solver(solver),
        )

    def parameters(self) -> Parameters:
        return Parameters(self.params, len(self.data) if self.many else None)

    def tasks(self, model: Model, parameters: Parameters | None = None) -> list[Task]:
        require_model(model)
        parameters, tasks = parameters or self.parameters(), []
        priors = any(entry.prior is not None for entry in parameters.free)
        for i, data in enumerate(self.data):
            binder, start = parameters.binder(i), parameters.start[parameters.index(i)]
            model._check(binder(start))
            tasks.append(Task(model, data, binder, start, self.solver, i, self.many, priors))
        return tasks

    def problem(self, model: Model) -> Problem:
        parameters = self.parameters()
        pairs = zip(self.methods, self.tasks(model, parameters), strict=True)
        return Problem.of(parameters, [method._term(task) for method, task in pairs])

    def optimizer(self, given: Any) -> Optimizer:
        if given is None:
            undamped = any(method._undamped for method in self.methods)
            return GaussNewton() if undamped else LevenbergMarquardt()
        if isinstance(given, Optimizer):
            return given
        if callable(getattr(given, "init", None)) and callable(getattr(given, "update", None)):
            return FirstOrder(given)
        raise InputError(
            f"`optimizer` is {given!r}. Give jaxsid.LevenbergMarquardt(), jaxsid.Newton(), "
            "jaxsid.GaussNewton() or an Optax transformation such as optax.adam(0.01)."
        )


def _method_for(data: Any, wanted: Method | None) -> Method:
    for method in (wanted, *_DEFAULTS):
        if method is not None and isinstance(data, method._takes):
            return method
    raise InputError(
        f"The data are of type {type(data).__name__}. Give a jaxsid.Record, jaxsid.Modes or a "
        "list of them; jaxsid.read makes a record from a file."
    )
