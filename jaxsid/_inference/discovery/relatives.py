"""Laws that are too large for a slot. Each may replace the terms that it is akin to."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple, cast

from jaxsid._core.types import ParamDict, Vector
from jaxsid._inference.discovery.addition import Addition
from jaxsid._inference.discovery.assembly import Assembled
from jaxsid._inference.nearest import Shape
from jaxsid._models.parameters import Param
from jaxsid._models.smooth import Argument, Smooth
from jaxsid._structures.elements.base import Link
from jaxsid._structures.elements.joints import Iwan, LuGre
from jaxsid._structures.elements.nonlinear import Learned
from jaxsid._structures.kinds import DAHL

RELATIVES = (Iwan, LuGre, Learned)
_REACH = 2.0  # of a motion's size: about its peak, if it is random
_CHI = -0.5  # of an Iwan joint: a usual value for a bolted one


class Exchange(NamedTuple):
    replaced: tuple[int, ...]  # the positions of some terms
    term: Assembled


def exchanges(
    terms: Sequence[Addition],
    built: Sequence[Assembled],
    allowed: Collection[type],
    is_doubted: bool,
) -> Iterator[Exchange]:
    """For the first hysteretic term, and the first that has no memory.

    They are tried if the residual `is_doubted`, or if several terms act as one law would.
    """
    links = [
        i for i, term in enumerate(terms) if not (term.place.is_channel or term.kind.is_linear)
    ]
    for has_state in (True, False):
        family = [i for i in links if terms[i].kind.has_state == has_state]
        if not family:
            continue
        first, old = terms[family[0]], built[family[0]]
        akin = tuple(
            i
            for i in family
            if terms[i].place == first.place
            and terms[i].kind.of == first.kind.of
            and (i == family[0] or len(first.unknowns) == len(first.values))
        )
        if is_doubted or len(akin) > 1:
            found = _joints(first, old) if has_state else [_learned([terms[i] for i in akin], old)]
            yield from (Exchange(akin, new) for new in found if type(new.element) in allowed)


def _replacing(old: Assembled, element: Link, name: str, params: ParamDict) -> Assembled:
    of_shape = {key: x for key, x in old.params.items() if not key.startswith(f"{old.name}.")}
    stiffness = f"{name}.k" if old.stiffness else None
    return old._replace(element=element, stiffness=stiffness, params=params | of_shape, name=name)


def _renamed(old: Assembled, stem: str) -> str:
    return stem + old.name.removeprefix(type(old.element).__name__.lower())


def _learned(terms: Sequence[Addition], old: Assembled) -> Assembled:
    """It starts as the sum of the terms' laws."""
    first = terms[0]

    def force(x: Vector) -> Vector:
        x, shapes = first.side * x, [Shape(t.kind, t.side, tuple(t.values[1:])) for t in terms]
        return first.side * sum(
            t.values[0] * s.force(x) for t, s in zip(terms, shapes, strict=True)
        )

    name, of = _renamed(old, "learned"), cast(Argument, first.kind.of)
    law = Smooth(-_REACH * first.size, _REACH * first.size).following(force)
    link = cast(Link, old.element)
    return _replacing(old, Learned(link.a, link.b, name, of=of), name, {name: law})


def _joints(term: Addition, old: Assembled) -> Iterator[Assembled]:
    """With about the same stiffness at rest, and the same stretch at which it slips."""
    k, limit = float(term.values[0]), term.slip
    if not k > 0:
        return

    def positive(name: str, **values: float) -> ParamDict:
        return {f"{name}.{key}": Param(float(x), lower=1e-3 * x) for key, x in values.items()}

    name = _renamed(old, "iwan")
    params = positive(name, k=k, force=k * limit) | {
        f"{name}.chi": Param(_CHI, lower=-0.99, upper=2)
    }
    yield _replacing(old, Iwan(*old.link, *params, name=f"{name}."), name, params)
    if term.kind is DAHL:
        name = _renamed(old, "lugre")
        params = positive(
            name, k=k, force=k * limit, static=1.1 * k * limit, speed=0.1 * term.speed
        )
        yield _replacing(old, LuGre(*old.link, *params, name=name), name, params)
