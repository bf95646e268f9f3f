"""Monte Carlo studies of the time-domain methods. The data come from SciPy."""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.integrate import ODEintWarning, odeint
from scipy.optimize import least_squares

sys.path[:0] = [str(Path(__file__).parents[1] / folder) for folder in ("tests", "examples")]

import cases
import normann_study
import normann_systems

import jaxsid as sid

warnings.simplefilter("ignore", ODEintWarning)  # the peer's trial steps blow up


def coverage(records=400):
    """Coverage of 95% intervals over 400 noisy Duffing decays (%)"""
    rows = [["noise", *cases.DUFFING]]
    for name, ar in (("white", 0.0), ("AR(1), 0.9", 0.9)):
        fits = [
            sid.fit(cases.FREE, cases.decay_record(seed, ar=ar), cases.near(cases.DUFFING))
            for seed in range(records)
        ]
        found = [fit.interval() for fit in fits]
        rows.append(
            [
                name,
                *(
                    f"{100 * np.mean([i[k][0] < v < i[k][1] for i in found]):.1f}"
                    for k, v in cases.DUFFING.items()
                ),
            ]
        )
    return rows


def twelve_parameters(draws=40):
    """Normann's 12-parameter system at 20% noise, from his start, over 40 draws"""
    model, whole, truth, start = normann_systems.twelve()
    rows = [["measured", "converged to the optimum", "RMS error / Cramér-Rao bound"]]
    for name, channels in (("all states", model.states), ("displacements", ("q1", "q2"))):
        record = whole.replace(outputs={key: whole.outputs[key] for key in channels})
        bound, good, errors = normann_study.bound(model, record, truth, 0.2), 0, []
        for seed in range(draws):
            data = sid.signal.add_noise(record, 0.2, kind="uniform", seed=seed)
            fit, best = sid.fit(model, data, start), sid.fit(model, data, truth)
            good += fit.converged and fit.loss < best.loss + 0.5
            errors.append([(fit.params[key] - truth[key]) / bound[key] for key in truth])
        rows.append([name, f"{good} of {draws}", f"{np.sqrt(np.mean(np.square(errors))):.2f}"])
    return rows


def _systems():
    def force(t):
        return 300 * (np.sin(47 * t) + np.sin(61 * t + 1) + np.sin(73 * t + 2))

    t = cases.T[:2500]
    q = cases.noisy(cases.response(cases.DUFFING, t, (0, 0), force)[0], 0.02, 0)
    forced = sid.Record(t=t, inputs={"f": force(t)}, outputs={"q": q})
    model, record, truth, _ = normann_systems.twelve()
    return {
        "Duffing decay, 100 cycles": (cases.FREE, cases.decay_record(), cases.DUFFING, None),
        "forced Duffing": (cases.FORCED, forced, cases.DUFFING, force),
        "12 parameters, 20% noise": (
            model,
            sid.signal.add_noise(record, 0.2, kind="uniform"),
            truth,
            None,
        ),
    }


def _scipy(model, record, start, force, x0):
    """Trust-region least squares on `odeint`, given even the true initial state."""
    columns = [model.states.index(name) for name in record.outputs]
    y = np.stack(list(record.outputs.values()), axis=1)

    def misfit(z):
        p = dict(zip(start, z.tolist(), strict=True))
        u = np.zeros(1)

        def rhs(x, t):
            u[0] = force(t) if force else 0
            return model.rhs(t, x.tolist(), u, p)

        try:
            x = odeint(rhs, x0, record.t, rtol=1e-7, atol=1e-8, mxstep=200, full_output=True)[0]
        except OverflowError:
            return np.full(y.size, 1e3)
        return np.nan_to_num((x[:, columns] - y) / y.std(0), nan=1e3).clip(-1e3, 1e3).ravel()

    z = np.array(list(start.values()))
    return dict(
        zip(start, least_squares(misfit, z, x_scale=z, diff_step=1e-5, max_nfev=25).x, strict=True)
    )


def wide_starts(count=100, peer=100):
    """Starts drawn from 0.2 to 5 times the truth that reach the true optimum"""
    rows = [
        ["system", "jaxsid", "misses not flagged", "s per fit", "SciPy least_squares", "s per fit"]
    ]
    for name, (model, record, truth, force) in _systems().items():
        best, draw = sid.fit(model, record, truth), np.random.default_rng(0)
        starts = [{k: v * 5 ** draw.uniform(-1, 1) for k, v in truth.items()} for _ in range(count)]

        def found(params, best=best, truth=truth):
            return all(abs(params[k] - best.params[k]) < 3 * best.stderr[k] for k in truth)

        began = time.perf_counter()
        fits = [sid.fit(model, record, start) for start in starts]
        ours, began = time.perf_counter() - began, time.perf_counter()
        x0 = list(best.x0[0].values())
        theirs = sum(found(_scipy(model, record, start, force, x0)) for start in starts[:peer])
        silent = sum(
            not found(f.params) and not cases.codes(f) & {"poor_fit", "not_converged"} for f in fits
        )
        rows.append(
            [
                name,
                f"{sum(found(f.params) for f in fits)} of {count}",
                silent,
                f"{ours / count:.2f}",
                f"{theirs} of {peer}",
                f"{(time.perf_counter() - began) / max(peer, 1):.1f}",
            ]
        )
    return rows
