"""The method object, and the channels that it takes from a stepped-sine test."""

from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np

from jaxsid._core.errors import InputError, listed, one_of, unknown_name, whole_number
from jaxsid._data.dataset import DataSet
from jaxsid._data.stepped_sine import SteppedSine
from jaxsid._integrate.periodic.balance import Balance
from jaxsid._io.requests import FileRequest, requested_sines
from jaxsid._likelihood.method import Method, Task
from jaxsid._likelihood.term import Term
from jaxsid._methods.harmonic_balance.likelihood import SineChannels, SineLikelihood
from jaxsid._methods.harmonic_balance.term import SineTerm
from jaxsid._models.chain import stage_chain
from jaxsid._structures.reduction.basis import Reach


@dataclass(frozen=True)
class HarmonicBalance(Method):
    """Fit each point's steady motion, on its own branch. The default for `SteppedSine`.

    Args:
        control: What the rig held to its value: `"force"`, or `"response"` for the first output.
            That counts as exact, and the rest is fitted. By default it is the one without a
            `sigma`, or else the one that changes less from point to point.
        harmonics: By default 3, 7, 15 or 31, as the errors need.
    """

    _: KW_ONLY
    control: Literal["force", "response"] | None = None
    harmonics: int | None = None

    takes: ClassVar[type[DataSet]] = SteppedSine
    rescue_starts: ClassVar[int] = 4

    def __post_init__(self) -> None:
        one_of(self.control, "control", (None, "force", "response"))
        if self.harmonics is not None:
            whole_number(self.harmonics, "harmonics")

    @classmethod
    def read_file(cls, file: Path, request: FileRequest) -> list[SteppedSine]:
        return [requested_sines(file, request)]

    def reach(self, data: SteppedSine) -> Reach:
        return Reach(float(np.max(data.frequencies)))

    def term(self, task: Task) -> Term:
        model, data = task.model, task.data
        for name in data.outputs.keys() - set(model.outputs):
            raise unknown_name(name, model.outputs, "output", "The model")
        if set(data.inputs) != set(model.inputs):
            raise InputError(
                f"The test has the inputs {listed(data.inputs)}, and the model "
                f"{listed(model.inputs)}. Give each of the model's an amplitude, which may be 0."
            )
        layout = SineChannels(model.inputs, tuple(data.outputs), self._by_force(data))
        if not all(np.nan_to_num(y).any() for y in data.outputs.values()):
            raise InputError(
                f"One of {listed(data.outputs)} is zero or NaN throughout. Leave it out."
            )
        balance = Balance.of(model, task.binder, layout.outputs, self.harmonics or 3)
        chain = stage_chain(model, layout.outputs + layout.inputs, task.binder)
        likelihood = SineLikelihood.of(balance, chain, data, layout)
        return SineTerm(task, likelihood, self.harmonics is None)

    @property
    def reads_values(self) -> str | None:
        if self.control is None or self.harmonics is None:
            return "chooses its settings from the data, so give it `control` and `harmonics`"
        return None

    def _by_force(self, data: SteppedSine) -> bool:
        if self.control is not None:
            return self.control == "force"
        (force, u), (output, y) = (next(iter(x.items())) for x in (data.inputs, data.outputs))
        if (force in data.sigma) != (output in data.sigma):
            return output in data.sigma
        changes = [np.abs(np.diff(np.log(np.abs(x) + 1e-300))) for x in (u, y)]
        return len(data) < 3 or bool(np.median(changes[0]) <= np.median(changes[1]))
