"""Geometries, the shapes that are drawn on them, and the comparison of two sets of modes."""

import hammer_files as rig
import numpy as np
import pandas as pd
import pytest
from instrument_files import write
from PIL import Image

import jaxsid as sid
from jaxsid import elements as el
from jaxsid._report.wireframe import wireframe

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BEAM = sid.Geometry({i: 0.1 * i for i in range(1, 6)}, lines=[range(1, 6)])
MODES = sid.Modes(rig.FREQUENCIES, dict(zip(rig.NAMES, rig.SHAPES, strict=True)))


def cantilever(elements=4):
    nodes = [el.Node(f"n{i}", i / elements, 0.0) for i in range(elements + 1)]
    section = {"modulus": 1.0, "area": 1e6, "inertia": 1.0, "mass": 1.0, "consistent": True}
    beams = [el.Beam(f"n{i}", f"n{i + 1}", **section) for i in range(elements)]
    return sid.Structure([*nodes, *beams, el.Support("n0")])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"points": {}}, "must map names to places"),
        ({"points": {"a": (0, np.nan)}}, "finite numbers"),
        ({"lines": [("a", "c")]}, "no point .named by a line. 'c'"),
        ({"lines": ["a", "b"]}, "Give a list of lines"),
        ({"faces": [("a", "b")]}, "3 or more"),
        ({"channels": {"s": ("a", "up")}}, "direction of 's' is 'up'"),
        ({"channels": {"s": ("a", (0, 0, 0))}}, "not all zero"),
    ],
)
def test_a_geometry_that_makes_no_sense(options, message):
    with pytest.raises(sid.InputError, match=message):
        sid.Geometry(**{"points": {"a": 0, "b": 1}} | options)


TABLE = {
    "Point": ["root", "mid", "tip"],
    "X (mm)": [0.0, 250.5, 500.0],
    "Y (mm)": [0.0, 10.0, 20.0],
    "Direction": ["z", "-Z", "Y+"],
    "Channel": ["ch1", "ch2", "ch3"],
    "Line": ["mid", "tip", ""],
}


@pytest.mark.parametrize(
    "name, save",
    [
        ("a.csv", lambda frame, path: frame.to_csv(path, index=False)),
        ("b.csv", lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=",")),
        ("c.txt", lambda frame, path: frame.to_csv(path, index=False, sep="\t", encoding="utf-16")),
        ("d.xlsx", lambda frame, path: frame.to_excel(path, index=False)),
    ],
)
def test_a_table_of_points(name, save, tmp_path):
    save(pd.DataFrame(TABLE), tmp_path / name)
    geometry = sid.read_geometry(tmp_path / name)
    assert geometry.points["mid"].tolist() == [250.5, 10, 0]
    assert geometry.lines == (("root", "mid"), ("mid", "tip"))
    directions = [geometry.channels[name][1].tolist() for name in TABLE["Channel"]]
    assert directions == [[0, 0, 1], [0, 0, -1], [0, 1, 0]]
    assert "3 points in mm" in repr(geometry)


@pytest.mark.parametrize(
    "text, message",
    [
        ("x,y,z,angle\n0,0,0,30\n", "column 'angle' is not understood"),
        ("x (m),y (mm)\n0,0\n", "Convert them to one"),
        ("point,x\n1,0\n1,2\n", "two places"),
        ("point,x,y\n1,0,oops\n", "'oops' as y"),
        ("1,0,0,0\n2,1,0,0\n", "no headings"),
    ],
)
def test_a_table_of_points_is_never_guessed_at(text, message, tmp_path):
    with pytest.raises(sid.InputError, match=message):
        sid.read_geometry(write(tmp_path, "a.csv", text))


def test_oblique_and_turned_channels_give_the_points_motion():
    motion, directions = (
        np.array([0.3, 0.0, -0.8]),
        np.array([[1, 0, 1], [0, 0, -1]]) / [[2**0.5], [1]],
    )
    channels = {"a": ("p", (1, 0, 1)), "b": ("p", "-z")}
    geometry = sid.Geometry({"p": 0, "q": 1}, channels=channels)
    modes = sid.Modes([1.0], dict(zip("ab", (directions @ motion)[:, None], strict=True)))
    frame = wireframe(modes, geometry)
    np.testing.assert_allclose(
        frame.motions[0, 0], 0.1 * motion / np.linalg.norm(motion), atol=1e-12
    )
    assert frame.is_measured.tolist() == [[True, False]]


def test_a_structure_gives_its_geometry_and_its_beams_bend_as_theory_says():
    structure = cantilever()
    assert structure.geometry.lines[0] == ("n0", "n1")
    frame = wireframe(sid.modes(structure, {}, count=2), structure.geometry)
    b = 4.694091
    x, ratio = b * frame.places[:, 0], (np.cosh(b) + np.cos(b)) / (np.sinh(b) + np.sin(b))
    exact = np.cosh(x) - np.cos(x) - ratio * (np.sinh(x) - np.sin(x))
    drawn = frame.motions[1, :, 1].real
    np.testing.assert_allclose(drawn / drawn[4], exact / exact[4], atol=0.01)
    assert sid.Structure([el.Mass("q", 1.0)]).geometry is None


def test_a_grid_without_lines_is_joined_to_its_neighbours():
    geometry = sid.Geometry({3 * i + j: (i, 0.7 * j) for i in range(4) for j in range(3)})
    frame = wireframe(sid.Modes([1.0], {f"{i}.z": [i] for i in range(12)}), geometry)
    assert (len(frame.edges), len(frame.faces)) == (17, 6)


def test_still_pictures_show_each_shape():
    figure = MODES.plot_shapes(BEAM)
    assert [axes.get_title() for axes in figure.axes] == [
        "mode 1: 21 Hz",
        "mode 2: 64 Hz",
        "mode 3: 140 Hz",
    ]
    for axes, shape in zip(figure.axes, rig.SHAPES.T, strict=True):
        heights = axes.lines[0].get_data_3d()[2]
        np.testing.assert_allclose(heights, 0.04 * shape / np.abs(shape).max())


def test_a_gif_goes_through_a_cycle(tmp_path):
    MODES.plot_shapes(BEAM, tmp_path / "a.gif")
    with Image.open(tmp_path / "a.gif") as gif:
        frames = [gif.seek(i) or np.array(gif.convert("L"), float) for i in range(gif.n_frames)]
    change = [np.abs(frame - frames[0]).mean() for frame in frames]
    assert len(frames) == 16
    assert change[8] > 1.2 * change[1] > 0
    assert change[15] == pytest.approx(change[1], rel=0.05)


def test_channels_that_the_geometry_lacks_are_named():
    with pytest.warns(UserWarning, match="does not place '5.z'"):
        MODES.plot_shapes(sid.Geometry({i: i for i in range(1, 5)}))
    with pytest.raises(sid.InputError, match="places none of the channels"):
        MODES.plot_shapes(sid.Geometry({"a": 0}))


def test_modes_pair_by_shape_whatever_their_order_scale_and_sign():
    shapes = rig.SHAPES[:, [2, 0]] * [-3, 0.1] + [[0.2, 0.01]] * np.eye(5, 2)
    other = sid.Modes([60.0, 23.1], dict(zip(rig.NAMES[::-1], shapes[::-1], strict=True)))
    found = MODES.compare(other)
    expected = (rig.SHAPES.T @ shapes) ** 2 / np.outer(
        np.sum(rig.SHAPES**2, 0), np.sum(shapes**2, 0)
    )
    np.testing.assert_allclose(found.mac, expected)
    assert found.pairs == ((0, 1), (2, 0))
    assert found.frequency_differences == pytest.approx([0.1, 60 / 140 - 1])
    assert "+10.00" in repr(found) and "2 of 3 modes are paired" in repr(found)
    np.testing.assert_allclose(found.plot().axes[0].images[0].get_array(), expected)


def test_a_test_is_compared_with_a_model_along_its_sensors():
    structure = cantilever()
    model = sid.modes(structure, {}, count=2)
    signs = {"n1": 1, "n2": -1, "n4": 1}
    channels = {f"a{point}": (point, (0, sign)) for point, sign in signs.items()}
    geometry = sid.Geometry(
        structure.geometry.points, lines=structure.geometry.lines, channels=channels
    )
    shapes = {f"a{point}": sign * model.shapes[f"{point}.y"] for point, sign in signs.items()}
    test = sid.Modes(model.frequencies, shapes)
    for first, second in ((test, model), (model, test)):
        found = first.compare(second, geometry=geometry)
        np.testing.assert_allclose(np.diag(found.mac), 1)
    assert sum(axes.name == "3d" for axes in found.plot().axes) == 4
    with pytest.raises(sid.InputError, match="no channel in common"):
        test.compare(model)


def test_modes_without_shapes_pair_by_frequency():
    found = sid.Modes([10, 30, 90]).compare(sid.Modes([31, 55, 88]))
    assert found.pairs == ((1, 0), (2, 2))
    assert np.isnan(found.mac).all()


def test_shapes_that_the_channels_cannot_tell_apart_are_noted():
    modes = sid.Modes([10, 30], {"a": [1, 1], "b": [0.5, 0.6]})
    found = modes.compare(modes)
    assert found.pairs == ((0, 0), (1, 1))
    assert "modes 1 and 2 have nearly the same shape" in found.diagnostics[0].message


def test_shapes_without_frequencies_cannot_be_fitted():
    modes = sid.Modes([np.nan], {"n2.y": [0.3], "n4.y": [1.0]})
    with pytest.raises(sid.InputError, match="no frequencies"):
        sid.fit(cantilever(), modes, {"unused": 1.0})
