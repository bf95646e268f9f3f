"""`find_modes` beside sdypy-EMA and pyOMA-2, on simulated and measured tests."""

import modal_peers as peers
import numpy as np
import response_rig as rig
from measure import DATA, timed

import jaxsid as sid

_ROWS = 20


def _ema(response, band):
    return "sdypy-EMA", lambda: peers.by_ema(response.frequencies, response.values[..., 0], band)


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
    frame = sid.read(DATA / "ambient_frame" / "measurement_1.npy", fs=256)
    yield "ambient frame", frame, (0.8, 10.5), _oma(frame, 8, 10)
    outputs = {f"a{i}": f"Acceleration[{i}]" for i in range(3)}
    path = DATA / "f16" / "F16Data_FullMSine_Level1.mat"
    record = sid.read(path, inputs={"f": "Force"}, outputs=outputs, fs=400)
    f16 = sid.FrequencyResponse.from_records(record[8192:], period=8192)
    yield "F-16", f16, (2, 15), _ema(f16, (2, 15))
    hit = sid.read_frequency_response(DATA / "formats" / "case1.mat", outputs={"a": "Hf_chan_2"})
    yield "hammer", hit, (20, 250), _ema(hit, (20, 250))


def finding_modes():
    """Seconds. Ours is the whole analysis; a peer's is its poles, unsorted and without errors"""
    rows = [["test", "jaxsid, first run", "repeated", "peer", "peer's time", "ours over theirs"]]
    for name, test, band, (peer, poles) in _cases():
        _, first, again = timed(lambda test=test, band=band: sid.find_modes(test, band=band), 2)
        theirs = timed(poles, 2)[2]
        rows.append(
            [name, f"{first:.1f}", f"{again:.2f}", peer, f"{theirs:.2g}", f"{again / theirs:.0f}"]
        )
    return rows
