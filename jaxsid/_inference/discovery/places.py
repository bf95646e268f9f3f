"""Where a term may act: on a link, on a channel, or on a link whose shape is unknown."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsid._core.errors import InputError, unknown_name
from jaxsid._core.types import Params
from jaxsid._data.dataset import DataSet
from jaxsid._models.values import evaluate
from jaxsid._structures.elements.base import Dof, Link
from jaxsid._structures.layout import Layout
from jaxsid._structures.structure import Structure

Ends = tuple[str, Dof]

MOST_LINKS = 200  # each takes a pass over the data in every round of the search
_MOST_PAIRED = 8  # points, up to which every pair is tried
_MOST_SHAPED = 5  # points of a model of modes, whose pairs give starts for a link's shape
_MOST_COUPLED = 4  # modes, up to which every pair may be coupled
_UNJOINED = 0.2  # the prior odds of a link between points that nothing joins
_MODE = re.compile(r"mode\d+(_\d+)?")


class Place(NamedTuple):
    """A link's stretch is the sum of the `weights` times the motions of the search's points."""

    ends: Ends  # of a link; or a channel and None. An unknown shape has those of its start.
    weights: tuple[float, ...] = ()  # none for a channel
    odds: float = 1.0  # before the data, that a term is here and not at another place
    peak: float = 0.0  # of a channel's values
    is_shaped: bool = False  # whether the weights are only the start of an unknown shape

    @property
    def is_channel(self) -> bool:
        return not self.weights


class Places(NamedTuple):
    points: tuple[str, ...]  # degrees of freedom, or a structure's `Point`s
    links: tuple[Place, ...]
    channels: tuple[Place, ...]
    couplings: tuple[Place, ...] = ()  # pairs of modes, which damping may couple

    @property
    def is_shaped(self) -> bool:
        return any(place.is_shaped for place in self.links)


def places_of(
    structure: Structure, p: Params, data: Sequence[DataSet], links: Sequence[Ends] | None
) -> Places:
    """Those that the user has named, or else all that are plausible."""
    layout = structure.mechanics.layout
    if links is not None:
        return _of_links(dict.fromkeys(_checked(links, layout), 1.0), ())
    channels = tuple(_channels(structure, data))
    if is_made_of_modes(structure):
        modes = _elastic_modes(structure, p)
        return Places(
            modes, tuple(_shaped(structure, modes, p)), channels, tuple(_couplings(modes))
        )
    odds = _plausible_links(layout)
    if len(odds) > MOST_LINKS:
        raise InputError(
            f"The structure has {len(odds):,} places for a link, and `discover` tries up to "
            f"{MOST_LINKS} unasked. Name the joints that you suspect, as in links=[('3.y', None)]."
        )
    return _of_links(odds, channels)


def is_made_of_modes(structure: Structure) -> bool:
    return all(map(_MODE.fullmatch, structure.mechanics.layout.massed))


def _elastic_modes(structure: Structure, p: Params) -> tuple[str, ...]:
    """Those that can stretch a link.

    `modal_model` puts its stand-in for the modes below the band after the measured ones. That is
    mostly the body moving as a whole, and is so soft that any link on it could make it unstable.
    The twin of a complex mode, such as "mode2_2", only corrects its phases.
    """
    modes = structure.mechanics.layout.massed
    stiffnesses = np.diag(structure.mechanics.stiffness(p).dense())[: len(modes)]
    is_below = stiffnesses < stiffnesses[0]
    is_below[: -2 if len(modes) > 2 else None] = False
    pairs = zip(modes, is_below, strict=True)
    return tuple(mode for mode, below in pairs if not below and "_" not in mode)


def _channels(structure: Structure, data: Sequence[DataSet]) -> Iterator[Place]:
    names = [*structure.inputs, *structure.outputs]
    peaks = [one.peaks() for one in data]
    for name in (name for name in names if names.count(name) == 1):
        if peak := max(of_one.get(name, 0.0) for of_one in peaks):
            yield Place((name, None), peak=peak)


def _of_links(odds: dict[Ends, float], channels: tuple[Place, ...]) -> Places:
    points = tuple(dict.fromkeys(end for ends in odds for end in ends if end is not None))

    def weights(a: str, b: Dof) -> tuple[float, ...]:
        return tuple(float(point == a) - float(point == b) for point in points)

    return Places(points, tuple(Place(e, weights(*e), x) for e, x in odds.items()), channels)


def _has_mass(layout: Layout, end: Dof) -> bool:
    return not layout.beneath([end]) & set(layout.massless)


def _plausible_links(layout: Layout) -> dict[Ends, float]:
    """Those that an element joins keep its order of ends. A frame's run along one axis."""
    points = [*layout.massed, *(name for name in layout.points if _has_mass(layout, name))]
    joined = [(link.a, link.b) for link in layout.each(Link) if {link.a, link.b} <= set(points)]
    found: dict[Ends, float] = {}
    offers: list[tuple[tuple[Dof, Dof], float]] = [(ends, 1.0) for ends in joined]
    offers += [((point, None), 1.0) for point in points]
    for lower, upper in itertools.combinations(points, 2) if len(points) <= _MOST_PAIRED else ():
        if not layout.nodes or lower.rpartition(".")[2] == upper.rpartition(".")[2]:
            offers.append(((upper, lower), _UNJOINED))
    for (a, b), odds in offers:
        if a is not None and (b, a) not in found:
            found.setdefault((a, b), odds)
    return found


def _checked(links: Sequence[Ends], layout: Layout) -> Iterator[Ends]:
    def is_pair(link: object) -> bool:
        is_two = isinstance(link, tuple | list) and len(link) == 2
        return is_two and all(isinstance(end, str | None) for end in link)  # type: ignore[attr-defined]

    links = list(links) if isinstance(links, list | tuple | set | Iterator) else []
    if not links or not all(is_pair(link) and link[0] != link[1] for link in links):
        raise InputError(
            "`links` must list pairs of different points, with None for the ground, as in "
            "[('x2', 'x1'), ('x1', None)]."
        )
    seen = set()
    for a, b in links:
        for end in filter(None, (a, b)):
            if end not in (known := [*layout.dofs, *layout.points]):
                raise InputError(
                    f"In `links`: {unknown_name(end, known, 'point', 'the structure')}"
                )
            if not _has_mass(layout, end):
                raise InputError(f"{end!r} has no mass, so no link can act on it. Give it a Mass.")
        if frozenset((a, b)) not in seen:
            seen.add(frozenset((a, b)))
            yield (b, None) if a is None else (a, b)


def _couplings(modes: Sequence[str]) -> Iterator[Place]:
    """Of many modes, only neighbours count, since a coupling does little between the others."""
    is_few = len(modes) <= _MOST_COUPLED
    for a, b in itertools.combinations(modes, 2) if is_few else itertools.pairwise(modes):
        yield Place((a, b), tuple(float(mode == a) - float(mode == b) for mode in modes))


def _shaped(structure: Structure, modes: Sequence[str], p: Params) -> Iterator[Place]:
    """A shape starts as one mode alone, as a sensor's, or as the difference of two sensors'."""
    layout = structure.mechanics.layout
    sensed = dict.fromkeys(s.dof for s in structure.sensors.values() if s.dof in layout.points)
    shapes = {
        name: np.array([float(evaluate(layout.weights(name).get(m, 0.0), p)) for m in modes])
        for name in sensed
    }
    # So each stretch is of the size of a measured motion.
    largest = np.abs(list(shapes.values())).max(0) if shapes else np.ones(len(modes))
    starts: dict[Ends, np.ndarray] = {
        (mode, None): row for mode, row in zip(modes, np.diag(largest), strict=True)
    }
    if len(modes) > 1:
        few = sorted(shapes, key=lambda name: -np.linalg.norm(shapes[name] / (largest + 1e-300)))
        few = few[:_MOST_SHAPED]
        starts |= {(name, None): shapes[name] for name in few}
        starts |= {(a, b): shapes[a] - shapes[b] for a, b in itertools.combinations(few, 2)}
    for ends, weights in starts.items():
        if math.isfinite(weights.sum()) and weights.any():
            yield Place(ends, tuple(weights.tolist()), is_shaped=True)
