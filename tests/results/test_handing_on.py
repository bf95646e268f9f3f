"""A fitted model in SciPy, python-control, Diffrax and pandas."""

import control
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import silverbox
from rigs.large_frames import Grid
from scipy import signal

import jaxsid as sid
from jaxsid import elements as el

TRUTH = {"k": np.array([900.0, 600.0]), "c": 1.5, "k3": 4e5, "m": sid.Fixed(1.2)}
HERTZ = np.linspace(0.3, 12, 40)
T = np.arange(400) / 100


def rig(offset=0.0):
    more = [el.Cubic("x1", None, "k3"), el.Force("x2", "f", offset=offset)]
    sensors = {"q": el.Displacement("x1"), "a": el.Acceleration("x2")}
    return el.shear_building(
        ["m", 0.8], ["k[0]", "k[1]"], dampers=["c", "c"], more=more, sensors=sensors
    )


def shaken(hold="cubic", phase=0.0):
    force = 8 * np.sin(17 * T + phase) + 5 * np.sin(41 * T) + 3 * np.sin(95 * T)
    return sid.Record(t=T, inputs={"f": force}, hold=hold, x0="rest")


def fitted(model, record=None, truth=TRUTH, start=None):
    exact = sid.simulate(model, shaken() if record is None else record, truth)
    noisy = [sid.signal.add_noise(one, 0.01) for one in exact] if start else None
    return sid.fit(model, noisy or sid.signal.add_noise(exact, 0.01), start or truth)


@pytest.fixture(scope="module")
def fit():
    return fitted(rig())


def in_control(system, hertz):
    plant = control.ss(system.A, system.B, system.C, system.D)
    return np.moveaxis(plant(2j * np.pi * hertz, squeeze=False), -1, 0)


def solved(field, x0, t, args=None):
    steps = diffrax.PIDController(rtol=1e-10, atol=1e-13)
    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        t[0],
        t[-1],
        None,
        jnp.array(list(x0.values())),
        args,
        saveat=diffrax.SaveAt(ts=t),
        stepsize_controller=diffrax.ClipStepSizeController(steps, jump_ts=t),
        max_steps=100_000,
    ).ys


def error(found, exact):
    return np.abs(found - exact).max() / np.abs(exact).max()


@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")
def test_scipy_gives_our_responses(fit):
    system, ours = fit.state_space(), sid.frequency_response(rig(), fit.params, HERTZ).values
    assert isinstance(system, signal.StateSpace)
    for i in range(2):
        single = signal.StateSpace(system.A, system.B, system.C[[i]], system.D[[i]])
        theirs = signal.freqresp(single, 2 * np.pi * HERTZ)[1]
        assert theirs == pytest.approx(ours[:, i, 0], rel=1e-6)


def test_scipy_gives_our_simulation_of_the_linear_part(fit):
    record = shaken("linear")
    ours = sid.simulate(rig(), record, fit.params | {"k3": 0.0}).outputs
    theirs = signal.lsim(fit.state_space(), record.inputs["f"], T)[1]
    assert error(theirs[:, 1], ours["a"]) < 1e-6


@pytest.mark.parametrize(
    "model",
    [
        rig(),
        pytest.param(rig(offset=30.0), id="preloaded", marks=pytest.mark.long),
        pytest.param(rig().filtered(highpass={"a": 0.5, "f": 0.2}), id="filtered"),
    ],
)
def test_python_control_gives_our_responses(model):
    fit = fitted(model)
    ours = sid.frequency_response(model, fit.params, HERTZ).values
    assert in_control(fit.state_space(), HERTZ) == pytest.approx(ours, rel=1e-6)


def responses_fit(model, truth):
    exact = sid.frequency_response(model, truth, HERTZ)
    sigma, names = 0.01 * np.abs(exact.values), {"outputs": exact.outputs, "inputs": exact.inputs}
    noisy = exact.values + sigma * np.random.default_rng(0).normal(size=sigma.shape)
    return sid.fit(model, sid.FrequencyResponse(HERTZ, noisy, sigma=sigma, **names), truth)


def test_a_state_space_says_that_it_lacks_a_delay():
    fit = responses_fit(rig().delayed({"a": 0.002}), TRUTH | {"k3": sid.Fixed(0.0)})
    with pytest.warns(UserWarning, match="cannot hold the delay of 'a'"):
        system = fit.state_space()
    ours = sid.frequency_response(rig(), fit.params, HERTZ).values
    assert in_control(system, HERTZ) == pytest.approx(ours, rel=1e-6)


@pytest.mark.long
def test_a_large_structure_is_handed_on_reduced():
    frame = Grid(storeys=6, bays=3, cuts=3, groups=2)
    roof = f"{frame.corner(0, 6)}.x"
    parts = [*frame.as_matrices(), el.Rayleigh(0.2, 4e-4), el.Force(roof, "f")]
    model = sid.Structure(parts, sensors={"q": el.Displacement(roof)})
    fit = responses_fit(model, {"e": np.array([0.9, 1.1])})
    system, whole = fit.state_space(), sid.Structure(parts, sensors=model.sensors, reduce=False)
    assert len(system.A) < len(model.states) / 3
    exact = sid.frequency_response(whole, fit.params, HERTZ).values
    assert error(in_control(system, HERTZ), exact) < 1e-6


def test_a_ring_down_gives_a_state_space_without_inputs():
    model, truth = el.oscillator(drive=None), {"m": sid.Fixed(2.0), "c": 0.8, "k": 900.0}
    fit = fitted(model, sid.Record(t=T, x0={"q": 1.0, "q.v": 0.0}), truth)
    system, p = fit.state_space(), fit.params
    assert system.B.shape == (2, 0)
    np.testing.assert_allclose(system.A, [[0, 1], [-p["k"] / 2, -p["c"] / 2]], rtol=1e-12)


@pytest.mark.parametrize("hold", ["cubic", "linear", "zoh", "bandlimited"])
def test_diffrax_gives_our_simulation_of_another_record(fit, hold):
    record = shaken(hold, phase=1.0)
    states = solved(fit.vector_field(record), dict.fromkeys(rig().states, 0.0), T)
    assert error(states[:, 0], fit.simulate(record).outputs["q"]) < 1e-6


@pytest.mark.parametrize(
    "model",
    [
        rig(),
        pytest.param(rig().delayed({"f": 0.013}), id="delayed", marks=pytest.mark.long),
        pytest.param(rig().filtered(highpass={"f": 0.2}), id="filtered", marks=pytest.mark.long),
    ],
)
def test_diffrax_gives_our_simulation_of_the_fitted_record(model):
    fit = fitted(model)
    states = solved(fit.vector_field(), fit.x0[0], T)
    assert error(states[:, list(fit.x0[0]).index("x1")], fit.simulate().outputs["q"]) < 1e-6


@pytest.mark.long
def test_a_fit_to_measured_data_is_handed_on(data):
    channels = {"inputs": {"u": "V1"}, "outputs": {"q": "V2"}}
    record = sid.read(data / "silverbox" / "SNLS80mV.mat", **channels, fs=1e7 / 2**14)[50000:51000]
    fit = sid.fit(silverbox.MODEL, record, silverbox.START)
    hertz = np.linspace(5, 200, 40)
    ours = sid.frequency_response(silverbox.MODEL, fit.params, hertz).values
    assert error(in_control(fit.state_space(), hertz), ours) < 1e-6
    started, solver = record.replace(x0=fit.x0[0]), sid.Solver(substeps=40)
    run = sid.simulate(silverbox.MODEL, started, fit.params, solver=solver)
    states = solved(fit.vector_field(), fit.x0[0], np.asarray(record.t))
    assert error(states[:, 0], run.outputs["q"]) < 1e-6


@pytest.mark.long
def test_a_solution_has_our_gradient_by_the_args(fit):
    field, solver = fit.vector_field(), sid.Solver(substeps=20)

    def ours(k3):
        run = sid.simulate(rig(), shaken(), fit.params | {"k3": k3}, solver=solver)
        return (run.outputs["q"] ** 2).sum()

    theirs = jax.grad(lambda k3: (solved(field, fit.x0[0], T, {"k3": k3})[:, 0] ** 2).sum())
    assert float(theirs(3e5)) == pytest.approx(float(jax.grad(ours)(3e5)), rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("x", "args", "message"),
    [
        (np.zeros(3), None, "each of the 4 states"),
        (np.zeros(4), {"k33": 1.0}, "k3"),
        (np.zeros(4), {"k": 1.0}, "must have the shape"),
        (np.zeros(4), 1.0, "map names to values"),
    ],
)
def test_a_vector_field_refuses_what_does_not_fit(fit, x, args, message):
    with pytest.raises(sid.InputError, match=message):
        fit.vector_field()(0.0, x, args)


def test_values_of_each_record_are_handed_on_by_record():
    records, damping = [shaken(), shaken(phase=2.0)], sid.Param([1.0, 3.0], per_record=True)
    fit = fitted(rig(), records, TRUTH | {"c": damping}, TRUTH | {"c": damping})
    with pytest.raises(sid.InputError, match=r"state_space\(record=0\)"):
        fit.state_space()
    with pytest.raises(sid.InputError, match="several records"):
        fit.vector_field()
    assert fit.state_space(1).A[3, 3] == pytest.approx(-fit.params["c"][1] / 0.8)
    field = fit.vector_field(fit._setup.data[1])
    assert field(0.0, np.eye(4)[3], None)[2] == pytest.approx(fit.params["c"][1] / 1.2)
    assert fit.table().loc["c[1]", "estimate"] == fit.params["c"][1]


def test_the_table_has_what_the_fit_says(fit):
    table = fit.table(level=0.9)
    assert list(table.index) == ["k[0]", "k[1]", "c", "k3", "m"]
    of_c = [fit.params["c"], fit.stderr["c"], fit.noise_stderr["c"], *fit.interval("c", 0.9), False]
    assert list(table.loc["c"]) == of_c
    assert list(table.loc["m"]) == [1.2, 0, 0, 1.2, 1.2, True]
    assert table.loc["k[1]", "stderr"] == fit.stderr["k"][1]
