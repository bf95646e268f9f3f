"""`find_modes` beside sdypy-EMA and pyOMA-2, and its cost by the size of a test."""

import modal_peers as peers
import modal_tests
import numpy as np
import scipy.signal
from measure import DATA, in_process, in_turns, peak_memory, timed
from rigs import responses as rig

import jaxsid as sid

_ROWS = 20


def _ema(response, band, order=peers.HIGHEST_ORDER):
    f, values = response.frequencies, response.values
    return f"sdypy-EMA to order {order}", lambda: peers.by_ema(f, values, band, order)


def _oma(record, modes, factor=1):
    """It gets the record decimated to the band."""

    def poles():
        kept = sid.signal.decimate(record, factor) if factor > 1 else record
        return peers.by_oma(kept, 2 * modes, "cov", _ROWS)

    return "pyOMA-2", poles


def _cases():
    response, decay, ambient = (make(np.random.default_rng(0)) for make in rig.TESTS.values())
    yield "chain, responses", response, rig.BAND, _ema(response, rig.BAND)
    yield "chain, ring-down", decay, rig.BAND, _oma(decay, 5)
    yield "chain, ambient", ambient, rig.BAND, _oma(ambient, 5)
    frame = modal_tests.ambient_frame(DATA)
    yield "ambient frame", frame, modal_tests.TESTS["ambient_frame"].band, _oma(frame, 8, 10)
    for title, name, order in (
        ("F-16", "f16", 40),
        ("hammer", "hammer", 40),
        ("aeroplane", "aeroplane", 60),
    ):
        test = modal_tests.TESTS[name]
        response = test.load(DATA)
        yield title, response, test.band, _ema(response, test.band, order)


def finding_modes():
    """Seconds, repeated. Ours is the whole analysis; a peer's is its unsorted poles"""
    rows = [["test", "jaxsid", "peer", "peer's time", "ours over theirs"]]
    for name, test, band, (peer, poles) in _cases():
        runs = {"ours": lambda test=test, band=band: sid.find_modes(test, band=band), "peer": poles}
        ours, theirs = in_turns(runs, 4).values()
        rows.append([name, f"{ours:.2f}", peer, f"{theirs:.2g}", f"{ours / theirs:.1f}"])
    return rows


def _responses(channels, lines):
    """Accelerances of 30 modes with 0.5% damping and random shapes, and 2% noise."""
    rng, f = np.random.default_rng(0), np.arange(1, lines + 1)[:, None] * 1000 / lines
    modes = np.linspace(40, 960, 30) + rng.uniform(-8, 8, 30)
    h = -(f**2) / (modes**2 - f**2 + 0.01j * modes * f) @ rng.standard_normal((30, channels))
    h += 0.02 * h.std() * (rng.standard_normal((*h.shape, 2)) @ [1, 1j])
    outputs = [f"a{i}" for i in range(channels)]
    return sid.FrequencyResponse(f[:, 0], h, outputs=outputs, inputs=["f"])


def _ambient(channels, samples):
    """Five modes with 1% damping under white forces, and 5% noise."""
    rng, y = np.random.default_rng(0), 0
    for f in (3, 8, 14, 23, 35):
        pole = np.exp(2 * np.pi * f * (-0.01 + 1j) / 100)
        kicks = rng.standard_normal(samples)
        motion = scipy.signal.lfilter([1], np.poly([pole, pole.conj()]).real, kicks)
        y = y + np.outer(motion / motion.std(), rng.standard_normal(channels))
    y += 0.05 * y.std() * rng.standard_normal(y.shape)
    return sid.Record(fs=100, outputs={f"a{i}": column for i, column in enumerate(y.T)})


def first_call(kind, channels, length):
    """The modes found, the seconds and the process's peak memory in MiB."""
    data = {"responses": _responses, "ambient": _ambient}[kind](channels, length)
    find_modes = sid.find_modes
    modes, seconds, _ = timed(lambda: find_modes(data), 0)
    return len(modes), seconds, peak_memory()


_SIZES = [
    ("responses", 50, 2_000),
    ("responses", 500, 2_000),
    ("responses", 50, 20_000),
    ("ambient", 4, 100_000),
    ("ambient", 4, 1_000_000),
    ("ambient", 40, 100_000),
]


def modal_sizes():
    """First calls in fresh processes, without a band; responses have 30 modes, and records 5"""
    rows = [
        [
            "data",
            "channels",
            "lines or samples",
            "modes found",
            "seconds",
            "times the smallest",
            "GiB",
        ]
    ]
    smallest = {}
    for kind, channels, length in _SIZES:
        (count, seconds, memory), _ = in_process(
            "modal_speed", f"first_call{kind, channels, length}"
        )
        ratio = seconds / smallest.setdefault(kind, seconds)
        cells = f"{seconds:.1f}", f"{ratio:.1f}", f"{memory / 1024:.2f}"
        rows.append([kind, channels, f"{length:,}", count, *cells])
    return rows
