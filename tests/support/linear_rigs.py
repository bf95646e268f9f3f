"""Linear rigs whose records are exact, since they are made from their transfer functions."""

import numpy as np
from rigs.cases import noisy

import jaxsid as sid
from jaxsid import elements as el

MASS = el.oscillator("linear")


def dynamic_stiffness(p, s):
    return p["m"] * s**2 + p["c"] * s + p["k"]


def one_mode(frequency, damping):
    speed = 2 * np.pi * frequency
    return {"m": 1.0, "c": 2 * damping * speed, "k": speed**2}


def through(transfer, signal, fs, periods=8):
    """The response from rest. With one period, it is the steady one."""
    length = periods * len(signal)
    s = 2j * np.pi * np.fft.rfftfreq(length, 1 / fs)
    return np.fft.irfft(transfer(s) * np.fft.rfft(signal, length), length)[..., : len(signal)]


def blow(samples):
    return 100 * np.exp(-(((np.arange(samples) - 24) / 3) ** 2))


def random_force(samples, top, seed):
    """Flat up to `top` cycles per sample."""
    lines = np.fft.rfft(np.random.default_rng(seed).standard_normal(samples))
    return np.fft.irfft(lines * (np.fft.rfftfreq(samples) < top), samples)


STOREYS = {"k1": 9e3, "k2": 7e3, "k3": 5e3, "z": 0.015}
_SENSORS = {f"a{i}": el.Acceleration(f"x{i}") for i in (1, 2, 3)}
FRAME = el.shear_building(
    [1.0] * 3,
    ["k1", "k2", "k3"],
    more=[el.ModalDamping("z"), el.Force("x1", "f")],
    sensors=_SENSORS,
)


def frame_hit(gains):
    """A blow on the first of three storeys, read by accelerometers with these gains."""
    drift = np.eye(3) - np.eye(3, k=-1)
    squares, shapes = np.linalg.eigh(drift.T * [STOREYS[f"k{i}"] for i in (1, 2, 3)] @ drift)

    def accelerance(s):
        modal = s**2 / (s**2 + 2 * STOREYS["z"] * np.sqrt(squares)[:, None] * s + squares[:, None])
        return shapes * shapes[0] @ modal

    force = blow(4096)
    signals = zip(_SENSORS, through(accelerance, force, 256), gains, strict=True)
    outputs = {name: gain * noisy(a, 0.03, i) for i, (name, a, gain) in enumerate(signals)}
    return sid.Record(fs=256, inputs={"f": force}, outputs=outputs, x0="rest")


def on_a_shaker(p, fs, seed, samples=16384):
    """The force drops out at resonance. It and the acceleration have 2% noise.

    Returns the record and the acceleration's noise.
    """
    drive = random_force(samples, 35 / fs, seed)

    def shared(s):
        return 1 / (dynamic_stiffness(p, s) + 0.3 * s**2 + 20 * s + 1e3)

    force = through(lambda s: dynamic_stiffness(p, s) * shared(s), drive, fs, periods=1)
    a = through(lambda s: s**2 * shared(s), drive, fs, periods=1)
    inputs, outputs = {"f": noisy(force, 0.02, seed + 1)}, {"a": noisy(a, 0.02, seed + 2)}
    return sid.Record(fs=fs, inputs=inputs, outputs=outputs), 0.02 * a.std()
