"""Find the nonlinearity of four rigs from their linear models, with no hint of its kind.

Usage: python discovery.py FOLDER [NAME ...]   (with a folder for each data set)
The examples of the same names credit the data, and fit a model of a known form to each.
"""

import sys
from pathlib import Path

import friction_frame
import jointed_beam

import jaxsid as sid
from jaxsid import elements as el


def silverbox(folder):
    """Also its error on the multisine of the test set, in mV."""
    path = Path(folder, "silverbox", "SNLS80mV.mat")
    data = sid.read(path, inputs={"f": "V1"}, outputs={"q": "V2"}, fs=1e7 / 2**14)
    found = sid.discover(el.oscillator(), data[40650:105712], {"m": 5e-6, "c": 2e-4, "k": 1.0})
    return found, 1e3 * found.fit.validate(data[105712:127400], skip=50).rmse["q"]


def bouc_wen(folder):
    path = Path(folder, "bouc_wen", "train.h5")
    train = sid.read(path, inputs={"f": "multisine/u"}, outputs={"q": "multisine/y"}, x0="rest")
    return sid.discover(el.oscillator(), train, {"m": 1.5, "c": 15, "k": 8e4})


def frame(folder, load):
    """The base moves the top through the spring."""
    parts = [el.Mass("top", friction_frame.MASS), el.Force("top", "y", gain="k")]
    parts += [el.Spring("top", None, "k"), el.Damper("top", None, "c")]
    linear = sid.Structure(parts, sensors={"x": el.Displacement("top")})
    record = friction_frame.read(Path(folder, "friction_frame"), load)
    return sid.discover(linear, record, {"k": 1191.0, "c": 1.0})


def beam(folder):
    """The first mode as a unit mass, from 0.1 s on, when the blow is over."""
    record = jointed_beam.read(Path(folder, "jointed_beam", "HammerImpact.mat"))
    decay = sid.signal.decimate(record[1280:], 8)
    start = {"m": sid.Fixed(1.0), "c": 1.4, "k": 2.56e5}
    method = sid.OutputError(band=jointed_beam.BAND)
    return sid.discover(el.oscillator(drive=None), decay, start, method=method)


def beam_resonance(found, acceleration=24.0):
    """The frequency in Hz at which the model resonates with this amplitude, in m/s²."""
    curve = sid.backbone(found.model, found.fit.params, [acceleration], output="a")
    return float(curve.frequency[0])


def main(folder, *names):
    cases = {
        "silverbox": lambda: "{}\n\nmultisine: {:.3f} mV".format(*silverbox(folder)),
        "bouc_wen": lambda: bouc_wen(folder),
        "friction_frame": lambda: frame(folder, friction_frame.LOADS[0]),
        "jointed_beam": lambda: beam(folder),
    }
    for name in names or cases:
        print(f"{name}:\n{cases[name]()}\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
