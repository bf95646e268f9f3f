"""Where a poor fit to modes goes wrong, and so what to check."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxsid._core.errors import listed
from jaxsid._core.views import Diagnostic
from jaxsid._methods.modal.likelihood import WORST_FREQUENCY, WORST_MAC, PairedModes
from jaxsid._methods.modal.pairing import MeasuredModes

_OTHER_UNITS = 3.0  # a factor on every frequency
_MOST = 0.6  # of a misfit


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
