"""A Butterworth filter that a channel passed before it was logged."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._core.types import Array, Scalar
from jaxsid._models.values import Value

MOST_ORDER = 8

FilterKind = Literal["highpass", "lowpass"]


class Filter(NamedTuple):
    channel: str
    kind: FilterKind
    corner: Value  # in Hz
    order: int


def butterworth(order: int) -> Float[np.ndarray, " power"]:
    """The polynomial of a filter whose corner is 1 rad/s, lowest power first."""
    poles = np.exp(1j * np.pi * (2 * np.arange(order) + order + 1) / (2 * order))
    return np.poly(poles).real[::-1]


def filter_response(
    kind: FilterKind, order: int, corner: Scalar, s: Complex[Array, " line"]
) -> Complex[Array, " line"]:
    """At these values of the Laplace variable, for a `corner` in Hz."""
    speed, coefficients = 2 * np.pi * corner, butterworth(order)
    denominator = sum(a * s**k * speed ** (order - k) for k, a in enumerate(coefficients))
    return (s if kind == "highpass" else speed) ** order / denominator
