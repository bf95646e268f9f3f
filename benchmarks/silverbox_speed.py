"""The Silverbox fit: 65,062 samples and 7 unknowns. Each tool imports only what it needs."""

import tempfile

import numpy as np
from measure import DATA, in_process, timed
from scipy.io import loadmat

DT = 2**14 / 1e7
START = np.array([5e-6, 2e-4, 1, 0, 0])


def load():
    file = loadmat(DATA / "silverbox" / "SNLS80mV.mat")
    return (file[name].ravel()[40650:105712] for name in ("V1", "V2"))


def rhs(x, u, p):
    return [x[1], (u + p[4] - p[1] * x[1] - p[2] * x[0] - p[3] * x[0] ** 3) / p[0]]


def _ours(substeps=None, built=False):
    import silverbox

    import jaxsid as sid

    u, y = load()
    model = sid.elements.oscillator("duffing", bias="u0") if built else silverbox.MODEL
    record = sid.Record(dt=DT, inputs={model.inputs[0]: u}, outputs={"q": y})
    return lambda: sid.fit(model, record, silverbox.START, solver=sid.Solver(substeps=substeps))


def _casadi(substeps):
    import peers

    u, y = load()
    return peers.casadi_fit(rhs, 2, [0], u, y, DT, substeps, np.append(START, [y[0], 0]))


def once(tool, substeps):
    return {"jaxsid": _ours, "CasADi": _casadi}[tool](substeps)() is not None


def silverbox_fit():
    """Silverbox: 65,062 samples, 7 unknowns, whole fit"""
    import peers

    rows = [["tool", "steps per sample", "k3", "first run [s]", "repeated [s]", "times jaxsid's"]]

    def row(name, steps, make, k3, against=None, repeats=3):
        function, building, _ = timed(make, 0)
        result, first, again = timed(function, repeats)
        rows.append(
            [
                name,
                steps,
                f"{k3(result):.4f}",
                f"{building + first:.2f}",
                f"{again:.3f}",
                f"{again / (against or again):.1f}",
            ]
        )
        return result, again

    _, fixed = row("jaxsid", "2 of RK4", lambda: _ours(2), lambda fit: fit.params["k3"], repeats=7)
    row(
        "jaxsid, as a `Structure`",
        "2 of RK4",
        lambda: _ours(2, True),
        lambda fit: fit.params["k3"],
        fixed,
        7,
    )
    row("CasADi, compiled", "2 of RK4", lambda: _casadi(2), lambda z: z[3], fixed)
    u, y = load()
    start, scale = np.append(START, [y[0], 0]), np.array([5e-6, 2e-4, 1, 4, 0.005, 0.05, 20])
    row(
        "Diffrax with Optimistix",
        "1 of Tsit5",
        lambda: peers.diffrax_fit(rhs, u, y, DT, start, scale),
        lambda z: z[3],
        fixed,
        1,
    )
    fit, default = row(
        "jaxsid, all defaults (compiled already)",
        "",
        _ours,
        lambda fit: fit.params["k3"],
        repeats=7,
    )
    substeps = int(fit._solved()[0].terms[0].run.stepper.substeps)
    rows[-1][1] = f"{substeps} of RK4, chosen"
    row(
        "CasADi, compiled, at that accuracy",
        f"{substeps} of RK4",
        lambda: _casadi(substeps),
        lambda z: z[3],
        default,
    )
    return rows


def single_evaluations():
    """Silverbox: one evaluation"""
    import jax
    import peers

    import jaxsid as sid

    header = "steps | simulation [ms] | Jacobian [ms] | C loop [ms] | Jacobian / C loop"
    rows = [header.split(" | ")]
    for substeps in (2, 7):
        fit = _ours(substeps)()
        term, z = fit._solved()[0].terms[0], fit._estimate.z
        simulation = timed(lambda term=term, z=z: term.run.outputs(z), 30)[2]
        ours, _, jacobian = timed(lambda term=term, z=z: np.asarray(next(term.blocks(z))[0]), 30)
        theirs, _, limit = timed(peers.c_jacobian(next(load()), DT, substeps, z), 30)
        size = np.abs(theirs[:, :7]).max(0)
        np.testing.assert_allclose(
            ours[0, : len(theirs), :7] / size, theirs[:, :7] / size, atol=1e-8
        )
        times = (f"{1e3 * s:.1f}" for s in (simulation, jacobian, limit))
        rows.append([f"{substeps} substeps", *times, f"{jacobian / limit:.2f}"])

    def traced(p):
        return sid.simulate(fit._model, fit._setup.data[0], p).outputs["q"]

    adaptive = (
        timed(lambda f=f: jax.block_until_ready(f(fit.params)))[2]
        for f in (jax.jit(traced), jax.jit(jax.jacfwd(traced)))
    )
    return [*rows, ["adaptive, under `jit`", *(f"{1e3 * s:.0f}" for s in adaptive), "", ""]]


def silverbox_process():
    """Silverbox: a whole process, from starting Python to the estimates, best of 3"""
    rows = [
        ["substeps", "CasADi, compiled [s]", "jaxsid, cold cache [s]", "jaxsid, warm cache [s]"]
    ]
    imports = min(in_process("silverbox_speed", "bool(__import__('diffrax'))")[1] for _ in range(3))
    for ours, theirs in ((2, 2), (None, 7)):
        casadi = min(
            in_process("silverbox_speed", f"once('CasADi', {theirs})")[1] for _ in range(3)
        )
        pairs = []
        for _ in range(3):
            with tempfile.TemporaryDirectory() as folder:
                cache = {
                    "JAX_COMPILATION_CACHE_DIR": folder,
                    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
                }
                pairs.append(
                    [
                        in_process("silverbox_speed", f"once('jaxsid', {ours})", **cache)[1]
                        for _ in range(2)
                    ]
                )
        rows.append(
            [
                theirs if ours else f"{theirs}, as jaxsid chooses",
                *(f"{s:.2f}" for s in (casadi, *np.min(pairs, axis=0))),
            ]
        )
    return [*rows, ["only importing JAX and Diffrax", "", "", f"{imports:.2f}"]]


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
    term, z = fit._solved()[0].terms[0], fit._estimate.z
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
