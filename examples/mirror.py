"""One model of a steering mirror for all levels of its piezo actuators' drive.

Usage: python mirror.py FOLDER   (which holds the folder `mirror`)
The data are by Floren and co-authors, ISMA 2024; nonlinearbenchmark.org, under CC BY 4.0.

Its modes fall by up to 1% as the drive rises, but their damping hardly changes. So the model is the
gentlest level's modes, with springs that soften beyond a gap, which `discover` places. The training
records chose that law over the hysteretic ones. The test records only score the model.
"""

import re
import sys

import modal_tests
import numpy as np
from modal_tests import MIRROR_LINES, MIRROR_PERIOD, MIRROR_RATE, mirror_records

import jaxsid as sid
from jaxsid import elements as el

RUN_IN, RUN_OUT = 300, 40  # samples in which the model settles, and the input's end rings
SOLVER = sid.Solver(substeps=4)  # the modes reach half the rate; these leave 0.1% in frequency


def driven(record, lag, samples):
    """Its inputs, later by the outputs' lag, which is far quicker than a model with delays."""
    shift = np.exp(-2j * np.pi * MIRROR_LINES * lag)
    inputs = {
        name: np.resize(np.fft.irfft(np.fft.rfft(u[:MIRROR_PERIOD]) * shift), samples)
        for name, u in record.inputs.items()
    }
    return sid.Record(fs=MIRROR_RATE, inputs=inputs, x0="rest", hold="bandlimited")


def to_fit(record, lag, samples):
    """The first samples of its mean period. Each channel counts by its own size."""
    outputs = {
        name: y.reshape(-1, MIRROR_PERIOD).mean(0)[:samples] for name, y in record.outputs.items()
    }
    sigma = {name: 0.06 * y.std() for name, y in outputs.items()}
    for y in outputs.values():
        y[:RUN_IN] = y[-RUN_OUT:] = np.nan
    return driven(record, lag, samples).replace(outputs=outputs, sigma=sigma)


def with_free_scales(shapes):
    """No force acts at a sensor, so only the links show each mode's scale beside the first's."""
    is_scale = re.compile(r"phi(?!1\.)\d+\.u\d").fullmatch
    return {k: getattr(v, "value", v) if is_scale(k) else v for k, v in shapes.items()}


def train(folder):
    """The links are found on short records, with the shapes held. Then all is fitted to more."""
    gentle, hard = (mirror_records(folder, "train", millivolts) for millivolts in (100, 300))
    _, delayed, start = modal_tests.mirror_model(gentle)
    linear, lag = sid.Structure(delayed.elements, sensors=delayed.sensors), start["lag.y1"]
    start = {name: value for name, value in start.items() if not name.startswith("lag")}
    shapes = {name: value for name, value in start.items() if not name.startswith(("f", "zeta"))}
    held = {name: sid.Fixed(getattr(value, "value", value)) for name, value in shapes.items()}
    short = [to_fit(record, lag, MIRROR_PERIOD // 4) for record in (gentle[0], hard[0])]
    found = sid.discover(linear, short, start | held, kinds=[el.Clearance], solver=SOLVER)

    kept = {}
    exec(found.code, {"linear": linear}, kept)  # its `params` have the estimates, with their bounds
    long = [to_fit(record, lag, MIRROR_PERIOD // 2) for record in (gentle[1], *hard[1:4])]
    params = kept["params"] | with_free_scales(shapes)
    return found, sid.fit(found.model, long, params, solver=SOLVER, max_iterations=105), lag


def score(model, fit, lag, records):
    """The RMSE in micrometres of a free run, between two more periods."""
    errors = []
    for record in records:
        run = sid.simulate(model, driven(record, lag, 4 * MIRROR_PERIOD), fit.params, solver=SOLVER)
        settled = {name: y[MIRROR_PERIOD:-MIRROR_PERIOD] for name, y in run.outputs.items()}
        errors.append(modal_tests.mirror_errors(settled, record))
    return float(np.mean(errors))


def main(folder):
    found, fit, lag = train(folder)
    print(found.terms, *fit.diagnostics, sep="\n")
    scores = {
        level: score(found.model, fit, lag, mirror_records(folder, "test", level))
        for level in (100, 300)
    }
    print(", ".join(f"{level} mV: {error:.3f} µm" for level, error in scores.items()))
    return found, fit, scores


if __name__ == "__main__":
    main(sys.argv[1])
