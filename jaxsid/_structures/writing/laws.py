"""The force of each element, and the rate of any state that it has, as formulas."""

from collections.abc import Iterator

from jaxsid._core.formulas import Formula, Written, call, equation, symbol
from jaxsid._structures.elements.base import Dof, Element, ForceElement, Link
from jaxsid._structures.elements.hysteretic import BoucWen, Elastoplastic, Hysteretic
from jaxsid._structures.elements.joints import Dahl, Iwan, LuGre
from jaxsid._structures.elements.loads import Force
from jaxsid._structures.elements.nonlinear import (
    Clearance,
    Contact,
    Drag,
    Friction,
    Learned,
    Memoryless,
)
from jaxsid._structures.elements.waves import Morison
from jaxsid._structures.writing.symbols import Symbols


def _stretch(link: Link, symbols: Symbols, derivatives: int = 0) -> Formula:
    return symbols.motion(link.a, derivatives) - symbols.motion(link.b, derivatives)


def _state(link: Hysteretic, derivatives: int = 0) -> Formula:
    return symbol(f"z[{link.state.removesuffix('.z')}]", derivatives)


def resistance(link: Link, symbols: Symbols) -> Formula:
    """The force with which a nonlinear link resists its stretch."""
    d, w, value = _stretch(link, symbols), _stretch(link, symbols, 1), symbols.value
    match getattr(link, "joint", link):  # an Iwan joint acts through its sliders
        case Iwan(k=k, force=force, chi=chi, beta=beta):
            return call("iwan", d, *map(value, (k, force, chi, beta)))
        case Drag(c2=c2):
            return value(c2) * w * abs(w)
        case Friction(force=force, smoothing=smoothing):
            return value(force) * call("tanh", w / value(smoothing))
        case Clearance(k=k, gap=gap):
            return value(k) * (d - call("clip", d, -value(gap), value(gap)))
        case Contact(k=k, gap=gap, exponent=exponent):
            return value(k) * call("max", d - value(gap), 0) ** value(exponent)
        case Learned(name=name, of=of):
            return call(name, d if of == "stretch" else w)
        case Memoryless() as own:
            return sum((value(c) * symbols.result(law, d, w) for c, law in own.laws()), Formula())
        case Elastoplastic(k=k, hardening=share) as own:
            return value(k) * (value(share) * d + (1 - value(share)) * _state(own))
        case BoucWen() as own:
            return _state(own)
        case LuGre(k=k, damping=damping) as own:
            return value(k) * _state(own) + value(damping) * _state(own, 1)
        case Dahl(k=k) as own:
            return value(k) * _state(own)
    return call(type(link).__name__, d, w)


def applied_forces(element: ForceElement, symbols: Symbols) -> Iterator[tuple[Dof, Formula]]:
    """Those of an element that is no link."""
    value = symbols.value
    if isinstance(element, Force):
        source = element.source
        signal = symbols.result(source, symbol("t")) if callable(source) else symbols.input(source)
        yield element.dof, value(element.gain) * signal + value(element.offset)
    elif isinstance(element, Morison):
        flow, density = f"flow[{element.dof}]", value(element.density)
        speed = symbol(flow) - (0 if element.linearized else symbols.motion(element.dof, 1))
        inertia = density * value(element.cm) * value(element.volume) * symbol(flow, 1)
        drag = 0.5 * density * value(element.cd) * value(element.area) * speed * abs(speed)
        yield element.dof, inertia + drag
    else:
        for dof in element.acts_on():
            yield dof, symbol(f"{type(element).__name__}[{dof}]")


def state_equations(link: Element, symbols: Symbols) -> Iterator[Written]:
    if not isinstance(link, Elastoplastic | BoucWen | Dahl):
        return
    w, z, value = _stretch(link, symbols, 1), _state(link), symbols.value
    if isinstance(link, Elastoplastic):
        yield equation(_state(link, 1), w, f"within ±{value(link.limit).written.text}")
    elif isinstance(link, BoucWen):
        n = value(link.n)
        turning = value(link.beta) * abs(w) * abs(z) ** (n - 1) * z
        rate = value(link.alpha) * w - turning - value(link.gamma) * w * abs(z) ** n
        yield equation(_state(link, 1), rate)
    else:
        sliding = value(link.force)
        if isinstance(link, LuGre):
            sliding += (value(link.static) - sliding) * call("exp", -((w / value(link.speed)) ** 2))
        yield equation(_state(link, 1), w - value(link.k) / sliding * abs(w) * z)
