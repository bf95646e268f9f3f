"""A structure in modal coordinates, from a set of modes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsid._compile.tracing import require_concrete
from jaxsid._core.errors import InputError, listed, warn
from jaxsid._core.types import ParamDict
from jaxsid._data.modal_forms import RealForm
from jaxsid._data.modes import Modes
from jaxsid._data.units import MOTIONS
from jaxsid._models.parameters import Fixed
from jaxsid._structures.complex_modes import complex_modal_model, oscillator
from jaxsid._structures.elements.base import Element, Link
from jaxsid._structures.elements.linear import Mass
from jaxsid._structures.elements.loads import BaseAcceleration, Force
from jaxsid._structures.elements.points import Point
from jaxsid._structures.elements.sensors import Acceleration, Displacement, Sensor, Velocity
from jaxsid._structures.structure import Structure

Shapes = dict[str, Float[np.ndarray, " mode"]]

_SENSORS = (Displacement, Velocity, Acceleration)
_USUAL_DAMPING = 0.01
_REPRODUCED = 0.03  # of the fit's RMS, by which a model may differ: about a sensor's calibration


def modal_model(
    modes: Modes, *, more: Iterable[Element] = (), sensors: Mapping[str, Sensor] | None = None
) -> tuple[Structure, ParamDict]:
    """A `Structure` in modal coordinates, and its starting `params`.

    Its degrees of freedom `"mode1"`, ... have unit mass, and each name in the shapes is a `Point`.
    Its parameters are `f1` in Hz, `zeta1`, `phi1.<point>`, and so on for each mode.

    If `find_modes` had measured forces, the model gives `modes.synthesis`, or warns by how much it
    falls short. Outputs that lag get `lag.<output>` in seconds. Where real modes will not do and
    nothing is added, the model has complex ones, feedthrough and the fit's background poles.

    Args:
        modes: With measured forces, the model has those inputs too, and may end with two modes
            that stand for those outside the band. Otherwise shapes are scaled by `modal_mass`;
            those of your own `Modes` without it are taken to have unit modal mass.
        more: Links, masses and forces on the points. `Force("a1", "f")` says that the measured
            force `f` acted at `a1`, which gives the shapes their true scale.
        sensors: As for `Structure`. By default each point has one, of the kind that was measured.
    """
    if not hasattr(modes, "real_form"):
        raise InputError(f"`modes` is a {type(modes).__name__}. Give Modes, as from `find_modes`.")
    require_concrete(modes, "`modes`")
    more = list(more) if isinstance(more, Iterable) else [more]
    if any(isinstance(part, BaseAcceleration) for part in more):
        raise InputError(
            "A modal model has no base. Name its acceleration as an input of the test."
        )
    orders = {name: getattr(sensor, "order", 0) for name, sensor in dict(sensors or {}).items()}
    real, whole = modes.real_form(orders), modes.complex_form()
    if real is None or whole is None:
        f, damping, shapes = _as_given(modes, more)
        return _real_model(f, damping, shapes, more, sensors, dict.fromkeys(shapes, 0))
    needs_scale = any(isinstance(part, Link | Mass) for part in more)
    scaled = _scaled(real, more, needs_scale)
    shortfall = whole.shortfall(real._replace(constants=scaled.constants).response(whole.lines))
    if shortfall > _REPRODUCED and not more and sensors is None:
        model, params = complex_modal_model(whole, real.orders, real.inputs)
        return _lagged(model, params, dict(zip(real.orders, whole.lags, strict=True)))
    _check_signs(real, scaled, len(modes))
    if real.is_unsure and needs_scale:
        warn(
            f"The outputs are taken as {MOTIONS[max(real.orders.values())]}s, but the data hardly "
            "show which they are, and links depend on it. Give `sensors`."
        )
    if shortfall > _REPRODUCED:
        warn(
            "With `more` or `sensors` the modes must be real, and the model's response then "
            f"differs from the fit's by {shortfall:.0%} RMS. Use it as a start for `fit`, check "
            "the kinds of `sensors`, or give neither and get the whole fit."
        )
    model, params = _real_model(
        real.frequencies, real.damping, scaled.shapes, [*scaled.forces, *more], sensors, real.orders
    )
    return _lagged(model, params, dict(zip(real.orders, real.lags, strict=True)))


def _real_model(
    f: np.ndarray,
    damping: np.ndarray,
    shapes: Shapes,
    more: Sequence[Element],
    sensors: Mapping[str, Sensor] | None,
    orders: Mapping[str, int],
) -> tuple[Structure, ParamDict]:
    driven = {part.dof for part in more if isinstance(part, Force)}
    params = _params(f, damping, shapes, held=_held(shapes, driven, orders))
    numbers = range(1, len(f) + 1)
    parts = [part for i in numbers for part in oscillator(f"mode{i}", i)]
    parts += [Point(name, {f"mode{i}": f"phi{i}.{name}" for i in numbers}) for name in shapes]
    if sensors is None:
        sensors = {name: _SENSORS[order](name) for name, order in orders.items()}
    return Structure([*parts, *more], sensors=sensors), params


def _lagged(
    model: Structure, params: ParamDict, lags: Mapping[str, float]
) -> tuple[Structure, ParamDict]:
    late = {name: float(lag) for name, lag in lags.items() if lag and name in model.outputs}
    if not late:
        return model, params
    starts: ParamDict = {f"lag.{name}": lag for name, lag in late.items()}
    return model.delayed({name: f"lag.{name}" for name in late}), params | starts


def _as_given(modes: Modes, more: Sequence[Element]) -> tuple[np.ndarray, np.ndarray, Shapes]:
    """With shapes of unit modal mass, as far as that is known."""
    f, shapes = np.asarray(modes.frequencies), {k: np.asarray(v) for k, v in modes.shapes.items()}
    if not shapes or np.isnan(f).any():
        raise InputError("A modal model needs a frequency and a shape for each mode. Give both.")
    damping = np.full(len(f), np.nan) if modes.damping is None else np.asarray(modes.damping)
    masses = modes.modal_mass
    if masses is None:
        masses = np.full(len(f), np.nan if modes.is_unscaled else 1.0)
    if np.isnan(masses).any() and any(isinstance(part, Link | Mass | Force) for part in more):
        warn(
            f"Modes {listed((np.flatnonzero(np.isnan(masses)) + 1).tolist())} have no modal mass, "
            "so their scale is not known, and added forces, masses and links are in arbitrary "
            "units. `find_modes` gives it if an input has the name of the output at which it "
            "acted. If you know it, give `Modes` its `modal_mass`."
        )
    shapes = {
        name: shape / np.sqrt(np.nan_to_num(masses, nan=1.0)) for name, shape in shapes.items()
    }
    return f, np.where(np.isnan(damping), _USUAL_DAMPING, damping.clip(0)), shapes


class _Scaled(NamedTuple):
    shapes: Shapes  # of unit modal mass, at the outputs and at each input whose point is not given
    forces: list[Element]  # of those inputs
    constants: Float[np.ndarray, "mode output input"]  # that these give
    driving: dict[tuple[int, int], float]  # by output and input at one point, the force's gain


def _scaled(measured: RealForm, more: Sequence[Element], needs_scale: bool) -> _Scaled:
    outputs, inputs = list(measured.orders), measured.inputs
    places = {name: name for name in inputs if name in outputs}
    gains = dict.fromkeys(inputs, 1.0)
    given = [part for part in more if isinstance(part, Force) and part.source in inputs]
    for force in given:
        places[str(force.source)] = force.dof
        gains[str(force.source)] = force.gain if isinstance(force.gain, float) else 1.0
    constants = measured.constants / np.array(list(gains.values()))
    driving = [(outputs.index(o), inputs.index(i)) for i, o in places.items() if o in outputs]
    stated = {(o, i): gains[inputs[i]] for o, i in driving}
    if not driving:
        driving = [_likeliest_driving_point(constants)]
        if needs_scale:
            output, force_name = outputs[driving[0][0]], inputs[driving[0][1]]
            warn(
                f"Links need the shapes' true scale, so {force_name!r} is taken to act at "
                f"{output!r}. Say where it did act, as in more=[Force({output!r}, {force_name!r})]."
            )
    at_outputs, at_inputs = np.zeros(constants.shape[:2]), np.zeros(constants.shape[::2])
    for r, matrix in enumerate(constants):
        left, right = _rank_one(matrix)
        o, i = max(driving, key=lambda pair: abs(left[pair[0]] * right[pair[1]]))
        factor = np.sqrt(abs(right[i] / (left[o] or 1))) * np.sign(right[i] or 1)
        at_outputs[r], at_inputs[r] = left * factor, right / (factor or 1)
    shapes = dict(zip(outputs, at_outputs.T, strict=True))
    for name, shape in zip(inputs, at_inputs.T, strict=True):
        shapes.setdefault(places.get(name, name), shape)
    sources = {force.source for force in given}
    forces: list[Element] = [Force(name, name) for name in inputs if name not in sources]
    pushes = np.array([gains[name] * shapes[places.get(name, name)] for name in inputs]).T
    return _Scaled(shapes, forces, at_outputs[:, :, None] * pushes[:, None], stated)


def _rank_one(matrix: Float[np.ndarray, "output input"]) -> tuple[np.ndarray, np.ndarray]:
    """By alternating least squares, since some pairs may not have been measured."""
    seen, values = ~np.isnan(matrix), np.nan_to_num(matrix)
    left = values[:, np.abs(values).sum(0).argmax()]
    for _ in range(20):
        right = left @ values / (left**2 @ seen + 1e-300)
        left = values @ right / (seen @ right**2 + 1e-300)
    return left, right


def _likeliest_driving_point(constants: Float[np.ndarray, "mode output input"]) -> tuple[int, int]:
    """There every mode's constant has one sign."""
    shares = np.nan_to_num(constants / np.nanmax(np.abs(constants), (1, 2), keepdims=True))
    sizes = np.abs(shares).sum(0) + 1e-300
    scores = np.abs(shares.sum(0)) / sizes + 1e-3 * sizes / len(shares)
    output, force = np.unravel_index(scores.argmax(), scores.shape)
    return int(output), int(force)


def _check_signs(measured: RealForm, scaled: _Scaled, modes: int) -> None:
    """Of the first `modes`. Any others only stand for what lies outside the band."""
    for (o, i), gain in scaled.driving.items():
        own = np.nan_to_num(measured.constants[:modes, o, i]) / gain
        if -own.clip(max=0).sum() > 0.1 * np.abs(own).sum():
            output, force = list(measured.orders)[o], measured.inputs[i]
            raise InputError(
                f"{force!r} cannot have acted at {output!r}: modes "
                f"{listed((np.flatnonzero(own < 0) + 1).tolist())} move against it there. Check "
                "the point and the kind of sensor, or give the Force gain=-1."
            )


def _held(shapes: Shapes, driven: set[str], outputs: Mapping[str, int]) -> list[tuple[int, str]]:
    """The value that sets each mode's scale, unless a force at a measured point does."""
    if driven & outputs.keys():
        return []
    names = [name for name in shapes if name in driven] or list(shapes)
    largest = np.abs(np.nan_to_num([shapes[name] for name in names])).argmax(0)
    return [(r, names[n]) for r, n in enumerate(largest)]


def _params(
    f: np.ndarray, damping: np.ndarray, shapes: Shapes, held: list[tuple[int, str]]
) -> ParamDict:
    params: ParamDict = {}
    for r in range(len(f)):
        for name, value in (("f", float(f[r])), ("zeta", float(damping[r]))):
            params[f"{name}{r + 1}"] = value if f[r] else Fixed(value)  # a rigid mode stays one
        for name, shape in shapes.items():
            value = float(np.nan_to_num(shape[r]))
            params[f"phi{r + 1}.{name}"] = Fixed(value) if (r, name) in held else value
    return params
