"""A model's response to small forces that it lacks: those of a missing term, or random ones."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from jaxsid._core.algebra import epsilon
from jaxsid._core.types import Signal, Vector
from jaxsid._integrate.run import Run, to_device
from jaxsid._likelihood.residuals.record_evidence import Probe, Responses


def _forces(y: Signal) -> list[Signal]:
    """Common laws of a motion, of its rate and of its integral, with a size of about 1."""
    spectrum, lines = np.fft.rfft(y - y.mean(), 2 * len(y)), np.arange(len(y) + 1)
    # Far below the response, integrating would only raise a drift.
    lowest = max(np.argmax(np.abs(spectrum)) / 4, 1)
    integral = np.fft.irfft(-1j * spectrum * lines / np.maximum(lines, lowest) ** 2)[: len(y)]
    forces = []
    for x in (y - y.mean(), np.gradient(y), integral):
        x = x / (np.abs(x).max() + 1e-300)
        forces += [np.tanh(100 * x), x * np.abs(x), x**2, x**3, x**5]
    return forces


class MissingForces(Probe):
    """They are added to the first input that varies, over a run of one block.

    That is the right place for one mass, and for others it drives the same modes. The inputs are
    data, so nothing is compiled.
    """

    def __init__(self, run: Run, unknowns: Vector) -> None:
        self._run, self._unknowns = run, unknowns

    def of_terms(self, channel: int) -> Responses:
        return self._responses(_forces(self._run.outputs(self._unknowns)[:, channel]))

    def of_disturbances(self, count: int) -> Responses:
        return self._responses(
            np.random.default_rng(0).standard_normal((count, len(self._run.grid)))
        )

    def _responses(self, forces: Iterable[Signal]) -> Responses:
        [block], usual = self._run.blocks, self._run.outputs(self._unknowns)
        rows = np.array(block.rows)
        inputs = (rows.shape[1] - 2) // 4
        sizes = rows[:, 2 : 2 + inputs].std(0)
        first = int(np.argmax(sizes > 0))
        responses = []
        for force in forces:
            nudge, nudged = epsilon() ** 0.5 * sizes[first] * force, rows.copy()
            nudged[: len(nudge), 2 + first] += nudge
            nudged[: len(nudge) - 1, 2 + inputs + first] += np.diff(nudge)
            run = dataclasses.replace(self._run, blocks=(block._replace(rows=to_device(nudged)),))
            responses.append((run.outputs(self._unknowns) - usual).T)
        return np.nan_to_num(np.stack(responses, axis=-1), posinf=0, neginf=0)
