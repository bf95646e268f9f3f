"""What every method provides."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxsid._data.record import Record
from jaxsid._integrate.solver import Solver
from jaxsid._models.model import Model
from jaxsid._models.parameters import Binder
from jaxsid._objective.term import Term


class Task(NamedTuple):
    """One data set to be fitted."""

    model: Model
    data: Any
    binder: Binder
    start: np.ndarray  # of the free entries
    solver: Solver
    position: int  # in the list of data
    many: bool
    has_priors: bool

    @property
    def title(self) -> str:
        """A prefix that names the data set, if there are several."""
        return f"[{self.position}] " if self.many else ""


@dataclass(frozen=True)
class Method:
    """A way to turn a model and a data set into a term of the objective."""

    _takes: ClassVar[type] = Record
    _undamped: ClassVar[bool] = False  # whether its own iteration is plain Gauss-Newton
    _rescues: ClassVar[int] = 0  # the scattered starts that a poor fit is worth; 0 for no rescue

    @property
    def _batches(self) -> bool:
        """Whether `fit_many` may try to fit records side by side."""
        return False

    def _helpers(self) -> Mapping[str, "Method"]:
        """Methods that need less of a start, by name, in the order to try them."""
        return {}

    def _term(self, task: Task) -> Term:
        raise NotImplementedError

    def _unconstrained(self) -> "Method":
        """A method with the same likelihood whose unknowns can move freely, as a sampler needs."""
        return self
