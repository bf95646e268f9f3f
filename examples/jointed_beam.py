"""The backbone of a bolted beam's ring-down, and an Iwan joint fitted to its first mode.

Usage: python jointed_beam.py HammerImpact.mat
The data are of the Brake-Reuss beam, by Chen, Jin and co-authors (Mechanical Systems and Signal
Processing 166, 2022), under the GPL-3.0.
"""

import sys

import jaxsid as sid
from jaxsid import elements as el

BAND = (60, 100)  # Hz. It holds the first mode and no other.
# Unless the joint slips fully, the data show `k + kt` but not its parts, so `kt` is fixed.
START = {"k": 2.27e5, "c": 1.4, "kt": sid.Fixed(3e4), "slip": 5.0, "chi": -0.4}


def read(path):
    return sid.read(path, outputs={"a": "HIdata.acc3"})


def backbone(record):
    return sid.signal.backbone(record, "a", kind="acceleration")


def fit_joint(record):
    """Fit the first mode as a unit mass, from 0.1 s on, when the blow is over."""
    parts = [el.Mass("x", 1.0), el.Spring("x", None, "k"), el.Damper("x", None, "c")]
    joint = el.Iwan("x", None, "kt", "slip", "chi")
    beam = sid.Structure([*parts, joint], sensors={"a": el.Acceleration("x")})
    sliders = {name: 0.0 for name in beam.states if name.endswith(".z")}
    decay = sid.signal.decimate(record[1280:], 8).replace(x0=sliders)
    return sid.fit(beam, decay, START, method=sid.OutputError(band=BAND))


def main(path):
    record = read(path)
    print(backbone(record))
    fit = fit_joint(record)
    print(fit)
    return fit


if __name__ == "__main__":
    main(sys.argv[1])
