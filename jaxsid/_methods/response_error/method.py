"""The method object, and the lines and channels that it takes from the data."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from jaxsid._core.errors import InputError, unknown_name
from jaxsid._data.dataset import DataSet
from jaxsid._data.responses import FrequencyResponse
from jaxsid._data.spectra import checked_band
from jaxsid._io.requests import Ends, FileRequest, requested_response
from jaxsid._likelihood.batch import Batch, Batching
from jaxsid._likelihood.method import Method, Task, command_band
from jaxsid._likelihood.residuals.noise import Noise, noise_floor
from jaxsid._methods.response_error.batch import response_batches
from jaxsid._methods.response_error.term import ResponseLines, ResponseTerm
from jaxsid._models.priors import PurePriors
from jaxsid._models.staging import reusing_traces
from jaxsid._models.transfer import stage_state_space
from jaxsid._structures.reduction.basis import Reach
from jaxsid._structures.structure import without_friction


@dataclass(frozen=True)
class ResponseError(Method, Batching):
    """Fit the model's complex response at rest, line by line. The default for `FrequencyResponse`.

    Args:
        band: The lowest and highest frequency to fit, in Hz; by default all but zero.
    """

    _: KW_ONLY
    band: tuple[float, float] | None = None

    takes: ClassVar[type[DataSet]] = FrequencyResponse
    rescue_starts: ClassVar[int] = 12

    def __post_init__(self) -> None:
        if self.band is not None:
            object.__setattr__(self, "band", checked_band(self.band))

    @classmethod
    def from_command(
        cls, inputs: Sequence[str], band: Ends | None, exclude: Sequence[Ends]
    ) -> Self:
        return cls(band=command_band(band, exclude))

    @classmethod
    def read_file(cls, file: Path, request: FileRequest) -> list[FrequencyResponse]:
        return [requested_response(file, request)]

    def reach(self, data: FrequencyResponse) -> Reach:
        return Reach(self._lines(data).f[-1])

    def batches(self, tasks: Mapping[int, Task], priors: PurePriors) -> Iterator[Batch]:
        terms = {}
        with reusing_traces():
            for position, task in tasks.items():
                with contextlib.suppress(InputError):  # a fit of its own will say what is wrong
                    terms[position] = self.term(task)
        return response_batches(terms, priors)

    def term(self, task: Task) -> ResponseTerm:
        model, data = task.model, task.data
        for kind, names, known in (
            ("output", data.outputs, model.outputs),
            ("input", data.inputs, model.inputs),
        ):
            for name in names:
                if name not in known:
                    raise unknown_name(name, known, kind, "The model")
        lines = self._lines(data)
        sigma = np.ones(lines.y.shape) if data.sigma is None else lines.taken(data.sigma, 1.0)
        level = lines.rms(sigma)
        unknown = np.full(len(level), np.nan)
        noise = Noise(
            known=unknown if data.sigma is None else level,
            floor=noise_floor() * lines.rms(lines.y),
            assumed=unknown,
            robust=False,
        )
        staged = stage_state_space(without_friction(model), data.outputs, data.inputs, task.binder)
        return ResponseTerm(task, staged, lines, noise, sigma / level)

    def _lines(self, data: FrequencyResponse) -> ResponseLines:
        f, (low, high) = np.asarray(data.frequencies), self.band or (0, np.inf)
        values = np.asarray(data.values).reshape(len(f), -1)
        rows = np.flatnonzero((f > 0) & (f >= low) & (f <= high) & ~np.isnan(values).all(1))
        columns = np.flatnonzero(np.nan_to_num(values[rows]).any(0))
        if not len(columns):
            raise InputError(
                f"Nothing was measured from {low:g} to {high:g} Hz; the lines run from {f[0]:g} to "
                f"{f[-1]:g} Hz. Widen `band`, or check that the values are not all NaN or zero."
            )
        names = [f"{output}/{force}" for output in data.outputs for force in data.inputs]
        y = values[rows][:, columns]
        kept = tuple(names[c] for c in columns)
        return ResponseLines(f[rows], np.nan_to_num(y), ~np.isnan(y), kept, rows, columns)
