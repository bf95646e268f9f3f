"""A structure that gives a fit's responses whole: complex modes, feedthrough and background poles.

A pole becomes an oscillator. A sensor reads it in phase and in quadrature, which makes its shape
complex. If the inputs drive the pole out of phase with each other, it needs a twin as well.
"""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsid._core.types import ParamDict, Scalar
from jaxsid._data.modal_forms import ComplexForm
from jaxsid._models.parameters import Fixed
from jaxsid._models.values import Monomial, evaluate
from jaxsid._structures.elements.base import Dof, Element, Motion
from jaxsid._structures.elements.linear import Damper, Mass, Spring
from jaxsid._structures.elements.loads import Force
from jaxsid._structures.elements.points import Point
from jaxsid._structures.elements.sensors import Acceleration, Displacement, Sensor, Velocity
from jaxsid._structures.structure import Structure

_DROPPED = 0.01  # of the responses' RMS, that all oscillators which are left out may add up to


@dataclass(frozen=True, eq=False, repr=False)
class _ComplexSensor(Sensor):
    _: KW_ONLY
    quadrature: str = ""  # a point, whose motion is read a quarter of a cycle out of phase
    feedthrough: Mapping[str, str] = field(default_factory=dict)  # parameters, by input

    def further_terms(self, motion: Motion) -> Iterable[Scalar]:
        yield (motion.q if self.order == 1 else motion.v)(self.quadrature)
        for name, value in self.feedthrough.items():
            yield evaluate(value, motion.p) * motion.u[name]

    def acts_on(self) -> Iterable[Dof]:
        return self.dof, self.quadrature


@dataclass(frozen=True, eq=False, repr=False)
class ComplexDisplacement(_ComplexSensor, Displacement):
    pass


@dataclass(frozen=True, eq=False, repr=False)
class ComplexVelocity(_ComplexSensor, Velocity):
    pass


@dataclass(frozen=True, eq=False, repr=False)
class ComplexAcceleration(_ComplexSensor, Acceleration):
    pass


_SENSORS = (ComplexDisplacement, ComplexVelocity, ComplexAcceleration)


def oscillator(dof: str, pole: int) -> list[Element]:
    """Of unit mass, with the parameters `f<pole>` and `zeta<pole>`."""
    k = Monomial(4 * np.pi**2, {f"f{pole}": 2})
    c = Monomial(4 * np.pi, {f"zeta{pole}": 1, f"f{pole}": 1})
    return [Mass(dof, 1.0), Spring(dof, None, k), Damper(dof, None, c)]


class Component(NamedTuple):
    """One oscillator's share of a pole's numerator, `(constant + rising s) drives`."""

    pole: int
    rank: int
    constant: Float[np.ndarray, " output"]
    rising: Float[np.ndarray, " output"]
    drives: Float[np.ndarray, " input"]
    share: float  # of the responses' power


def _components(form: ComplexForm) -> list[Component]:
    """By the singular values of each numerator, without the least."""
    f, found = form.lines, []
    powers, kernels = form.power(form.response(f)), form.kernels(f)
    for r, eigenvalue in enumerate(form.eigenvalues):
        scales = np.concatenate([powers**-0.5, abs(eigenvalue) * powers**-0.5])
        numerators = np.nan_to_num(np.vstack([form.constant[r], form.rising[r]]))
        left, values, right = np.linalg.svd(numerators * scales[:, None], full_matrices=False)
        for rank, drives in enumerate(right):
            largest = drives[np.abs(drives).argmax()]
            constant, rising = np.split(left[:, rank] * values[rank] * largest / scales, 2)
            drives = drives / largest
            own = (constant + 1j * f[:, None] * rising) * kernels[:, r, None]
            share = np.mean(form.power(own[..., None] * drives) / powers)
            found.append(Component(r + 1, rank, constant, rising, drives, float(share)))
    optional = sorted((one for one in found if one.rank), key=lambda one: one.share)
    dropped = np.searchsorted(np.cumsum([one.share for one in optional]), _DROPPED**2)
    kept = [one for one in found if not one.rank] + optional[dropped:]
    return sorted(kept, key=lambda one: (one.pole, one.rank))


def _readings(one: Component, eigenvalue: complex, orders: np.ndarray) -> tuple[np.ndarray, ...]:
    """By output: what its sensor reads of the oscillator, in phase and in quadrature; and directly.

    An acceleration stands in for the displacement, through the equation of motion.
    """
    constant, rising = 4 * np.pi**2 * one.constant, 2 * np.pi * one.rising
    stiffness, damping = abs(2 * np.pi * eigenvalue) ** 2, -4 * np.pi * eigenvalue.real
    direct = constant / stiffness
    in_phase = np.choose(orders, [constant, rising, -direct])
    quadrature = np.choose(orders, [rising, constant, rising - damping * direct])
    return in_phase, quadrature, direct * (orders == 2)


def complex_modal_model(
    form: ComplexForm, orders: Mapping[str, int], inputs: tuple[str, ...]
) -> tuple[Structure, ParamDict]:
    """Without its lags. What drives each oscillator is held, since it sets that one's scale."""
    params: ParamDict = {}
    parts: list[Element] = []
    driven = {name: f"{name}.input" if name in orders else name for name in inputs}
    points: dict[str, dict[str, str]] = {}
    feedthrough = np.nan_to_num(form.feedthrough)
    for one in _components(form):
        eigenvalue, label = (
            form.eigenvalues[one.pole - 1],
            f"{one.pole}{f'_{one.rank + 1}' if one.rank else ''}",
        )
        params |= {
            f"f{one.pole}": abs(eigenvalue),
            f"zeta{one.pole}": -eigenvalue.real / abs(eigenvalue),
        }
        parts += oscillator(f"mode{label}", one.pole)
        in_phase, quadrature, direct = _readings(one, eigenvalue, np.array(list(orders.values())))
        feedthrough = feedthrough + np.outer(direct, one.drives)
        weights: list[tuple[str, str, object]] = []
        for name, first, second in zip(orders, in_phase.tolist(), quadrature.tolist(), strict=True):
            weights.append((name, f"phi{label}.{name}", first))
            weights.append((f"{name}.quadrature", f"psi{label}.{name}", second))
        for point, value in zip(driven.values(), one.drives.tolist(), strict=True):
            weights.append((point, f"phi{label}.{point}", Fixed(value)))
        for point, parameter, start in weights:
            points.setdefault(point, {})[f"mode{label}"] = parameter
            params[parameter] = start
    sensors = {}
    for (name, order), row in zip(orders.items(), feedthrough.tolist(), strict=True):
        names = {force: f"d.{name}.{force}" for force in inputs}
        params |= dict(zip(names.values(), row, strict=True))
        sensors[name] = _SENSORS[order](name, quadrature=f"{name}.quadrature", feedthrough=names)
    parts += [Point(name, weights) for name, weights in points.items()]
    parts += [Force(point, name) for name, point in driven.items()]
    return Structure(parts, sensors=sensors, reduce=False), params
