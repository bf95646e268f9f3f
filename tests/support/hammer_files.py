"""A hammer test on a simply supported beam, and the files that an analyser would make of it."""

import numpy as np
import scipy.io

import jaxsid as sid

POINTS = 5
FREQUENCIES, DAMPING, MODAL_MASS = np.array([21.0, 64.0, 140.0]), 0.015, 2.0
SHAPES = np.sin(np.pi * np.outer(np.arange(1, POINTS + 1), [1, 2, 3]) / (POINTS + 0.7))
NAMES = [f"{point}.z" for point in range(1, POINTS + 1)]
F = np.arange(1, 721) / 4
RATE, SAMPLES = 512, 2048


def accelerance(f=F, window=np.inf):
    """As (line, output, input). `window` is the time constant of an exponential one."""
    s, w = 2j * np.pi * f[:, None] + 1 / window, 2 * np.pi * FREQUENCIES
    each = s**2 / (s**2 + 2 * DAMPING * w * s + w**2) / MODAL_MASS
    return np.einsum("lm,om,im->loi", each, SHAPES, SHAPES)


def with_noise(values, seed=0, share=0.005):
    draws = np.random.default_rng(seed).standard_normal((*values.shape, 2)) @ [1, 1j]
    return values + share * values.std() * draws


def responses(values=None, **options):
    values = with_noise(accelerance()) if values is None else values
    return sid.FrequencyResponse(F, values, outputs=NAMES, inputs=NAMES, **options)


def write_table(path, values):
    """Headed alike for any point. `values` is (line, channel)."""
    parts = [f"a{i + 1} {part}" for i in range(values.shape[1]) for part in ("real", "imag")]
    columns = np.column_stack([F, np.ascontiguousarray(values).view(float)])
    np.savetxt(
        path, columns, delimiter=",", header=",".join(["Frequency (Hz)", *parts]), comments=""
    )
    return path


def write_analyser(path, f, values, histories=None, window=None):
    """As SignalCalc does: each variable holds an abscissa and a value, and channel 1 is the force.

    `values` is (line, sensor), and `histories` is (channel, sample) at `RATE`.
    """
    channels = range(1, values.shape[1] + 2)
    contents = {"ChanNum": list(channels), "Unit": np.array(["N", *"g" * values.shape[1]], object)}
    for channel, h in zip(channels[1:], values.T, strict=True):
        contents[f"H1_{channel}"] = np.column_stack([f, h])
        contents[f"G{channel}_{channel}"] = np.column_stack([f, np.abs(h) ** 2])
        contents[f"C1_{channel}"] = np.column_stack([f, np.linspace(0.9, 1, len(f))])
    for channel, x in zip(channels, () if histories is None else histories, strict=False):
        t = np.arange(len(x)) / RATE
        contents[f"X{channel}"] = np.column_stack([t, x])
        if window:
            contents[f"W{channel}"] = np.column_stack([t, x * np.exp(-t / window)])
    scipy.io.savemat(path, contents)
    return path


def hit(point, sensors, seed=0):
    """The force and the accelerations, as (channel, sample)."""
    force = np.zeros(SAMPLES)
    force[20:23] = [40, 100, 40]
    h = accelerance(np.fft.rfftfreq(SAMPLES, 1 / RATE))[:, sensors, point]
    y = np.fft.irfft(h.T * np.fft.rfft(force))
    noise = 0.002 * y.std() * np.random.default_rng(seed).standard_normal(y.shape)
    return np.vstack([force, y + noise])
