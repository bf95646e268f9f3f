"""Weighing the causes of a residual against each other, by how much of it each would explain.

A cause is some columns that would be fitted beside the Jacobian. Its support is twice the gain in
log likelihood, less the gain that chance allows for so many columns. That tells whether it is there
at all. Those that are there are ranked by their merit, which is the same for white noise: it goes
on growing as less is left, where a noise that was shaped by the pattern itself would not show that.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Literal, NamedTuple, cast

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._core.algebra import column_products, invert
from jaxsid._core.types import Vector
from jaxsid._data.holds import Hold, hold_response
from jaxsid._likelihood.residuals.correlation import FALSE_ALARM, chi_square_limit
from jaxsid._models.filters import FilterKind, filter_response

Values = Float[np.ndarray, "channel value"]  # whitened
Columns = Float[np.ndarray, "channel value column"]
Laplace = Complex[np.ndarray, " line"]
Transfer = Callable[[Laplace], Laplace]
Kind = Literal["gain", "lag", "highpass", "lowpass", "hold", "form"]

_ROUNDS = 4  # of improving a cause's size
_PROMISING = 0.2  # of the pattern, that a cause must explain for another round
_MOST = 0.5  # of the pattern, that a fault of the chain must explain; a wrong form gains from any
_RIVAL = 0.9  # of the best merit, within which a cause cannot be told from the likeliest
_CLOSE = 4.0  # of merit, likewise: odds of about 7 to 1
_FIRST_TURN = 0.05  # radians at the response's frequency, from which a lag or a filter is sought
_STOPS = 3.0  # a filter that would cut the response by more stands for another kind of quantity
_MOST_GROUPS = 16  # channels that are tried as the faulty one
_STANDS_FOR = 0.25  # of the pattern, that one column must explain to stand for a missing term
SURE = 0.003  # a chance, below which a residual is not a disturbance's


class Group(NamedTuple):
    """One channel of the test, and the fitted channels that its faults reach."""

    names: tuple[str, ...]  # several inputs that cannot be told apart are one group
    members: Sequence[int]
    is_input: bool


class Cause(NamedTuple):
    kind: Kind
    support: float
    merit: float
    explained: float  # the share of the residual's pattern
    chance: float  # that it would explain as much of a disturbance's response
    group: Group | None = None
    size: float | str = 0.0  # a factor, a lag in s, a corner in Hz, or a hold
    order: int = 1  # of a filter
    move: Vector | None = None  # of the unknowns, if a wrong form's term were added
    is_move_rough: bool = False  # whether that term explains too little to show it well


class Evidence(ABC):
    """One data set's residual, with the means to try causes on it."""

    augmented: Columns  # [Jacobian, residual]
    pattern: float  # the part of the residual's sum of squares that is not noise
    groups: Sequence[Group]
    speed: float  # of the response, in rad/s; 0 if no lag or filter can be tried
    hold: tuple[Hold, float] | None = None  # of a driven record, with its interval
    on_its_own = 0.0  # the support that a wrong form needs where the parts agree
    other_moves: Sequence[Vector] = ()  # from the estimates to the optimum of these columns

    @abstractmethod
    def change(self, transfer: Transfer, members: Sequence[int], step: Vector) -> Values:
        """What `transfer` would add to these channels' response, after a step of the unknowns."""

    @abstractmethod
    def deviance(self, residual: Values) -> float:
        """Twice its negative log likelihood as noise, but for a constant."""

    @abstractmethod
    def by_level(self) -> Iterator[Columns]:
        """For each measure of the level: the parameters' columns of the Jacobian times that."""

    def other_forms(self) -> Iterator[Columns]:
        """Further sets of columns that explain some of a wrong form's residual, but no noise."""
        return iter(())

    def costly_forms(self) -> Iterator[Columns]:
        """Closer ones, which are tried only if the others cannot be told from a disturbance."""
        return iter(())

    def may_be_the_chain(self) -> bool:
        """A quick test, which spares trying each fault in turn."""
        return True

    def chance_if_disturbed(self, left: Values, columns: int) -> float:
        """That so many columns would leave no more than this of a disturbance's response."""
        return 0.0

    @cached_property
    def _root(self) -> np.ndarray:
        return invert(_products(self.augmented[..., :-1], self.augmented[..., :-1])).root

    def absorbed(self, columns: Columns) -> Float[np.ndarray, "unknown column"]:
        """The steps of the unknowns that best mimic each."""
        return self._root @ (self._root.T @ _products(self.augmented[..., :-1], columns))

    def unabsorbed(self, columns: Columns) -> Columns:
        return columns - self.augmented[..., :-1] @ self.absorbed(columns)

    @cached_property
    def to_optimum(self) -> Vector:
        """The step of the unknowns to these data's own optimum."""
        return -self.absorbed(self.augmented[..., -1:])[:, 0]

    @cached_property
    def residual(self) -> Values:
        """At these data's own optimum."""
        return self.augmented @ np.append(self.to_optimum, 1)

    @cached_property
    def null_deviance(self) -> float:
        return self.deviance(self.residual)


def _products(a: Columns, b: Columns) -> np.ndarray:
    return np.sum([column_products(x, y) for x, y in zip(a, b, strict=True)], axis=0)


class _Regression(NamedTuple):
    coefficients: Vector  # with which the columns would add to the model
    step: Vector  # of the unknowns, that goes with them
    left: Values
    explained: float
    rank: int  # of the columns

    @staticmethod
    def of(evidence: Evidence, columns: Columns) -> "_Regression":
        absorbed = evidence.absorbed(columns)
        own = columns - evidence.augmented[..., :-1] @ absorbed
        # What the unknowns can mimic leaves only rounding, which must not pass for a cause.
        squares = _products(own, own)
        is_own = np.diag(squares) > 1e-8 * np.einsum("cvi,cvi->i", columns, columns)
        root = invert(squares * np.outer(is_own, is_own)).root
        scores = root.T @ _products(own, evidence.residual[..., None])[:, 0]
        coefficients = -root @ scores
        explained = min(scores @ scores / (evidence.pattern + 1e-300), 1.0)
        left = evidence.residual + own @ coefficients
        return _Regression(coefficients, -absorbed @ coefficients, left, explained, len(scores))

    def support(self, evidence: Evidence, tries: int) -> float:
        """`tries` share one false alarm."""
        if not self.rank:
            return -math.inf
        price = chi_square_limit(self.rank, FALSE_ALARM / tries)
        return evidence.null_deviance - evidence.deviance(self.left) - price

    def as_cause(self, evidence: Evidence, kind: Kind, tries: int) -> Cause:
        chance = min(tries * evidence.chance_if_disturbed(self.left, self.rank), 1.0)
        before, after = ((x**2).sum(1) + 1e-300 for x in (evidence.residual, self.left))
        gain = np.count_nonzero(evidence.residual, axis=1) @ np.log(before / after)
        merit = gain - chi_square_limit(max(self.rank, 1), FALSE_ALARM)
        return Cause(kind, self.support(evidence, tries), merit, self.explained, chance)


def _transfer(kind: Kind, size: float, order: int, is_input: bool) -> Transfer:
    """What a fault does to the ratio of outputs to inputs. Each grows with its `size`."""

    def on_output(s: Laplace) -> Laplace:
        if kind == "gain":
            return np.full(len(s), 1 + size + 0j)
        if kind == "lag":
            return np.exp(-s * size)
        return np.asarray(filter_response(cast(FilterKind, kind), order, _corner(kind, size), s))

    return (lambda s: 1 / on_output(s)) if is_input else on_output


def _corner(kind: Kind, size: float) -> float:
    """A high-pass's size is its corner in rad/s, and a low-pass's is the inverse of that."""
    return (size if kind == "highpass" else 1 / size) / (2 * np.pi)


def _fault(evidence: Evidence, kind: Kind, order: int, group: Group, tries: int) -> Cause | None:
    """Its size is scaled by its fitted coefficient, round after round."""
    speed = evidence.speed
    size = _FIRST_TURN * (1 if kind == "gain" else speed if kind == "highpass" else 1 / speed)
    step = to_optimum = evidence.to_optimum
    for done in range(_ROUNDS):
        transfer = _transfer(kind, size, order, group.is_input and kind != "gain")
        found = _Regression.of(evidence, evidence.change(transfer, group.members, step)[..., None])
        size, step = size * found.coefficients[0], to_optimum + found.step
        if not found.explained > _PROMISING or not (size > 0 or kind in ("gain", "lag")):
            return None
        if not done and found.support(evidence, tries=1) < 0:
            return None
    if kind == "gain":
        size = 1 / (1 + size) if group.is_input else 1 + size
    elif kind != "lag":
        if (size / speed if kind == "highpass" else size * speed) > _STOPS:
            return None
        size = _corner(kind, size)
    return found.as_cause(evidence, kind, tries)._replace(group=group, size=size, order=order)


def _other_holds(evidence: Evidence, tries: int) -> Iterator[Cause]:
    """Only the gain and phase of each are tried, so it must fit at about its whole size."""
    if evidence.hold is None:
        return
    (given, dt), everywhere = evidence.hold, range(len(evidence.augmented))
    holds: tuple[Hold, ...] = ("bandlimited", "zoh", "linear")
    for hold in (hold for hold in holds if hold != given):

        def transfer(s: Laplace, hold: Hold = hold) -> Laplace:
            f = s.imag * dt / (2 * np.pi)
            return hold_response(hold, f) / hold_response(given, f)

        step = evidence.to_optimum
        found = _Regression.of(evidence, evidence.change(transfer, everywhere, step)[..., None])
        if abs(found.coefficients[0] - 1) < 0.3 and found.explained > _PROMISING:
            step = step + found.step
            found = _Regression.of(evidence, evidence.change(transfer, everywhere, step)[..., None])
            yield found.as_cause(evidence, "hold", tries)._replace(size=hold)


def _faults_of_chain(evidence: Evidence) -> list[Cause]:
    squares = (evidence.residual**2).sum(1)
    groups = sorted(evidence.groups, key=lambda group: -squares[list(group.members)].mean())
    kinds: list[tuple[Kind, int]] = [("gain", 1)]
    if evidence.speed:
        kinds += [("lag", 1), ("highpass", 1), ("highpass", 2), ("lowpass", 1), ("lowpass", 2)]
    trials = [
        (kind, order, group)
        for group in groups[:_MOST_GROUPS]
        for kind, order in kinds
        if not _is_said_otherwise(kind, group, groups)
    ]
    found = [_fault(evidence, *trial, len(trials)) for trial in trials]
    found += _other_holds(evidence, max(len(trials), 1))
    return [
        cause
        for cause in found
        if cause and cause.support > 0 and cause.explained > _MOST and cause.chance < SURE
    ]


def _is_said_otherwise(kind: Kind, group: Group, groups: Sequence[Group]) -> bool:
    """Between one input and one output, a lag is put on the first and a gain on the second.

    A low-pass on an input is left to its lag, which a record can be fitted with.
    """
    is_pair = any(g.is_input != group.is_input and g.members == group.members for g in groups)
    if group.is_input:
        return kind == "lowpass" or (kind == "gain" and is_pair)
    return kind == "lag" and is_pair


def _doubt(cause: Cause) -> tuple[float, float]:
    """Those that are surely no disturbance come first, by their merit."""
    return (0.0 if cause.chance < SURE else cause.chance), -cause.merit


def _likeliest_form(
    evidence: Evidence, terms: Sequence[Columns], others: Sequence[Columns]
) -> Cause | None:
    """Among these sets of columns, and each column of the `terms` alone.

    A term's columns stand only roughly for the missing one, which dilutes the move that they show.
    So that is divided by the share of the pattern that they explain.
    """
    every = np.concatenate([evidence.augmented[..., :0], *terms], axis=-1)
    tries = every.shape[-1] + len(terms) + len(others)
    found = [
        _Regression.of(evidence, x).as_cause(evidence, "form", tries) for x in (*terms, *others)
    ]
    move, is_rough = None, False
    if every.shape[-1]:
        own = evidence.unabsorbed(every)
        scores = _products(own, evidence.residual[..., None])[:, 0]
        gains = scores**2 / (np.einsum("cvi,cvi->i", own, own) + 1e-300)
        single = _Regression.of(evidence, every[..., [int(gains.argmax())]])
        found.append(single.as_cause(evidence, "form", tries))
        if found[-1].support > 0:
            is_rough = single.explained < _STANDS_FOR
            move = single.step / max(single.explained, _STANDS_FOR)
    if not (supported := [cause for cause in found if cause.support > 0]):
        return None
    best = min(supported, key=_doubt)
    return best._replace(move=move, is_move_rough=is_rough)


def _wrong_form(evidence: Evidence) -> Cause | None:
    rough = _likeliest_form(evidence, list(evidence.by_level()), list(evidence.other_forms()))
    if rough is not None and rough.chance < SURE and rough.explained > _RIVAL:
        return rough
    close = _likeliest_form(evidence, list(evidence.costly_forms()), [])
    found = [cause for cause in (close, rough) if cause is not None]
    return min(found, key=_doubt, default=None)


def margin(best: Cause) -> float:
    """Of merit, within which another cause cannot be told from this one."""
    return (1 - _RIVAL) * abs(best.merit) + _CLOSE


def is_likelier_than_offsets(form: Cause, evidence: Evidence) -> bool:
    """A term that is even in the motion shifts the mean too, but more where the motion is large."""
    channels = len(evidence.augmented)
    offsets = np.eye(channels)[:, None] * (evidence.augmented[..., -1:] != 0)
    rival = _Regression.of(evidence, offsets).as_cause(evidence, "form", tries=1)
    return rival.merit < form.merit - margin(form)


def likeliest_causes(evidence: Evidence) -> list[Cause]:
    """The likeliest, and any that cannot be told from it. None are left if chance will do."""
    causes = _faults_of_chain(evidence) if evidence.may_be_the_chain() else []
    form = _wrong_form(evidence)
    # Its many columns mimic any fault of the chain, so it counts only if it does clearly better.
    if form is not None and all(form.merit > cause.merit + margin(form) / 2 for cause in causes):
        causes.append(form)
    causes.sort(key=lambda cause: -cause.merit)
    near = [cause for cause in causes if cause.merit > causes[0].merit - margin(causes[0])]
    # A filter's orders are one cause, and the likeliest of them stands for it.
    first_of_each: dict[object, Cause] = {}
    for cause in near:
        first_of_each.setdefault((cause.kind, cause.group and cause.group.names), cause)
    return list(first_of_each.values())
