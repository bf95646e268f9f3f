"""Which samples of a ring-down set the damping? The estimate's gradient by each of them tells.

Usage: python influence.py [PLOT.png]
"""

import sys

import jax
import numpy as np
from matplotlib import pyplot

import jaxsid as sid

MODEL = sid.elements.oscillator("duffing", drive=None)
TRUTH = {"m": sid.Fixed(1.0), "c": 0.8, "k": 90.0, "k3": 40.0}


def ring_down():
    run = sid.simulate(MODEL, sid.Record(t=np.arange(500) / 50, x0={"q": 1.0}), TRUTH)
    return sid.signal.add_noise(sid.Record(t=run.t, outputs={"q": run.outputs["q"]}), 0.05)


def main(path="influence.png"):
    record = ring_down()
    estimate = sid.estimator(MODEL, record, TRUTH)

    def damping(y):
        return estimate(record.replace(outputs={"q": y})).params["c"]

    influence = jax.grad(damping)(record.outputs["q"])
    figure, (above, below) = pyplot.subplots(2, sharex=True, layout="constrained")
    above.plot(record.t, record.outputs["q"])
    below.plot(record.t, influence)
    above.set(ylabel="measured q")
    below.set(ylabel="change of c per unit of q", xlabel="time [s]")
    figure.savefig(path)
    return influence


if __name__ == "__main__":
    main(*sys.argv[1:])
