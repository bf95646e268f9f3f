"""The estimator and its gradient, beside `fit`."""

import jax
import numpy as np
from measure import timed
from rigs import disturbed

import jaxsid as sid


def _ready(function, *arguments):
    return timed(lambda: jax.block_until_ready(function(*arguments)), 10)[1:]


def estimator_costs():
    """A forced Duffing oscillator: 4 parameters, 4,000 samples"""
    rows = [["method", "call", "first run [s]", "repeated [ms]", "times `fit`'s"]]
    [clean], [shaken] = disturbed.forced(1, 0), disturbed.forced(1, 0, unmeasured=0.1)
    for name, trial in (("output error", clean), ("filter error", disturbed.filtered(shaken))):
        estimate = sid.estimator(trial.model, trial.data, trial.params, **trial.options)

        def k(data, estimate=estimate):
            return estimate(data).params["k"]

        many = jax.tree.map(lambda x: np.tile(x, (64, 1)), trial.data)
        fit = timed(trial.fit, 10)[2]
        first, batch = _ready(jax.jit(jax.vmap(estimate)), many)
        calls = {
            "`fit`": (None, fit),
            "`estimate`": _ready(estimate, trial.data),
            "its gradient by all inputs and outputs": _ready(jax.jit(jax.grad(k)), trial.data),
            "each of 64 under `vmap`": (first, batch / 64),
        }
        rows += [
            [
                name * (a is None),
                call,
                "" if a is None else f"{a:.1f}",
                f"{1e3 * b:.1f}",
                f"{b / fit:.2f}",
            ]
            for call, (a, b) in calls.items()
        ]
    return rows
