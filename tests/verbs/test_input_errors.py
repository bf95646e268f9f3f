import math

import diffrax
import numpy as np
import pytest
from rigs.cases import DUFFING, FORCED, FREE, decay_record

import jaxsid as sid

RECORD = decay_record(samples=50)
ONES = np.ones(5)


def fit_rhs(rhs):
    return sid.fit(sid.Model(rhs, states=["q", "v"]), RECORD, {"k": 1.0})


def fit_with(**changes):
    return sid.fit(FREE, RECORD, DUFFING | changes)


MISTAKES = {
    "NaN at sample 1.*interpolation": lambda: sid.Record(fs=1, inputs={"f": [0, np.nan]}),
    "infinite at sample 1": lambda: sid.Record(fs=1, outputs={"q": [0, np.inf]}),
    "differ in length": lambda: sid.Record(t=np.arange(4), outputs={"q": ONES}),
    "exactly one of": lambda: sid.Record(outputs={"q": ONES}),
    "Time must increase": lambda: sid.Record(t=[0, 1, 1]),
    "positive, finite": lambda: sid.Record(fs=-1, outputs={"q": ONES}),
    "one number per sample": lambda: sid.Record(fs=1, outputs={"q": np.ones((5, 2))}),
    "complex": lambda: sid.Record(fs=1, outputs={"q": 1j * ONES}),
    "Choose one of 'cubic'": lambda: RECORD.replace(hold="spline"),
    "named in `sigma`": lambda: RECORD.replace(sigma={"Q": 1}),
    "by sample, not by time": lambda: RECORD[0.5:2.0],
    "selects nothing": lambda: RECORD[60:],
    "no output 'Q'.*Did you mean 'q'": lambda: sid.fit(
        FREE, RECORD.replace(outputs={"Q": np.ones(50)}), DUFFING
    ),
    "no input 'f'": lambda: sid.fit(FORCED, RECORD, DUFFING),
    "named in `x0`": lambda: sid.fit(FREE, RECORD.replace(x0={"w": 0}), DUFFING),
    "all NaN": lambda: sid.fit(FREE, sid.Record(fs=1, outputs={"q": np.nan * ONES}), DUFFING),
    "5 unknowns but only 3": lambda: sid.fit(FREE, RECORD[:3], DUFFING),
    "p\\['k3'\\].*Did you mean 'K3'": lambda: sid.fit(FREE, RECORD, {"c": 1, "k": 1, "K3": 0}),
    "returned 1 values.*2 states": lambda: fit_rhs(lambda t, x, u, p: [x[1]]),
    "returned nothing": lambda: fit_rhs(lambda t, x, u, p: None),
    "numpy.*jnp.sin": lambda: fit_rhs(lambda t, x, u, p: [x[1], np.sin(x[0])]),
    "numpy.*jnp.array": lambda: fit_rhs(lambda t, x, u, p: np.array([x[1], -x[0]])),
    "`math`": lambda: fit_rhs(lambda t, x, u, p: [x[1], math.sin(x[0])]),
    "`if`.*jnp.where": lambda: fit_rhs(lambda t, x, u, p: [x[1], 1 if x[0] > 0 else 0]),
    "index 2 is out of range": lambda: fit_rhs(lambda t, x, u, p: [x[1], x[2]]),
    "`inputs` name all": lambda: fit_rhs(lambda t, x, u, p: [x[1], u[0]]),
    "needs `observe`": lambda: sid.Model(print, states=["q"], outputs=["a"]),
    "distinct names": lambda: sid.Model(print, states=["q", "q"]),
    "Wrap the equations": lambda: sid.fit(print, RECORD, DUFFING),
    "Give a jaxsid.Record": lambda: sid.fit(FREE, ONES, DUFFING),
    "finite values": lambda: fit_with(k=np.nan),
    "real numbers": lambda: fit_with(k="900"),
    "outside the range": lambda: fit_with(k=sid.Param(-1, lower=0)),
    "not below its upper": lambda: fit_with(k=sid.Param(1, lower=2, upper=0)),
    "does not match its shape": lambda: fit_with(k=sid.Param(1, lower=[0, 0])),
    "NumPyro distribution": lambda: fit_with(k=sid.Param(1, prior=(1, 2))),
    "reserved": lambda: fit_with(noise=1.0),
    "method object": lambda: sid.fit(FREE, RECORD, DUFFING, method=sid.OutputError),
    "Optax transformation": lambda: sid.fit(FREE, RECORD, DUFFING, optimizer="lm"),
    "inside HalfSolver": lambda: sid.Solver(diffrax.HalfSolver(diffrax.Tsit5())),
    "with its brackets": lambda: sid.fit(FREE, RECORD, DUFFING, solver=diffrax.Tsit5),
    "`offset` must be a number": lambda: sid.elements.oscillator(offset=True),
    "Drop one": lambda: sid.Solver(substeps=2, rtol=1e-3),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_explained(message):
    with pytest.raises(sid.InputError, match=message):
        MISTAKES[message]()


def test_a_record_is_safe_from_later_changes_and_leaves_the_users_array_alone():
    y = np.arange(5.0)
    record = sid.Record(dt=0.5, outputs={"q": y}, x0={"q": 1})
    y[:] = 0
    assert record.outputs["q"][4] == 4 and record[:3].x0 == {"q": 1} and record[1:].x0 == {}
    assert record[1::2].t.tolist() == [0.5, 1.5] and record[1::2].fs == 1
