"""The contract of a method: it turns a model and a data set into a term."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

from jaxsid._core.errors import InputError
from jaxsid._core.internal import contract
from jaxsid._core.types import ParamDict, Vector
from jaxsid._data.dataset import DataSet
from jaxsid._data.record import Record
from jaxsid._integrate.solver import Solver
from jaxsid._io.requests import Ends, FileRequest, requested_records
from jaxsid._likelihood.term import Term
from jaxsid._models.model import Model
from jaxsid._models.parameters import Binder
from jaxsid._structures.reduction.basis import Reach

D = TypeVar("D", bound=DataSet)


class Task(NamedTuple, Generic[D]):
    """One data set to be fitted."""

    model: Model
    data: D
    binder: Binder  # makes the model's `p` from the free entries
    start: Vector  # of the free entries
    solver: Solver
    position: int  # in the list of data
    many: bool  # whether there is such a list
    has_priors: bool

    @property
    def title(self) -> str:
        """A prefix that names the data set, if there are several."""
        return f"[{self.position}] " if self.many else ""


@contract
@dataclass(frozen=True)
class Method(ABC):
    """A frozen dataclass of the user's options. Its fields are what a saved fit keeps."""

    takes: ClassVar[type[DataSet]] = Record
    takes_full_steps: ClassVar[bool] = False  # whether its own iteration is plain Gauss-Newton
    has_likelihood: ClassVar[bool] = True  # False if its terms have constraints instead
    rescue_starts: ClassVar[int] = 0  # the scattered starts that a poor fit is worth; 0: no rescue
    measures_inputs: ClassVar[bool] = True  # False if it takes the inputs as random
    exact_inputs: ClassVar[bool] = True  # False if noise on a measured input does it no harm
    measures_states: ClassVar[bool] = False  # True if outputs must be the states, with no offset

    @abstractmethod
    def term(self, task: Task) -> Term:
        """The term for `task`, whose data are of the kind that it `takes`.

        It raises an `InputError` for data or a model that it cannot use.
        """

    def reach(self, data: Any) -> Reach | None:
        """What a reduced model must cover for these data; None if it needs a structure in full."""
        return None

    @property
    def follows_drift(self) -> bool:
        """Whether it can fit a parameter that changes in time."""
        return False

    @property
    def reads_values(self) -> str | None:
        """If it cannot set itself up from a stand-in for traced data: why, and what to do."""
        return None

    @classmethod
    def from_command(
        cls, inputs: Sequence[str], band: Ends | None, exclude: Sequence[Ends]
    ) -> Self:
        """The method that `jaxsid fit --method` stands for, given the inputs and two flags."""
        if command_band(band, exclude) is not None:
            raise InputError(
                "--band applies only to --method output-error, response-error and spectral. "
                "Leave it out."
            )
        return cls()

    @classmethod
    def read_file(cls, file: Path, request: FileRequest) -> Sequence[DataSet]:
        """The data that it takes, from a file that a command names."""
        return requested_records(file, request)


def command_band(band: Ends | None, exclude: Sequence[Ends]) -> tuple[float, float] | None:
    """For a method that leaves nothing out within it."""
    if exclude:
        raise InputError("--exclude applies only to --method spectral. Leave it out.")
    return band and (band[0] or 0.0, band[1] or math.inf)


@contract
class WithFallbacks(ABC):
    """A method whose search can be rescued by others that need less of a start."""

    @abstractmethod
    def fallbacks(self) -> Mapping[str, Method]:
        """Those methods by name, in the order to try them."""


@contract
class WithDisturbances(ABC):
    """A method that allows for unmeasured forces."""

    @abstractmethod
    def with_unknown_spectra(self, task: Task) -> tuple[Method, ParamDict]:
        """The method that estimates their spectra on this record, and the parameters of those."""
