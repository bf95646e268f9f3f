"""The Silverbox fit: 65,062 samples and 7 unknowns. Each tool imports only what it needs."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
from measure import DATA, in_process, in_turns, timed
from scipy.io import loadmat

DT = 2**14 / 1e7
START = np.array([5e-6, 2e-4, 1, 0, 0])


def load():
    file = loadmat(DATA / "silverbox" / "SNLS80mV.mat")
    return (file[name].ravel()[40650:105712] for name in ("V1", "V2"))


def rhs(x, u, p):
    return [x[1], (u + p[4] - p[1] * x[1] - p[2] * x[0] - p[3] * x[0] ** 3) / p[0]]


def _ours(substeps=None):
    import silverbox

    import jaxsid as sid

    u, y = load()
    model, record = silverbox.MODEL, sid.Record(dt=DT, inputs={"u": u}, outputs={"q": y})
    return lambda: sid.fit(model, record, silverbox.START, solver=sid.Solver(substeps=substeps))


def _steps_of(fit):
    """Its substeps, and its Runge-Kutta rule."""
    stepper = fit._fitted.solved().problem.terms[0].run.stepper
    return int(stepper.substeps), stepper.rule


def _casadi(substeps, tableau, threads=1, folder=None):
    from casadi_peer import System, casadi_fit

    u, y = load()
    system, start = System(rhs, lambda x, u, p: [x[0]], 2, 5, False), np.append(START, [y[0], 0])
    options = {"tableau": tableau, "threads": threads, "folder": folder}
    return casadi_fit(system, u, y[:, None], DT, substeps, start, **options)


def casadi_once(substeps, tableau, folder):
    return _casadi(substeps, tableau, folder=folder)().tolist()


def _diffrax():
    import peers

    u, y = load()
    start, scale = np.append(START, [y[0], 0]), np.array([5e-6, 2e-4, 1, 4, 0.005, 0.05, 20])
    return peers.diffrax_fit(rhs, u, y, DT, start, scale)


def silverbox_fit():
    """Silverbox: 65,062 samples, 7 unknowns, whole fit"""
    rows = [["tool", "steps per sample", "k3", "first run [s]", "repeated [s]", "times jaxsid's"]]
    for substeps in (None, 2):
        name = "jaxsid" if substeps else "jaxsid, all defaults"
        tools = {name: _ours(substeps)}
        fit, first, _ = timed(tools[name], 0)
        results, (steps, rule) = [(fit, first)], _steps_of(fit)
        for threads, name in (
            (1, "CasADi, compiled, 1 thread"),
            (2, "CasADi, compiled, 2 threads"),
        ):
            tools[name], building, _ = timed(partial(_casadi, steps, rule.tableau, threads), 0)
            result, first, _ = timed(tools[name], 0)
            results.append((result, building + first))
        seconds = in_turns(tools, 15)
        ours = next(iter(seconds.values()))
        for (name, again), (result, first) in zip(seconds.items(), results, strict=True):
            k3 = fit.params["k3"] if result is fit else result[3]
            assert abs(k3 - fit.params["k3"]) < 0.1 * fit.stderr["k3"]
            times = f"{first:.2f}", f"{again:.3f}", f"{again / ours:.1f}"
            rows.append([name, f"{steps} of {rule.name}", f"{k3:.4f}", *times])
    z, first, again = timed(_diffrax(), 1)
    times = f"{first:.2f}", f"{again:.1f}", ""
    return [*rows, ["Diffrax with Optimistix", "1 of Tsit5", f"{z[3]:.4f}", *times]]


def _in_lanes(term, z, substeps):
    """The C loop with four lanes, once it has been checked against our outputs."""
    import peers

    u, run = next(load()), term.run
    length = (len(u) - 1) // 4
    starts = list(run.starts(z, z[5:], run.blocks[0], length))[:4]
    loop = peers.c_jacobian("duffing_lanes.c", u, DT, substeps, np.append(z[:5], starts), (8,))
    outputs = loop()[: 4 * length].reshape(length, 8, 4)[:, 7].T.ravel()
    np.testing.assert_allclose(outputs, run.outputs(z)[: 4 * length, 0], atol=1e-9)
    return loop


def _evaluations(substeps):
    import jax
    import peers

    fit = _ours(substeps)()
    term, z = fit._fitted.solved().problem.terms[0], fit._estimate.z
    tools = {
        "simulation": lambda: jax.block_until_ready(term.run.outputs_by_block(z)),
        "Jacobian": lambda: next(term.blocks(z)).augmented,
        "C": peers.c_jacobian("duffing.c", next(load()), DT, substeps, z, (8,)),
        "lanes": _in_lanes(term, z, substeps),
    }
    ours, theirs = tools["Jacobian"]()[0, :, :7], tools["C"]()[:, :7]
    size = np.abs(theirs).max(0)
    np.testing.assert_allclose(ours[: len(theirs)] / size, theirs / size, atol=1e-8)
    seconds = in_turns(tools, 30)
    times = (f"{1e3 * one:.1f}" for one in seconds.values())
    return fit, [f"{substeps} substeps", *times, f"{seconds['Jacobian'] / seconds['C']:.2f}"]


def single_evaluations():
    """Silverbox: one evaluation, on one core [ms]"""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import jax

    import jaxsid as sid

    header = "steps | simulation | Jacobian | C loop | C loop with lanes | Jacobian / C loop"
    rows = [header.split(" | ")]
    for substeps in (2, 7):
        fit, row = _evaluations(substeps)
        rows.append(row)

    def traced(p):
        return sid.simulate(fit._fitted.model, fit._setup.data[0], p).outputs["q"]

    adaptive = (
        timed(lambda f=f: jax.block_until_ready(f(fit.params)))[2]
        for f in (jax.jit(traced), jax.jit(jax.jacfwd(traced)))
    )
    return [*rows, ["adaptive, under `jit`", *(f"{1e3 * s:.0f}" for s in adaptive), "", "", ""]]


def silverbox_process():
    """Silverbox: a whole process, from starting Python to the estimates"""
    steps, rule = _steps_of(_ours()())
    with tempfile.TemporaryDirectory() as folder:
        # An installed package has its byte code.
        kept = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": f"{folder}/byte_code"}

        def python(*arguments, cache=folder):
            variables = os.environ | kept | {"XDG_CACHE_HOME": cache}
            command = [sys.executable, *map(str, arguments)]
            subprocess.run(command, env=variables, check=True, stdout=subprocess.DEVNULL)

        def command(suffix, cache=folder):
            path = DATA / "silverbox" / f"SNLS80mV.{suffix}"
            options = f"-i f=V1 -o q=V2 --fs {1 / DT} --samples 40650:105712".split()
            python("-m", "jaxsid", "fit", "duffing", path, *options, cache=cache)

        def casadi(libraries):
            in_process(
                "silverbox_speed", f"casadi_once({steps}, {rule.tableau}, {libraries!r})", **kept
            )

        tools = {
            "only importing JAX and Diffrax": partial(python, "-c", "import jax, diffrax"),
            "`jaxsid fit` on the MATLAB file, warm cache": partial(command, "mat"),
            "the same on the CSV file": partial(command, "csv"),
            "on the MATLAB file, cold cache": lambda: command("mat", tempfile.mkdtemp(dir=folder)),
            "CasADi, its compiled library kept": partial(casadi, folder),
            "CasADi, compiling": partial(casadi, None),
        }
        seconds = in_turns(tools, 6)
    imports = next(iter(seconds.values()))
    return [
        ["process", "seconds", "more than the imports"],
        *([name, f"{s:.2f}", f"{s - imports:+.2f}"] for name, s in seconds.items()),
    ]


def silverbox_filter():
    """Silverbox by filter error: 9 unknowns"""
    import jax
    import silverbox
    from filter_peers import cuthbert_loss

    import jaxsid as sid

    u, y = load()
    record = sid.Record(dt=DT, inputs={"u": u}, outputs={"q": y})

    def filtered():
        return sid.fit(silverbox.MODEL, record, silverbox.START, method=sid.FilterError())

    default = _ours()
    (_, first, _), (fit, filter_first, _) = timed(default, 0), timed(filtered, 0)
    # They take turns, so that both meet the same load on the machine.
    usual, whole = np.min([[timed(f, 1)[2] for f in (default, filtered)] for _ in range(4)], axis=0)
    term, z = fit._fitted.solved().problem.terms[0], fit._estimate.z
    at, _, step = timed(lambda: term.quadratic(z, None))
    peer = jax.jit(jax.value_and_grad(cuthbert_loss(u, y, DT, int(term.run.stepper.substeps))))
    (loss, _), peer_first, gradient = timed(lambda: jax.device_get(peer(z)), 1)
    entries = [
        ("the default fit", first, usual, ""),
        ("`FilterError`, the whole fit", filter_first, whole, ""),
        ("its loss, gradient and Fisher matrix, once", None, step, f"{at.cost:,.0f}"),
        ("cuthbert 0.1.1: loss and gradient, once", peer_first, gradient, f"{loss:,.0f}"),
    ]
    return [
        ["job", "first run [s]", "repeated [s]", "default fits", "loss"],
        *(
            [name, "" if a is None else f"{a:.2f}", f"{b:.3g}", f"{b / usual:.1f}", value]
            for name, a, b, value in entries
        ),
    ]
