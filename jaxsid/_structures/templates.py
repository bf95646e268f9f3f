"""Common structures in one call."""

from collections.abc import Iterable, Mapping, Sequence

from jaxsid._core.errors import InputError, one_of
from jaxsid._models.values import Value
from jaxsid._structures.elements.base import Element
from jaxsid._structures.elements.hysteretic import BoucWen, Elastoplastic
from jaxsid._structures.elements.linear import Damper, Mass, Spring
from jaxsid._structures.elements.loads import BaseAcceleration, Force
from jaxsid._structures.elements.nonlinear import Clearance, Cubic, Drag, Friction
from jaxsid._structures.elements.sensors import Acceleration, Displacement, Sensor, Velocity
from jaxsid._structures.structure import Structure

_SPRING, _CUBIC = Spring("q", None, "k"), Cubic("q", None, "k3")
OSCILLATORS: dict[str, tuple[Element, ...]] = {
    "linear": (_SPRING,),
    "duffing": (_SPRING, _CUBIC),
    "drag": (_SPRING, Drag("q", None, "c2")),
    "roll": (_SPRING, _CUBIC, Drag("q", None, "c2")),
    "friction": (_SPRING, Friction("q", None, "friction", "smoothing")),
    "clearance": (_SPRING, Clearance("q", None, "k_stop", "gap")),
    "elastoplastic": (Elastoplastic("q", None, "k", "limit"),),
    "bouc-wen": (_SPRING, BoucWen("q", None, "alpha", "beta", "gamma")),
}


def oscillator(
    kind: str = "linear", *, drive: str | None = "force", bias: Value = 0.0, offset: Value = 0.0
) -> Structure:
    """One mass `m` with a damper `c` and a spring `k`, and the outputs `q`, `v` and `a`.

    Args:
        kind: `"linear"`; `"duffing"` adds `k3`; `"drag"` adds `c2`; `"roll"` adds both;
            `"friction"` adds `friction` and `smoothing`; `"clearance"` adds `k_stop` and `gap`;
            `"elastoplastic"` yields at `limit`; `"bouc-wen"` adds `alpha`, `beta` and `gamma`.
        drive: `"force"` for an input `f`, `"base"` for an input `ag`, or None for a free decay.
        bias: A constant force beside the input `f`.
        offset: What the sensors read at rest.
    """
    one_of(kind, "kind", OSCILLATORS)
    drives = {"force": [Force("q", "f", offset=bias)], "base": [BaseAcceleration("ag")], None: []}
    one_of(drive, "drive", drives)
    kinds = {"q": Displacement, "v": Velocity, "a": Acceleration}
    return Structure(
        [Mass("q", "m"), Damper("q", None, "c"), *OSCILLATORS[kind], *drives[drive]],  # type: ignore[misc]
        sensors={name: sensor("q", offset=offset) for name, sensor in kinds.items()},
    )


def shear_building(
    masses: Sequence[Value],
    stiffnesses: Sequence[Value],
    *,
    dampers: Sequence[Value] | None = None,
    limits: Sequence[Value] | None = None,
    base: str | None = None,
    more: Iterable[Element] = (),
    sensors: Mapping[str, Sensor] | None = None,
) -> Structure:
    """Floors `"x1"`, `"x2"`, ... from the ground up, each joined to the one below.

    Args:
        masses: One per floor.
        stiffnesses: One per storey.
        dampers: One per storey, if any.
        limits: The drifts at which the storeys yield, if they do.
        base: The name of the input that is the ground's acceleration, if any.
        more: Other elements, such as `Rayleigh` or `Force`.
        sensors: As for `Structure`.
    """
    lists = [values for values in (masses, stiffnesses, dampers, limits) if values is not None]
    if any(isinstance(v, str) or not hasattr(v, "__len__") or len(v) != len(masses) for v in lists):
        raise InputError("A shear building needs lists with one value for each floor.")
    parts: list[Element] = []
    for i, (mass, k) in enumerate(zip(masses, stiffnesses, strict=True)):
        floor, below = f"x{i + 1}", f"x{i}" if i else None
        parts.append(Mass(floor, mass))
        parts.append(
            Spring(floor, below, k)
            if limits is None
            else Elastoplastic(floor, below, k, limits[i], name=f"storey{i + 1}")
        )
        parts += [] if dampers is None else [Damper(floor, below, dampers[i])]
    return Structure([*parts, *([BaseAcceleration(base)] if base else []), *more], sensors=sensors)
