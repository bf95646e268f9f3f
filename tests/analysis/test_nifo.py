import adams_systems as adams
import jax.numpy as jnp
import nifo_noise
import numpy as np
import pytest
from adams_systems import BETWEEN, GROUND, ONE, SETTINGS, TWO
from rigs.cases import DUFFING, FREE, LINEAR, assert_close, codes, decay_record, near

import jaxsid as sid
from jaxsid import elements as el

ONLY_GROUND = TWO | {"between": 0.0}
BOTH = adams.structure(2, [GROUND, BETWEEN])


def frf_error(result, p, order=0):
    exact = adams.receptance(p, result.frequencies)[..., : len(result.inputs)]
    exact = exact * (2j * np.pi * result.frequencies[:, None, None]) ** order
    return np.linalg.norm(result.frf - exact) / np.linalg.norm(exact)


@pytest.mark.long
@pytest.mark.parametrize(
    ("p", "links", "forces", "rtol", "frf"),
    [
        (ONE, [GROUND], 1, 0.005, 0.01),
        (ONLY_GROUND, [GROUND], 1, 0.005, 0.02),
        (TWO, [GROUND, BETWEEN], 1, 0.01, 0.02),
        (TWO, [GROUND, BETWEEN], 2, 0.01, 0.02),
    ],
)
def test_the_papers_systems(p, links, forces, rtol, frf):
    result = sid.nifo(
        adams.structure(1 + ("m2" in p), links, forces), adams.record(p, forces), **SETTINGS
    )
    assert_close(result, {link.k3: p[link.k3] for link in links}, rtol)
    assert frf_error(result, p) < frf and all(result.supported.values()) and not result.diagnostics
    assert result.spectra["ground"].shape == result.condition.shape == result.frequencies.shape
    assert np.median(result.coherence) > 0.999


@pytest.mark.long
def test_leakage_suppression_helps_and_the_start_has_every_parameter(tmp_path):
    record = adams.record(TWO)
    result = sid.nifo(BOTH, [record[:30000], record[30000:]], block=2500)
    assert result.frequencies[-1] == pytest.approx(15, abs=0.1)
    assert frf_error(
        sid.nifo(BOTH, record, **SETTINGS, suppress_leakage=False), TWO
    ) > 5 * frf_error(result, TWO)
    assert result.start == pytest.approx(TWO, rel=0.03)
    assert len(result.plot(tmp_path / "nifo.png").axes) == 8


@pytest.mark.long
def test_forces_sensors_and_links_are_enough():
    outline = sid.Structure(
        [*BOTH.mechanics.layout.each(el.Force), GROUND, BETWEEN], sensors=BOTH.sensors
    )
    result = sid.nifo(outline, adams.record(TWO), **SETTINGS)
    assert_close(result, {name: TWO[name] for name in ("ground", "between")}, 0.01)
    for needs_masses in (result.fit, lambda: sid.simulate(outline, adams.record(TWO), TWO)):
        with pytest.raises(sid.InputError, match="no masses"):
            needs_masses()


@pytest.mark.long
def test_a_start_with_an_unmeasured_mass():
    record = adams.record(ONLY_GROUND)
    result = sid.nifo(
        adams.structure(2, [GROUND]),
        record.replace(outputs={"y1": record.outputs["y1"]}),
        {"m2": 1, "c2": 2},
        **SETTINGS,
    )
    start = {name: getattr(value, "value", value) for name, value in result.start.items()}
    assert start == pytest.approx({k: v for k, v in ONLY_GROUND.items() if v}, rel=0.05)


@pytest.mark.parametrize(("order", "sensor"), [(1, el.Velocity), (2, el.Acceleration)])
def test_other_sensors(order, sensor):
    result = sid.nifo(
        adams.structure(2, [GROUND, BETWEEN], sensor=sensor),
        adams.record(TWO, order=order),
        **SETTINGS,
    )
    assert_close(result, {name: TWO[name] for name in ("ground", "between")}, 0.01)
    assert frf_error(result, TWO, order) < 0.02


@pytest.mark.long
def test_own_law_with_a_known_value_under_base_motion():
    law = el.ForceLaw("x", None, lambda d, w, p: jnp.sign(d) * jnp.abs(d) ** p["n"], "ground")
    parts = [
        el.Mass("x", "m"),
        el.Spring("x", None, "k"),
        el.Damper("x", None, "c"),
        law,
        el.BaseAcceleration("g"),
    ]
    structure = sid.Structure(parts, sensors={"a": el.Acceleration("x")})
    forced = adams.record(ONE, order=2)
    record = sid.Record(
        dt=0.01,
        inputs={"g": -forced.inputs["f1"]},
        outputs={"a": forced.outputs["y1"] - forced.inputs["f1"]},
    )
    result = sid.nifo(structure, record, {"n": 3, "m": 1}, **SETTINGS)
    assert (result.params["ground"], result.start["k"]) == pytest.approx((1e5, 1000), rel=0.01)
    with pytest.raises(sid.InputError, match=r"cannot estimate 'n'.*`params`"):
        sid.nifo(structure, record, {"m": 1}, **SETTINGS)


def test_periodic_records_need_no_window():
    records = [adams.record(ONE, seed=seed, samples=1000, periods=2)[1000:] for seed in range(5)]
    result = sid.nifo(
        adams.structure(1, [GROUND]), records, block=1000, window=None, band=(0.5, 14)
    )
    assert frf_error(result, ONE) < 1e-4
    assert_close(result, {"ground": 1e5}, 1e-4)


@pytest.mark.long
def test_h2_withstands_noise_on_the_force():
    record = sid.signal.add_noise(adams.record(ONE), 0.5, channels=["f1"])

    def gain(estimator):
        result = sid.nifo(adams.structure(1, [GROUND]), record, **SETTINGS, estimator=estimator)
        return np.median(np.abs(result.frf / adams.receptance(ONE, result.frequencies)))

    assert gain("H1") < 0.95 and gain("H2") == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_spring_that_is_not_there(noise):
    result = sid.nifo(BOTH, sid.signal.add_noise(adams.record(ONLY_GROUND), noise), **SETTINGS)
    assert result.supported == {"ground": True, "between": False}
    assert "unsupported" in codes(result) and "unsupported" in str(result)


@pytest.mark.long
def test_two_true_terms_among_six():
    record = sid.signal.add_noise(adams.record(TWO)[:15000], 0.02)
    found = sid.select_terms(
        adams.structure(2, adams.CANDIDATES), record, block=1000, band=(0.5, 14)
    )
    assert found.chosen == ("ground", "between") and found.fit.params["drag"] == 0
    assert list(found.scores.values()) == sorted(
        found.scores.values(), reverse=True
    ) and "NIFO verdict" in str(found)


def test_selection_by_fits_alone_scores_the_change_in_the_criterion():
    record = decay_record(cubic=False, samples=1000)
    found = sid.select_terms(FREE, record, near(DUFFING), candidates=["c", "k3"], criterion="aic")
    full, linear = (sid.fit(FREE, record, near(LINEAR) | {"k3": k3}) for k3 in (0.0, sid.Fixed(0)))
    assert (
        found.scores["k3"] == pytest.approx(linear.aic - full.aic, abs=0.02)
        and found.chosen[0] == "c"
    )


@pytest.mark.long
def test_noise_biases_nifo_and_the_fit_cures_it():
    paper, weighted, fitted = np.abs(nifo_noise.main()).max(axis=0)
    assert paper > 0.1 and paper > weighted > fitted and fitted < 0.02


def faults():
    record, twice = adams.record(TWO), adams.structure(2, [GROUND, BETWEEN], 2)
    kept = np.arange(len(record)) % 50 != 7
    uneven = sid.Record(
        t=record.t[kept],
        **{k: {n: y[kept] for n, y in getattr(record, k).items()} for k in ("inputs", "outputs")},
    )
    return {
        "Too few averages.*Shorten `block`": (BOTH, record[:8000]),
        "'f1', 'f2' are not independent": (
            twice,
            record.replace(inputs=dict.fromkeys(["f1", "f2"], record.inputs["f1"])),
        ),
        "nonlinear forces are not independent": (
            adams.structure(2, [GROUND, el.Cubic("x1", None, "again")]),
            record,
        ),
        "'x2' is not measured": (BOTH, record.replace(outputs={"y1": record.outputs["y1"]})),
        "driving point": (
            adams.structure(2, [el.Cubic("x2", None, "k3")]),
            record.replace(outputs={"y2": record.outputs["y2"]}),
        ),
        "evenly spaced.*resample": (BOTH, uneven),
        "from the motion alone": (adams.structure(2, [el.BoucWen("x1", None, 1, 1, 1)]), record),
        "constant or not finite": (
            adams.structure(2, [el.Clearance("x1", None, "stop", 1.0)]),
            record,
        ),
    }


def test_faults_say_what_to_change():
    for message, arguments in faults().items():
        with pytest.raises(sid.InputError, match=message):
            sid.nifo(*arguments, **SETTINGS)
