"""The shapes on which a large structure is solved.

They are its lowest modes at one set of values; its static deflections under forces, nonlinear
links and base motion, which stand for the modes above; and the changes of those shapes with each
free parameter. With the last, the reduced model's first derivatives are exact too, and its error
in a frequency grows only as the fourth power of the distance from those values.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsid._core.errors import InputError
from jaxsid._core.threads import quiet_blas, side_by_side, spare_cores
from jaxsid._core.types import Params, Sparse, Vector
from jaxsid._models.values import evaluate
from jaxsid._structures.elements.base import ForceElement, Link
from jaxsid._structures.mechanics import Mechanics
from jaxsid._structures.reduction.span import Span, gram, turned
from jaxsid._structures.sparse_modes import Columns, Pencil, SparseModes, factorize

MOST_MODES = 200
_MOST_SHAPES = {False: 640, True: 320}  # by whether it is driven; time steps cost more than modes
_MANY_ROWS = 5000  # from which BLAS's threads help
_MARGIN = 1.15  # on the highest frequency
_NEGLIGIBLE = 1e-3  # a part of the shapes' changes, in their energy's root
_NUDGE = 1e-3  # of a parameter
# The share of their energy's root by which the modes may move before their changes are found anew.
# Old changes leave the standard errors off by about as much, and the estimates by 0.05 of one.
_MOST_DRIFT = 0.02
_STIFFEST = 1e6  # times the highest mode's eigenvalue; a stiffer shape is given some mass


class Reach(NamedTuple):
    """What a reduced model must cover."""

    frequency: float  # in Hz
    modes: int = 2  # elastic ones, at least
    driven: bool = True  # False if only its modes are wanted

    def likely_shapes(self, free_entries: int) -> int:
        return min(self.modes * (1 if self.driven else 1 + free_entries), _MOST_SHAPES[self.driven])


class Sizes(NamedTuple):
    followed: int  # the modes in reach, whose changes are in the basis
    modes: int  # those that are in it
    shapes: int
    doublings: int  # of the modes and changes that the reach alone would ask for


class ReducedBasis(NamedTuple):
    """Orthonormal in the mass, and in order of frequency. Zero columns fill it to its size."""

    vectors: Float[np.ndarray, "dof shape"]  # over the free degrees of freedom
    mass: Sparse
    values: Float[np.ndarray, " shape"]  # squared circular frequencies
    added_mass: Float[np.ndarray, " shape"]
    sizes: Sizes
    complete: bool  # whether more shapes would add nothing
    drift: float = 0.0  # how far the modes have moved since their changes were found

    @property
    def followed(self) -> Columns:
        return self.vectors[:, : self.sizes.followed]

    @property
    def ceiling(self) -> float:
        """An eigenvalue between those of the modes in reach and the next."""
        last = self.sizes.followed
        return float(self.values[last - 1 : last + 1].mean()) * (1 + 1e-6)


class Anchor(NamedTuple):
    """Where a basis is built, and what else it must hold."""

    p: Params
    nearby: Sequence[Params] = ()  # one for each free entry, which it moves a little
    motions: Columns | None = None  # initial ones, at the degrees of freedom with mass
    earlier: Columns | None = None  # the modes at other values

    @staticmethod
    def of(binder: Callable[[Vector], Params], free: Vector) -> "Anchor":
        nudges = np.where(free == 0, _NUDGE, _NUDGE * free)
        nearby = [binder(free + nudge) for nudge in np.diag(nudges)]
        return Anchor(binder(free), nearby)


def build_basis(
    mechanics: Mechanics,
    anchor: Anchor,
    reach: Reach,
    doublings: int,
    last: ReducedBasis | None = None,
) -> ReducedBasis:
    """It keeps the sizes of the `last` if they will do, so that nothing is compiled again."""
    like = last.sizes if last else None
    with quiet_blas if mechanics.free < _MANY_ROWS else nullcontext():
        pencil = mechanics.sparse.pencil(anchor.p)
        modes, followed = _modes(pencil, reach, doublings, like)
        if last and not reach.driven and (kept := _with_new_modes(last, pencil, modes, followed)):
            return kept
        return _basis(mechanics, anchor, reach, doublings, like, pencil, modes, followed)


def _with_new_modes(
    last: ReducedBasis, pencil: Pencil, modes: SparseModes, followed: int
) -> ReducedBasis | None:
    """The `last` basis with its modes replaced. None if its other shapes no longer suit them."""
    count = len(modes.values)
    if not last.complete or (followed, count) != (last.sizes.followed, last.sizes.modes):
        return None
    span = Span(pencil.stiffness + modes.shift * pencil.mass, modes.vectors)
    old = last.followed / span.lengths(last.followed)
    drift = last.drift + span.lengths(span.remove_from(old)).max()
    if drift > _MOST_DRIFT:
        return None
    vectors = last.vectors.copy()
    vectors[:, :count], changes = modes.vectors, vectors[:, count:]
    changes /= np.sqrt(last.values[count:] + modes.shift)
    values, added_mass = _order_by_frequency(span.remove_from(changes), span, pencil.mass, modes)
    if vectors.any(0).sum() < last.vectors.any(0).sum():
        return None
    return ReducedBasis(vectors, pencil.mass, values, added_mass, last.sizes, True, drift)


def _basis(
    mechanics: Mechanics,
    anchor: Anchor,
    reach: Reach,
    doublings: int,
    like: Sizes | None,
    pencil: Pencil,
    modes: SparseModes,
    followed: int,
) -> ReducedBasis:
    count = len(modes.values)
    span = Span(pencil.stiffness + modes.shift * pencil.mass, modes.vectors)
    statics = (
        _add_statics(span, mechanics, anchor, pencil, modes, doublings) if reach.driven else None
    )
    exact, most = span.vectors.shape[1], _MOST_SHAPES[reach.driven]
    if exact > most:
        raise InputError(
            f"A reduced model would need {exact} shapes, for the modes up to "
            f"{reach.frequency:.4g} Hz and for each force and nonlinear link; the limit is {most}. "
            "Narrow the band, or use fewer links."
        )

    blocks = [np.zeros((mechanics.free, 0))]
    for block in _changes(span, mechanics, anchor, pencil, modes, followed, statics):
        blocks.append(span.remove_from(block))
        if sum(one.shape[1] for one in blocks) > 1.5 * most:
            blocks = [span.leading(np.hstack(blocks), most)[0]]
    changes = np.hstack(blocks)
    del blocks
    changes, lengths = span.leading(changes, most)
    needed = int((lengths > _NEGLIGIBLE).sum())
    wanted = exact + (min(needed, count // 2) if reach.driven else needed)
    size = _size(wanted, like, most)
    changes = span.nearly_orthonormal(changes[:, : size - exact], lengths)
    every_mode = count in (followed, mechanics.n)
    complete = size - exact >= needed and (every_mode or not reach.driven)

    vectors = np.zeros((mechanics.free, size))
    vectors[:, :count], vectors[:, count:exact] = modes.vectors, span.vectors[:, count:]
    vectors[:, exact : exact + changes.shape[1]] = changes
    del changes
    values, added_mass = _order_by_frequency(vectors[:, count:], span, pencil.mass, modes)
    sizes = Sizes(followed, count, size, doublings)
    return ReducedBasis(vectors, pencil.mass, values, added_mass, sizes, complete)


def blank_basis(free: int) -> ReducedBasis:
    """One arbitrary shape, for tracing a model without solving it."""
    ones = np.ones(1)
    return ReducedBasis(np.ones((free, 1)), None, ones, ones, Sizes(1, 1, 1, 0), complete=False)


def _modes(
    pencil: Pencil, reach: Reach, doublings: int, like: Sizes | None
) -> tuple[SparseModes, int]:
    """The lowest, and how many of them are in reach."""
    top = (2 * np.pi * _MARGIN * reach.frequency) ** 2
    below, rigid = pencil.count_below(top) if top else 0, 0
    while True:
        followed = max(below, rigid + reach.modes)
        count = rigid + (followed - rigid + max(2, followed // 4)) * 2**doublings
        if like and like.doublings == doublings and followed < like.modes <= 2 * count:
            count = like.modes
        if count > MOST_MODES:
            raise InputError(
                f"A reduced model would need {count} modes, of which {below} are below "
                f"{_MARGIN * reach.frequency:.4g} Hz; the limit is {MOST_MODES}. Check the units "
                "and the start, or narrow the band."
            )
        modes = pencil.lowest(count)
        if (found := int((modes.values == 0).sum())) <= rigid:
            return modes, min(followed, len(modes.values))
        rigid = found


def _size(needed: int, like: Sizes | None, most: int) -> int:
    """With room for the next basis to need a few more."""
    if like and needed <= like.shapes <= 1.6 * needed:
        return like.shapes
    return min(4 * math.ceil(1.2 * needed / 4), most)


def _loads(mechanics: Mechanics, p: Params) -> Columns:
    layout, loads = mechanics.layout, []
    for element in layout.each(ForceElement):
        load = np.zeros(len(layout.order))
        signs = (1, -1) if isinstance(element, Link) else (1,)
        for end, sign in zip(element.acts_on(), signs, strict=True):
            for dof, weight in layout.weights(end).items():
                load[layout.index[dof]] += sign * evaluate(weight, p)
        loads.append(load)
    return np.reshape(loads, (-1, len(layout.order)))[:, : mechanics.free].T


def _add_statics(
    span: Span,
    mechanics: Mechanics,
    anchor: Anchor,
    pencil: Pencil,
    modes: SparseModes,
    doublings: int,
) -> Columns:
    """Take in the deflections under the loads, and then under the inertia of those.

    It gives the first, less their modes, as shares of the whole deflections.
    """
    n, loads = mechanics.n, _loads(mechanics, anchor.p)
    if mechanics.layout.points:  # a parameter may turn a force or a link
        turns = [_loads(mechanics, other) - loads for other in anchor.nearby]
        loads = np.hstack([loads, *(turn[:, turn.any(0)] for turn in turns)])
    if anchor.motions is not None:
        motions = np.pad(anchor.motions, ((0, mechanics.free - n), (0, 0)))
        if n < mechanics.free and (massless := factorize(pencil.stiffness[n:, n:])):
            motions[n:] = -massless.solve(pencil.stiffness[n:, :n] @ anchor.motions)
        span.add(motions)
    if mechanics.bases:
        inertias = mechanics.sparse.mass.at(anchor.p) @ mechanics.base_shifts
        loads = np.hstack([loads, inertias[: mechanics.free]])
    deflections = modes.solve(loads)
    statics = span.remove_from(deflections / (span.lengths(deflections) + 1e-300))
    new = span.add(statics * (span.lengths(statics) > 1e-8))
    for _ in range(1 + bool(doublings)):
        new = span.add(modes.solve(pencil.mass @ new))
    return statics


def _changes(
    span: Span,
    mechanics: Mechanics,
    anchor: Anchor,
    pencil: Pencil,
    modes: SparseModes,
    followed: int,
    statics: Columns | None,
) -> Iterator[Columns]:
    """How the shapes change, with each parameter counting alike. Dampers bend them too."""
    if anchor.earlier is not None:
        yield anchor.earlier / span.lengths(anchor.earlier)
    free, p = mechanics.free, anchor.p
    shapes, values = span.vectors[:, :followed], modes.values[:followed]
    moves = [
        (
            mechanics.sparse.stiffness_at_rest.change(p, other),
            mechanics.sparse.mass.change(p, other),
        )
        for other in anchor.nearby
    ]
    if statics is not None:
        damping = mechanics.sparse.damping
        dampers = [damping.at(p), *(damping.change(p, other) for other in anchor.nearby)]
        moves += [(c, 0 * c) for c in dampers]
    moves = [(k[:free, :free], m[:free, :free]) for k, m in moves if k.nnz or m.nnz]
    moves = [(k, m) for k, m in moves if np.isfinite(k.data).all() and np.isfinite(m.data).all()]
    if not moves:
        return

    def loads(shape: np.ndarray, inertia: np.ndarray) -> Columns:
        return np.column_stack([k @ shape - m @ inertia for k, m in moves])

    mix = np.random.default_rng(0).standard_normal((followed, 2)) / np.sqrt(2 * followed)
    typical = [loads(shapes @ w, shapes @ (values * w)) for w in mix.T]
    sizes = np.sqrt(sum((f * modes.solve(f)).sum(0) for f in typical)) + 1e-300
    momenta = pencil.mass @ modes.vectors

    def of_mode(i: int) -> Columns:
        shape, value = shapes[:, i], values[i]
        unbalanced = loads(shape, value * shape) / sizes
        unbalanced -= momenta @ (modes.vectors.T @ unbalanced)
        solve = pencil.shifted(value * (1 - 1e-4)).solve if value else modes.solve
        return solve(unbalanced)

    # A factorisation takes one core, and much memory.
    for group in np.array_split(np.arange(followed), math.ceil(followed / min(spare_cores(), 4))):
        with quiet_blas:
            found = side_by_side(of_mode, group.tolist())
        yield from found
    for shape in () if statics is None else statics.T:
        yield 0.1 * modes.solve(loads(shape, 0 * shape) / sizes)  # no resonance raises these


def _order_by_frequency(
    vectors: Columns, span: Span, mass: Sparse, modes: SparseModes
) -> tuple[Float[np.ndarray, " shape"], Float[np.ndarray, " shape"]]:
    """Turn nearly orthonormal vectors into Ritz vectors; and give eigenvalues and added masses.

    Those of the modes come first. Columns that are left over become zero.
    """
    used = vectors[:, : 1 + np.flatnonzero(vectors.any(0)).max(initial=-1)]
    whitening = span.whitening(used)
    softness, mixes = np.linalg.eigh(-whitening.T @ gram(mass, used) @ whitening)
    count, least = len(softness), 1 / (_STIFFEST * (modes.values[-1] + modes.shift))
    softness = np.pad(softness, (0, vectors.shape[1] - count))
    raised = np.maximum(-softness, least)
    turned(used, whitening @ mixes / np.sqrt(raised[:count]))
    vectors[:, count:] = 0
    values, added_mass = 1 / raised - modes.shift, 1 + softness / raised
    return np.append(modes.values, values), np.pad(added_mass, (len(modes.values), 0))
