"""What a user asks of one mass: with 2,000 samples, 400 lines or 25 stepped sines.

NumPy alone makes the data, so that each job pays for all that it imports. A job takes `sid` and
the data, and returns one of its results and the change in that which would matter.
"""

import numpy as np

TRUTH = {"m": 1.0, "c": 0.8, "k": 90.0, "k3": 400.0}
RATE, SAMPLES, FINE = 40, 2000, 8
JOINT = {"kt": 50.0, "slip": 5.0, "chi": -0.4}


def _motion(force, k3):
    """Displacements and velocities at the samples, by the classic Runge-Kutta rule."""

    def rates(x, f):
        return np.array([x[1], f - TRUTH["c"] * x[1] - TRUTH["k"] * x[0] - k3 * x[0] ** 3])

    x, h, found = np.zeros(2), 2 / (FINE * RATE), []
    for first, middle, last in zip(force[::2], force[1::2], np.roll(force, -2)[::2], strict=True):
        found.append(x)
        a = rates(x, first)
        b = rates(x + h / 2 * a, middle)
        c = rates(x + h / 2 * b, middle)
        x = x + h / 6 * (a + 2 * b + 2 * c + rates(x + h * c, last))
    return np.transpose(found[:: FINE // 2])


def _receptance(f, amplitude=0.0):
    """With the cubic spring's first harmonic."""
    s, stiffness = 2j * np.pi * f, TRUTH["k"] + 0.75 * TRUTH["k3"] * amplitude**2
    return 1 / (s**2 + TRUTH["c"] * s + stiffness)


def data():
    draw = np.random.default_rng(0)
    lines = np.fft.rfft(draw.standard_normal(SAMPLES)) * (np.fft.rfftfreq(SAMPLES, 1 / RATE) < 4)
    force = 12 * FINE * np.fft.irfft(lines, FINE * SAMPLES)
    nonlinear, linear = _motion(force, TRUTH["k3"]), _motion(force, 0.0)
    band, steps = np.linspace(0.1, 4, 400), np.linspace(1.1, 2.0, 25)
    sizes = np.zeros(len(steps))
    for _ in range(500):
        sizes += 0.2 * (0.8 * np.abs(_receptance(steps, sizes)) - sizes)

    def noisy(x):
        errors = draw.standard_normal((*x.shape, 2)) @ [1, 1j if np.iscomplexobj(x) else 0]
        return x + 0.02 * x.std(-1, keepdims=True) * errors

    return {
        "force": force[::FINE],
        "nonlinear": noisy(nonlinear),
        "linear": noisy(linear),
        "response": (band, noisy(_receptance(band))),
        "sines": (steps, noisy(0.8 * _receptance(steps, sizes))),
    }


def _start(sid, *names):
    return {"m": sid.Fixed(1.0)} | {name: 1.03 * TRUTH[name] for name in names or ("c", "k", "k3")}


def _duffing(sid):
    return sid.elements.oscillator("duffing")


def _record(sid, given, outputs="q", kind="nonlinear"):
    measured = dict(zip(outputs, given[kind], strict=False))
    return sid.Record(fs=RATE, inputs={"f": given["force"]}, outputs=measured)


def _response(sid, given):
    return sid.FrequencyResponse(*given["response"], outputs=["q"], inputs=["f"])


def _estimate(fit):
    return fit.params["k"], fit.stderr["k"]


def record_fit(sid, given, method=None, outputs="q"):
    return sid.fit(_duffing(sid), _record(sid, given, outputs), _start(sid), method=method)


def response_fit(sid, given):
    start = _start(sid, "c", "k") | {"m": 1.03}
    return sid.fit(sid.elements.oscillator(), _response(sid, given), start)


def _by(method, *arguments, outputs="q"):
    def job(sid, given):
        return _estimate(record_fit(sid, given, getattr(sid, method)(*arguments), outputs))

    return job


def _spectral(sid, given):
    record = sid.Record(fs=RATE, outputs={"q": given["linear"][0]})
    method = sid.Spectral({"f": sid.WhiteNoise("psd")}, band=(0, 3.5))
    start = _start(sid, "c", "k") | {"psd": 5.0}
    return _estimate(sid.fit(sid.elements.oscillator(), record, start, method=method))


def _modal(sid, given):
    modes = sid.Modes([1.51], frequency_sigma=0.002)
    start = _start(sid, "k") | {"c": sid.Fixed(0.8)}
    return _estimate(sid.fit(sid.elements.oscillator(), modes, start))


def _sines(sid, given):
    frequencies, values = given["sines"]
    test = sid.SteppedSine(frequencies, inputs={"f": 0.8}, outputs={"q": values})
    return _estimate(sid.fit(_duffing(sid), test, _start(sid)))


def _of_draws(posterior):
    return posterior.samples["k"].mean(), posterior.samples["k"].std()


def _exact(value):
    """A number without an error of its own must hold to a thousandth."""
    return value, 1e-3 * abs(value)


def _simulate(sid, given):
    plan = sid.Record(fs=RATE, inputs={"f": given["force"]}, x0="rest")
    return _exact(np.std(sid.simulate(_duffing(sid), plan, TRUTH).outputs["q"]))


def _estimator(sid, given):
    record = _record(sid, given)
    return _estimate(sid.estimator(_duffing(sid), record, _start(sid))(record))


def _objective(sid, given):
    import jax

    objective = sid.objective(_duffing(sid), _record(sid, given).replace(x0="rest"), _start(sid))
    return _exact(jax.jit(jax.grad(objective.loss))(objective.init)["k"])


def _many(sid, given):
    record = _record(sid, given)
    parts = [record[i : i + 250] for i in range(0, SAMPLES, 250)]
    return _estimate(sid.fit_many(_duffing(sid), parts, _start(sid))[0])


def _forced(sid, given):
    return _exact(sid.forced_response(_duffing(sid), TRUTH, (1.0, 2.5), {"f": 2.0}).amplitude.max())


def _backbone(sid, given):
    el = sid.elements
    model = sid.Structure([*el.oscillator().elements, el.Iwan("q", None, *JOINT)])
    values = {name: TRUTH[name] for name in "mck"} | JOINT
    return _exact(sid.backbone(model, values, np.geomspace(0.03, 0.5, 20)).damping[10])


def _frequency_response(sid, given):
    found = sid.frequency_response(_duffing(sid), TRUTH, given["response"][0])
    return _exact(np.abs(found.values).max())


def _find_modes(sid, given):
    found = sid.find_modes(_response(sid, given))
    return found.frequencies[0], found.frequency_sigma[0]


def _nifo(sid, given):
    return _exact(sid.nifo(_duffing(sid), _record(sid, given), block=256).params["k3"])


def _select_terms(sid, given):
    found = sid.select_terms(_duffing(sid), _record(sid, given), _start(sid), candidates=["k3"])
    return _estimate(found.fit)


def _discover(sid, given):
    """Making this rig's data counts as running, and takes a second or two."""
    from rigs import hidden_links

    fit = sid.discover(*hidden_links.problem(hidden_links.rig(0, masses=4, hidden=2), 0)).fit
    return fit.params["k"][0], fit.stderr["k"][0]


def _plan(sid, given):
    return sid.Record(fs=RATE, inputs={"f": given["force"][:200]}, x0="rest", sigma={"q": 0.005})


def _predict_errors(sid, given):
    return _exact(sid.predict_errors(_duffing(sid), _plan(sid, given), TRUTH).stderr["k"])


def _design_input(sid, given):
    found = sid.design_input(
        _duffing(sid), _plan(sid, given), TRUTH, band=(0.5, 4), rms=2, steps=20
    )
    return _exact(np.std(found.record.inputs["f"]))


def _place_sensors(sid, given):
    frame = sid.elements.shear_building([1.0] * 4, ["lower"] * 2 + ["upper"] * 2)
    modes = sid.Modes([1.0, 3.0], frequency_sigma=0.02, shape_sigma=0.01)
    found = sid.place_sensors(frame, modes, {"lower": 1200.0, "upper": 800.0}, 2)
    return _exact(found.stderr["lower"])


JOBS = {
    "`simulate`": _simulate,
    "`frequency_response`": _frequency_response,
    "`find_modes`": _find_modes,
    "`nifo`": _nifo,
    "`fit` to a record": _by("OutputError"),
    "`fit` to a response": lambda sid, given: _estimate(response_fit(sid, given)),
    "`fit` to modes": _modal,
    "`fit` to stepped sines": _sines,
    "`FilterError`": _by("FilterError"),
    "`Spectral`": _spectral,
    "`MultipleShooting`": _by("MultipleShooting"),
    "`Quasilinearization`": _by("Quasilinearization", outputs="qv"),
    "`SingleStep`": _by("SingleStep", "rk4", outputs="qv"),
    "`MultiStep`": _by("MultiStep", 2, outputs="qv"),
    "`fit` and `laplace`": lambda sid, given: _of_draws(record_fit(sid, given).laplace()),
    "`fit` and `sample`, of a record": lambda sid, given: _of_draws(
        record_fit(sid, given).sample()
    ),
    "`fit` and `sample`, of a response": lambda sid, x: _of_draws(response_fit(sid, x).sample()),
    "`estimator`": _estimator,
    "`objective` and its gradient": _objective,
    "`fit_many`": _many,
    "`select_terms`": _select_terms,
    "`discover`, of two links on four masses": _discover,
    "`forced_response`": _forced,
    "`backbone` with an Iwan joint": _backbone,
    "`predict_errors`": _predict_errors,
    "`design_input`": _design_input,
    "`place_sensors`": _place_sensors,
}
NEW = {"`discover`, of two links on four masses"}  # since the last release
