"""Where a poor fit to modes goes wrong, and so what to check."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jaxsid._core.errors import listed
from jaxsid._core.types import Vector
from jaxsid._core.views import Diagnostic
from jaxsid._likelihood.residuals.examination import gain_advice
from jaxsid._likelihood.residuals.parts import FALSE_ALARM
from jaxsid._methods.modal.likelihood import WORST_FREQUENCY, WORST_MAC, PairedModes
from jaxsid._methods.modal.pairing import MeasuredModes

_OTHER_UNITS = 3.0  # a factor on every frequency
_MOST = 0.6  # of a misfit
_LEAST_GAIN = 0.01  # from 1; no calibration is better

Shapes = Float[np.ndarray, "sensor mode"]


def misfit(
    measured: MeasuredModes,
    sensors: Sequence[str],
    before: PairedModes,
    now: PairedModes,
    excess: bool,
) -> Iterator[Diagnostic]:
    """`excess` says that the weighted residuals are larger than the given noise allows."""
    worst = np.abs(now.frequencies / measured.frequencies - 1).max()
    macs = now.mac[measured.seen.any(0)]
    if not (excess or worst > WORST_FREQUENCY or (macs < WORST_MAC).any()):
        return
    squares, damped = np.asarray(now.residuals) ** 2, len(measured.damped)
    if damped and squares[-damped:].sum() > _MOST * squares.sum():
        worst = np.abs(now.damping / measured.damping - 1).max()
        message = (
            f"Damping ratios are still up to {worst:.0%} off, which is more than noise explains. "
            "Give ModalDamping a ratio for each mode, or fit with Modal(damping=False)."
        )
    else:
        message = (
            f"Frequencies are still up to {worst:.2%} off"
            + (f", and the lowest MAC is {macs.min():.3f}" if len(macs) else "")
            + f". That is more than noise explains. {_units(measured, before)}"
            + f"{_sensors(measured, sensors, squares)}Check the supports, the masses (a lumped "
            "beam needs several elements), the noise levels, and whether the free parameters "
            "can describe the difference."
        )
    yield Diagnostic("poor_fit", (), message)


def _units(measured: MeasuredModes, before: PairedModes) -> str:
    ratio = float(np.median(before.frequencies / measured.frequencies))
    if 1 / _OTHER_UNITS < ratio < _OTHER_UNITS:
        return ""
    return (
        f"At the start they were {ratio:.3g} times the measured ones: are the units the same, and "
        "has each low mode that was not measured, as of a suspension, a NaN in its place? "
    )


def _sensors(measured: MeasuredModes, names: Sequence[str], squares: np.ndarray) -> str:
    """The one or two that hold most of the shapes' misfit, if there are several more."""
    by_mode, first = np.zeros(measured.seen.T.shape), len(measured.frequencies)
    by_mode[measured.seen.T] = squares[first : first + measured.seen.sum()]
    shares = by_mode.sum(0) / squares.sum()
    for count in (1, 2):
        worst = np.argsort(-shares)[:count]
        if len(names) > 2 * count and shares[worst].sum() > _MOST:
            return (
                f"Most of it is at {listed(names[i] for i in worst)}: is the sign or place right? "
            )
    return ""


def wrong_gain(
    measured: MeasuredModes, names: Sequence[str], model_shapes: Sequence[Shapes]
) -> Diagnostic | None:
    """If one sensor's gain would explain most of the misfit to any of these shapes of the model.

    A reversed sensor can upset the pairing, so the start's shapes are tried too.
    """
    from scipy.special import fdtrc

    seen, shapes = measured.seen, np.asarray(measured.shapes)
    dof = int(seen.sum() - seen.any(0).sum()) - 1
    if len(names) < 3 or dof < 3:
        return None
    for model in model_shapes:
        factors, left = _gains(shapes, model * seen)
        whole, c = ((model - shapes) ** 2 * seen).sum(), int(left.argmin())
        chance = len(names) * fdtrc(1, dof, dof * max(whole / (left[c] + 1e-100) - 1, 0))
        is_large = abs(factors[c] - 1) > _LEAST_GAIN and np.isfinite(factors[c])
        if is_large and left[c] < (1 - _MOST) * whole and chance < FALSE_ALARM:
            return Diagnostic("sensor", (), gain_advice([names[c]], factors[c]))
    return None


def _gains(measured: Shapes, model: Shapes) -> tuple[Vector, Vector]:
    """For each sensor, its likeliest gain and the sum of squares that this leaves.

    Each mode's scale comes from the other sensors.
    """
    products, squares = measured * model, model**2
    of_others = squares.sum(0) - squares
    scales = (products.sum(0) - products) / (of_others + 1e-300)
    expected = scales * model
    factors = (measured * expected).sum(1) / ((expected**2).sum(1) + 1e-300)
    at_others = (measured**2).sum(0) - measured**2 - scales**2 * of_others
    # Either way round, so that a gain near zero or without limit explains nothing.
    own = (measured - factors[:, None] * expected) ** 2 / np.clip(factors**2, 1e-30, 1)[:, None]
    return factors, (at_others + own).sum(1).clip(0)  # rounding can make it negative
