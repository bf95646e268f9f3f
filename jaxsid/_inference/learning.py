"""Unknown functions: placing their knots over the motion, and finding how smooth they are.

The motion's range is read off the information matrix, since a bend acts only if the motion passes
its knot. So this works for every method and kind of data.
"""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from jaxsid._core.algebra import epsilon, invert
from jaxsid._core.errors import InputError, listed
from jaxsid._core.types import Params, Vector
from jaxsid._inference.drifts import unknown_drifts, with_found_drifts
from jaxsid._inference.nearest import nearest_element
from jaxsid._inference.search.choice import NotFinite
from jaxsid._inference.tuning import ROUNDS, Tuner, is_other_scale, without_prior
from jaxsid._inference.uncertainty.assessment import assess
from jaxsid._inference.uncertainty.scales import likeliest_scale
from jaxsid._likelihood.problem import Evaluation, Problem
from jaxsid._likelihood.setup import Setup
from jaxsid._models.model import Model
from jaxsid._models.parameters import Param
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

_MOVES = 40  # of the knots; each changes their span by a factor of up to 3, or 1/13
_LEAST_USED = 0.65  # of the knots' span, that the motion must cover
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


def unknown_functions(model: Model, params: Params) -> list[str]:
    """The names of the laws and of the values that drift."""
    return [*unknown_laws(model, params), *unknown_drifts(params)]


def with_learned_laws(
    model: Model, setup: Setup, only_new: bool = False, x0: Sequence[Mapping[str, float]] = ()
) -> Setup:
    """The set-up with knots and a prior for each function, and with starts at their optimum.

    A value that drifts is a function too, of time.
    With `only_new`, functions that come from a fit are taken as they are. `x0` are starts for
    each record's unknown states.
    """
    laws, drifts = unknown_laws(model, setup.params), unknown_drifts(setup.params)
    if laws and drifts:
        raise InputError(
            f"The function {listed(laws)} cannot be learned while {listed(drifts)} drifts. Fit it "
            "to a steady stretch first, and give it here as Fixed(fit.params[name])."
        )
    if drifts:
        return with_found_drifts(model, setup, only_new)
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


class _Learner(Tuner):
    def __init__(self, model: Model, setup: Setup, laws: Mapping[str, Smooth]) -> None:
        super().__init__(model, setup, list(laws))
        self.new = [name for name, law in laws.items() if law.settings.spreads is None]
        self.has_range = {name: name in setup.params for name in laws}  # that a user gave
        started = {
            name: laws[name].with_settings(spreads=(np.inf, np.inf, 1.0), texture=TEXTURES[0])
            for name in self.new
        }
        self.change({**laws, **started})

    def _law(self, name: str) -> Smooth:
        return self.setup.params[name]

    def begin(self) -> None:
        """Fit functions that start as zero as straight lines, then with their smoothest bends."""
        problem, point, _ = self._place_knots()
        has_starts = all(self._law(name).coefficients.any() for name in self.names)
        if not has_starts:
            self._hold(problem, point, bends=True)
            self.search_widely(may_scatter=False)
            problem, point, _ = self._place_knots()
        if idle := [name for name in self.names if self._law(name).settings.visited is None]:
            raise InputError(
                f"The function {listed(idle)} has no effect on these data. Check that the model "
                "calls it, and that the data move its argument."
            )
        self._hold(problem, point, bends=False)
        self.descend()
        if has_starts:
            return
        problem, point, _ = self._place_knots()
        self._set_smoothness(problem, point, [SMOOTHEST])
        self.search_widely(may_scatter=True)

    def _hold(self, problem: Problem, point: Evaluation, bends: bool) -> None:
        """Hold the `bends` at zero; or else any value or slope that others can stand for."""
        information = problem.total(point.parts).curvature
        given = problem.priors.quadratic(point.z)[2] * np.outer(*[~problem.is_joint] * 2)
        is_free = np.ones(len(point.z), bool)
        for entry in self.entries(problem):
            is_free[entry.index[BENDS]] = False
            is_free[entry.index[VALUE]] = self._law(entry.name).settings.of is None
        is_open = np.zeros(len(point.z), bool)
        is_open[is_free] = invert((information + given)[np.ix_(is_free, is_free)]).undetermined
        for entry in self.entries(problem):
            least_error = 1 / np.sqrt(np.diag(information)[entry.index].max() or 1.0)
            is_held = ~is_free[entry.index] | (is_open[entry.index] & (not bends))
            value, slope = (_HELD * least_error if is_held[i] else np.inf for i in (VALUE, SLOPE))
            law = self._law(entry.name)
            of_bends = cast(tuple, law.settings.spreads)[-1]
            if entry.name in self.new:  # bends that it starts with may stay
                of_bends = max(_HELD**2 * least_error, np.abs(point.z[entry.index[BENDS]]).max())
            self.change({entry.name: law.with_settings(spreads=(value, slope, of_bends))})

    def _place_knots(self) -> tuple[Problem, Evaluation, bool]:
        """Also whether any have moved."""
        fitted = {name: self._law(name) for name in self.names}
        for _ in range(_MOVES):
            problem, point = self.evaluated()
            information, is_placed = np.diag(problem.total(point.parts).curvature), True
            for entry in self.entries(problem):
                law = self._law(entry.name)
                visited = _visited(law.settings, information[entry.index])
                if knots := visited and _better_knots(law.settings, *visited):
                    law, is_placed = fitted[entry.name].with_knots(*knots), False
                shown = law.settings.shown if self.has_range[entry.name] else law.settings.knots[:2]
                self.change({entry.name: law.with_settings(visited=visited, shown=shown)})
            if is_placed:
                break
        is_same = all(self._law(n).settings.knots == fitted[n].settings.knots for n in fitted)
        return problem, point, not is_same

    def settle(self) -> None:
        """Set each smoothness and descend, in turn, until neither changes."""
        has_converged = False
        for _ in range(ROUNDS):
            problem, point, have_moved = self._place_knots()
            has_changed = self._set_smoothness(problem, point, TEXTURES) or have_moved
            if has_converged and not has_changed:
                return
            has_converged = self.descend()

    def share_out_slopes(self) -> None:
        """Where others stand for a function's linear part, choose how much of it they take.

        If a named element matches the function, they take what they would beside that. Otherwise
        the function has no slope at its anchor, which the data show less well.
        """
        problem, point = self.evaluated()
        covariance, has_changed = assess(problem, point).covariance, False
        for entry in self.entries(problem):
            law = self._law(entry.name)
            nearest = nearest_element(law, covariance[np.ix_(entry.index, entry.index)])
            if nearest and cast(tuple, law.settings.spreads)[SLOPE] < np.inf:
                row = tuple(nearest.slope_row.tolist()) if nearest.distance < _MATCHES else None
                has_changed |= row != law.settings.slope_row
                self.change({entry.name: law.with_settings(slope_row=row)})
        if has_changed:
            self.descend()

    def _set_smoothness(
        self, problem: Problem, point: Evaluation, textures: Sequence[Texture]
    ) -> bool:
        """Whether any has changed."""
        has_changed, point = False, self.corrected(problem, point)
        for entry in self.entries(problem):
            bends, law = entry.index[BENDS], self._law(entry.name)
            *of_line, old = cast(tuple, law.settings.spreads)
            contrasts = law.settings.bend_contrasts(law.settings.texture) / old
            gradient, curvature = without_prior(point, bends, contrasts)
            shapes = [law.settings.bend_contrasts(texture) for texture in textures]
            found = likeliest_scale(gradient, curvature, point.z[bends], shapes)
            if found is None:
                continue
            has_changed |= textures[found.shape] != law.settings.texture
            has_changed |= is_other_scale(found.scale, old)
            new = law.with_settings(spreads=(*of_line, found.scale), texture=textures[found.shape])
            self.change({entry.name: new})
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
