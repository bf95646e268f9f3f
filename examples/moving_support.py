"""The first mode of a cantilever whose roller moves in steps: at each rest, and followed in time.

Usage: python moving_support.py test0.txt
The data are DROPBEAR's data set 8, by Vereen, Downey, Dodson and Moura (2023), under CC BY-SA 4.0.
"""

import sys

import numpy as np
from scipy.ndimage import find_objects, label, uniform_filter1d

import jaxsid as sid
from jaxsid import elements as el

RATE = 5000  # Hz
BAND = (20, 50)  # Hz. It holds the first mode at every position.
POSITIONS = np.array([1.23, 1.65, 2.08, 2.50, 2.94, 3.37])  # V, where the roller stops
FREQUENCIES = np.array([26.3, 28.2, 30.9, 33.9, 37.5, 42.0])  # Hz, of the first mode there
PLAY = 0.03  # V. Within this of a position the roller counts as resting; a step is about 0.43 V.
LEAD = RATE // 10  # samples. The drive shakes the beam a little before the roller leaves.


def read(path):
    return sid.read(path, outputs={"a": 0, "roller": 2}, fs=RATE, skip_lines=9)


def rests(record):
    """Pairs of a position and the acceleration while the roller rests there, after a move.

    Only the roller's moves excite the beam, so the rest before the first one is left out.
    """
    roller = uniform_filter1d(record.outputs["roller"], RATE // 20)  # It shakes with the beam.
    acceleration = record.replace(outputs={"a": record.outputs["a"]})
    found = []
    for position in POSITIONS:
        stretches, _ = label(np.abs(roller - position) < PLAY)
        for (stretch,) in find_objects(stretches):
            if stretch.start > 0 and stretch.stop - stretch.start > RATE / 2:
                found.append((position, acceleration[stretch.start : stretch.stop - LEAD]))
    return found


def follow(record):
    """The first mode's frequency `f` in time, from the acceleration alone."""
    parts = [
        el.Mass("q", 1.0),
        el.Spring("q", None, lambda p: (2 * np.pi * p["f"]) ** 2),
        el.Damper("q", None, "c"),
    ]
    beam = sid.Structure(parts, sensors={"a": el.Acceleration("q", offset="offset")})
    first_mode = sid.signal.decimate(record.replace(outputs={"a": record.outputs["a"]}), 25)
    start = {"f": sid.Drifting(33.0), "c": 5.0, "offset": 0.0}
    return sid.fit(beam, first_mode, start, method=sid.FilterError())


def tracking_error(fit, record):
    """The RMS in Hz from what the roller's position implies, while the beam moves."""
    roller = uniform_filter1d(record.outputs["roller"], RATE // 20)
    moving = (record.t >= 1.2) & (record.t <= record.t[-1] - 1)
    errors = fit.params["f"](record.t) - np.interp(roller, POSITIONS, FREQUENCIES)
    return np.sqrt(np.mean(errors[moving] ** 2))


def main(path):
    fit = follow(read(path))
    print(fit, fit.curve("f"), sep="\n\n")
    print(f"It is {tracking_error(fit, read(path)):.2f} Hz from the roller's, RMS.\n")
    for position, record in rests(read(path)):
        print(f"At {position:.2f} V, from {record.t[0]:.1f} to {record.t[-1]:.1f} s:")
        try:
            print(sid.find_modes(record, band=BAND), end="\n\n")
        except sid.InputError as refusal:  # A rest of a second may be too short.
            print(refusal, end="\n\n")


if __name__ == "__main__":
    main(sys.argv[1])
