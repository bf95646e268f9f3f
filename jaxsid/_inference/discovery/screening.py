"""What each candidate would gain to first order, which needs no refit.

With its coefficient at zero, a candidate's column of the Jacobian is its force, from the model's
own motion, put through the model. What the free parameters can absorb is taken out of that, and the
rest is correlated with the residual: a score test. One pass over the data serves a dozen.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from jaxsid._inference.discovery.addition import Addition
from jaxsid._inference.discovery.places import Place
from jaxsid._inference.discovery.slots import FREE, Capacity, rows
from jaxsid._inference.discovery.trials import Bench, Trial
from jaxsid._inference.uncertainty.scales import marginal
from jaxsid._likelihood.problem import Problem
from jaxsid._structures.kinds import (
    BOUC_WEN,
    COUPLING,
    CUBIC,
    CUBIC_DAMPER,
    DAHL,
    DAMPER,
    SPRING,
    Kind,
)

# The kinds whose columns give the size of a link's motion: the ratio of two is its square.
_SIZING = {"stretch": (SPRING, CUBIC), "rate": (DAMPER, CUBIC_DAMPER)}
_CLOSER = 3  # links that are tried with every shape
_ABSORBED = 1e-7  # of a column's squares, below which what is left of it is rounding


class Lead(NamedTuple):
    term: Addition  # with a coefficient of zero, and the best of the shapes that were tried
    gain: float  # the fall in cost that it promises


class _Column(NamedTuple):
    term: Addition
    squares: float
    slope: float  # of the cost by its coefficient, when the other unknowns follow that
    curvature: float  # likewise

    @property
    def gain(self) -> float:
        """Zero if the coefficient would have the wrong sign."""
        is_reversed = self.term.kind.is_positive and self.slope > 0
        if is_reversed or not self.curvature > _ABSORBED * self.squares:
            return 0.0
        return self.slope**2 / (2 * self.curvature)


class Screen:
    def __init__(self, bench: Bench, kinds: Sequence[Kind]) -> None:
        self.bench, self.places, self.kinds = bench, bench.slots.places, kinds
        self.sizes: dict[Place, dict[str, float]] = {}  # of each link's motion, as last seen

    def leads(self, base: Trial) -> list[Lead]:
        """One for each kind at each place, unless `base` has that already. The best come first.

        Every link is tried with each kind's most typical shape, and the likeliest with the others.
        """
        sizing = [kind for pair in _SIZING.values() for kind in pair]
        probes = [
            Addition(kind, link, np.zeros(1)) for link in self.places.links for kind in sizing
        ]
        if not self.sizes:
            self._note_sizes(self._columns(base, probes))
        of_channels = [kind for kind in self.kinds if kind.of == "channel"]
        of_links = dict.fromkeys(kind for kind in (*sizing, *self.kinds) if kind.of != "channel")
        # Dahl's law stands for Bouc and Wen's at first, so that one slot will do for a link.
        first = [kind for kind in of_links if kind is not BOUC_WEN or DAHL not in of_links]
        probes = [x for link in self.sizes for x in self._probes(link, first, slice(1))]
        probes += [Addition(k, c, np.zeros(1)) for c in self.places.channels for k in of_channels]
        if DAMPER in self.kinds:
            probes += [Addition(COUPLING, pair, np.zeros(1)) for pair in self.places.couplings]
        columns = sorted(self._columns(base, probes), key=lambda column: -column.gain)
        links = dict.fromkeys(one.term.place for one in columns if one.term.place in self.sizes)
        probes = []
        for link in list(links)[:_CLOSER]:
            probes += self._probes(link, first, slice(1, None))
            probes += self._probes(link, [k for k in of_links if k not in first], slice(None))
        self._note_sizes(columns)
        best: dict[tuple, Lead] = {}
        for column in sorted(
            columns + self._columns(base, probes), key=lambda column: -column.gain
        ):
            if self._may_propose(column.term) and column.term.key not in base.key:
                best.setdefault(column.term.key, Lead(column.term, self._at_new_noise(column.gain)))
        return list(best.values())

    def _may_propose(self, term: Addition) -> bool:
        """A linear link of unknown shape could not be told from the modes' own values."""
        is_allowed = term.kind in self.kinds or term.kind is COUPLING
        return is_allowed and not (term.kind.is_linear and term.place.is_shaped)

    def _at_new_noise(self, gain: float) -> float:
        """A large gain lowers the estimated noise too, and so is worth more."""
        half = self.bench.count / 2
        return -half * math.log1p(-min(gain / half, 0.99))

    def _note_sizes(self, columns: Sequence[_Column]) -> None:
        """A link that does not move gets none."""
        squares = {column.term.key: column.squares for column in columns}
        for link in self.places.links:
            pairs = {
                of: [squares.get((kind, link), 0) for kind in two] for of, two in _SIZING.items()
            }
            if all(0 < value < np.inf for pair in pairs.values() for value in pair):
                self.sizes[link] = {of: (b / a) ** 0.25 for of, (a, b) in pairs.items()}

    def _probes(self, link: Place, kinds: Iterable[Kind], shapes: slice) -> Iterator[Addition]:
        """With these of each kind's shapes."""
        for kind in kinds:
            offered = kind.shapes(self.sizes[link][kind.of])
            for shape in offered[shapes]:
                for side in (1.0, -1.0) if kind.has_sides else (1.0,):
                    yield self._sized(Addition(kind, link, np.array([0.0, *shape]), side=side))

    def _sized(self, term: Addition) -> Addition:
        """An unknown shape is held at the mode that stretches it most."""
        link, term = (
            term.place,
            term._replace(
                size=self.sizes[term.place][term.kind.of], speed=self.sizes[term.place]["rate"]
            ),
        )
        if not link.is_shaped:
            return term
        motions = np.zeros(len(link.weights))
        for place, sizes in self.sizes.items():
            if np.count_nonzero(weights := np.abs(place.weights)) == 1:
                motions[weights.argmax()] = sizes["stretch"] / weights.max()
        pivot = int(np.argmax(np.abs(link.weights) * motions))
        return term._replace(weights=np.array(link.weights), pivot=pivot)

    def _columns(self, base: Trial, probes: Sequence[Addition]) -> list[_Column]:
        first = sum(len(term.unknowns) for term in base.terms)

        def of_pass(job: tuple[list[Addition], Problem]) -> list[_Column]:
            terms, problem = job
            self.bench.search.progress.show(f"screening with {len(base.terms)} terms")
            z, at = problem.start, problem.evaluate(problem.start).at
            if not np.isfinite(at.cost):
                return []
            [free] = [entry.index for entry in problem.parameters.free if entry.name == FREE]
            own = free[first : first + len(terms)]
            moving = np.flatnonzero((z > problem.lower) & (z < problem.upper))
            slopes, curvature = marginal(
                at.gradient[moving],
                at.curvature[np.ix_(moving, moving)],
                np.searchsorted(moving, own),
            )
            columns = np.array([np.diag(at.curvature)[own], slopes, np.diag(curvature)])
            return list(map(_Column, terms, *columns / (at.squares / at.size + 1e-300)))

        jobs = (
            (list(chain(*groups)), self.bench.problem(base, base.terms, groups, rough=True))
            for groups in _passes(probes, self.bench.room(base.terms))
        )
        return list(chain(*self.bench.each(of_pass, jobs)))


def _passes(probes: Sequence[Addition], room: Capacity) -> list[list[list[Addition]]]:
    """The probes in groups that can share a slot, and those in passes that there is room for."""

    def can_join(probe: Addition, group: list[Addition]) -> bool:
        if probe.place != group[0].place or probe.place.is_channel:
            return probe.place.is_channel and group[0].place.is_channel
        return all(rows(probe)[0] != rows(other)[0] for other in group)

    passes: list[list[list[Addition]]] = []
    for probe in probes:
        for groups in (one for one in passes if sum(map(len, one)) < room.unknowns):
            links = sum(not group[0].place.is_channel for group in groups)
            if group := next((group for group in groups if can_join(probe, group)), None):
                group.append(probe)
                break
            if probe.place.is_channel or links < room.slots:
                groups.append([probe])
                break
        else:
            passes.append([[probe]])
    return passes
