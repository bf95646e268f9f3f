"""The lines of `Structure.equations`."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxsid._core.errors import listed
from jaxsid._core.formulas import (
    Formula,
    Mathematics,
    Written,
    call,
    equation,
    formula,
    matrix,
    symbol,
)
from jaxsid._core.types import Params
from jaxsid._models.model import Model
from jaxsid._structures.elements.base import Dof, ForceElement, Link, Motion, Piece
from jaxsid._structures.elements.linear import ModalDamping, Rayleigh
from jaxsid._structures.elements.loads import BaseAcceleration
from jaxsid._structures.elements.sensors import Sensor
from jaxsid._structures.mechanics import Mechanics
from jaxsid._structures.writing.laws import applied_forces, resistance, state_equations
from jaxsid._structures.writing.symbols import Symbols

_MOST_ROWS = 60  # that are written one by one
_MOST_IN_A_MATRIX = 8  # rows, of one whose numbers are shown
_DERIVATIVES = {"K": 0, "C": 1, "M": 2}


class _Rows:
    """By degree of freedom, a sum of forces."""

    def __init__(self, symbols: Symbols) -> None:
        self.symbols = symbols
        self.sums: dict[Dof, Formula] = defaultdict(Formula)

    def add(self, end: Dof, force: Formula) -> None:
        for dof, weight in self.symbols.layout.weights(end).items():
            self.sums[dof] += self.symbols.value(weight) * force


def written_equations(model: Model, mechanics: Mechanics, given: Params) -> Mathematics:
    symbols, layout = Symbols(mechanics, given), mechanics.layout
    needs_matrices = layout.is_frame or layout.each(ModalDamping) or layout.free > _MOST_ROWS
    lines = [*(_in_matrices(symbols) if needs_matrices else _row_by_row(symbols))]
    for link in layout.elements:
        lines += state_equations(link, symbols)
    for name in layout.points:
        place = symbols.weighted(layout.weights(name), symbols.motion)
        lines.append(equation(symbols.motion(name), place))
    for name, sensor in mechanics.sensors.items():
        reading = _as_logged(model, name, _reading(name, sensor, symbols), symbols)
        if name != sensor.dof or reading != symbols.motion(name):
            lines.append(equation(symbol(f"y[{name}]"), reading))
    for name in model.inputs:
        if (logged := _as_logged(model, name, symbol(name), symbols)) != symbol(name):
            lines.append(equation(symbol(f"logged[{name}]"), logged))
    return Mathematics.of(lines)


def _add_forces(resisting: _Rows, applied: _Rows) -> None:
    for element in resisting.symbols.layout.each(ForceElement):
        if isinstance(element, Link):
            force = resistance(element, resisting.symbols)
            resisting.add(element.a, force)
            resisting.add(element.b, -force)
        else:
            for dof, force in applied_forces(element, applied.symbols):
                applied.add(dof, force)


def _shaking(base: BaseAcceleration, symbols: Symbols) -> Formula:
    return symbols.value(base.gain) * symbols.input(base.source)


def _carried(base: BaseAcceleration, symbols: Symbols, end: Dof) -> Formula:
    """How far a degree of freedom or a point moves with a unit shift of the base."""
    weights = symbols.layout.weights(end)
    return symbols.weighted(weights, lambda dof: formula(0 if dof is None else base.moves(dof)))


def _add_piece(piece: Piece, resisting: _Rows, applied: _Rows) -> None:
    symbols, strength = resisting.symbols, formula(piece.scale)
    for factor in piece.factors:
        strength *= symbols.value(factor)

    def stretch(derivatives: int) -> Formula:
        return symbols.weighted(piece.weights, lambda dof: symbols.motion(dof, derivatives))

    force, inertia = strength * stretch(_DERIVATIVES[piece.matrix]), Formula()
    for part in symbols.layout.each(Rayleigh):
        share = {"M": part.alpha, "C": 0.0, "K": part.beta}[piece.matrix]
        force += symbols.value(share) * strength * stretch(1)
    for base in symbols.mechanics.bases if piece.matrix == "M" else ():
        carried = symbols.weighted(piece.weights, partial(_carried, base, symbols))
        inertia += strength * carried * _shaking(base, symbols)
    for end, weight in piece.weights.items():
        resisting.add(end, weight * force)
        applied.add(end, -weight * inertia)


def _row_by_row(symbols: Symbols) -> Iterator[Written]:
    resisting, applied = _Rows(symbols), _Rows(symbols)
    for piece in sorted(symbols.layout.pieces, key=lambda piece: -_DERIVATIVES[piece.matrix]):
        _add_piece(piece, resisting, applied)
    _add_forces(resisting, applied)
    for dof in symbols.layout.dofs:
        yield equation(resisting.sums[dof], applied.sums[dof])


def _in_matrices(symbols: Symbols) -> Iterator[Written]:
    layout, resisting, applied = symbols.layout, _Rows(symbols), _Rows(symbols)
    _add_forces(resisting, applied)
    linear = sum((symbol(kind) * symbol("q", _DERIVATIVES[kind]) for kind in "MCK"), Formula())
    loads = {dof: applied.sums[dof] - resisting.sums[dof] for dof in layout.dofs}
    loads = {dof: load for dof, load in loads.items() if load.terms}
    right = symbol("F") if loads else Formula()
    for base in symbols.mechanics.bases:
        right -= symbol("M") * symbol(f"r[{base.direction}]") * _shaking(base, symbols)
    yield equation(linear, right, f"where q holds {listed(layout.order[: layout.free], 8)}")
    for dof, load in loads.items():
        yield equation(symbol(f"F[{dof}]"), load)
    if layout.free <= _MOST_IN_A_MATRIX and not (layout.massless or symbols.mechanics.obstacle):
        with contextlib.suppress(KeyError):  # which means that a value was not given
            found = symbols.mechanics.at(symbols.p.given).matrices
            for kind, numbers in zip("MCK", found, strict=True):
                yield equation(symbol(kind), matrix(np.asarray(numbers).tolist()))


def _reading(name: str, sensor: Sensor, symbols: Symbols) -> Formula:
    motion = partial(symbols.motion, derivatives=sensor.order)
    reading = motion(sensor.dof) - motion(sensor.relative_to)
    for base in symbols.mechanics.bases if sensor.absolute and not sensor.relative_to else ():
        ground = symbol(f"ground[{base.source}]", sensor.order)
        ground = _shaking(base, symbols) if sensor.order == 2 else ground
        reading += _carried(base, symbols, sensor.dof) * ground
    inputs = {name: symbols.input(name) for name in symbols.mechanics.inputs}
    readers = (partial(symbols.motion, derivatives=order) for order in (0, 1))
    in_symbols = Motion._make((0.0, *readers, {}, inputs, symbols.p))
    reading = sum(map(formula, sensor.further_terms(in_symbols)), reading)
    reading = symbols.value(sensor.gain) * reading + symbols.value(sensor.offset)
    return symbols.distorted(reading, name)


def _as_logged(model: Model, channel: str, signal: Formula, symbols: Symbols) -> Formula:
    for one in (one for one in model.filters if one.channel == channel):
        signal = call(f"{one.kind}{one.order}", signal, symbols.value(one.corner))
    if channel in model.delays:
        signal = call("delayed", signal, symbols.value(model.delays[channel]))
    return signal
