"""Masses, dampings and stiffnesses from the linear frequency responses, without a guess."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxsid._analysis.nifo.feedback import Feedback
from jaxsid._core.errors import InputError
from jaxsid._core.types import Array, Frequencies, ParamDict, Params

_MOST_LINES = 300
_SCATTERED = 40


class _Asked(ParamDict):
    """Parameters that note each name they are asked for and lack."""

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or not super().__contains__(str(name).partition("[")[0])

    def __missing__(self, name: str) -> float:
        self[name] = 1.0
        return 1.0


def _unknown(feedback: Feedback, use: Callable[[Params], object]) -> list[str]:
    asked = _Asked(feedback.known)
    try:
        jax.eval_shape(lambda: use(asked) and None)
    except (TypeError, IndexError) as error:
        raise InputError(
            f"A start needs parameters that are single numbers ({error}). "
            "Give the others in `params`."
        ) from error
    return [name for name in asked if name not in feedback.known]


def linear_start(
    feedback: Feedback, frequencies: Frequencies, receptance: np.ndarray, errors: np.ndarray
) -> dict[str, float]:
    """A start for every parameter that is not known; zero for those that the responses do not show.

    `receptance` and its `errors` are (line, sensor, input).
    """
    from scipy.optimize import OptimizeResult, least_squares

    structure = feedback.structure
    mechanics, n = structure.mechanics, structure.mechanics.n
    blank = (0.0, jnp.zeros(len(structure.states)), jnp.zeros(len(structure.inputs)))
    everything = _unknown(
        feedback,
        lambda p: [
            structure.state_rates(*blank, p),
            structure.channel_values(*blank, p, feedback.channels),
        ],
    )
    names = _unknown(feedback, lambda p: mechanics.at(p).matrices)
    if not names:
        return dict.fromkeys(everything, 0.0)
    errors = np.hypot(errors, 0.01 * np.abs(receptance))
    good = np.flatnonzero(
        np.isfinite(errors).all((1, 2)) & ((np.abs(receptance) / errors).max((1, 2)) > 3)
    )
    if len(good) < len(names):
        raise InputError(
            "Too few lines have a clear frequency response to give a start. "
            "Widen `band`, or add data."
        )
    good = good[:: -(-len(good) // _MOST_LINES)]
    s, measured, errors = 2j * np.pi * frequencies[good, None, None], receptance[good], errors[good]
    loads, seen = feedback.loads, feedback.seen

    def system(values: Array) -> tuple[Array, Array, Array]:
        equations = mechanics.at({**feedback.known, **dict(zip(names, values, strict=True))})
        (m, c, k), follow = equations.matrices, jnp.vstack([jnp.eye(n), equations.condensed[1]])
        return s**2 * m + s * c + k, follow.T @ loads, seen @ follow

    def parts(misfit: Array) -> Array:
        return jnp.concatenate([misfit.real.ravel(), misfit.imag.ravel()])

    def output_error(values: Array) -> Array:
        impedance, forces, sensors = system(values)
        model = sensors @ jax.lax.map(lambda line: jnp.linalg.solve(line, forces), impedance)
        return parts((model - measured) / errors)

    def equation_error(values: Array) -> Array:  # linear in masses, dampings and stiffnesses
        impedance, forces, sensors = system(values)
        weights = (np.abs(measured) / errors).min(1, keepdims=True)
        return parts((impedance @ jnp.linalg.pinv(sensors) @ measured - forces) * weights)

    def solver(function: Callable[[Array], Array]) -> Callable[[np.ndarray], OptimizeResult]:
        value, jacobian = jax.jit(function), jax.jit(jax.jacfwd(function))
        return lambda start: least_squares(
            lambda x: np.array(value(x)),
            start,
            lambda x: np.array(jacobian(x)),
            x_scale="jac",
            loss="soft_l1",
            max_nfev=60,
        )

    # The sizes of a single oscillator with about this response set the scale of the guesses.
    magnitude, w = np.abs(measured).max((1, 2)) / np.abs(loads).max(), np.abs(s.ravel())
    peak = w[np.argmax(magnitude * w)]
    stiffness = 1 / np.median(magnitude * np.maximum(1, (w / peak) ** 2))
    sizes = {
        "mass": stiffness / peak**2,
        "damping": 0.05 * stiffness / peak,
        "stiffness": stiffness,
    }
    guess = dict.fromkeys(names, 1e-3)
    for kind, size in sizes.items():
        guess |= dict.fromkeys(_unknown(feedback, getattr(mechanics, kind)), size)
    first, refine = np.array(list(guess.values())), solver(output_error)
    if np.linalg.matrix_rank(seen[:, :n]) == n:
        starts = [solver(equation_error)(first).x]
    else:
        starts = list(
            first * 4 ** np.random.default_rng(0).uniform(-1, 1, (_SCATTERED, len(names)))
        )
    best = min(
        map(refine, starts), key=lambda found: found.cost * (1 + 10 * (found.x * first < 0).any())
    )
    return dict.fromkeys(everything, 0.0) | dict(zip(names, best.x.tolist(), strict=True))
