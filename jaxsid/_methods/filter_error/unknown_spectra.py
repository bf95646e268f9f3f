"""Disturbances whose spectra are to be estimated, as autoregressions."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np

from jaxsid._core.types import Array, ParamDict, Params
from jaxsid._methods.filter_error.sources import ORDER
from jaxsid._models.excitations import CustomSpectrum, Excitation, WhiteNoise
from jaxsid._models.parameters import Param

# The prior's deviation of each partial autocorrelation, before a tanh. It settles the bands that no
# sensor sees, and lets the others span six decades.
_LEEWAY = 1.5
_LEVEL_LEEWAY = 8.0  # likewise, of the logarithm of a level
_MOST_COLOURED = 3  # disturbances; each adds ORDER states to the filter, so more stay white


def _level(name: str, p: Params) -> Array:
    return jnp.exp(p[f"{name}.level"])


def _density(name: str, dt: float, f: Array, p: Params) -> Array:
    """From the innovations' density and the partial autocorrelations, by Levinson's recursion."""
    turn = jnp.exp(-2j * np.pi * dt * f)
    forward = backward = jnp.ones_like(turn)
    for reflection in jnp.tanh(p[f"{name}.colour"]):
        forward, backward = (
            forward - reflection * turn * backward,
            turn * backward - reflection * forward,
        )
    return _level(name, p) / (forward.real**2 + forward.imag**2)


def unknown_spectra(
    targets: Sequence[str], levels: Sequence[float], dt: float
) -> tuple[dict[str, Excitation], ParamDict]:
    """The disturbances, and their parameters. They start as white, with these densities."""
    import numpyro.distributions as dist

    disturbances: dict[str, Excitation] = {}
    params: ParamDict = {}
    for target, level in zip(targets, levels, strict=True):
        name = f"spectrum of {target}"
        start = float(np.log(level))
        params[f"{name}.level"] = Param(start, prior=dist.Normal(start, _LEVEL_LEEWAY))
        if len(targets) > _MOST_COLOURED:
            disturbances[target] = WhiteNoise(partial(_level, name))
        else:
            disturbances[target] = CustomSpectrum(partial(_density, name, dt))
            params[f"{name}.colour"] = Param(np.zeros(ORDER), prior=dist.Normal(0.0, _LEEWAY))
    return disturbances, params
