"""The units, axes and forms of Universal Files."""

import numpy as np
import pytest
import pyuff
import universal_files as sets
from instrument_files import uff, write

import jaxsid as sid
from jaxsid import elements as el

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

F = np.arange(1, 81) / 4
S = 2j * np.pi * F
H = S**2 / (2 * S**2 + 6 * S + 5000)
COS, SIN = np.cos(np.pi / 5), np.sin(np.pi / 5)
TILTED = np.array([[COS, 0, SIN], [0, 1, 0], [-SIN, 0, COS]])  # its z leans towards x
LINE = [(1.0, 0.0, 0.0), (2.0, 0.0, 0.0), (3.0, 0.0, 0.0)]


@pytest.fixture
def file(tmp_path):
    return lambda *parts, name="a.uff": write(tmp_path, name, uff(*parts))


@pytest.mark.parametrize(
    "above, options, unit, kind",
    [
        ([sets.INCH_AND_POUND], {}, "(in/s^2)/lbf", "accelerance"),
        ([], {"top": (12, "g"), "bottom": (13, "N")}, "g/N", "accelerance"),
        ([sets.INCH_AND_POUND], {"top": (12, "g")}, "g/lbf", "accelerance"),
        ([], {"top": (0, "(m/s)/N"), "bottom": (0, "NONE")}, "(m/s)/N", "mobility"),
        ([], {"top": (12, "g"), "bottom": (12, "g")}, "g/g", None),
    ],
)
def test_a_stated_unit_is_kept_and_shown(above, options, unit, kind, file):
    found = sid.read_frequency_response(file(*above, sets.response(F, H, **options)))
    np.testing.assert_allclose(found.values[:, 0, 0], H, rtol=2e-5)
    assert found.units == {"2.z": unit}
    assert found.kind.get("2.z") == kind
    assert unit in repr(found)
    assert found.plot().axes[0].get_ylabel() == f"magnitude [{unit}]"


def test_responses_in_two_units_warn(file):
    inches = file(sets.INCH_AND_POUND, sets.response(F, H))
    in_g = sets.response(F, H, top=(12, "g"), bottom=(13, "N"), ends=(3, 3, 1, 3))
    parts = [sid.read_frequency_response(path) for path in (inches, file(in_g, name="b.uff"))]
    with pytest.warns(UserWarning, match=r"in \(in/s\^2\)/lbf and '3.z' is in g/N"):
        both = sid.FrequencyResponse.join(parts)
    assert [one.code for one in both.diagnostics] == ["units"]


@pytest.mark.parametrize("gain", [1, 1 / 9.80665])
def test_a_fit_to_responses_in_g_warns_unless_the_sensor_converts(gain, file):
    path = file(sets.response(F, H / 9.80665, top=(12, "g"), bottom=(13, "N")))
    data = sid.read_frequency_response(path, outputs={"a": "2.z"}, inputs="f")
    parts = [el.Mass("q", "m"), el.Spring("q", None, "k"), el.Damper("q", None, "c")]
    sensors = {"a": el.Acceleration("q", gain=gain)}
    model = sid.Structure([*parts, el.Force("q", "f")], sensors=sensors)
    start = {"m": 2.1, "k": 5100.0, "c": 5.0}
    fit = sid.fit(model, data, {name: 9.8 * gain * value for name, value in start.items()})
    assert fit.params["m"] == pytest.approx(2 * 9.80665 * gain, rel=1e-4)
    assert ("units" in [one.code for one in fit.diagnostics]) == (gain == 1)


@pytest.mark.parametrize("unit, size", [("kHz", 1e3), ("rad/s", 0.5 / np.pi), ("RPM", 1 / 60)])
def test_the_abscissa_is_converted_to_hertz(unit, size, file):
    found = sid.read_frequency_response(file(sets.response(F / size, H, lines=unit)))
    np.testing.assert_allclose(found.frequencies, F, rtol=1e-5)


@pytest.mark.parametrize(
    "text, message",
    [
        (sets.response(F, np.abs(H)), "real values only"),
        (sets.response(F, H, lines="orders"), "'orders'.*not a known unit"),
        (sets.nodes(LINE), "nodes, which read_geometry reads"),
    ],
)
def test_what_is_no_response_is_refused_for_its_real_cause(text, message, file):
    with pytest.raises(sid.InputError, match=message):
        sid.read_frequency_response(file(text))


def test_coherence_comes_along(file):
    coherence = np.linspace(0.5, 1, len(F))
    found = sid.read_frequency_response(
        file(sets.response(F, H), sets.response(F, coherence, kind=6))
    )
    np.testing.assert_allclose(found.coherence[:, 0, 0], coherence, rtol=1e-5)


def test_binary_responses_as_pyuff_writes_them(tmp_path):
    function = pyuff.prepare_58(
        binary=1, func_type=4, rsp_node=2, rsp_dir=3, ref_node=1, ref_dir=3, data=H, x=F,
        abscissa_spacing=1, abscissa_spec_data_type=18, ordinate_spec_data_type=12,
        orddenom_spec_data_type=13,
    )  # fmt: skip
    pyuff.UFF(str(tmp_path / "a.uff")).write_sets([function], "add")
    found = sid.read_frequency_response(tmp_path / "a.uff")
    np.testing.assert_allclose(found.values[:, 0, 0], H)


def test_binary_uneven_lines_are_single_beside_double_values(tmp_path):
    values = np.zeros(len(F), [("f", "<f4"), ("h", "<c16")])
    values["f"], values["h"] = F**2, H
    first = f"    58b{1:6}{2:6}{11:12}{values.nbytes:12}{0:6}{0:6}{0:12}{0:12}\n"
    header = "    -1\n" + first + sets.function_header(6, len(F), 0, 0)
    path = write(tmp_path, "a.uff", header.encode() + values.tobytes() + b"    -1\n")
    found = sid.read_frequency_response(path)
    np.testing.assert_array_equal(found.frequencies, F**2)
    np.testing.assert_array_equal(found.values[:, 0, 0], H)


def test_shapes_in_the_sensors_axes_are_turned_into_the_global_ones(file):
    shape = {1: (0, 0, 0.2), 2: (0, 0, -0.6), 3: (0, 0, 1.0)}
    axes = sets.systems(np.eye(3), np.diag([1, -1, -1]), TILTED)
    modes = sid.read_modes(file(axes, sets.nodes(LINE, [1, 2, 3]), sets.normal_mode(8, shape)))
    values = {name: float(shape[0]) for name, shape in modes.shapes.items()}
    assert values == pytest.approx({"1.z": 0.2, "2.z": 0.6, "3.x": SIN, "3.z": COS})


def test_a_cylindrical_system_points_outwards_at_each_node(file):
    ring = [(2.0, 0.0, 0.0), (0.0, 2.0, 0.0), (-2.0, 0.0, 0.0)]
    breathing = sets.normal_mode(8, dict.fromkeys([1, 2, 3], (1.0, 0, 0)))
    axes = sets.systems(np.eye(3), np.eye(3), kind=1)
    modes = sid.read_modes(file(axes, sets.nodes(ring, [2, 2, 2]), breathing))
    values = {name: float(shape[0]) for name, shape in modes.shapes.items()}
    assert values == pytest.approx({"1.x": 1, "2.y": 1, "3.x": -1})


def test_responses_stay_in_their_sensors_axes_which_the_geometry_knows(file):
    path = file(sets.systems(np.eye(3), TILTED), sets.nodes(LINE, [1, 2, 1]), sets.response(F, H))
    with pytest.warns(UserWarning, match="Nodes 2 have axes of their own"):
        sid.read_frequency_response(path)
    point, direction = sid.read_geometry(path).channels["2.z"]
    assert point == "2"
    np.testing.assert_allclose(direction, [SIN, 0, COS])


def test_poles_in_hertz_are_recognised_by_modal_a_or_else_warned_of(file):
    shape = {1: (0, 0, 0.5 + 0.1j), 2: (0, 0, 1 + 0.2j)}
    modes = sid.read_modes(file(sets.complex_mode(0.8 + 40j, 4j * np.pi * 40, shape)))
    assert modes.frequencies == pytest.approx([40], rel=1e-3)
    assert modes.damping == pytest.approx([0.02], rel=1e-3)
    with pytest.warns(UserWarning, match="2π times too low"):
        sid.read_modes(file(sets.complex_mode(0.8 + 40j, 0j, shape)))


def test_a_node_that_a_mode_leaves_out_is_at_rest(file):
    first = sets.normal_mode(7, {1: (0, 0, 0.7), 2: (0, 0, 1.0), 3: (0, 0, 0.7)})
    second = sets.normal_mode(26, {1: (0, 0, 1.0), 3: (0, 0, -1.0)})
    assert sid.read_modes(file(first, second)).shapes["2.z"].tolist() == [1, 0]


def test_modes_in_data_set_2414(file):
    first = sets.analysis_data(1, 13, {4: (0, 0.4, 0), 5: (0, 1.0, 0)})
    second = sets.analysis_data(2, 37, {4: (0, 1.0, 0), 5: (0, -0.4, 0)})
    modes = sid.read_modes(file(first, second))
    assert modes.frequencies.tolist() == [13, 37]
    assert modes.damping.tolist() == [0.02, 0.02]
    assert {k: v.tolist() for k, v in modes.shapes.items()} == {"4.y": [0.4, 1], "5.y": [1, -0.4]}


def test_a_geometry_has_its_unit_trace_lines_and_elements(file):
    square = [(0.0, 0.0, 0.0), (1.0, 0.0, 0.0), (1.0, 1.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 2.0)]
    trace = "    82\n" + sets.whole(1, 6, 8) + "NONE\n" + sets.whole(1, 2, 3, 0, 4, 5)
    shell = sets.whole(1, 94, 1, 1, 7, 4) + sets.whole(1, 2, 3, 4)
    beam = sets.whole(2, 21, 1, 1, 7, 2) + sets.whole(0, 1, 1) + sets.whole(1, 5)
    path = file(sets.INCH_AND_POUND, sets.nodes(square), trace, "  2412\n" + shell + beam)
    geometry = sid.read_geometry(path)
    np.testing.assert_array_equal(list(geometry.points.values()), square)
    assert geometry.lines == (("1", "2", "3"), ("4", "5"), ("1", "5"))
    assert geometry.faces == (("1", "2", "3", "4"),)
    assert "5 points in in" in repr(geometry)


def test_nodes_as_pyuff_writes_them(tmp_path):
    x, y, z = np.transpose(LINE)
    zeros = np.zeros(3, int)
    nodes = pyuff.prepare_15(
        node_nums=[3, 5, 8], def_cs=zeros, disp_cs=zeros, color=zeros, x=x, y=y, z=z
    )
    pyuff.UFF(str(tmp_path / "a.uff")).write_sets([nodes], "add")
    points = sid.read_geometry(tmp_path / "a.uff").points
    assert {name: tuple(at) for name, at in points.items()} == dict(zip("358", LINE, strict=True))
