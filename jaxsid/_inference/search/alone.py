"""Each data set of a fit descends alone, if there is any sign that they disagree."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jaxsid._core.algebra import invert
from jaxsid._inference.optimizers.levenberg_marquardt import LevenbergMarquardt
from jaxsid._inference.uncertainty.agreement import Disagreement, View, disagreement
from jaxsid._likelihood.problem import Evaluation, Problem
from jaxsid._likelihood.quadratic import Assessment

_STEPS = 10


def check_agreement(
    problem: Problem, point: Evaluation, parts: Sequence[Assessment]
) -> Disagreement:
    """A disagreement leaves patterns that pass for correlated noise, and so hides itself.

    So the test at the joint optimum takes the noise as white, and only says whether to go on.
    """
    if len(parts) < 2 or len(point.constraint):
        return Disagreement()
    views = [View.of(at.gradient, part) for at, part in zip(point.parts, parts, strict=True)]
    if problem.is_likelihood:
        views = [view._replace(variance=view.information) for view in views]
        if not disagreement(problem, views).diagnostics:
            return Disagreement()
    return disagreement(problem, [_from_own_optimum(problem, point, i) for i in range(len(parts))])


def _from_own_optimum(problem: Problem, joint: Evaluation, position: int) -> View:
    term, index = problem.terms[position], problem.indices[position]
    alone = dataclasses.replace(problem, terms=(term,), indices=(index,))
    start = alone.point_of(joint.z, (joint.latent[position],), (joint.parts[position],))
    end = LevenbergMarquardt().resumed().minimize(alone, start, _STEPS, lambda z, cost: None).point
    end = alone.evaluate(end.z, end.latent)
    [at], back = end.parts, (joint.z - end.z)[index]
    part = term.assess(end.z[index], at, invert(end.at.curvature).matrix[np.ix_(index, index)])
    # Along a curved valley the way back looks steeper than it is.
    rise = joint.parts[position].cost - at.cost - at.gradient @ back
    share = math.sqrt(np.clip(2 * rise / (back @ at.curvature @ back + 1e-300), 0, 1))
    return View.of(at.gradient + share * part.information @ back, part)
