"""Models of real size. Tools take turns, so that all meet the same load on the machine."""

import os

import numpy as np
import peers
from measure import in_process, in_turns, timed
from rigs import cases
from rigs import many_modes as modal_rig
from scale_speed import chain_case

import jaxsid as sid

STEPS = sid.Solver(substeps=4)
SAMPLES = 4096


def _flat(values):
    return np.concatenate([np.ravel(value) for value in values.values()])


def _step(fit):
    """A function that takes one step's evaluation: the loss, its gradient and its curvature."""
    problem, z = fit._fitted.solved().problem, fit._estimate.z

    def evaluate():
        with problem.sharing_cores():
            return problem.evaluate(z)

    return evaluate


def _against_casadi(fit, system, record, start, substeps):
    """`fit` is a function. The peer is told the noise levels."""
    from casadi_peer import casadi_fit

    found, first, _ = timed(fit, 0)
    [u], y = record.inputs.values(), np.column_stack(list(record.outputs.values()))
    options = {"levels": np.array(list(found.noise[0].values()))}
    tools, firsts, gaps = {"jaxsid": fit}, [first], [""]
    for threads in (1, 2):
        peer, building, _ = timed(
            lambda n=threads: casadi_fit(
                system, u, y, record.dt, substeps, _flat(start), threads=n, **options
            ),
            0,
        )
        z, first, _ = timed(peer, 0)
        tools[f"CasADi, compiled, {threads} thread{'s' * (threads > 1)}"] = peer
        firsts.append(building + first)
        gaps.append(f"{np.abs((z - _flat(found.params)) / _flat(found.stderr)).max():.3f}")
    seconds = in_turns(tools, 7)
    header = "tool | first run [s] | repeated [s] | times jaxsid's | largest difference, in errors"
    return [
        header.split(" | "),
        *(
            [name, f"{first:.1f}", f"{again:.3f}", f"{again / seconds['jaxsid']:.1f}", gap]
            for (name, again), first, gap in zip(seconds.items(), firsts, gaps, strict=True)
        ),
    ]


def _modal_system():
    import casadi as ca
    from casadi_peer import System

    def rates(x, u, p):
        q, v, z, w, zeta = x[:8], x[8:16], x[16:], p[:8], p[8:16]
        psi, chi = ca.reshape(p[16:32], 8, 2).T, ca.reshape(p[32:48], 8, 2)
        d, speed = psi @ q, psi @ v
        g = ca.DM(modal_rig.STIFFNESS) * (z - d) + p[48:50] * d**3
        return [v, u - 2 * zeta * w * v - w**2 * q - chi @ g, speed - ca.fabs(speed) * z / p[50:52]]

    def outputs(x, u, p):
        return [ca.reshape(p[52:76], 8, 3).T @ rates(x, u, p)[1] + p[76:] * u]

    return System(rates, outputs, 18, 79, from_rest=True)


def eight_modes():
    """Eight modes and two slipping links: 18 states, 79 parameters, 4,096 samples, 4 substeps"""
    model, record, start = (
        modal_rig.model(8),
        modal_rig.record(8, SAMPLES, STEPS),
        modal_rig.start(8),
    )

    def fit():
        return sid.fit(model, record, start, solver=STEPS)

    return _against_casadi(fit, _modal_system(), record, start, 4)


def chain_of_ten():
    """A chain of 10 masses: 30 parameters, 20,000 samples, 2 substeps"""
    from casadi_peer import System

    chain, truth, record = chain_case(10, 20000)
    solver, start = sid.Solver(substeps=2), cases.near(truth, 1.01)
    record = sid.signal.add_noise(sid.simulate(chain, record, truth, solver=solver), 0.02)
    record = record.replace(outputs={name: record.outputs[name] for name in ("x2", "x6", "x10")})
    record = record.replace(sigma=dict.fromkeys(record.outputs, 1e-3))

    def rates(x, u, p):
        d, w = ([x[i + j] - (x[i + j - 1] if i else 0) for i in range(10)] for j in (0, 10))
        forces = [*(p[i] * d[i] + p[10 + i] * w[i] + p[20 + i] * d[i] ** 3 for i in range(10)), u]
        return [*(x[10 + i] for i in range(10)), *(forces[i + 1] - forces[i] for i in range(10))]

    system = System(rates, lambda x, u, p: [x[1], x[5], x[9]], 20, 30, from_rest=True)
    return _against_casadi(
        lambda: sid.fit(chain, record, start, solver=solver), system, record, start, 2
    )


def steps_by_size():
    """One step of that fit, and of larger ones"""
    tools, sizes = {}, {}
    for modes in (8, 16, 32):
        model, record = modal_rig.model(modes), modal_rig.record(modes, SAMPLES, STEPS)
        fit = sid.fit(model, record, modal_rig.truth(modes), solver=STEPS, max_iterations=1)
        tools[modes], sizes[modes] = _step(fit), (len(model.states), len(fit.names))
        if modes == 8:
            z = fit._estimate.z
            tools["C"] = peers.c_jacobian(
                "modal_rig.c", record.inputs["u"], record.dt, 4, z, (3, 80)
            )
            ours, theirs = (
                tools[8]().parts[0].cache.only_block.augmented,
                tools["C"]().swapaxes(0, 1),
            )
            size = np.abs(theirs[..., :-1]).max((0, 1))
            np.testing.assert_allclose(ours[..., :-1] / size, theirs[..., :-1] / size, atol=1e-9)
    seconds = in_turns(tools, 15)
    header = "modes | states | parameters | step [ms] | growth | of states times parameters"
    rows = [[*header.split(" | "), "C loop's Jacobian [ms]", "step / C loop"]]
    for modes, size in sizes.items():
        growth, limit = ["", ""], ["", ""]
        if modes > 8:
            ratios = (
                seconds[modes] / seconds[modes // 2],
                np.prod(size) / np.prod(sizes[modes // 2]),
            )
            growth = [f"{ratio:.2f}" for ratio in ratios]
        else:
            limit = [f"{1e3 * seconds['C']:.0f}", f"{seconds[8] / seconds['C']:.2f}"]
        rows.append([modes, *size, f"{1e3 * seconds[modes]:.0f}", *growth, *limit])
    return rows


def four_records_seconds():
    records = [modal_rig.record(8, SAMPLES, STEPS, seed) for seed in range(4)]
    model, start = modal_rig.model(8), modal_rig.start(8)
    fit, _, seconds = timed(lambda: sid.fit(model, records, start, solver=STEPS), 4)
    return seconds, (fit.params["w"] / fit.stderr["w"]).tolist(), fit.params["w"].tolist()


def four_records():
    """The 18-state model fitted to four records"""
    cores, found = sorted(os.sched_getaffinity(0)), {1: [], 2: []}
    for count in (1, 2, 1, 2):
        os.sched_setaffinity(0, cores[:count])  # a new process inherits it
        found[count].append(in_process("large_models", "four_records_seconds()")[0])
    (one, in_errors, a), (two, _, b) = map(min, found.values())
    gap = np.abs((np.divide(a, b) - 1) * in_errors).max()
    return [
        ["1 core [s]", "2 cores [s]", "gain", "largest difference of a frequency, in errors"],
        [f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}", f"{gap:.0e}"],
    ]


def _stiff_friction():
    model = sid.elements.oscillator("friction")
    truth = {"m": 1.0, "c": 0.5, "k": 400.0, "friction": 1.5}
    known, records = {"smoothing": sid.Fixed(1e-4)}, []
    for seed in range(2):
        white = np.random.default_rng(seed).standard_normal(20_000)
        test = sid.Record(fs=100, inputs={"f": 2 * np.convolve(white, np.hanning(15), "same")})
        run = sid.simulate(model, test, truth | known, solver=sid.Solver(substeps=512))
        run = run.replace(outputs={"q": run.outputs["q"]})
        records.append(sid.signal.add_noise(run, 0.02, seed=seed))
    return model, records, cases.near(truth, 1.05) | known


def validating():
    """`validate` on a record as long as the fitted one, with all defaults"""
    import silverbox
    import silverbox_speed

    u, y = silverbox_speed.load()
    box = sid.Record(dt=silverbox_speed.DT, inputs={"u": u}, outputs={"q": y})
    modal = [modal_rig.record(8, SAMPLES, STEPS, seed) for seed in range(2)]
    jobs = {
        "stiff friction, 20,000 samples": _stiff_friction(),
        "18 states": (modal_rig.model(8), modal, modal_rig.start(8)),
        "Silverbox": (silverbox.MODEL, [box, box], silverbox.START),
    }
    rows = [["model", "fit [s]", "`validate`, states known", "from 50 samples", "from all"]]
    for name, (model, (record, other), start) in jobs.items():
        fit, free = sid.fit(model, record, start), other.replace(x0=None)
        tools = {
            "fit": lambda m=model, r=record, p=start: sid.fit(m, r, p),
            "known": lambda f=fit, r=free: f.validate(r.replace(x0="rest")),
            "first": lambda f=fit, r=free: f.validate(r, skip=50),
            "all": lambda f=fit, r=free: f.validate(r),
        }
        rows.append([name, *(f"{seconds:.3f}" for seconds in in_turns(tools, 3).values())])
    return rows
