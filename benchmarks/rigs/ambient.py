"""Ambient records of three modes at four sensors, with the faults that real ones have.

Each mode is a recursion driven by white noise, so nothing here comes from jaxsid.
"""

import numpy as np
from scipy import signal
from scipy.ndimage import gaussian_filter1d, map_coordinates

import jaxsid as sid

FS, SAMPLES = 50.0, 30_000
FREQUENCIES, DAMPING = np.array([3.1, 8.3, 14.6]), 0.01
SHAPES = np.array([[0.2, 0.4, 0.6, 0.66], [0.6, 0.6, -0.1, -0.52], [0.65, -0.3, -0.55, 0.43]])
NAMES = "abcd"
_RUN_IN = 4000


def coordinate(rng, frequency, samples=SAMPLES, fs=FS, damping=DAMPING, level=1.0):
    """One mode's motion, of unit RMS. Its frequency, and the force's level, may vary by sample."""
    frequency, level = (
        np.pad(np.broadcast_to(x, samples), (_RUN_IN, 0), "edge") for x in (frequency, level)
    )
    turn = np.exp(2j * np.pi * np.cumsum(frequency) * np.sqrt(1 - damping**2) / fs)
    decay = np.exp(-2 * np.pi * frequency.mean() * damping / fs)
    force = level * rng.standard_normal(len(level))
    motion = (turn * signal.lfilter([1], [1, -decay], force / turn)).imag[_RUN_IN:]
    return motion / motion.std()


def motion(rng, samples=SAMPLES, fs=FS, factor=1.0, shapes=SHAPES, **options):
    """As (sample, sensor). `factor` multiplies every frequency."""
    return (
        np.transpose([coordinate(rng, f * factor, samples, fs, **options) for f in FREQUENCIES])
        @ shapes
    )


def noisy(rng, y, noise=0.05):
    return y + noise * y.std(0) * rng.standard_normal(y.shape)


def record(y, fs=FS):
    names = NAMES if y.shape[1] <= len(NAMES) else [f"x{i}" for i in range(y.shape[1])]
    return sid.Record(fs=fs, outputs=dict(zip(names, y.T, strict=False)))


def clean(rng, samples=SAMPLES, channels=4, noise=0.05, **options):
    return record(noisy(rng, motion(rng, samples, **options)[:, :channels], noise))


def slow_noise(rng, seconds, samples=SAMPLES):
    """Of zero mean and unit RMS, which changes in about that time."""
    wander = gaussian_filter1d(rng.standard_normal(samples), seconds * FS, mode="wrap")
    return (wander - wander.mean()) / wander.std()


def gusty(rng, samples=SAMPLES):
    return clean(rng, samples, level=np.exp(0.7 * slow_noise(rng, 8, samples)))


def drifting_clocks(rng, ppm=(0, 0, 30, 0), samples=SAMPLES):
    fine = signal.resample(motion(rng, samples + 400), 8 * (samples + 400))
    places = 8 * (200 + np.arange(samples) / (1 + 1e-6 * np.array(ppm)[:, None]))
    y = [map_coordinates(channel, [at]) for channel, at in zip(fine.T, places, strict=True)]
    return record(noisy(rng, np.transpose(y)))


def machine(rng, wander=0.003, speed=5.3, orders=(1, 2, 3), size=0.3):
    """Its orders act at one place, and move the sensors as the modes make them."""
    angle = 2 * np.pi * np.cumsum(speed * (1 + wander * slow_noise(rng, rng.uniform(2, 10)))) / FS
    y = motion(rng)
    for order in orders:
        f = order * speed
        shape = SHAPES[:, 0] / (FREQUENCIES**2 - f**2 + 2j * DAMPING * FREQUENCIES * f) @ SHAPES
        phase = np.exp(1j * (order * angle + rng.uniform(0, 2 * np.pi)))
        y += size / order * np.outer(phase, shape / np.linalg.norm(shape)).real
    return record(noisy(rng, y))


def warming(rng, fall=0.03, channels=4):
    return clean(rng, channels=channels, factor=1 + fall * np.linspace(0.5, -0.5, SAMPLES))


FILTERS = {
    "Butterworth": signal.butter(8, 18, fs=FS, output="sos"),
    "Chebyshev": signal.cheby1(8, 0.05, 20, fs=FS, output="sos"),
    "elliptic": signal.ellip(8, 0.1, 80, 17, fs=FS, output="sos"),
    "high-pass": signal.butter(8, 1.8, "high", fs=FS, output="sos"),
}


def filtered(rng, kind, y=None):
    """The filter acts on the noise too. A converter then adds a little of its own."""
    y = noisy(rng, motion(rng), 0.2) if y is None else y
    return record(noisy(rng, signal.sosfilt(FILTERS[kind], y, axis=0), 1e-4))


def decimated(rng):
    fast = record(noisy(rng, motion(rng, 5 * 12_000, 200), 0.2), 200)
    return sid.signal.decimate(fast, 5)


def footfalls(rng, times, sizes, seconds=12, fs=200, frequency=7.8, damping=0.03, lasting=0.06):
    """The acceleration of a slab with one mode, under half-sine blows, with 1% noise."""
    t, w = np.arange(seconds * fs) / fs, 2 * np.pi * frequency
    phases = (t[:, None] - np.array(times)) / lasting
    force = (np.sin(np.pi * phases) * (phases > 0) * (phases < 1)) @ np.array(sizes)
    s = 2j * np.pi * np.fft.rfftfreq(4 * len(t), 1 / fs)
    spectrum = np.fft.rfft(force, 4 * len(t)) * s**2 / (s**2 + 2 * damping * w * s + w**2)
    return record(noisy(rng, np.fft.irfft(spectrum)[: len(t), None], 0.01), fs)
