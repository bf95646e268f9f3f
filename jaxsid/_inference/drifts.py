"""Values that change in time: how fast they drift, and when they step."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from jaxsid._core.algebra import invert
from jaxsid._core.errors import InputError, listed
from jaxsid._core.types import Matrix, Params, Vector
from jaxsid._data.record import Record, time_records
from jaxsid._data.spectra import shortest_period
from jaxsid._inference.steps_in_time import proposed_steps, time_error
from jaxsid._inference.tuning import ROUNDS, Tuner, is_other_scale, without_prior
from jaxsid._inference.uncertainty.assessment import assess
from jaxsid._inference.uncertainty.scales import likeliest_scale, marginal
from jaxsid._likelihood.correction import Correction
from jaxsid._likelihood.problem import Evaluation, Problem
from jaxsid._likelihood.setup import Setup
from jaxsid._models.drift import MEMORIES, Drifting, DriftSettings, with_steps
from jaxsid._models.model import Model
from jaxsid._models.parameters import Entry, Param
from jaxsid._structures.structure import reducible

_INTERVALS = (24, 48, 96)  # the choices; the time of a fit goes with their number
_CYCLES = 3  # in an interval, at least, unless that leaves fewer than the first choice
_FIRST_RANGE = 0.2  # of its start, by which a value may wander until the data have shown more
_SIGNIFICANT = 3.0  # standard errors of a step's size
_SHARPENING = 4.0  # the most by which a step's ramp narrows in a round


def unknown_drifts(params: Params) -> dict[str, Drifting]:
    found = {}
    for name, spec in params.items() if isinstance(params, Mapping) else ():
        value = spec.value if isinstance(spec, Param) else spec
        if isinstance(value, Drifting) and not getattr(spec, "per_record", False):
            if isinstance(spec, Param) and not (spec.lower is spec.upper is spec.prior is None):
                raise InputError(
                    f"{name!r} drifts, so it takes no bounds or prior. Leave them out."
                )
            found[name] = value
    return found


def with_found_drifts(model: Model, setup: Setup, only_new: bool) -> Setup:
    """As `with_learned_laws`."""
    drifts = unknown_drifts(setup.params)
    records = _checked_records(model, setup, list(drifts))
    if only_new and all(drift.settings.spread is not None for drift in drifts.values()):
        return setup
    finder = _Finder(model, setup, drifts, records)
    try:
        finder.begin()
        finder.settle()
        finder.find_steps()
        finder.profile_times()
    finally:
        finder.search.progress.clear()
    return finder.setup


def _checked_records(model: Model, setup: Setup, names: list[str]) -> list[Record]:
    if not all(method.follows_drift for method in setup.methods):
        raise InputError(
            f"{listed(names)} drifts, so all the data must be time records, fitted by OutputError "
            "without a period or by FilterError. For a value that differs from one data set to "
            "the next, use Population."
        )
    if reducible(model):
        raise InputError(
            "A value that drifts needs a small model. Give structure.reduced(params) in the "
            "structure's place, with plain values in those `params`."
        )
    records = sorted(time_records(setup.data).values(), key=lambda record: record.t[0])
    if any(a.t[-1] > b.t[0] for a, b in itertools.pairwise(records)):
        raise InputError(
            f"{listed(names)} drifts along one clock, but the records overlap in time. Give each "
            "its own times, as in record.replace(t=record.t + 60), or fit them one by one."
        )
    return records


class _Finder(Tuner):
    def __init__(
        self, model: Model, setup: Setup, drifts: Mapping[str, Drifting], records: list[Record]
    ) -> None:
        super().__init__(model, setup, list(drifts))
        self.dt = max(record.dt for record in records)
        span = float(records[0].t[0]), float(records[-1].t[-1])
        periods = (x.dt * shortest_period(np.transpose([*x.outputs.values()])) for x in records)
        affordable = (span[1] - span[0]) / (_CYCLES * min(periods))
        intervals = max(n for n in _INTERVALS if n <= max(affordable, _INTERVALS[0]))
        for name, drift in drifts.items():
            values = drift(np.linspace(*span, intervals + 1))
            spread = _FIRST_RANGE * np.abs(values).mean() / math.sqrt(intervals)
            settings = DriftSettings(span, intervals, float(spread) or 1.0)
            self.change({name: Drifting.of_parts(np.diff(values, prepend=0.0), settings)})

    def _drift(self, name: str) -> Drifting:
        return self.setup.params[name]

    def begin(self) -> None:
        """A value that starts at zero may wander as far as would change the whole response."""
        problem, point = self.evaluated()
        for entry in self.entries(problem):
            information, drift = (
                point.at.curvature[entry.index[0], entry.index[0]],
                self._drift(entry.name),
            )
            if not information > 0:
                raise InputError(
                    f"{entry.name!r} has no effect on these data, so its drift cannot be found. "
                    "Check that the model uses it, and that the data excite its term."
                )
            if not drift.coefficients.any():
                spread = math.sqrt(problem.count / information / drift.settings.intervals)
                self.change({entry.name: drift.with_settings(spread=spread)})
        self.search_widely(may_scatter=False)

    def settle(self) -> tuple[Problem, Evaluation]:
        """Set each prior and descend, in turn, until neither changes. It gives the last point."""
        has_converged = False
        for _ in range(ROUNDS):
            problem, plain = self.evaluated()
            point = self.corrected(problem, plain)
            changes = [self._adapt(entry, point) for entry in self.entries(problem)]
            if has_converged and not any(changes):
                break
            has_converged = self.descend()
        return problem, plain

    def _of_rises(self, entry: Entry, point: Evaluation) -> tuple[Vector, Matrix, Vector]:
        """The data's gradient and curvature by the rises, and the rises."""
        settings = self._drift(entry.name).settings
        contrasts = settings.rise_contrasts(settings.memory) / (settings.spread or 1.0)
        index = entry.index[settings.rises]
        return *without_prior(point, index, contrasts), point.z[index]

    def _adapt(self, entry: Entry, point: Evaluation) -> bool:
        """Set its scale and its steps' ramps, and drop needless steps. Whether any has changed."""
        drift = self._drift(entry.name)
        old = drift.settings
        shapes = [old.rise_contrasts(memory) for memory in MEMORIES]
        if (found := likeliest_scale(*self._of_rises(entry, point), shapes)) is None:
            return False
        memory = MEMORIES[found.shape]
        has_changed = is_other_scale(found.scale, old.spread or 1.0) or memory != old.memory
        errors = np.sqrt(np.diag(invert(point.at.curvature).matrix))[entry.index]
        steps, x = [], drift.coefficients
        of_steps = x[old.sizes], errors[old.sizes], x[old.delays], errors[old.delays]
        for (anchor, width, spread), size, of_size, delay, of_time in zip(
            old.steps, *of_steps, strict=True
        ):
            # No sharper than its time is known, or the loss would be too rough to show that.
            new = float(
                np.clip(of_time, max(width / _SHARPENING, self.dt), max(old.interval, self.dt))
            )
            is_inside = old.span[0] < anchor + delay < old.span[1]
            if is_inside and (has_changed or abs(size) > _SIGNIFICANT * of_size):
                steps.append((float(anchor + delay), new, spread, float(size)))
            has_changed |= is_other_scale(new, width)
        drift = drift.with_settings(
            spread=found.scale, memory=memory, log_evidence=float(found.log_evidence)
        )
        self.change({entry.name: with_steps(drift, x[old.rises], steps)})
        return has_changed or len(steps) < len(old.steps)

    def find_steps(self) -> None:
        """Each proposal is fitted, and stays if the evidence is then higher."""
        for name in self.names:
            for _ in range(ROUNDS):
                problem, plain = self.evaluated()
                [entry] = [entry for entry in self.entries(problem) if entry.name == name]
                before, drift = (self.setup, self.x0, self._own), self._drift(name)
                loss = self._of_rises(entry, self.corrected(problem, plain))
                if not (firsts := proposed_steps(*loss, drift.settings)):
                    break
                self.change({name: _stepping(drift, firsts)})
                self.descend()
                after = self.settle()
                weight = _weight_of_data(*after)
                gain = self._log_evidence(*after, weight)
                gain -= self._log_evidence(problem, plain, weight)
                has_more = len(self._drift(name).settings.steps) > len(drift.settings.steps)
                if not (gain > 0 and has_more):
                    self.setup, self.x0, self._own = before
                    break

    def _log_evidence(self, problem: Problem, plain: Evaluation, weight: float) -> float:
        """By Laplace's approximation, up to a constant."""
        at = _tempered(problem, weight).point_of(plain.z, plain.latent, plain.parts).at
        index = np.concatenate([entry.index for entry in self.entries(problem)])
        _, curvature = marginal(at.gradient, at.curvature, index)
        return -at.cost - np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2

    def profile_times(self) -> None:
        if not any(self._drift(name).settings.steps for name in self.names):
            return
        problem, plain = self.evaluated()
        problem = _tempered(problem, _weight_of_data(problem, plain))
        point = problem.point_of(plain.z, plain.latent, plain.parts)
        for entry in self.entries(problem):
            drift = self._drift(entry.name)
            delays = entry.index[drift.settings.delays]
            errors = tuple(time_error(problem, point, i, drift.settings.interval) for i in delays)
            self.change({entry.name: drift.with_settings(time_errors=errors)})


def _weight_of_data(problem: Problem, point: Evaluation) -> float:
    """Below 1 under correlated noise, which a drift's many unknowns would otherwise follow."""
    correction = assess(problem, point).correction
    return 1.0 if correction is None else min(correction.weight, 1.0)


def _tempered(problem: Problem, weight: float) -> Problem:
    zeros = np.zeros(len(problem.start))
    return problem.corrected(Correction(weight, zeros, 0.0, zeros, np.diag(zeros)))


def _stepping(drift: Drifting, firsts: list[int]) -> Drifting:
    """With a step for the unusual rise over each of these intervals and the next."""
    settings, x = drift.settings, drift.coefficients
    rises, usual = x[settings.rises].copy(), np.median(x[settings.rises])
    each = zip(settings.steps, x[settings.sizes], x[settings.delays], strict=True)
    steps = [(anchor + delay, width, spread, size) for (anchor, width, spread), size, delay in each]
    for first in firsts:
        early, late = rises[first : first + 2] - usual
        size, rises[first : first + 2] = float(early + late), usual
        time = (
            settings.span[0] + (first + 0.5 + np.clip(late / size, -0.4, 1.4)) * settings.interval
        )
        steps.append((float(time), settings.interval / 2, 2 * abs(size), size))
    return with_steps(drift, rises, sorted(steps))
