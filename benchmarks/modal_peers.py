"""Poles by sdypy-EMA and pyOMA-2. Each function gives frequencies and damping ratios by setting."""

import contextlib
import io
import logging

import numpy as np
from pyoma2.functions import ssi
from sdypy import EMA

logging.disable(logging.INFO)
HIGHEST_ORDER = 40


def by_ema(f, values, band, highest_order=HIGHEST_ORDER):
    """Its least-squares complex frequency method, at each order, on channels of one size.

    It needs even lines from zero, so any that are missing are filled with zeros.
    """
    step = np.diff(f).min()
    lines = np.rint(f / step).astype(int)
    values = values.reshape(len(f), -1)
    filled = np.zeros((lines[-1] + 1, values.shape[1]), complex)
    filled[lines] = values / np.linalg.norm(values, axis=0)
    model = EMA.Model(
        filled.T,
        step * np.arange(len(filled)),
        lower=band[0],
        upper=min(band[1], step * lines[-1]),
        pol_order_high=highest_order,
    )
    model.get_poles(show_progress=False)
    poles = zip(model.pole_freq, model.pole_xi, strict=True)
    return {f"sdypy-EMA, order {order}": pair for order, pair in enumerate(poles, 1)}


def by_oma(record, order, method, rows):
    """Its stochastic subspace identification, with that many block rows. `order` counts states."""
    y = np.array([channel / channel.std() for channel in record.outputs.values()])
    with contextlib.redirect_stderr(io.StringIO()):
        hankel, _ = ssi.build_hank(y, y, rows, method)
        states = ssi.SSI_fast(hankel, rows, order)[1][-1]
    roots = np.log(np.linalg.eigvals(states) + 0j) * record.fs
    roots = roots[roots.imag > 0]
    poles = np.abs(roots) / (2 * np.pi), -roots.real / np.abs(roots)
    return {f"pyOMA-2, {method}, {rows} rows": poles}


def spectrum(record):
    """A ring-down's is that of an impulse response."""
    values = np.fft.rfft(np.array(list(record.outputs.values()))).T
    return np.fft.rfftfreq(len(record), record.dt), values


def nearest(poles, frequencies):
    """As (frequency or damping, mode)."""
    f, damping = map(np.asarray, poles)
    if not len(f):
        return np.full((2, len(frequencies)), np.inf)
    chosen = np.abs(f[:, None] - frequencies).argmin(0)
    return np.array([f[chosen], damping[chosen]])
