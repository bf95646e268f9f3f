"""Unknown functions: placing their knots over the motion, and finding how smooth they are.

The motion's range is read off the information matrix, since a bend acts only if the motion passes
its knot. So this works for every method and kind of data.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from jaxsid._core.algebra import epsilon, invert
from jaxsid._core.errors import InputError, listed
from jaxsid._core.progress import Progress
from jaxsid._core.types import Params, Vector
from jaxsid._inference.nearest import nearest_element
from jaxsid._inference.search.choice import NotFinite, choose
from jaxsid._inference.search.descent import Result, Search
from jaxsid._inference.search.rescue import candidates
from jaxsid._inference.searching import checked_problem
from jaxsid._inference.uncertainty.assessment import assess
from jaxsid._inference.uncertainty.scales import likeliest_scale, marginal
from jaxsid._likelihood import variants
from jaxsid._likelihood.problem import Evaluation, Problem
from jaxsid._likelihood.setup import Setup
from jaxsid._likelihood.states import adopted, initial_values
from jaxsid._models.model import Model
from jaxsid._models.parameters import Entry, Param, restarted
from jaxsid._models.smooth import (
    BENDS,
    INTERVALS,
    MARGIN,
    SLOPE,
    SMOOTHEST,
    TEXTURES,
    VALUE,
    Range,
    Smooth,
    SplineSettings,
    Texture,
)
from jaxsid._structures.elements.nonlinear import Learned
from jaxsid._structures.structure import Structure

_ROUNDS, _STEPS = 12, 8  # of a new smoothness, and of the descent after each
_MOVES = 40  # of the knots; each changes their span by a factor of up to 3, or 1/13
_LEAST_USED = 0.65  # of the knots' span, that the motion must cover
_SAME_SCALE = 1.15  # the factor within which a prior's scale has settled
_NEAR_ENOUGH = 1.0  # standard errors from an optimum; the fit itself goes the rest of the way
_HELD = 0.01  # of the least error of any coefficient: a prior that holds one at zero
_MATCHES = 2.0  # standard errors, RMS, within which a named element is the function; noise gives 1


def unknown_laws(model: Model, params: Params) -> dict[str, Smooth]:
    """By name, the start of each function whose smoothness is to be found."""
    if not isinstance(params, Mapping):
        return {}
    links = model.mechanics.layout.each(Learned) if isinstance(model, Structure) else []
    given = {link.name: Smooth(-1, 1) for link in links} | dict(params)
    found = {}
    for name, spec in given.items():
        value = spec.value if isinstance(spec, Param) and spec.prior is None else spec
        if isinstance(value, Smooth) and not getattr(spec, "per_record", False):
            found[name] = value
            if isinstance(spec, Param) and (spec.lower is not None or spec.upper is not None):
                raise InputError(f"{name!r} is a function, which takes no bounds. Leave them out.")
    for link in links:
        if link.name in found:
            found[link.name] = found[link.name].with_settings(of=link.of)
        elif not isinstance(getattr(given[link.name], "value", None), Smooth):
            raise InputError(
                f"{link!r} learns its law, but `params` gives {link.name!r} a value. Leave that "
                "name out, or give it a Smooth."
            )
    return found


def with_learned_laws(
    model: Model, setup: Setup, only_new: bool = False, x0: Sequence[Mapping[str, float]] = ()
) -> Setup:
    """The set-up with knots and a prior for each function, and with starts at their optimum.

    With `only_new`, functions that come from a fit are taken as they are. `x0` are starts for
    each record's unknown states.
    """
    laws = unknown_laws(model, setup.params)
    is_new = any(law.settings.spreads is None for law in laws.values())
    if not laws or (only_new and not is_new):
        return setup
    learner = _Learner(model, setup, laws)
    learner.x0 = x0 or learner.x0
    try:
        learner.begin()
        learner.settle()
        learner.share_out_slopes()
    except NotFinite as error:
        raise InputError(f"{error} An unknown function starts as zero.") from None
    finally:
        learner.search.progress.clear()
    return learner.setup


class _Learner:
    """It holds the estimates so far as the starts of its `setup`."""

    def __init__(self, model: Model, setup: Setup, laws: Mapping[str, Smooth]) -> None:
        self.model, self.search = (
            model,
            Search(progress=Progress(keeps_work=False), needs_errors=False),
        )
        self.setup, self.names = setup, list(laws)
        self.x0: Sequence[Mapping[str, float]] = [{} for _ in setup.data]
        self.new = [name for name, law in laws.items() if law.settings.spreads is None]
        self.has_range = {name: name in setup.params for name in laws}  # that a user gave
        started = {
            name: laws[name].with_settings(spreads=(np.inf, np.inf, 1.0), texture=TEXTURES[0])
            for name in self.new
        }
        self._change({**laws, **started})

    def _change(self, values: Params) -> None:
        self.setup = dataclasses.replace(self.setup, params={**self.setup.params, **values})

    def _law(self, name: str) -> Smooth:
        return self.setup.params[name]

    def _evaluated(self) -> tuple[Problem, Evaluation]:
        problem = checked_problem(self.model, self.setup)
        z = adopted(problem, problem.start, self.x0)
        problem = variants.prepared(problem, z, rough=True)
        point = problem.evaluate(z)
        if not np.isfinite(point.at.cost):
            choose([])  # it raises the usual error
        return problem, point

    def _keep(self, result: Result) -> None:
        estimates = result.problem.parameters.results(result.point.z)
        self._change(restarted(self.setup.params, estimates))
        self.x0 = initial_values(result.problem, result.point)

    def _entries(self, problem: Problem) -> list[Entry]:
        return [entry for entry in problem.parameters.free if entry.name in self.names]

    def begin(self) -> None:
        """Fit functions that start as zero as straight lines, then with their smoothest bends."""
        problem, point, _ = self._place_knots()
        has_starts = all(self._law(name).coefficients.any() for name in self.names)
        if not has_starts:
            self._hold(problem, point, bends=True)
            self._search(may_scatter=False)
            problem, point, _ = self._place_knots()
        if idle := [name for name in self.names if self._law(name).settings.visited is None]:
            raise InputError(
                f"The function {listed(idle)} has no effect on these data. Check that the model "
                "calls it, and that the data move its argument."
            )
        self._hold(problem, point, bends=False)
        self._descend()
        if has_starts:
            return
        problem, point, _ = self._place_knots()
        self._set_smoothness(problem, point, [SMOOTHEST])
        self._search(may_scatter=True)

    def _search(self, may_scatter: bool) -> None:
        """With a rescue from a poor start, as in any fit."""
        problem, point = self._evaluated()
        problem = dataclasses.replace(problem, start=point.z, early_stop_distance=_NEAR_ENOUGH)
        rescue = max(method.rescue_starts for method in self.setup.methods)
        rescue, fallbacks = min(rescue, 1 + may_scatter), self.setup.fallbacks(self.model)
        fallbacks = fallbacks if may_scatter else iter(())
        found = candidates(self.search, problem, fallbacks, rescue, starts=1, particular=False)
        self._keep(choose(list(found)))

    def _descend(self) -> bool:
        """Whether it has converged."""
        problem, point = self._evaluated()
        problem = dataclasses.replace(problem, early_stop_distance=_NEAR_ENOUGH)
        result = self.search.solve(problem, point.z, "smoothing", _STEPS)
        if result is not None:
            self._keep(result)
        return result is not None and not result.status.failed

    def _hold(self, problem: Problem, point: Evaluation, bends: bool) -> None:
        """Hold the `bends` at zero; or else any value or slope that others can stand for."""
        information = problem.total(point.parts).curvature
        given = problem.priors.quadratic(point.z)[2] * np.outer(*[~problem.is_joint] * 2)
        is_free = np.ones(len(point.z), bool)
        for entry in self._entries(problem):
            is_free[entry.index[BENDS]] = False
            is_free[entry.index[VALUE]] = self._law(entry.name).settings.of is None
        is_open = np.zeros(len(point.z), bool)
        is_open[is_free] = invert((information + given)[np.ix_(is_free, is_free)]).undetermined
        for entry in self._entries(problem):
            least_error = 1 / np.sqrt(np.diag(information)[entry.index].max() or 1.0)
            is_held = ~is_free[entry.index] | (is_open[entry.index] & (not bends))
            value, slope = (_HELD * least_error if is_held[i] else np.inf for i in (VALUE, SLOPE))
            law = self._law(entry.name)
            of_bends = cast(tuple, law.settings.spreads)[-1]
            if entry.name in self.new:  # bends that it starts with may stay
                of_bends = max(_HELD**2 * least_error, np.abs(point.z[entry.index[BENDS]]).max())
            self._change({entry.name: law.with_settings(spreads=(value, slope, of_bends))})

    def _place_knots(self) -> tuple[Problem, Evaluation, bool]:
        """Also whether any have moved."""
        fitted = {name: self._law(name) for name in self.names}
        for _ in range(_MOVES):
            problem, point = self._evaluated()
            information, is_placed = np.diag(problem.total(point.parts).curvature), True
            for entry in self._entries(problem):
                law = self._law(entry.name)
                visited = _visited(law.settings, information[entry.index])
                if knots := visited and _better_knots(law.settings, *visited):
                    law, is_placed = fitted[entry.name].with_knots(*knots), False
                shown = law.settings.shown if self.has_range[entry.name] else law.settings.knots[:2]
                self._change({entry.name: law.with_settings(visited=visited, shown=shown)})
            if is_placed:
                break
        is_same = all(self._law(n).settings.knots == fitted[n].settings.knots for n in fitted)
        return problem, point, not is_same

    def settle(self) -> None:
        """Set each smoothness and descend, in turn, until neither changes."""
        has_converged = False
        for _ in range(_ROUNDS):
            problem, point, have_moved = self._place_knots()
            has_changed = self._set_smoothness(problem, point, TEXTURES) or have_moved
            if has_converged and not has_changed:
                return
            has_converged = self._descend()

    def share_out_slopes(self) -> None:
        """Where others stand for a function's linear part, choose how much of it they take.

        If a named element matches the function, they take what they would beside that. Otherwise
        the function has no slope at its anchor, which the data show less well.
        """
        problem, point = self._evaluated()
        covariance, has_changed = assess(problem, point).covariance, False
        for entry in self._entries(problem):
            law = self._law(entry.name)
            nearest = nearest_element(law, covariance[np.ix_(entry.index, entry.index)])
            if nearest and cast(tuple, law.settings.spreads)[SLOPE] < np.inf:
                row = tuple(nearest.slope_row.tolist()) if nearest.distance < _MATCHES else None
                has_changed |= row != law.settings.slope_row
                self._change({entry.name: law.with_settings(slope_row=row)})
        if has_changed:
            self._descend()

    def _set_smoothness(
        self, problem: Problem, point: Evaluation, textures: Sequence[Texture]
    ) -> bool:
        """Whether any has changed. A pattern in the residual weakens the data, as noise does."""
        has_changed, corrected = False, problem.corrected(assess(problem, point).correction)
        point = corrected.point_of(point.z, point.latent, point.parts)
        for entry in self._entries(problem):
            bends, law = entry.index[BENDS], self._law(entry.name)
            *of_line, old = cast(tuple, law.settings.spreads)
            # All of the loss but the prior that is to be set.
            contrasts = law.settings.bend_contrasts(law.settings.texture) / old
            own = np.zeros(point.at.curvature.shape)
            own[np.ix_(bends, bends)] = contrasts.T @ contrasts
            gradient, curvature = point.at.gradient - own @ point.z, point.at.curvature - own
            gradient, curvature = marginal(gradient, curvature, bends)
            shapes = [law.settings.bend_contrasts(texture) for texture in textures]
            found = likeliest_scale(gradient, curvature, point.z[bends], shapes)
            if found is None:
                continue
            has_changed |= textures[found.shape] != law.settings.texture
            has_changed |= max(found.scale / old, old / found.scale) > _SAME_SCALE
            new = law.with_settings(spreads=(*of_line, found.scale), texture=textures[found.shape])
            self._change({entry.name: new})
        return has_changed


def _visited(settings: SplineSettings, information: Vector) -> Range | None:
    """To half an interval, from the `information` on each coefficient alone."""
    if not information[SLOPE] > 0:  # nothing moves, or the model does not call it
        return None
    is_passed = information[BENDS] > (1e4 * epsilon()) ** 2 * information.max()
    half_step = settings.half_span / INTERVALS
    # The outermost of them end the last intervals that the motion enters.
    passed = settings.places[is_passed] if is_passed.any() else settings.knots[2:]
    return float(min(passed) + half_step), float(max(passed) - half_step)


def _better_knots(settings: SplineSettings, low: float, high: float) -> Range | None:
    """For a motion over this range; None if the present ones suit it."""
    first, last, _ = settings.knots
    span, step = last - first, (last - first) / INTERVALS
    is_below, is_above = low < first + step, high > last - step
    if is_below or is_above:
        return first - span * is_below, last + span * is_above
    if high - low < _LEAST_USED * span:
        margin = max(MARGIN * (high - low), step)
        return low - margin, high + margin
    return None
