"""Many responses of one form, whose optima are judged together."""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, PyTree

from jaxsid._core.algebra import invert_each
from jaxsid._core.trees import pytree
from jaxsid._core.types import Array, Count, Unknowns
from jaxsid._likelihood.batch import Batch, Judgement, RefinableLoss
from jaxsid._likelihood.joint import with_priors
from jaxsid._likelihood.likelihood import Square
from jaxsid._likelihood.quadratic import AMPLE_DOF, Assessment, Quadratic
from jaxsid._likelihood.residuals.line_evidence import lines_may_disagree
from jaxsid._likelihood.residuals.lines import likelier_profile
from jaxsid._likelihood.residuals.noise import Noise
from jaxsid._likelihood.term import Term
from jaxsid._methods.response_error.likelihood import ResponseLikelihood
from jaxsid._methods.response_error.term import ResponseTerm
from jaxsid._models.priors import PurePriors
from jaxsid._models.transfer import Transfers, transfer_with_jacobian

_FEWEST = 8  # responses; fewer would not repay the compiling of a batch


class _Member(NamedTuple):
    """The fields of a `ResponseLikelihood` that differ between the responses."""

    s: Complex[Array, " line"]
    y: Complex[Array, "line channel"]
    weights: Float[Array, "line channel"]
    noise: Noise


class _Inspection(NamedTuple):
    transfers: Transfers
    at: Quadratic  # of the data alone
    prior: Square  # the priors' curvature


@pytree
class _SharedLines(RefinableLoss):
    template: ResponseLikelihood
    priors: PurePriors

    @property
    def effort(self) -> int:
        return 0

    @property
    def residual_count(self) -> int:
        return 2 * self.template.y.size

    @property
    def factorizes(self) -> bool:
        return self.template.factorizes

    def _likelihood(self, member: _Member) -> ResponseLikelihood:
        return dataclasses.replace(self.template, **member._asdict())

    def quadratic(self, member: _Member, unknowns: Unknowns, remaining: Count) -> Quadratic:
        at = self._likelihood(member).quadratic(unknowns)
        return with_priors(at, self.priors, unknowns)._replace(cache=at.cache.grams)

    def inspect(self, member: _Member, unknowns: Unknowns) -> _Inspection:
        likelihood = self._likelihood(member)
        transfers = transfer_with_jacobian(likelihood.system, unknowns, likelihood.s)
        at = likelihood.quadratic_of(likelihood.compared(transfers))
        return _Inspection(transfers, at, self.priors.curvature(unknowns))


def response_batches(terms: Mapping[int, ResponseTerm], priors: PurePriors) -> Iterator[Batch]:
    groups: dict[Hashable, dict[int, ResponseTerm]] = defaultdict(dict)
    for position, term in terms.items():
        data, lines = term.task.data, term.lines
        if term.count > len(term.task.start) > 0:
            form = data.outputs, data.inputs, lines.names, len(lines.f), data.sigma is None
            groups[form][position] = term
    return (_Responses(group, priors) for group in groups.values() if len(group) >= _FEWEST)


class _Responses(Batch):
    template: ResponseTerm
    refinable = False

    def __init__(self, terms: Mapping[int, ResponseTerm], priors: PurePriors) -> None:
        self.terms, self.template = terms, next(iter(terms.values()))
        self.loss = _SharedLines(self.template.likelihood, priors)
        self.starts = {position: term.task.start for position, term in terms.items()}
        self.members = {
            position: _Member(*(getattr(term.likelihood, name) for name in _Member._fields))
            for position, term in terms.items()
        }

    def term(self, position: int, loss: RefinableLoss) -> Term:
        return self.terms[position]

    def judge(
        self,
        loss: RefinableLoss,
        positions: Sequence[int],
        optima: Float[np.ndarray, "member unknown"],
        caches: Float[np.ndarray, "member ..."],
        inspections: PyTree,
    ) -> Iterator[Judgement | None]:
        terms, priors = [self.terms[position] for position in positions], inspections.prior
        leaves, structure = jax.tree.flatten(inspections)
        with np.errstate(all="ignore"):
            inverses, is_regular = invert_each(inspections.at.curvature + priors)
            is_usual = is_regular & _has_even_noise(terms, inspections.transfers)
            augmented, _, levels = inspections.at.cache
            real, imaginary = np.split(augmented / levels[..., None, None], 2, axis=2)
            is_usual &= ~lines_may_disagree(real + 1j * imaginary)
        for i, term in enumerate(terms):
            if not is_usual[i]:
                yield None
                continue
            transfers, at, prior = jax.tree.unflatten(structure, [leaf[i] for leaf in leaves])
            found = term.assess(optima[i], at._replace(cache=(transfers, at.cache)), inverses[i])
            if not _is_plain(found, prior):
                yield None
                continue
            [covariance], _ = invert_each((found.information + prior)[None])
            yield Judgement(
                found._replace(examine=None),
                covariance,
                prior,
                {},
                term.count,
                len(term.noise_levels()),
            )


def _has_even_noise(
    terms: Sequence[ResponseTerm], transfers: Sequence[Transfers]
) -> Bool[np.ndarray, " member"]:
    """Whether a fit of its own would keep each one's weights. All their channels go at once."""
    evidence = [term.noise_evidence(own) for term, own in zip(terms, transfers, strict=True)]
    r, model, noisy = map(np.hstack, zip(*evidence, strict=True))
    profile = np.hstack([term.profile for term in terms])
    better = likelier_profile(r, [model], noisy, profile)
    is_kept = np.ones(profile.shape[1], bool) if better is None else (better == profile).all(0)
    return np.all(is_kept.reshape(len(terms), -1), axis=1)


def _is_plain(found: Assessment, prior: Square) -> bool:
    """Whether the covariance is just the inverse of the information, and nothing is amiss."""
    # A rough noise level would misweigh its channel against the others, or against the priors.
    fewest = AMPLE_DOF if prior.any() or len(found.noise) > 1 else 1
    has_ample_data = all(scatter.dof > fewest for scatter in found.estimated)
    is_white = found.variance is found.information and found.pattern is None
    return has_ample_data and is_white and not found.diagnostics
