"""The last look at an optimum: the verdicts on its residuals, and the scatter between its parts."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Int

from jaxsid._core.algebra import invert
from jaxsid._core.threads import side_by_side
from jaxsid._core.types import Matrix, Vector
from jaxsid._core.views import Diagnostic
from jaxsid._inference.search.alone import check_agreement
from jaxsid._inference.uncertainty.assessment import Uncertainty, uncertainty_of
from jaxsid._likelihood.problem import Evaluation, Problem
from jaxsid._likelihood.quadratic import Assessment, Examination, Scatter

# The scatter within a data set stands for a bias, and is no sample variance. With these degrees of
# freedom, 95% intervals cover about as often as that in the study of wrong forms.
BIAS_DOF = 10.0
_PULLED = 2.0  # of the data's own errors, by which priors in conflict move the estimates
_CONFLICT = 1e-5  # the chance that priors which hold are said to conflict with the data
_FEWEST_SPECIMENS = 4  # with fewer, shared parameters may mimic any scatter by chance
_MIMICKED = 0.9999  # of an effect on the data


def examined(
    problem: Problem, point: Evaluation, found: Uncertainty
) -> tuple[Uncertainty, tuple[Diagnostic, ...], bool]:
    """The whole uncertainty, further diagnostics, and whether the residuals can pass for noise."""
    examinations = _examinations(found.assessments)
    pairs = zip(found.assessments, examinations, strict=True)
    parts = [part._replace(diagnostics=one.diagnostics, examine=None) for part, one in pairs]
    between: tuple[Scatter, ...] = ()
    if any(one.between is not None for one in examinations):
        pairs = zip(parts, examinations, strict=True)
        added = [
            0 * part.information if one.between is None else one.between for part, one in pairs
        ]
        between = (Scatter(problem.gather(added), BIAS_DOF),)
    notes, of_records = check_agreement(problem, point, parts)
    between += of_records
    conflict = _conflict_with_priors(problem, point, found)
    is_noise = all(one.is_noise for one in examinations) and not (between or conflict)
    is_same = not between and all(
        new.diagnostics == old.diagnostics
        for new, old in zip(parts, found.assessments, strict=True)
    )
    if not is_same:
        found = uncertainty_of(problem, point, parts, between, found.is_weighed)
    return found, (*notes, *conflict, *_scaled_priors(problem, point)), is_noise


def _examinations(parts: Sequence[Assessment]) -> list[Examination]:
    """Meanwhile another core makes the models of the noise, which AIC and BIC will need."""

    def examine() -> list:
        return [
            part.examine(part.diagnostics)
            if part.examine
            else Examination(None, part.diagnostics, True)
            for part in parts
        ]

    def model_noise() -> list:
        return [part.noise_model() for part in parts if part.noise_model]

    jobs = [examine, model_noise] if any(part.noise_model for part in parts) else [examine]
    return side_by_side(lambda job: job(), jobs)[0]


def _conflict_with_priors(
    problem: Problem, point: Evaluation, found: Uncertainty
) -> tuple[Diagnostic, ...]:
    is_given = problem.priors.count > problem.is_joint.sum()  # the data have set the others
    if not is_given or len(point.constraint) or not problem.is_likelihood:
        return ()
    information = problem.gather([part.information for part in found.assessments])
    variance = problem.gather([part.variance for part in found.assessments])
    return conflict_with_priors(problem, point.z, np.arange(len(point.z)), information, variance)


def conflict_with_priors(
    problem: Problem,
    z: Vector,
    index: Int[np.ndarray, " unknown"],
    information: Matrix,
    variance: Matrix,
) -> tuple[Diagnostic, ...]:
    """Whether the data's own optimum is further from the priors than both their errors allow.

    The data's A and B are over the unknowns at `index`, with any others integrated out.
    """
    from scipy.special import chdtrc

    if not np.isfinite(variance).all() or problem.at_bound(z).any():
        return ()
    _, gradient, curvature = problem.priors.quadratic(z)
    is_given = ~problem.is_joint[index]
    gradient, curvature = gradient[index] * is_given, curvature[np.ix_(index, index)]
    # A prior that is not Gaussian can be steep where it hardly bends, but then it moves nothing.
    if not np.linalg.norm(gradient @ invert(variance).root) > _PULLED:
        return ()
    # If both hold, the priors' pull at the optimum has this covariance.
    inverse = invert(information + curvature).matrix
    by_data, by_priors = curvature @ inverse, information @ inverse
    spread = by_data @ variance @ by_data.T + by_priors @ curvature @ by_priors.T
    has_prior = (np.diag(curvature) > 0) & is_given
    spread *= np.outer(has_prior, has_prior)  # the other rows hold only rounding
    scores = gradient * has_prior @ invert(spread).root
    if not len(scores) or chdtrc(len(scores), scores @ scores) > _CONFLICT:
        return ()
    ratio = np.sqrt(np.mean(scores**2))
    pulls = np.abs(gradient) / np.sqrt(np.diag(spread) + 1e-300) * has_prior
    owner = problem.parameters.owners[index[pulls.argmax()]]
    message = (
        f"The data and the priors disagree by {ratio:.2g} times what they allow, most of all on "
        f"{owner!r}. The estimates lie between the two, and their errors hold only if the priors "
        "do. Widen that prior, or check the model."
    )
    return (Diagnostic("model_error", (owner,), message),)


def _scaled_priors(problem: Problem, point: Evaluation) -> Iterator[Diagnostic]:
    """As in `k = mean + spread * z`, where each record has its own `z` under a prior.

    The joint optimum shrinks `z`, and makes up for that with a spread that is far too large.
    """
    free = problem.parameters.free
    drawn = [entry for entry in free if entry.stacked and entry.prior is not None]
    shared = [i for entry in free if not entry.stacked for i in entry.index]
    if not (drawn and shared) or len(problem.terms) < _FEWEST_SPECIMENS:
        return
    information = problem.total(point.parts).curvature
    inverse = invert(information[np.ix_(shared, shared)]).matrix
    for entry in drawn:
        scaling = np.zeros(len(point.z))
        scaling[entry.index] = point.z[entry.index] - point.z[entry.index].mean(0)
        pull = information @ scaling
        if pull[shared] @ inverse @ pull[shared] > _MIMICKED * (scaling @ pull) > 0:
            message = (
                f"A shared parameter only scales the records' own values of {entry.name!r}, so the "
                "data cannot tell it from their scatter, and its estimate is far too large. To "
                "find how much specimens vary, give the value that varies as Population(start)."
            )
            yield Diagnostic("unidentifiable", (entry.name,), message)
