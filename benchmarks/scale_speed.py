"""Larger models, many records, long records, devices and files."""

import resource
from functools import partial

import normann_systems
import numpy as np
import numpyro.distributions as dist
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from measure import compared, in_process, in_turns, timed
from rigs import cases, every_method
from scipy.integrate import odeint

import jaxsid as sid
from jaxsid import elements as el


def chain_case(masses, samples):
    kinds = {"k": 1000.0, "c": 6.0, "h": 2e6}
    truth = {
        f"{kind}{i}": size * (1 + 0.03 * i) for kind, size in kinds.items() for i in range(masses)
    }
    names = [f"x{i + 1}" for i in range(masses)]
    more = [
        el.Cubic(a, b, f"h{i}") for i, (a, b) in enumerate(zip(names, [None, *names], strict=False))
    ]
    k, c = ([f"{kind}{i}" for i in range(masses)] for kind in "kc")
    chain = el.shear_building([1.0] * masses, k, dampers=c, more=[*more, el.Force(names[-1], "f")])
    force = 10 * np.random.default_rng(0).standard_normal(samples)
    return chain, truth, sid.Record(fs=100, inputs={"f": force}, x0="rest")


def _many(count):
    model, record, _, start = normann_systems.single(a2=(2.5, 1.0), a3=(5.0, 2.5))
    record = record.replace(outputs={"q": record.outputs["q"]})
    return model, [sid.signal.add_noise(record, 0.05, seed=seed) for seed in range(count)], start


def many_fits():
    """1,000 fits of 335 samples, with 4 parameters and 2 initial states"""
    model, records, start = _many(1000)

    def scipy_fit(record):
        def misfit(z):
            a2, a3, gamma, w2 = z[:4].tolist()

            def rhs(x, t):
                q, v = x.tolist()
                return v, -2 * gamma * v - w2 * q - a2 * q**2 - a3 * q**3

            return odeint(rhs, z[4:], record.t)[:, 0] - y

        y = record.outputs["q"]
        first = np.array([*start.values(), y[0], (y[4] - y[0]) / record.t[4]])
        # Differences are relative, and would be lost in the solver's error for a value near zero.
        shift = np.where(first < 0, -1, 1)
        found = scipy.optimize.least_squares(
            lambda z: misfit(z - shift), first + shift, method="lm", diff_step=1e-5, ftol=4 / len(y)
        )
        return found.x - shift

    fits, *batch = timed(lambda: sid.fit_many(model, records, start))
    loop, *looped = timed(
        lambda: [list(sid.fit(model, record, start).params.values()) for record in records], 1
    )
    theirs, *scipys = timed(lambda: [scipy_fit(record)[:4] for record in records[:100]], 1)
    values, errors = (
        np.array([list(getattr(fit, name).values()) for fit in fits])
        for name in ("params", "stderr")
    )

    def gap(found):
        return f"{np.abs((found - values[: len(found)]) / errors[: len(found)]).max():.3f}"

    return compared(
        "largest difference, in standard errors",
        ("`fit_many`", *batch, ""),
        ("a loop of `fit`", *looped, gap(loop)),
        ("SciPy with `odeint` (100 fits, times 10)", *(10 * s for s in scipys), gap(theirs)),
    )


def other_batches():
    """200 fits with priors, and 200 fits to responses"""
    model, records, start = _many(200)
    priors = {name: sid.Param(x, prior=dist.Normal(x, abs(x) + 1)) for name, x in start.items()}
    responses = [every_method.response(seed) for seed in range(200)]
    jobs = {
        "records of 335 samples, with 4 priors": (model, records, priors),
        "responses of 200 lines": (every_method.STRUCTURE, responses, every_method.START),
    }
    header = "data | `fit_many`, first [s] | repeated [s] | a loop of `fit`, repeated [s] | ratio"
    rows = [[*header.split(" | "), "largest difference, in standard errors"]]
    for name, job in jobs.items():
        tools = {"batch": partial(sid.fit_many, *job), "loop": partial(_in_a_loop, *job)}
        (fits, first, _), alone = timed(tools["batch"], 0), tools["loop"]()
        batch, loop = in_turns(tools, 3).values()
        gap = max(
            abs(a.params[one] - b.params[one]) / b.stderr[one]
            for a, b in zip(fits, alone, strict=True)
            for one in b.names
        )
        times = (f"{seconds:.2f}" for seconds in (first, batch, loop))
        rows.append([name, *times, f"{loop / batch:.1f}", f"{gap:.3f}"])
    return rows


def _in_a_loop(model, data, params):
    return [sid.fit(model, one, params) for one in data]


def batch_seconds():
    chain, truth, record = chain_case(4, 1000)
    record, start = sid.simulate(chain, record, truth), cases.near(truth, 1.05)
    records = [sid.signal.add_noise(record, 0.02, seed=seed) for seed in range(256)]
    fits, _, seconds = timed(lambda: sid.fit_many(chain, records, start), 2)
    return seconds, [fit.params["k0"] for fit in fits]


def two_devices():
    """`fit_many` on 256 records of 1,000 samples from 4 masses, with 12 parameters"""
    (one, a), (two, b) = (
        in_process("scale_speed", "batch_seconds()", JAX_NUM_CPU_DEVICES=n)[0] for n in "12"
    )
    return [
        ["1 CPU device [s]", "2 CPU devices [s]", "gain", "largest relative difference"],
        [
            f"{one:.2f}",
            f"{two:.2f}",
            f"{one / two:.2f}",
            f"{np.abs(np.divide(a, b) - 1).max():.0e}",
        ],
    ]


def large_frame():
    """Modal updating: 600 degrees of freedom, 50 parameters, 12 modes with shapes at 100 points"""
    parts = [el.Node(f"n{i}_{j}", 5.0 * j, 3.0 * i) for i in range(51) for j in range(4)]
    parts += [el.Support(f"n0_{j}") for j in range(4)]
    for i in range(1, 51):
        section = {"modulus": f"E{i}", "area": 0.05, "inertia": 2e-3, "mass": 400.0}
        parts += [el.Beam(f"n{i - 1}_{j}", f"n{i}_{j}", **section) for j in range(4)]
        parts += [el.Beam(f"n{i}_{j}", f"n{i}_{j + 1}", **section) for j in range(3)]
    frame, draw = sid.Structure(parts), np.random.default_rng(0)
    start = {f"E{i}": 2e11 for i in range(1, 51)}
    truth = {name: value * draw.uniform(0.8, 1.1) for name, value in start.items()}
    found, dofs = (
        sid.modes(frame, truth, count=12),
        [f"n{i}_0.{axis}" for i in range(1, 51) for axis in "xy"],
    )
    data = sid.Modes(found.frequencies, {dof: found.shapes[dof] for dof in dofs})

    # The peer gets its matrices ready made, and the sparse shift-invert solver.
    mechanics, rows = frame.mechanics, [frame.mechanics.layout.index[dof] for dof in dofs]
    mass = scipy.sparse.csc_array(mechanics.mass(start).dense()[:600, :600])
    units = [
        mechanics.stiffness({key: 1.0 * (key == name) for key in start}).dense()[:600, :600]
        for name in start
    ]
    pattern = np.nonzero(sum(map(np.abs, units)))
    entries, measured = (
        np.array([unit[pattern] for unit in units]),
        np.array(list(data.shapes.values())),
    )
    measured = measured / np.linalg.norm(measured, axis=0)

    def misfit(z):
        stiffness = scipy.sparse.csc_array((2e11 * z @ entries, pattern))
        values, vectors = scipy.sparse.linalg.eigsh(stiffness, 16, mass, sigma=0, v0=np.ones(600))
        vectors = vectors[rows] / np.linalg.norm(vectors[rows], axis=0)
        cosines = measured.T @ vectors
        chosen = scipy.optimize.linear_sum_assignment(-(cosines**2))[1]
        shapes = vectors[:, chosen] * np.sign(cosines[range(12), chosen]) - measured
        return np.append(
            (np.sqrt(values[chosen]) / (2 * np.pi) / data.frequencies - 1) / 0.01, shapes / 0.05
        )

    fit, *ours = timed(lambda: sid.fit(frame, data, start))
    z, *theirs = timed(lambda: scipy.optimize.least_squares(misfit, np.ones(50)).x * 2e11, 1)
    errors = (
        f"{np.abs(np.divide(x, list(truth.values())) - 1).max():.0e}"
        for x in (list(fit.params.values()), z)
    )
    return compared(
        "largest relative error",
        ("jaxsid", *ours, next(errors)),
        ("SciPy, sparse, finite differences", *theirs, next(errors)),
    )


def long_record(samples):
    chain, truth, record = chain_case(4, samples)
    chain, solver = (
        sid.Structure(chain.elements, sensors={"x4": el.Displacement("x4")}),
        sid.Solver(substeps=1),
    )
    record = sid.signal.add_noise(sid.simulate(chain, record, truth, solver=solver), 0.02)
    fit = sid.fit(chain, record, cases.near(truth, 1.001), solver=solver, max_iterations=2)
    seconds = timed(
        lambda: fit._fitted.solved().problem.evaluate(fit._estimate.z), 3 if samples < 1e7 else 0
    )[2]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def long_records():
    """4 masses, 12 parameters; memory is the peak of a process that makes the data and fits"""
    rows, before = [["samples", "per iteration [s]", "growth", "memory [GiB]"]], None
    for samples in (10**5, 10**6, 10**7):
        seconds, memory = in_process("scale_speed", f"long_record({samples})")[0]
        rows.append(
            [
                f"{samples:,}",
                f"{seconds:.3g}",
                f"{seconds / before:.1f}" if before else "",
                f"{memory:.2f}",
            ]
        )
        before = seconds
    return rows
