"""Waves, and the loads that they put on a structure."""

import math
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import jax.numpy as jnp

from jaxsid._core.errors import InputError
from jaxsid._core.internal import internal
from jaxsid._core.types import Array, Params, Scalar
from jaxsid._models.values import Value, evaluate
from jaxsid._structures.elements.base import (
    Dof,
    Element,
    ForceElement,
    MatrixElement,
    Motion,
    Nodes,
    Piece,
)


@internal("flow")
@dataclass(frozen=True, eq=False, repr=False)
class AiryWave(Element):
    """A train of regular linear waves along x, for `Morison`.

    Args:
        height: From trough to crest.
        period: The time between crests.
        depth: Of the still water; it may be infinite.
        gravity: In your units, such as 9.81 or 32.2.
        phase: In radians. With 0, a crest passes x = 0 at t = 0.
    """

    height: Value
    period: Value
    depth: Value
    gravity: Value
    phase: Value = 0.0

    _values: ClassVar = ("height", "period", "depth", "gravity", "phase")
    _positive: ClassVar = ("period", "depth", "gravity")

    def flow(self, t: Scalar, x: float, elevation: float, p: Params) -> tuple[Array, ...]:
        """The water's horizontal velocity and acceleration, and the velocity's amplitude."""
        height, period, depth, gravity, phase = (
            evaluate(getattr(self, n), p) for n in self._values
        )
        w = 2 * math.pi / period
        deep = w**2 / gravity
        depth = jnp.minimum(depth, 40 / deep - 2 * elevation)  # the bed is not felt beyond this
        kd = deep * depth / jnp.sqrt(jnp.tanh(deep * depth))
        for _ in range(6):  # Newton's method on the dispersion relation, kd tanh kd = deep depth
            tanh = jnp.tanh(kd)
            kd -= (kd * tanh - deep * depth) / (tanh + kd * (1 - tanh**2))
        k = kd / depth
        decay = (jnp.exp(k * elevation) + jnp.exp(-k * elevation - 2 * kd)) / -jnp.expm1(-2 * kd)
        amplitude, angle = height / 2 * w * decay, k * x - w * t + phase
        return amplitude * jnp.cos(angle), amplitude * w * jnp.sin(angle), amplitude


@dataclass(frozen=True, eq=False, repr=False)
class Morison(MatrixElement, ForceElement):
    """Morison's wave load, added mass included, lumped on a horizontal degree of freedom.

    Args:
        dof: Where it acts.
        wave: An `AiryWave`.
        elevation: Where the flow is taken: 0 at the still surface, negative below.
        area: The projected area that this point stands for.
        volume: The displaced volume that it stands for.
        cd: The drag coefficient.
        cm: The inertia coefficient; the added mass is `density (cm - 1) volume`.
        density: Of the water.
        x: The position along the waves.
        linearized: Take the drag from the water's velocity alone, and add the damping
            `density cd area psi / 2` in place of the relative velocity.
        psi: By default twice the water's mean speed, which is right for small motions.
    """

    dof: str
    wave: AiryWave
    _: KW_ONLY
    elevation: float
    area: Value
    volume: Value
    cd: Value
    cm: Value
    density: Value
    x: float = 0.0
    linearized: bool = False
    psi: Value | None = None

    _values: ClassVar = ("area", "volume", "cd", "cm", "density")
    _not_negative: ClassVar = ("area", "volume", "density")

    def check_values(self, value_of: Callable[[Value], float]) -> None:
        super().check_values(value_of)
        self.wave.check_values(value_of)
        if not -value_of(self.wave.depth) <= self.elevation <= 0:
            raise InputError(
                f"In {self!r}, the elevation {self.elevation:g} is not in the water. Measure it "
                "from the still surface, negative downwards."
            )

    def acts_on(self) -> Iterable[Dof]:
        return (self.dof,)

    def pieces(self, nodes: Nodes) -> Iterable[Piece]:
        def psi(p: Params) -> Array:
            return 4 / math.pi * self.wave.flow(0.0, self.x, self.elevation, p)[2]

        yield Piece(
            "M", {self.dof: 1.0}, (self.density, self.volume, lambda p: evaluate(self.cm, p) - 1)
        )
        if self.linearized:
            factors = (self.density, self.cd, self.area, psi if self.psi is None else self.psi)
            yield Piece("C", {self.dof: 1.0}, factors, 0.5)

    def forces(self, motion: Motion) -> Iterable[tuple[Dof, Scalar]]:
        area, volume, cd, cm, density = (evaluate(getattr(self, n), motion.p) for n in self._values)
        speed, acceleration, _ = self.wave.flow(motion.t, self.x, self.elevation, motion.p)
        speed = speed if self.linearized else speed - motion.v(self.dof)
        return [
            (
                self.dof,
                density * cm * volume * acceleration
                + density * cd * area / 2 * speed * jnp.abs(speed),
            )
        ]

    @property
    def is_linear(self) -> bool:
        return self.linearized
