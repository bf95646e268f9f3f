"""`discover`, on rigs that NumPy simulates."""

import jax
import numpy as np
import pytest
from rigs import hidden_links, unknown_laws, wrong_forms

import jaxsid as sid
from jaxsid import elements as el
from jaxsid._inference.discovery import effort
from jaxsid._inference.discovery.addition import Addition
from jaxsid._inference.discovery.assembly import assembled, with_terms
from jaxsid._inference.discovery.places import places_of
from jaxsid._inference.discovery.slots import FREE, Capacity, Slots
from jaxsid._models.parameters import Parameters
from jaxsid._structures.kinds import CHANNEL_KINDS, LINK_KINDS

ONE_MASS = sid.Structure(el.oscillator().elements, sensors={"q": el.Displacement("q")})
START = {"m": 0.95, "c": 0.7, "k": 390.0}
LINEAR = wrong_forms.TRUTH | {"k3": 0.0}


def keys(found):
    return {(term.kind, frozenset(term.link)) for term in found.terms}


def forced(term, seed=0, sensor=lambda q: q, actuator=lambda f: f):
    draw = np.random.default_rng(seed)
    forces = wrong_forms.random_forces(draw, 1)
    [y] = wrong_forms.noisy(
        draw, sensor(wrong_forms.respond(term, 1.0, actuator(forces), p=LINEAR))
    )
    inputs = {"f": forces[:: wrong_forms.FINE, 0]}
    return sid.Record(fs=wrong_forms.RATE, inputs=inputs, outputs={"q": y}, x0="rest")


def values_of(params):
    return Parameters(params, fix=True).binder(0)(np.zeros(0))


@pytest.mark.parametrize("side", [1.0, -1.0])
@pytest.mark.parametrize("kind", [*LINK_KINDS, *CHANNEL_KINDS], ids=lambda kind: kind.name)
def test_a_slot_acts_as_the_element_that_it_stands_for(kind, side):
    model = el.shear_building([1.0, 2.0], [30.0, 40.0], more=[el.Force("x1", "f")])
    record = sid.Record(fs=1, inputs={"f": np.ones(3)}, outputs={"x2": np.ones(3)})
    places = places_of(model, {}, [record], None)
    place = places.channels[side < 0] if kind.of == "channel" else places.links[0]
    term = Addition(
        kind, place, np.array([3.0, *kind.shapes(1.0)[0]]), side=side if kind.has_sides else 1.0
    )
    slots, [built] = Slots(model, places, True), assembled([term], places, model, {})
    ours, theirs = slots.model(1), with_terms(model, [built])
    p, q = values_of(slots.params(Capacity(1, 3), [term], [])), values_of(built.params)
    for x in np.random.default_rng(0).standard_normal((4, 5)):
        # Dahl's state is a stretch, and that of the law that stands for it a force.
        scale = 3.0 if kind.name == "Dahl" else 1.0
        position = ours.states.index(
            f"{FREE}{'stretch' if kind.name == 'Elastoplastic' else 'force'}0"
        )
        in_slot = np.append(x[:4], np.zeros(2))
        in_slot[position] = scale * x[4] * kind.has_state
        given = x[: len(theirs.states)]
        with jax.disable_jit():
            found, expected = ours.rhs(0.0, in_slot, x[:1], p), theirs.rhs(0.0, given, x[:1], q)
            np.testing.assert_allclose(
                ours.observe(0.0, in_slot, x[:1], p), theirs.observe(0.0, given, x[:1], q)
            )
        np.testing.assert_allclose(found[:4], expected[:4])
        if kind.has_state:
            assert found[position] == pytest.approx(scale * expected[4])


def test_a_distortion_changes_its_channel_as_it_says():
    parts = [el.Distortion("f", {0: 1.0, 2: 0.5}), el.Distortion("q", {3: 2.0})]
    model = sid.Structure([*ONE_MASS.elements, *parts], sensors=ONE_MASS.sensors)
    p, x, u = {"m": 1.0, "c": 0.0, "k": 0.0}, np.array([2.0, 0.0]), np.array([4.0])
    assert model.rhs(0.0, x, u, p)[1] == 4 + 1 + 0.5 * 16
    assert model.observe(0.0, x, u, p)[0] == 2 + 2 * 8
    with pytest.raises(sid.InputError, match="input or sensor"):
        sid.Structure([*ONE_MASS.elements, el.Distortion("g", {2: 1.0})])


RECORD = sid.Record(fs=10, inputs={"f": np.ones(99)}, outputs={"q": np.arange(99.0)})
RESPONSE = sid.FrequencyResponse([1.0, 2.0], np.ones(2, complex), outputs=["q"], inputs=["f"])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model": sid.Model(lambda t, x, u, p: x, states=["q"])}, "needs a jaxsid.Structure"),
        ({"data": RESPONSE}, "cannot show a nonlinear term"),
        ({"links": ("q", None)}, "pairs of different points"),
        ({"links": [("q", "q")]}, "pairs of different points"),
        ({"links": []}, "pairs of different points"),
        ({"links": [("x", None)]}, "'x'"),
        ({"kinds": "Cubic"}, "must list elements"),
        ({"kinds": ["cubic"]}, "Cubic"),
        ({"kinds": [el.Iwan]}, "simpler term"),
        ({"kinds": [el.Mass]}, "'Mass'"),
    ],
)
def test_bad_input_is_refused_before_any_search(changes, words):
    with pytest.raises(sid.InputError, match=words):
        sid.discover(**{"model": ONE_MASS, "data": RECORD, "params": START} | changes)


@pytest.mark.long
@pytest.mark.parametrize(("seed", "hidden", "every"), [(0, 2, 1), (1, 1, 2), (2, 0, 1)])
def test_the_links_of_a_chain_are_found(seed, hidden, every):
    rig = hidden_links.rig(seed, masses=4, hidden=hidden)
    found = sid.discover(*hidden_links.problem(rig, seed, every))
    assert keys(found) == rig.truth
    assert all(term.probability > 0.9 for term in found.terms)
    assert not found.diagnostics
    assert ("it is linear" in str(found)) == (not hidden)


@pytest.mark.long
def test_the_code_builds_the_model_that_was_found(tmp_path):
    record = forced(lambda q, v: 20 * q**3 + np.tanh(v))
    found, names = sid.discover(ONE_MASS, record, START), {}
    assert {term.kind for term in found.terms} == {"Cubic", "Friction"}
    exec(found.code, names)
    again = sid.simulate(names["model"], record, names["params"])
    np.testing.assert_allclose(again.outputs["q"], found.fit.simulate().outputs["q"], atol=1e-5)
    found.report(tmp_path / "found.html")
    assert "el.Friction(" in (tmp_path / "found.html").read_text()


@pytest.mark.long
def test_links_and_kinds_narrow_the_search():
    record = forced(lambda q, v: 20 * q**3)
    found = sid.discover(ONE_MASS, record, START, links=[(None, "q")], kinds=[el.Clearance, "Drag"])
    assert {one.kind for one in found.ranking} <= {"Clearance", "Drag"}
    assert found.terms[0].link == ("q", None)


@pytest.mark.long
@pytest.mark.parametrize(
    ("channel", "law"),
    [("q", {"sensor": lambda q: q + 0.05 * q**2}), ("f", {"actuator": lambda f: f - 2e-5 * f**3})],
)
def test_a_law_on_a_channel_is_told_from_a_link(channel, law):
    found = sid.discover(ONE_MASS, forced(lambda q, v: 0 * q, **law), START)
    assert [(term.kind, term.link) for term in found.terms] == [("Distortion", (channel, None))]


@pytest.mark.long
def test_a_law_of_no_kind_is_learned():
    found = sid.discover(ONE_MASS, forced(lambda q, v: 3 * np.sin(7 * q)), START)
    assert [term.kind for term in found.terms] == ["Learned"]
    assert found.fit.validate(forced(lambda q, v: 3 * np.sin(7 * q), seed=1)).nrmse["q"] < 0.02


@pytest.mark.long
def test_correlated_noise_is_no_term():
    [case] = unknown_laws.cases("a cubic spring", 1, 0, colour=0.9)
    found = sid.discover(el.oscillator(), case.record, START)
    assert [term.kind for term in found.terms] == ["Cubic"]


@pytest.mark.long
def test_stepped_sines_show_their_terms():
    draw, drag = np.random.default_rng(0), wrong_forms.TERMS["drag"]
    [trial] = wrong_forms.stepped_sines(draw, drag, np.array([8.0]), noise=0.005)
    found = sid.discover(
        ONE_MASS,
        trial.data,
        {"m": 1.0, "c": 0.7, "k": 400.0},
        kinds=["Cubic", "Clearance", "Drag", "Friction"],
    )
    assert {term.kind for term in found.terms} == {"Cubic", "Drag"}


@pytest.mark.long
def test_a_link_among_modes_gets_its_shape():
    rig = hidden_links.rig(0, masses=3, hidden=1, kinds=["Cubic"])
    chain, record, params = hidden_links.problem(rig, 0, noise=0.02)
    truth = params | {"k": rig.chain.springs, "c": rig.chain.dampers}
    force = el.Force(f"x{rig.chain.driven + 1}", "f")
    modes = sid.modes(sid.Structure(chain.elements), truth)
    model, start = el.modal_model(modes, more=[force], sensors=chain.sensors)
    found = sid.discover(model, record, start)
    assert "Cubic" in [term.kind for term in found.terms]
    assert all(one.code != "unidentifiable" for one in found.diagnostics)
    point = next(term.link[0] for term in found.terms if term.kind == "Cubic")
    shape = np.array([found.fit.params[f"phi{mode}.{point}"] for mode in (1, 2, 3)])
    true = rig.links[0].row(3) @ [modes.shapes[f"x{i}"] for i in (1, 2, 3)]
    assert (shape @ true) ** 2 / (shape @ shape) / (true @ true) > 0.99


@pytest.mark.long
def test_a_lean_search_finds_the_term_and_says_that_it_was_lean(monkeypatch):
    monkeypatch.setattr(effort, "_COSTLY", 0)
    found = sid.discover(ONE_MASS, forced(lambda q, v: 20 * q**3), START)
    assert [term.kind for term in found.terms] == ["Cubic"]
    assert [(one.code, one.level) for one in found.diagnostics] == [("ambiguous", "note")]


def test_no_link_stretches_with_the_stand_in_for_modes_below_the_band():
    shapes = {"a": [1.0, 1.0, 1.0, 1.0]}
    model, start = el.modal_model(sid.Modes([1.0, 2.0, 3.0, 4.0], shapes=shapes))
    record = sid.Record(fs=1, outputs={"a": np.ones(3)})
    assert len(places_of(model, values_of(start), [record], None).points) == 4
    places = places_of(model, values_of(start | {"f3": 0.1}), [record], None)
    assert places.points == ("mode1", "mode2", "mode4")


@pytest.mark.parametrize("kind", [kind for kind in LINK_KINDS if kind.has_state])
def test_a_joint_among_modes_that_never_sticks_is_known_for_a_hidden_spring(kind):
    model, start = el.modal_model(sid.Modes([1.0, 2.0], shapes={"a": [1.0, 1.0]}))
    record = sid.Record(fs=1, outputs={"a": np.ones(3)})
    shaped = places_of(model, values_of(start), [record], None).links[0]
    known = places_of(model, values_of(start), [record], [("a", None)]).links[0]
    usual = Addition(kind, shaped, np.array([3.0, *kind.shapes(2.0)[0]]), size=2.0)
    lower, upper = kind.bounds(2.0)
    sharpest = usual.values.copy()
    sharpest[1] = lower[1] if kind.name == "Elastoplastic" else upper[1]
    assert not usual.hides_a_spring
    assert usual._replace(values=sharpest).hides_a_spring
    assert not usual._replace(values=sharpest, place=known).hides_a_spring
