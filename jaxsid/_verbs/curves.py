"""The verbs `backbone` and `forced_response`."""

from collections.abc import Callable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsid._compile.tracing import concretely, is_traced, numpy_for, values_of
from jaxsid._core.errors import InputError, unknown_name, whole_number
from jaxsid._core.types import Array, Params
from jaxsid._core.views import Diagnostic
from jaxsid._data.spectra import checked_band
from jaxsid._integrate.periodic.balance import Balance
from jaxsid._integrate.periodic.curves import Motions, forced_curve, free_curve
from jaxsid._models.model import Model, require_model, require_no_chain
from jaxsid._models.parameters import Parameters
from jaxsid._results.curves import Backbone, ForcedResponse
from jaxsid._results.fit import Fit
from jaxsid._results.posterior import Posterior
from jaxsid._structures.elements.joints import Iwan
from jaxsid._structures.structure import Structure

Solve = Callable[..., Motions]  # of a balance, and the arguments that may be traced

_HARMONICS = (7, 15, 31)
_ACCURATE, _ROUGH = 1e-5, 3e-2  # of a state's largest harmonic, that one which it lacks may be
_MOST_UNKNOWNS = 2000
_DRAWS = 40
_UNSTRAINED, _WITHIN = 1e-6, 0.95  # of the least stretch for an Iwan joint


def backbone(
    model: Model,
    params: Params | Fit | Posterior,
    amplitudes: ArrayLike,
    *,
    output: str | None = None,
    mode: int = 1,
    harmonics: int | None = None,
) -> Backbone:
    """A mode's frequency and damping against amplitude, by harmonic balance.

    Works under `grad`, and under `jit` if `harmonics` is given.

    Args:
        model: A `Model` or `Structure`. Its inputs are zero.
        params: Values by name. A fit or a posterior also gives errors.
        amplitudes: Of the output's fundamental.
        output: By default the model's first.
        mode: Which of the modes at rest, counted from 1 at the lowest.
        harmonics: By default 7, 15 or 31, as accuracy needs.
    """
    xp = numpy_for(amplitudes)
    sizes = xp.atleast_1d(xp.asarray(amplitudes, float))
    if not is_traced(sizes) and not (
        sizes.ndim == 1 and len(sizes) and 0 < sizes.min() <= sizes.max() < np.inf
    ):
        raise InputError("`amplitudes` must be positive numbers, as in np.linspace(0.1, 2, 20).")
    mode, output = whole_number(mode, "mode"), _output(model, output)

    def solve(balance: Balance, sizes: Array) -> Motions:
        return free_curve(balance, sizes, mode, len(model.inputs))

    found, changes = _solved(model, params, output, harmonics, solve, sizes)
    if not is_traced(found) and np.isnan(found.frequency).all():
        raise InputError(
            f"No free motion of mode {mode} was found. The model may have fewer modes that "
            f"oscillate, or {output!r} may not move in it, or friction may hold it at the least "
            "amplitude. Check `mode`, `output` and `amplitudes`."
        )
    errors = (
        [None] * 2 if changes is None else [_spread(changes.frequency), _spread(changes.damping)]
    )
    notes = (
        *_doubts(found, "the mode may end there, or meet another"),
        *_joints_below_range(model, params, found.swings),
    )
    return Backbone(
        found.response.real,
        found.frequency,
        found.damping,
        errors[0],
        errors[1],
        found.peak,
        output,
        notes,
    )


def forced_response(
    model: Model,
    params: Params | Fit | Posterior,
    band: tuple[float, float],
    inputs: Mapping[str, complex],
    *,
    output: str | None = None,
    points: int = 200,
    harmonics: int | None = None,
) -> ForcedResponse:
    """The steady response to a sine across a band, through folds, by harmonic balance.

    Works under `grad`, and under `jit` if `harmonics` is given. Branches that do not join the
    curve, such as isolated loops and subharmonics, are not sought.

    Args:
        model: A `Model` or `Structure`.
        params: Values by name. A fit or a posterior also gives errors.
        band: The frequencies in Hz at which the curve starts and ends.
        inputs: By name, the complex amplitude `U` of `Re(U exp(2j pi f t))`; the others are zero.
        output: By default the model's first.
        points: How many, spread evenly along the curve.
        harmonics: By default 7, 15 or 31, as accuracy needs.
    """
    ends, output = np.array(checked_band(band)), _output(model, output)
    if not (ends[0] > 0 and ends[1] < np.inf):
        raise InputError(f"`band` is {band!r}. Give two positive, finite frequencies in Hz.")
    if not isinstance(inputs, Mapping) or not inputs:
        raise InputError("`inputs` must give an amplitude by name, as in {'f': 2.0}.")
    for name in inputs.keys() - set(model.inputs):
        raise unknown_name(name, model.inputs, "input", "The model")
    given = [inputs.get(name, 0) for name in model.inputs]
    forces = numpy_for(given).asarray(given, complex)
    count = whole_number(points, "points", 10)

    def solve(balance: Balance, forces: Array) -> Motions:
        return forced_curve(balance, ends, forces, count)

    found, changes = _solved(model, params, output, harmonics, solve, forces)
    if not is_traced(found) and np.isnan(found.frequency).all():
        raise InputError(
            f"No steady response was found at {ends[0]:g} Hz. Check that `inputs` move "
            f"{output!r}, and start `band` away from a resonance."
        )
    xp = jnp if is_traced(found) else np
    errors: list[np.ndarray | None] = [None, None]
    amplitude, across = xp.abs(found.response), None
    if changes is not None:
        moves = np.array(
            [changes.frequency, (changes.response * found.response.conj()).real / amplitude]
        )
        errors, across = (
            list(map(_spread, moves)),
            _across(np.array([found.frequency, amplitude]), moves),
        )
    notes = (
        *_doubts(found, "a resonance may lean out of the band, so widen it"),
        *_joints_below_range(model, params, found.swings, at_peak=True),
    )
    phase = xp.angle(found.response)
    return ForcedResponse(
        found.frequency,
        amplitude,
        phase,
        found.peak,
        found.stable,
        errors[0],
        errors[1],
        output,
        notes,
        across,
    )


def _output(model: Model, output: str | None) -> str:
    if output is not None and output not in require_model(model).outputs:
        raise unknown_name(output, model.outputs, "output", "The model")
    return output or require_model(model).outputs[0]


def _solved(
    model: Model,
    params: Params | Fit | Posterior,
    output: str,
    harmonics: int | None,
    solve: Solve,
    given: Array,
) -> tuple[Motions, Motions | None]:
    """The curve; and as (change, point), changes whose squares add up to its variance."""
    require_no_chain(model, "A curve of the true motion")

    def balance(values: Params) -> Balance:
        binder = Parameters(values, fix=True).binder(0)
        if not is_traced(binder):
            model.check_values(binder(np.zeros(0)))
        return Balance.of(model, binder, (output,), harmonics or _HARMONICS[0])

    values, others = params.spread(_DRAWS) if isinstance(params, Fit | Posterior) else (params, [])
    central = balance(values)
    if harmonics is None:
        central, found = _accurate(central, solve, given)
    if harmonics is not None or is_traced((central, given)):
        found = solve(
            central.using(whole_number(harmonics or central.harmonics, "harmonics")), given
        )
    if is_traced(found):
        return found, None
    found = jax.device_get(found)
    if not others:
        return found, None
    moved = [
        (jax.device_get(solve(balance(p).using(central.harmonics), given)), w) for p, w in others
    ]
    parts = ([w * (1.0 * each[i] - found[i]) for each, w in moved] for i in range(len(found)))
    return found, Motions(*map(np.array, parts))


def _accurate(balance: Balance, solve: Solve, given: Array) -> tuple[Balance, Motions]:
    if (known := values_of((balance, given))) is None:
        raise InputError("Under jit or vmap the harmonics cannot be chosen. Give `harmonics`.")
    states = len(balance.balanced)
    affordable = [h for h in _HARMONICS if (2 * h + 1) * states <= _MOST_UNKNOWNS] or [3]
    if balance.limited:  # slipping has kinks, so fewer seldom do, and more gain little
        affordable = affordable[:2][-1:]
    with concretely():
        while True:
            found = solve(known[0].using(affordable[0]), known[1])
            if len(affordable) == 1 or not (error := float(found.truncation)) > _ACCURATE:
                return balance.using(affordable[0]), found
            # Doubling the harmonics about squares the error, unless the force has a kink.
            affordable = affordable[-1:] if error**2 > _ACCURATE else affordable[1:]


def _spread(changes: Float[Array, "change point"]) -> np.ndarray:
    return np.linalg.norm(changes, axis=0)


def _across(
    curve: Float[np.ndarray, "2 point"], moves: Float[np.ndarray, "2 change point"]
) -> np.ndarray:
    """One error at right angles to the curve, as it is drawn."""
    scale = (np.nanmax(curve, axis=1) - np.nanmin(curve, axis=1))[:, None]
    normal = np.gradient(curve / scale, axis=1)[::-1] * [[-1], [1]]
    normal /= np.linalg.norm(normal, axis=0)
    return normal * scale * _spread((moves * (normal / scale)[:, None]).sum(0))


def _doubts(found: Motions, cause: str) -> Iterator[Diagnostic]:
    if is_traced(found):
        return
    if not found.whole or np.isnan(found.frequency).any():
        message = f"Part of the curve is missing or NaN: {cause}."
        yield Diagnostic("not_converged", (), message)
    if found.truncation > _ROUGH:
        message = (
            f"A harmonic that is left out is {found.truncation:.0%} of the largest, so the curve "
            "is rough. Give more `harmonics`."
        )
        yield Diagnostic("inaccurate_integration", (), message)


def _joints_below_range(
    model: Model, params: Params | Fit | Posterior, swings: Array, at_peak: bool = False
) -> Iterator[Diagnostic]:
    """A backbone gives the damping at each point, but a forced response shows it only `at_peak`."""
    if not isinstance(model, Structure) or is_traced(swings):
        return
    for joint in model.mechanics.layout.each(Iwan):
        values = params.spread(_DRAWS)[0] if isinstance(params, Fit | Posterior) else params
        p = Parameters(values, fix=True).binder(0)(np.zeros(0))
        stretches = swings[:, model.states.index(joint.last_slider)]
        stretch = float(np.nanmax(stretches) if at_peak else np.nanmin(stretches))
        # A joint that the mode hardly strains adds no damping worth the name.
        if _UNSTRAINED * joint.least_stretch(p) < stretch < _WITHIN * joint.least_stretch(p):
            yield joint.below_range(stretch, p)
