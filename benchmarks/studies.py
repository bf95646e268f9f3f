"""Monte Carlo studies of the time-domain methods. The data come from SciPy."""

import adams_systems
import jax
import normann_study
import normann_systems
import numpy as np
import yuen_beck
from rigs import cases
from scipy.optimize import least_squares

import jaxsid as sid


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
        "Duffing decay, 100 cycles": (cases.FREE, cases.decay_record(), cases.DUFFING),
        "forced Duffing": (cases.FORCED, forced, cases.DUFFING),
        "12 parameters, 20% noise": (
            model,
            sid.signal.add_noise(record, 0.2, kind="uniform"),
            truth,
        ),
    }


def _scipy(model, record, x0):
    """Trust-region least squares as a function of its start, with as many steps as jaxsid's.

    It is given the true initial state, and jaxsid's simulator with ample substeps.
    """
    y, known = np.column_stack(list(record.outputs.values())), record.replace(x0=x0)

    @jax.jit
    def outputs(p):
        run = sid.simulate(model, known, p, solver=sid.Solver(substeps=4))
        return [run.outputs[name] for name in record.outputs]

    def search(start):
        def misfit(z):
            x = np.column_stack(outputs(dict(zip(start, z, strict=True))))
            with np.errstate(over="ignore"):
                return np.nan_to_num((x - y) / y.std(0), nan=1e3).clip(-1e3, 1e3).ravel()

        z = np.array(list(start.values()))
        found = least_squares(misfit, z, x_scale=np.abs(z), max_nfev=200)
        return dict(zip(start, found.x, strict=True))

    return search


def wide_starts(count=100):
    """Starts drawn from 0.2 to 5 times the truth that reach the true optimum"""
    rows = [["system", "jaxsid", "misses not flagged", "SciPy least_squares"]]
    for name, (model, record, truth) in _systems().items():
        best, draw = sid.fit(model, record, truth), np.random.default_rng(0)
        starts = [{k: v * 5 ** draw.uniform(-1, 1) for k, v in truth.items()} for _ in range(count)]

        def found(params, best=best, truth=truth):
            return all(abs(params[k] - best.params[k]) < 3 * best.stderr[k] for k in truth)

        fits = [sid.fit(model, record, start) for start in starts]
        theirs = sum(map(found, map(_scipy(model, record, best.x0[0]), starts)))
        silent = sum(
            not found(f.params) and not cases.codes(f) & {"poor_fit", "not_converged"} for f in fits
        )
        rows.append(
            [
                name,
                f"{sum(found(f.params) for f in fits)} of {count}",
                silent,
                f"{theirs} of {count}",
            ]
        )
    return rows


def term_selection(draws=20):
    """Choosing among six candidate terms at 2% noise, from 15,000 samples"""
    structure, exact = adams_systems.structure(2, adams_systems.CANDIDATES), np.zeros(2, int)
    for seed in range(draws):
        record = sid.signal.add_noise(
            adams_systems.record(adams_systems.TWO, seed=seed, samples=15000), 0.02, seed=seed
        )
        found = sid.select_terms(structure, record, block=1000, band=(0.5, 14))
        by_nifo = {name for name, supported in found.nifo.supported.items() if supported}
        exact += [chosen == {"ground", "between"} for chosen in (set(found.chosen), by_nifo)]
    return [
        ["exactly the true terms, by BIC", "by NIFO alone"],
        [f"{count} of {draws}" for count in exact],
    ]


def _spectral(number, sets, **method):
    structure, data, truth, start, options = yuen_beck.EXAMPLES[number](sets)
    fits = [
        sid.fit(structure, item, start, method=sid.Spectral(**options, **method)) for item in data
    ]
    names = [name for name in truth if name not in ("psd", "soil", "zeta")]
    errors = np.array([[fit.stderr[name] for name in names] for fit in fits])
    return (
        names,
        np.array([[fit.params[name] - truth[name] for name in names] for fit in fits]) / errors,
        errors,
        fits,
    )


def spectral_duffing():
    """Yuen and Beck's Example 1: c, k and k3"""
    rows = [["method", "data sets", "mean deviations", "95% intervals that cover"]]
    for title, sets, method in (
        ("linearised, plain errors", 20, {"spectrum": "linearize", "errors": "hessian"}),
        ("defaults", 100, {}),
    ):
        _, scores, errors, _ = _spectral("1", sets, **method)
        rows.append(
            [
                title,
                sets,
                ", ".join(f"{e:.4f}" for e in errors.mean(0)),
                ", ".join(map(str, (np.abs(scores) < 1.96).sum(0))),
            ]
        )
    return rows


def spectral_yielding(sets=20):
    """Yuen and Beck's Examples 2 to 4 by simulation, over 20 data sets each"""
    rows = [["example", "structural estimates within 2.5 deviations", "converged"]]
    for number in "234":
        _, scores, _, fits = _spectral(number, sets)
        rows.append(
            [
                number,
                f"{np.mean(np.abs(scores) < 2.5):.0%}",
                f"{sum(fit.converged for fit in fits)} of {sets}",
            ]
        )
    return rows
