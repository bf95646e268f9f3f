"""The cases of `make measured`, in the order of their rows.

To add a row, write a function under `@case(task, reference)`. It returns the text of its result,
followed by each fit, set of modes or other outcome whose warnings belong in the row. Reading files
goes under `with untimed():`, unless an example's `main` does it.
"""

import time
from collections.abc import Callable
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from measure import DATA
from scipy.io import loadmat

import jaxsid as sid

# isort: split
# `measure` has put the examples on the path.
import ambient_frame
import bouc_wen
import bridge
import discovery
import f16
import four_storey
import friction_frame
import jointed_beam
import mirror
import modal_tests
import moving_support
import roll_decay
import silverbox
import silverbox_circuit
import silverbox_nifo
import sloshing

from jaxsid import elements as el


class Case(NamedTuple):
    task: str
    reference: str
    run: Callable


CASES = {}
UNTIMED_SECONDS = []


def case(task, reference):
    """Make the function a row of the table, which its name selects."""

    def register(function):
        CASES[function.__name__] = Case(task, reference, function)
        return function

    return register


@contextmanager
def untimed():
    """Leave the block out of the case's time."""
    began = time.perf_counter()
    yield
    UNTIMED_SECONDS.append(time.perf_counter() - began)


def listed(values, spec):
    return ", ".join(format(value, spec) for value in values)


def estimates(fits, name, spec, scale=1):
    """One parameter of each fit, with its standard error."""
    return ", ".join(
        f"{scale * fit.params[name]:{spec}} ± {scale * fit.stderr[name]:{spec}}" for fit in fits
    )


def worst_error(values, references):
    return np.max(np.abs(np.divide(values, references) - 1))


# Fits to records

SILVERBOX = DATA / "silverbox" / "SNLS80mV.mat"


@case(
    "Silverbox: a Duffing fit, and its RMSE on the multisine, the arrow, and the arrow without "
    "extrapolation",
    "0.354, 0.454, 0.356 mV; `k3` 3.913",
)
def silverbox_duffing():
    fit, scores = silverbox.main(SILVERBOX)
    return f"{listed(scores.values(), '.3f')} mV; `k3` {fit.params['k3']:.3f}", fit


@case(
    "Silverbox: the same with twelve parameters",
    "0.289, 0.334, 0.257 mV by the grey box of Floren, Noël and Swevers (2025), read at second "
    "hand",
)
def silverbox_twelve():
    fit, scores = silverbox_circuit.main(SILVERBOX)
    return f"{listed(scores.values(), '.3f')} mV", fit


@case(
    "Silverbox: NIFO without a guess, and the multisine's RMSE after a fit from there",
    "`k3` 3.913; 0.354 mV",
)
def silverbox_without_guess():
    nifo, check = silverbox_nifo.main(SILVERBOX)
    with untimed():
        fit = nifo.fit()  # The example does not return this fit, whose warnings count too.
    return f"`k3` {nifo.params['k3']:.3f}; {1e3 * check.rmse['q']:.3f} mV", nifo, fit


@case(
    "Bouc-Wen, simulated by its authors: six parameters, and the multisine's RMSE",
    "within 0.3% of the truth; 1.8e-07 m",
)
def bouc_wen_fit():
    truth = {"m": 2, "c": 10, "k": 5e4, "alpha": 5e4, "b1": 800, "b2": -1100}
    fit, check = bouc_wen.main(DATA / "bouc_wen")
    error = worst_error([fit.params[name] for name in truth], list(truth.values()))
    return f"within {error:.2%} of the truth; {check.rmse['y']:.1e} m", fit


def roll_records():
    releases = {21337: 24.92, 21338: 8.07}  # s, by the number of the test
    with untimed():
        return [
            roll_decay.decay(DATA / "roll_decay" / f"model_test_{number}.csv", release)
            for number, release in releases.items()
        ]


@case("Two roll decays, by output error", "residual 3.86e-04, 4.00e-04 rad; `b2` 0.109, 0.122")
def roll_output_error():
    fits = [sid.fit(roll_decay.MODEL, record, roll_decay.START) for record in roll_records()]
    residuals = listed((fit.noise[0]["phi"] for fit in fits), ".2e")
    return f"residual {residuals} rad; `b2` {estimates(fits, 'b2', '.3f')}", *fits


@case(
    "Two roll decays, by `FilterError`",
    "`b2` 0.055 and 0.057, each ± 0.011, by an extended Kalman filter",
)
def roll_filter_error():
    fits = [
        sid.fit(roll_decay.MODEL, record, roll_decay.START, method=sid.FilterError())
        for record in roll_records()
    ]
    return f"`b2` {estimates(fits, 'b2', '.3f')}", *fits


@case(
    "Friction frame: Coulomb friction under three loads",
    "0.68, 0.99, 1.29 N by an energy balance; Coulomb friction leaves 6 to 8%",
)
def friction_loads():
    with untimed():
        records = [
            friction_frame.read(DATA / "friction_frame", load) for load in friction_frame.LOADS
        ]
    fits = [sid.fit(friction_frame.MODEL, record, friction_frame.START) for record in records]
    left = [
        fit.noise[0]["x"] / record.outputs["x"].std()
        for fit, record in zip(fits, records, strict=True)
    ]
    return f"{estimates(fits, 'friction', '.2f')} N; leaves {listed(left, '.1%')}", *fits


@case(
    "F-16 by `discover`, from its modes: the links, and the error at levels 2, 4 and 6",
    "a linear model has a mean of 31%; the network of Revay, Wang and Manchester has 16.2%, pooled "
    "in a way that we could not check",
)
def f16_score():
    found, scores = f16.main(DATA / "f16")
    unseen = [scores[level] for level in (2, 4, 6)]
    return f"{found_terms(found)}; {listed(unseen, '.1%')}; mean {np.mean(unseen):.1%}", found


@case(
    "Ambient frame: spectral fits to two modes",
    "4.017, 4.769 Hz; damping 0.16, 0.16%, by its authors, from 15 records",
)
def ambient_spectra():
    fits = ambient_frame.main(DATA / "ambient_frame" / "measurement_1.npy")
    damping = estimates(fits, "damping", ".2f", scale=100)
    return f"{estimates(fits, 'frequency', '.3f')} Hz; damping {damping}%", *fits


# Backbones, joints and stepped sines


@case(
    "Sloshing: the backbones of three ring-downs, averaged at amplitudes 3, 2 and 1",
    "1.217, 1.231, 1.241 Hz by a Hilbert transform",
)
def sloshing_backbone():
    with untimed():
        decays = loadmat(DATA / "sloshing" / "xData.mat")["xData"]
        records = [sid.Record(t=t.ravel(), outputs={"x": x.ravel()}) for t, x in decays]
    curves = [sid.signal.backbone(record, "x") for record in records]
    frequencies = [np.interp([3, 2, 1], curve.amplitude, curve.frequency) for curve in curves]
    return f"{listed(np.mean(frequencies, axis=0), '.4f')} Hz", *curves


def sloshing_stiffness(p, speed):
    """The dynamic stiffness for one harmonic, as the coefficients of a polynomial in amplitude."""
    linear = p["w"] ** 2 - speed**2 + 2j * p["zeta"] * p["w"] * speed
    return linear, 8j / (3 * np.pi) * p["c2"] * speed**2, 0.75 * p["k3"]


def nearest_branch(p, frequency, tank, measured):
    """The one-harmonic response of the sloshing model that is nearest to the measured one."""
    stiffness = np.polynomial.Polynomial(sloshing_stiffness(p, 2 * np.pi * frequency))
    # At each solution, the amplitude times the size of that stiffness equals the force.
    force = p["g"] * tank
    squared_size = (stiffness * np.polynomial.Polynomial(stiffness.coef.conj())).coef.real
    roots = np.polynomial.Polynomial([-(abs(force) ** 2), 0, *squared_size]).roots()
    amplitudes = roots[(roots.imag == 0) & (roots.real > 0)].real
    branches = force / stiffness(amplitudes)
    return branches[np.abs(branches - measured).argmin()]


@case(
    "Sloshing: a fit to 82 stepped sines, each scored on its nearest branch",
    "misfit 12.4% of the complex values, and 8.9% of the amplitudes",
)
def sloshing_sines():
    fit, test = sloshing.main(DATA / "sloshing")
    measured = test.outputs["x"]
    points = zip(test.frequencies, test.inputs["tank"], measured, strict=True)
    fitted = np.array([nearest_branch(fit.params, *point) for point in points])
    size = np.linalg.norm(measured)
    misfit = np.linalg.norm(fitted - measured) / size
    amplitude = np.linalg.norm(np.abs(fitted) - np.abs(measured)) / size
    return f"misfit {misfit:.1%} of the complex values, and {amplitude:.1%} of the amplitudes", fit


def jointed_beam_record():
    with untimed():
        return jointed_beam.read(DATA / "jointed_beam" / "HammerImpact.mat")


@case(
    "Jointed beam: the backbone of a ring-down, at 0.3 and 20 m/s²",
    "80.61, 80.33 Hz; damping 0.14%, 0.27%",
)
def joint_backbone():
    curve = jointed_beam.backbone(jointed_beam_record())
    frequencies = np.interp([0.3, 20], curve.amplitude, curve.frequency)
    damping = np.interp([0.3, 20], curve.amplitude, curve.damping)
    return f"{listed(frequencies, '.2f')} Hz; damping {listed(damping, '.2%')}", curve


@case(
    "Jointed beam: an Iwan joint fitted to that ring-down, and its frequency at rest",
    "80.61 Hz on the backbone at 0.3 m/s²",
)
def joint_iwan():
    fit = jointed_beam.fit_joint(jointed_beam_record())
    rest = fit.modes()
    return f"{rest.frequencies[0]:.3f} ± {rest.frequency_sigma[0]:.3f} Hz", fit


# Two halves of each record, fitted apart


def halves(wholes, pairs=None):
    """The row for these fits. Only the warnings of the fits to the whole records are listed."""
    pairs = pairs or [fit.repeatability(2).fits for fit in wholes]

    def apart(first, second, errors):
        a, b = getattr(first, errors), getattr(second, errors)
        return max(
            abs(first.params[name] - second.params[name]) / np.hypot(a[name], b[name])
            for name in first.names
        )

    stated, by_noise = (
        listed((apart(*pair, errors) for pair in pairs), ".1f")
        for errors in ("stderr", "noise_stderr")
    )
    warn = sum(any(one.level == "warning" for one in fit.diagnostics) for fit in wholes)
    result = f"{stated} errors apart, or {by_noise} of noise alone; {warn} of {len(wholes)} warn"
    return result, *wholes


AGREE = "within three errors, unless the fit warns"


@case("Halves of Silverbox, by Duffing's model and by that of twelve parameters", AGREE)
def silverbox_halves():
    return halves([example.main(SILVERBOX)[0] for example in (silverbox, silverbox_circuit)])


@case("Halves of the two roll decays, by output error and then by `FilterError`", AGREE)
def roll_halves():
    return halves([*roll_output_error()[1:], *roll_filter_error()[1:]])


@case("Halves of the friction frame's three records", AGREE)
def friction_halves():
    return halves(friction_loads()[1:])


@case("Halves of the ambient frame's record, for two modes", AGREE)
def ambient_halves():
    path, fits = DATA / "ambient_frame" / "measurement_1.npy", []
    for column, band in ambient_frame.MODES:
        record = ambient_frame.read(path, column)
        parts = record, record[: len(record) // 2], record[len(record) // 2 :]
        fits.append([ambient_frame.fit_mode(part, band) for part in parts])
    return halves([whole for whole, *_ in fits], [pair for _, *pair in fits])


@case("Sloshing: the lower and the higher levels of the stepped sines", AGREE)
def sloshing_halves():
    fit, test = sloshing.main(DATA / "sloshing")
    tank, x = test.inputs["tank"], test.outputs["x"]
    level = np.round(np.abs(tank) / test.frequencies**2, 6)
    pair = [
        sid.fit(
            sloshing.MODEL,
            sid.SteppedSine(test.frequencies[at], inputs={"tank": tank[at]}, outputs={"x": x[at]}),
            fit.params,
        )
        for at in (level < level.mean(), level >= level.mean())
    ]
    return halves([fit], [pair])


# Models updated from measured modes


def unit_shapes(modes, points):
    """The shapes at these points, as columns of unit length."""
    shapes = np.array([modes.shapes[point] for point in points])
    return shapes / np.linalg.norm(shapes, axis=0)


@case(
    "Four storeys: their stiffnesses from measured modes",
    "changes of -28.4%, -19.4%, -9.8%, +47.9%; frequencies within 0.18%; MACs above 0.993",
)
def four_storey_update():
    path = DATA / "four_storey" / "FourStoryStructure.mat"
    fit = four_storey.main(path)
    with untimed():
        measured = sid.read_modes(path)
        fitted = sid.modes(el.shear_building([5.470] * 4, list(fit.params)), fit.params)
    changes = [stiffness / 1751 - 1 for stiffness in fit.params.values()]
    error = worst_error(fitted.frequencies, measured.frequencies)
    products = unit_shapes(fitted, fitted.shapes) * unit_shapes(measured, measured.shapes)
    macs = np.sum(products, axis=0) ** 2
    agreement = f"frequencies within {error:.2%}; lowest MAC {macs.min():.3f}"
    return f"changes of {listed(changes, '+.1%')}; {agreement}", fit


@case(
    "Footbridge: 17 stiffness factors from five measured modes",
    "half the sum of squares is 65.64; frequencies within 1.7%; 13 factors at a bound",
)
def bridge_update():
    fit = bridge.main(DATA / "bridge")
    with untimed():
        measured = bridge.measured_modes(DATA / "bridge")
        fitted = fit.modes()
    count = len(measured.frequencies)
    ratios = fitted.frequencies[:count] / measured.frequencies
    ours = unit_shapes(fitted, measured.shapes)[:, :count]
    theirs = unit_shapes(measured, measured.shapes)
    misfit = ours * np.sign(np.sum(ours * theirs, axis=0)) - theirs
    # The reference allows 1% on frequencies, and so 2% on their squares, and 0.05 on shapes.
    cost = (np.sum(((ratios**2 - 1) / 0.02) ** 2) + np.sum((misfit / 0.05) ** 2)) / 2
    at_bound = sum(np.isclose(fit.params[name], ends).any() for name, ends in bridge.RANGES.items())
    agreement = f"frequencies within {np.abs(ratios - 1).max():.1%}; {at_bound} factors at a bound"
    return f"half the sum of squares is {cost:.2f}; {agreement}", fit


# Modes found with only a band given


def modal_case(name, data, source):
    """Add the row `<name>_modes` for one of the tests in examples/modal_tests.py."""
    test = modal_tests.TESTS[name]

    def run():
        with untimed():
            measured = test.load(DATA)
        modes = sid.find_modes(measured, band=test.band)
        return str(modal_tests.compare(modes.frequencies, test.frequencies)), modes

    low, high = test.band
    reference = f"{modal_tests.in_hertz(test.frequencies)} {source}"
    CASES[f"{name}_modes"] = Case(f"{data}: modes from {low} to {high} Hz", reference, run)


BY_PEERS = "by sdypy-EMA or pyOMA-2"
modal_case("aeroplane", "Aeroplane, hit at 74 points", "by its author")
modal_case("beam", "Beam, hit at nine points", BY_PEERS)
modal_case("blade", "Turbine blade, with roving sensors", BY_PEERS)
modal_case("actuated_beam", "Beam with three actuators", BY_PEERS)
modal_case("frame", "Three storeys, the record of one blow", BY_PEERS)
modal_case("hammer", "One hammer response", "by an independent fit")
modal_case("f16", "F-16 at level 1", "by a fit with real residues; a faint one is near 12.37 Hz")
modal_case("ambient_frame", "Ambient frame", "by its authors, from 15 records")


@case(
    "Aeroplane: the MAC of its first six shapes with those of its finite-element model",
    "0.95 or more",
)
def aeroplane_shapes():
    with untimed():
        measured, geometry = modal_tests.aeroplane(DATA), modal_tests.aeroplane_geometry(DATA)
        model = modal_tests.aeroplane_model_shapes(DATA)
    modes = sid.find_modes(measured, band=modal_tests.TESTS["aeroplane"].band)
    comparison = modes.compare(model, geometry=geometry)
    return listed(comparison.mac.diagonal()[:6], ".3f"), comparison, modes


# The first mode in Hz, by the roller's position in V.
ROLLER_MODES = dict(zip(moving_support.POSITIONS, moving_support.FREQUENCIES, strict=True))


@case(
    "Moving support: modes from 20 to 50 Hz in each of ten rests of the roller",
    f"the first mode is at {listed(ROLLER_MODES.values(), '.1f')} Hz in the six positions",
)
def moving_support_modes():
    with untimed():
        rests = moving_support.rests(moving_support.read(DATA / "moving_support" / "test0.txt"))
    errors, missed, others, outcomes = [], [], [], []
    for position, record in rests:
        try:
            modes = sid.find_modes(record, band=moving_support.BAND)
        except sid.InputError:
            missed.append(ROLLER_MODES[position])
            continue
        comparison = modal_tests.compare(modes.frequencies, [ROLLER_MODES[position]])
        errors += comparison.errors
        missed += comparison.missed
        others += comparison.others
        outcomes.append(modes)
    result = str(modal_tests.Comparison(errors, missed, others))
    if refused := len(rests) - len(outcomes):
        result += f"; `find_modes` refused {refused} of the rests"
    return result, *outcomes


@case(
    "Mirror at 100 mV: from records to modes, with no band, to `modal_model`; its RMSE on the test "
    'records, from its frequency response and by `simulate` with `hold="bandlimited"`',
    "0.114 µm by its authors' linear model of order 28",
)
def mirror_score():
    with untimed():
        train = modal_tests.mirror_records(DATA, "train")
        test = modal_tests.mirror_records(DATA, "test")
    modes, model, params = modal_tests.mirror_model(train)
    response = sid.frequency_response(model, params, modal_tests.MIRROR_LINES)
    score = modal_tests.mirror_score(response, test)
    simulated = modal_tests.mirror_simulated_score(model, params, test)
    return f"{score:.4f} and {simulated:.4f} µm, from {len(modes.frequencies)} modes", modes


def found_terms(found):
    return ", ".join(f"`{term.kind}` {term.probability:.2f}" for term in found.terms) or "none"


@case(
    "Silverbox by `discover`: its terms with their probabilities, and its multisine score",
    "a cubic spring and an offset on the input; 0.354 mV",
)
def silverbox_discovered():
    found, score = discovery.silverbox(DATA)
    return f"{found_terms(found)}; {score:.3f} mV", found


@case("Bouc-Wen by `discover`", "`BoucWen`")
def bouc_wen_discovered():
    found = discovery.bouc_wen(DATA)
    return found_terms(found), found


@case(
    "Friction frame by `discover`, under each load; and the friction in N",
    "0.68, 0.99 and 1.29 N by an energy balance",
)
def friction_frame_discovered():
    found = [discovery.frame(DATA, load) for load in friction_frame.LOADS]
    results = []
    for one in found:
        forces = [value for name, value in one.fit.params.items() if name.endswith(".force")]
        results.append(f"{found_terms(one)}; {listed(forces, '.2f')}")
    return " / ".join(results), *found


@case(
    "Jointed beam by `discover`, from its ring-down; and the resonance at 24.0 m/s²",
    "the first stepped sine peaks there, at 80.35 Hz",
)
def jointed_beam_discovered():
    found = discovery.beam(DATA)
    return f"{found_terms(found)}; {discovery.beam_resonance(found):.2f} Hz", found


@case(
    "Mirror by `discover`: one model for all levels, and its RMSE at 100 and 300 mV",
    "0.114, 0.228 µm by its authors' linear model of each level; 0.087, 0.169 µm by their network",
)
def mirror_discovered():
    found, fit, lag = mirror.train(DATA)
    with untimed():
        tests = (modal_tests.mirror_records(DATA, "test", level) for level in (100, 300))
        scores = [mirror.score(found.model, fit, lag, records) for records in tests]
    return f"{found_terms(found)}; {listed(scores, '.3f')} µm", fit


@case(
    "Moving support: its frequency as a `Drifting` value, from the acceleration alone",
    "a spectrogram's peaks follow the roller's to 0.32 to 0.44 Hz RMS",
)
def moving_support_followed():
    with untimed():
        record = moving_support.read(DATA / "moving_support" / "test0.txt")
    fit = moving_support.follow(record)
    return f"{moving_support.tracking_error(fit, record):.3f} Hz RMS", fit
