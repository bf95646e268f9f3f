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
from jaxsid._likelihood.residuals.noise import Noise, noise_floor
from jaxsid._likelihood.term import Term
from jaxsid._methods.harmonic_balance.points import Points
from jaxsid._methods.harmonic_balance.term import Comparison, SineTerm
from jaxsid._structures.reduction.basis import Reach

_GIVE = 0.05  # the forces' relative error is taken to be this share of the first output's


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
        outputs, by_force = data.outputs, self._by_force(data)
        lead = next(iter(outputs.values()))
        forces = np.column_stack([data.inputs[name] for name in model.inputs]) + 0j
        channels = dict(outputs)
        if not by_force:
            force = forces[:, 0] if np.iscomplexobj(lead) else np.abs(forces[:, 0])
            channels = {model.inputs[0]: force, **dict(list(outputs.items())[1:])}
        measured = np.column_stack(list(channels.values())) + 0j
        seen, has_phase = (
            ~np.isnan(measured),
            np.array(list(map(np.iscomplexobj, channels.values()))),
        )
        if not np.nan_to_num(measured).any(0).all():
            raise InputError(f"One of {listed(channels)} is zero or NaN throughout. Leave it out.")
        sigma = np.column_stack([data.sigma.get(name, np.ones(len(data))) for name in channels])
        level, size = (np.sqrt((np.abs(x) ** 2).mean(0, where=seen)) for x in (sigma, measured))
        comparison = Comparison(
            Balance.of(model, task.binder, tuple(outputs), self.harmonics or 3),
            Points(
                2 * np.pi * data.frequencies,
                forces,
                np.abs(lead),
                lead / np.abs(lead) + 0j,
                has_phase[0],
                np.float64(_GIVE),
            ),
            np.nan_to_num(measured),
            seen * np.sqrt(1 + has_phase) * level / sigma,
            has_phase,
            by_force,
        )
        known = np.where([name in data.sigma for name in channels], level, np.nan)
        noise = Noise(known, noise_floor() * size, np.full(len(size), np.nan), robust=False)
        return SineTerm(task, comparison, tuple(channels), noise, forces, self.harmonics is None)

    def _by_force(self, data: SteppedSine) -> bool:
        if self.control is not None:
            return self.control == "force"
        (force, u), (output, y) = (next(iter(x.items())) for x in (data.inputs, data.outputs))
        if (force in data.sigma) != (output in data.sigma):
            return output in data.sigma
        changes = [np.abs(np.diff(np.log(np.abs(x) + 1e-300))) for x in (u, y)]
        return len(data) < 3 or bool(np.median(changes[0]) <= np.median(changes[1]))
