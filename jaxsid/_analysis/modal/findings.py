"""The modes that a set of tests shows, with all that was found on the way."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsid._analysis.modal.analysis import Analysis
from jaxsid._analysis.modal.kinds import analyse, overloads
from jaxsid._analysis.modal.poles import Pole
from jaxsid._analysis.modal.pooling import on_points, pool_modes
from jaxsid._analysis.modal.repeated import separated_pairs
from jaxsid._analysis.modal.request import Band, Request
from jaxsid._analysis.modal.sorting import SPARE, Sorted, remarks, sort_poles
from jaxsid._core.views import Diagnostic
from jaxsid._data.measured_response import MeasuredResponse
from jaxsid._data.overview import measured_responses
from jaxsid._data.response_checks import response_diagnostics


class Findings(NamedTuple):
    data: Sequence[object]
    request: Request
    responses: list[MeasuredResponse]  # that the data hold
    analyses: list[Analysis]
    points: tuple[str, ...]
    scales: np.ndarray  # the size of the response at each point
    modes: list[Pole]
    set_aside: list[tuple[Pole, str]]
    diagnostics: tuple[Diagnostic, ...]

    @property
    def kind(self) -> str:
        return " and ".join(dict.fromkeys(one.kind for one in self.analyses))

    @property
    def band(self) -> Band:
        return min(one.band[0] for one in self.analyses), max(one.band[1] for one in self.analyses)


def _is_joined(data: Sequence[object]) -> bool:
    """Whether the shapes are put together from tests with different sensors."""
    return len({frozenset(getattr(item, "outputs", ())) for item in data}) > 1


def findings(data: Sequence[object], request: Request) -> Findings:
    analyses, count = analyse(data, request), request.count
    sizes = {n: s for one in analyses for n, s in zip(one.points, one.scales, strict=True)}
    points, scales = tuple(sizes), np.array(list(sizes.values()))
    tests, set_aside = [], []
    for analysis in analyses:
        own = sort_poles(analysis, request)
        tests.append([on_points(pole, analysis.points, points) for pole in own.modes])
        set_aside += own.set_aside
    modes = separated_pairs(pool_modes(tests, scales), analyses[0], points)
    surplus = sorted(modes, key=lambda pole: -pole.support)[count or len(modes) :]
    found = Sorted(
        [p for p in modes if p not in surplus], set_aside + [(p, SPARE) for p in surplus]
    )
    responses = measured_responses(data)
    diagnostics = (
        *overloads(data),
        *response_diagnostics(responses, request.band),
        *(one for analysis in analyses for one in analysis.diagnostics),
        *remarks(found, scales, count, _is_joined(data)),
    )
    return Findings(data, request, responses, analyses, points, scales, *found, diagnostics)
