"""A chain of five masses with 0.5% damping and two modes 2% apart, and noisy responses of it.

Its responses come from NumPy's solver, not from jaxsid.
"""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.optimize
import scipy.signal

import jaxsid as sid
from jaxsid import elements as el

MASSES = np.array([1.0, 1.0, 1.0, 1.0, 0.002])
NAMES = [f"x{i}" for i in range(1, 6)]
STRETCH = np.eye(5) - np.eye(5, k=-1)


def matrix(links, stretch=STRETCH):
    return stretch.T @ np.diag(links) @ stretch


def modes(k):
    squares, shapes = scipy.linalg.eigh(matrix(k), np.diag(MASSES))
    return np.sqrt(squares), shapes


# The light last mass is tuned to the third mode of the others, which splits that in two.
K = np.array([4e4, 4e4, 4e4, 4e4, 187.8])
_w, _shapes = modes(K)
# Dampers beside the springs, and one from the fourth mass to the ground, give each mode 0.5%.
DAMPED = np.vstack([STRETCH, np.eye(5)[3]])
_shares = (DAMPED @ _shapes).T ** 2 / (2 * _w[:, None]) / 0.005
C = scipy.optimize.lsq_linear(_shares, np.ones(5), bounds=(1e-5 * np.append(K, 4e3), np.inf)).x
TRUTH = {f"{kind}{i}": v for kind, row in (("k", K), ("c", C)) for i, v in enumerate(row, 1)}
F = np.arange(1, 1601) * 0.045


def chain(sensor=el.Acceleration):
    parts = [el.Mass(name, mass) for name, mass in zip(NAMES, MASSES, strict=True)]
    for i, (a, b) in enumerate(zip(NAMES, [None, *NAMES], strict=False), 1):
        parts += [el.Spring(a, b, f"k{i}"), el.Damper(a, b, f"c{i}")]
    parts += [el.Damper("x4", None, "c6"), el.Force("x1", "f")]
    return sid.Structure(parts, sensors={n: sensor(n) for n in NAMES})


def accelerance(f=F, driven=slice(1)):
    s = 2j * np.pi * f[:, None, None]
    stiffness = s**2 * np.diag(MASSES) + s * matrix(C, DAMPED) + matrix(K)
    return s**2 * np.linalg.inv(stiffness)[:, :, driven]


def _complex_noise(rng, shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def records(forces, fs, rng):
    """Of each force from rest, with 5% noise. The spectra are padded, so nothing wraps round."""
    found, level = [], None
    for force in forces:
        size = len(force) + 2**14
        h = accelerance(np.fft.rfftfreq(size, 1 / fs))[..., 0]
        y = np.fft.irfft(h * np.fft.rfft(force, size)[:, None], size, axis=0)[: len(force)]
        level = 0.05 * y.std(0) if level is None else level
        y += level * rng.standard_normal(y.shape)
        outputs = dict(zip(NAMES, y.T, strict=True))
        found.append(sid.Record(fs=fs, inputs={"f": force}, outputs=outputs))
    return found


def measured(noise, rng):
    """With 5% noise of that kind."""
    h = accelerance()
    size = np.sqrt(np.mean(np.abs(h) ** 2, axis=0))
    if noise == "hammer":
        pulse = np.pad([0.25, 1, 0.25], (20, 4096 - 23))
        return sid.FrequencyResponse.from_records(records(np.outer([1, 0.8, 1.2], pulse), 160, rng))
    if noise == "random":
        return sid.FrequencyResponse.from_records(records([rng.standard_normal(2**17)], 160, rng))
    errors = 0.05 * _complex_noise(rng, h.shape)
    if noise == "even":
        errors *= size
    elif noise == "proportional":
        errors *= np.abs(h)
    else:  # on the input, and a tenth as much on each output
        errors = 0.05 * h * _complex_noise(rng, (len(F), 1, 1)) + 0.1 * size * errors
    return sid.FrequencyResponse(F, h + errors, outputs=NAMES, inputs=["f"])


def true_modes():
    """Frequencies in Hz, damping ratios, and complex shapes as columns."""
    inverse = np.diag(1 / MASSES)
    lower = [-inverse @ matrix(K), -inverse @ matrix(C, DAMPED)]
    roots, vectors = np.linalg.eig(np.block([[np.zeros((5, 5)), np.eye(5)], lower]))
    kept = np.flatnonzero(roots.imag > 0)
    kept = kept[np.argsort(np.abs(roots[kept]))]
    sizes = np.abs(roots[kept])
    return sizes / (2 * np.pi), -roots[kept].real / sizes, vectors[:5, kept]


def _noisy_record(y, fs, rng):
    y = y + 0.05 * y.std(0) * rng.standard_normal(y.shape)
    return sid.Record(fs=fs, outputs=dict(zip(NAMES, y.T, strict=True)))


def ring_down(rng, fs=160, samples=2048):
    """After a blow on the first mass."""
    f, damping, _ = true_modes()
    roots = 2 * np.pi * f * (-damping + 1j * np.sqrt(1 - damping**2))
    near = roots + 1e-7  # the residues, as limits
    residues = accelerance(near / (2j * np.pi))[..., 0] * 1e-7
    return _noisy_record(
        2 * (np.exp(np.outer(np.arange(samples) / fs, roots)) @ residues).real, fs, rng
    )


def ambient(rng, fs=160, cycles=2000, gusts=False):
    """White forces on all masses, in proportion to the root of each."""
    samples = round(cycles * fs / true_modes()[0][0])
    size = scipy.fft.next_fast_len(samples + 2**13)
    level = 1.5 + gusts * np.sin(6 * np.pi * np.arange(size) / size)[:, None]
    forces = np.fft.rfft(level * rng.standard_normal((size, 5)) * np.sqrt(MASSES), axis=0)
    response = accelerance(np.fft.rfftfreq(size, 1 / fs), slice(None)) @ forces[..., None]
    return _noisy_record(np.fft.irfft(response[..., 0], size, axis=0)[:samples], fs, rng)


def coloured(rng, fs=160):
    """A random force, and further noise of 10% that is strong at low frequencies."""
    [record] = records([rng.standard_normal(4096)], fs, rng)
    noise = scipy.signal.lfilter([0.1 * 0.19**0.5], [1, -0.9], rng.standard_normal((5, 4096)))
    pairs = zip(record.outputs.items(), noise, strict=True)
    return record.replace(outputs={name: y + y.std() * more for (name, y), more in pairs})


TESTS = {
    "frequency responses": lambda rng: measured("even", rng),
    "ring-downs": ring_down,
    "ambient records": ambient,
}
BAND = (5, 72)


def modal_errors(modes):
    """As (frequency or damping, mode): relative errors, and errors over the stated ones."""
    truth = np.array(true_modes()[:2])
    errors = np.array([modes.frequencies, modes.damping]) - truth
    return errors / truth, errors / np.array([modes.frequency_sigma, modes.damping_sigma])


def trial(model, noise, seed):
    """From 0.5 to 2 times the truth: whether it is found, which intervals cover it, any warning."""
    rng = np.random.default_rng(seed)
    start = {name: value * 2 ** rng.uniform(-1, 1) for name, value in TRUTH.items()}
    fit = sid.fit(model, measured(noise, rng), start)
    found = all(abs(fit.params[f"k{i}"] / k - 1) < 0.01 for i, k in enumerate(K, 1))
    ends = np.array([fit.interval(name) for name in TRUTH]).T
    truth = np.array(list(TRUTH.values()))
    warned = any(one.level == "warning" for one in fit.diagnostics)
    return found, (ends[0] <= truth) & (truth <= ends[1]), warned
