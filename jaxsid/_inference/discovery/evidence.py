"""The evidence for a model, by Schwarz's approximation, with allowances for search and misfit.

Judged against the noise alone, any term that explains a little of a misfit would count. So costs
are divided by how much more the residual sways them than white noise would, and while it still has
a pattern, no credit is given for the last hundredth of what the given model leaves.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsid._core.algebra import flatness, invert
from jaxsid._inference.discovery.addition import Addition
from jaxsid._inference.search.descent import Result

# A misfit is no noise: however long a record is, some of many candidates explain a few per cent of
# it. So each channel's counts as at most so many independent values; and as at least so many,
# however few lines or cycles hold it.
_MOST_WAYS, _FEWEST_WAYS = 100, 20
_UNEXPLAINABLE = 0.01  # of the power that the given model leaves
# Of a channel's peak. Instruments are made to be true, so where the data can hardly tell a
# distortion from a link, a large one is the less likely.
_USUAL_DISTORTION = 0.03
# The price of each weight of an unknown shape, which is Akaike's. The weights are all of one size
# and seldom known to better than a tenth of it, so Schwarz's would be far too high.
_PER_WEIGHT = 1.0


class Misfit(NamedTuple):
    """What a fit leaves."""

    cost: float  # of the data alone, as if a common factor on any given noise levels were free
    excess: float  # the factor by which it makes differences of cost larger than white noise would
    has_pattern: bool  # well above its noise
    level: float  # its RMS, over the noise levels that were given or estimated

    @staticmethod
    def of(result: Result) -> "Misfit":
        problem, parts = result.problem, result.uncertainty.assessments
        data = problem.total(result.point.parts)
        power = max(data.squares / data.size, 1e-300)  # it is 1 where the levels are estimated
        cost = result.cost - problem.priors.quadratic(result.point.z)[0]
        cost += data.size * math.log(power) / 2 - data.squares / 2

        information = problem.gather([part.information for part in parts])
        variance = problem.gather([part.variance for part in parts])
        sizes = np.diag(information)
        used = np.ix_(*[np.flatnonzero(sizes > flatness() ** 6 * sizes.max())] * 2)
        root = invert(information[used]).root
        by_sandwich = np.trace(root.T @ variance[used] @ root) / max(root.shape[1], 1)

        has_pattern = result.poor or result.uncertainty.patterned
        values = problem.count / max(sum(len(part.noise) for part in parts), 1)  # of a channel
        excess = np.fmin(by_sandwich / max(power, 1), values / _FEWEST_WAYS)
        excess = max(1, excess, has_pattern * values / _MOST_WAYS)
        return Misfit(cost, float(excess), has_pattern, math.sqrt(power))


class Evidence(NamedTuple):
    """Scores are negative logarithms of the evidence. Each takes its noise from a `judge`."""

    values: int  # that were measured
    choices: float  # of a further term: its kinds times its places
    given: Misfit  # of the model without any

    def cost(self, misfit: Misfit, judge: Misfit) -> float:
        gain, half = self.given.cost - misfit.cost, self.values / 2
        if judge.has_pattern:
            gain = -half * np.logaddexp(-gain / half, math.log(_UNEXPLAINABLE))
        return float(-gain / judge.excess)

    def price(self, unknowns: float, terms: int, judge: Misfit) -> float:
        """Of so many unknowns, and of having searched for so many terms."""
        in_effect = max(self.values / judge.excess, 10.0)
        return unknowns * math.log(in_effect) / 2 + terms * math.log(max(self.choices, 2))

    def price_of(self, term: Addition, judge: Misfit) -> float:
        price = self.price(len(term.values), 1, judge) - math.log(term.place.odds)
        price += _PER_WEIGHT * (len(term.unknowns) - len(term.values))
        if term.place.is_channel and term.kind.power:
            share = term.values[0] * term.place.peak ** (term.kind.power - 1)
            price += (share / _USUAL_DISTORTION) ** 2 / 2
        return price

    def score(self, misfit: Misfit, terms: tuple[Addition, ...], judge: Misfit) -> float:
        return self.cost(misfit, judge) + sum(self.price_of(term, judge) for term in terms)


def closer(a: Misfit, b: Misfit) -> Misfit:
    """Of two rivals, the one that shows the noise better, and so judges both."""
    return min(a, b, key=lambda misfit: misfit.cost)


def probabilities(models: Sequence[tuple[Misfit, int]], values: int) -> list[float]:
    """Of whole models of the same data, each with its count of parameters."""
    if not models:
        return []
    misfits = sorted((misfit for misfit, _ in models), key=lambda misfit: misfit.cost)
    judge, evidence = misfits[0], Evidence(values, choices=1, given=misfits[-1])
    scores = np.array([evidence.cost(x, judge) + evidence.price(n, 0, judge) for x, n in models])
    shares = np.exp(scores.min() - scores)
    return (shares / shares.sum()).tolist()
