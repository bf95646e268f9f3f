"""One model of an F-16 with sliding payloads, for all levels of its ground vibration test.

Usage: python f16.py FOLDER   (with the files F16Data_FullMSine_Level*.mat)
The data are by J.-P. Noël and M. Schoukens (2017), published at nonlinearbenchmark.org.

The odd levels train the model, and choose its form. The even ones only score it.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import jaxsid as sid
from jaxsid import elements as el

PERIOD = 8192
CHANNELS = {"shaker": "Acceleration[0]", "wing": "Acceleration[1]", "payload": "Acceleration[2]"}


def read(folder, level):
    name = f"F16Data_FullMSine_Level{level}{'_Validation' * (level % 2 == 0)}.mat"
    return sid.read(Path(folder) / name, inputs={"f": "Force"}, outputs=CHANNELS, fs=400)


def find_modes(lowest):
    response = sid.FrequencyResponse.from_records(lowest[PERIOD:], period=PERIOD)
    return sid.find_modes(response, band=(2, 15))


def discover(modes, records):
    """Half the rate is enough."""
    sensors = {name: el.Acceleration(name) for name in CHANNELS}
    with warnings.catch_warnings(action="ignore"):  # that real modes are only a start
        linear, start = el.modal_model(modes, more=[el.Force("shaker", "f")], sensors=sensors)
    records = [sid.signal.decimate(record, 2) for record in records]
    return sid.discover(linear, records, start, method=sid.OutputError(period=PERIOD // 2))


def score(found, record):
    """Free run from rest, without the first period: RMSE over standard deviation."""
    plan, solver = record.replace(x0="rest"), sid.Solver(substeps=1)
    run = sid.simulate(found.model, plan, found.fit.params, solver=solver).outputs
    errors = [(run[name] - y)[PERIOD:] / y[PERIOD:].std() for name, y in record.outputs.items()]
    return np.sqrt(np.mean(np.square(errors), axis=1)).mean()


def main(folder):
    records = [read(folder, level) for level in (1, 3, 5, 7)]
    found = discover(find_modes(records[0]), records)
    print(found)
    scores = {level: score(found, read(folder, level)) for level in range(1, 8)}
    print(", ".join(f"level {level}: {share:.1%}" for level, share in scores.items()))
    print(f"score on the even levels: {np.mean([scores[n] for n in (2, 4, 6)]):.1%}")
    return found, scores


if __name__ == "__main__":
    main(sys.argv[1])
