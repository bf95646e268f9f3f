"""One model of an F-16 with sliding payloads, for all levels of its ground vibration test.

Usage: python f16.py FOLDER   (with the files F16Data_FullMSine_Level*.mat)
The data are by J.-P. Noël and M. Schoukens (2017), published at nonlinearbenchmark.org.

The odd levels train the model, and chose its form. The even ones only score it.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

import jaxsid as sid
from jaxsid import elements as el

PERIOD, LINKS = 8192, [f"link{i}" for i in range(1, 7)]
CHANNELS = {"shaker": "Acceleration[0]", "wing": "Acceleration[1]", "payload": "Acceleration[2]"}
SENSORS = {name: el.Acceleration(name) for name in CHANNELS}
EXPECTED = {1: 0.1, 3: 0.13, 5: 0.2, 7: 0.2}  # about the share of each level that no model explains
STIFFNESS = 2e7  # N/m, of each link while it sticks. Fixing it sets the scale of the link's shape.
SOLVER = sid.Solver(substeps=1)


def read(folder, level):
    name = f"F16Data_FullMSine_Level{level}{'_Validation' * (level % 2 == 0)}.mat"
    return sid.read(Path(folder) / name, inputs={"f": "Force"}, outputs=CHANNELS, fs=400)


def find_modes(lowest):
    response = sid.FrequencyResponse.from_records(lowest[PERIOD:], period=PERIOD)
    return sid.find_modes(response, band=(2, 15), count=7)  # with the faint one


def mount(name, modes):
    """It slips, and changes stiffness beyond a gap. The modes hold its stuck stiffness already."""
    return [
        el.Point(name, {f"mode{i}": f"phi{i}.{name}" for i in range(1, modes + 1)}),
        el.Elastoplastic(name, None, STIFFNESS, f"{name}.slip"),
        el.ForceLaw(name, None, lambda d, w, p: -STIFFNESS * d),
        el.Clearance(name, None, f"{name}.stop", f"{name}.gap"),
    ]


def link_force(name, stretch, p):
    """Along a history of its stretch, with its stuck stiffness."""
    slip, gap, elastic = p[f"{name}.slip"], p[f"{name}.gap"], [0.0]
    for step in np.diff(stretch):
        elastic.append(np.clip(elastic[-1] + step, -slip, slip))
    return STIFFNESS * np.array(elastic) + p[f"{name}.stop"] * (stretch - stretch.clip(-gap, gap))


def build(modes):
    """The first link starts as the stretch between wing and payload. The others, such as those on
    the far wing, have no sensors, and start as that with other signs."""
    with warnings.catch_warnings(action="ignore"):  # that real modes are only a start
        linear = el.modal_model(modes, sensors=SENSORS)[1]
    numbers = range(1, sum(name.startswith("zeta") for name in linear) + 1)
    stretch = np.array([linear[f"phi{i}.wing"] - linear[f"phi{i}.payload"] for i in numbers])
    stretch = 0.0016 * np.clip(stretch / abs(stretch[4]), -1, 1)  # the fifth mode slips first
    with warnings.catch_warnings(action="ignore"):  # of the scale, which is fitted below
        more = [part for name in LINKS for part in mount(name, len(numbers))]
        model, params = el.modal_model(modes, more=more, sensors=SENSORS)
    # The links tie the modes' scales together, so one held value sets them all.
    held = {"phi5.f": params["phi5.f"]}
    params = {name: getattr(value, "value", value) for name, value in params.items()} | held
    for i in numbers:
        params[f"f{i}"] = sid.Param(params[f"f{i}"], lower=0.3, upper=35)
        params[f"zeta{i}"] = sid.Param(params[f"zeta{i}"], lower=0.002)
    # The mode below the band is the whole aircraft on its suspension, which stretches no mount.
    suspension = min(numbers, key=lambda i: linear[f"f{i}"])
    draw = np.random.default_rng(0)
    for name, share in zip(LINKS, np.linspace(0, 1, len(LINKS)), strict=True):
        params[f"{name}.slip"] = sid.Param(8e-5 * 0.1**share, lower=1e-6, upper=4e-4)
        params[f"{name}.stop"] = sid.Param(1e6, lower=-STIFFNESS / 2, upper=2 * STIFFNESS)
        params[f"{name}.gap"] = sid.Param(1e-4 * 0.4**share, lower=0, upper=4e-4)
        factors = (
            draw.choice([-1, 1], len(numbers)) * draw.uniform(0.3, 1, len(numbers)) if share else 1
        )
        for i, value in zip(numbers, stretch * factors, strict=True):
            params[f"phi{i}.{name}"] = sid.Param(value, lower=-0.02, upper=0.02)
        params[f"phi{suspension}.{name}"] = sid.Fixed(0.0)
    return model, params


def train(model, params, levels, steps=70):
    """Each channel counts by its own size, as in the score. Half the rate is enough."""
    records = []
    for level, record in levels.items():
        sigma = {
            name: y.std() * np.sqrt(0.2 * EXPECTED[level]) for name, y in record.outputs.items()
        }
        records.append(sid.signal.decimate(record, 2).replace(sigma=sigma))
    method = sid.OutputError(period=PERIOD // 2)
    return sid.fit(model, records, params, method=method, solver=SOLVER, max_iterations=steps)


def score(model, params, record):
    """Free run from rest, without the first period: RMSE over standard deviation."""
    run = sid.simulate(model, record.replace(x0="rest"), params, solver=SOLVER)
    errors = (
        (run.outputs[name] - y)[PERIOD:] / y[PERIOD:].std() for name, y in record.outputs.items()
    )
    return np.mean([np.sqrt(np.mean(error**2)) for error in errors])


def main(folder, steps=70):
    began = time.perf_counter()
    levels = {level: read(folder, level) for level in EXPECTED}
    model, params = build(find_modes(levels[1]))
    fit = train(model, params, levels, steps)
    print(f"{len(fit.names)} parameters, trained in {time.perf_counter() - began:.0f} s")
    scores = {level: score(model, fit.params, read(folder, level)) for level in range(1, 8)}
    print(", ".join(f"level {level}: {share:.1%}" for level, share in scores.items()))
    print(f"score on the even levels: {np.mean([scores[n] for n in (2, 4, 6)]):.1%}")
    return fit, scores


if __name__ == "__main__":
    main(sys.argv[1])
