"""Units and parts in the headings of tables, however they are spelt."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from instrument_files import rows, write

import jaxsid as sid
from jaxsid._io.formats.column import Dialect
from jaxsid._io.reading_responses import read_stepped_sine

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
seeded = settings(max_examples=300, derandomize=True, deadline=None, database=None)

F = np.arange(1.0, 61)
H = 1e4 / (900 - F**2 + 1.5j * F)
DEGREES, DECIBELS = np.angle(H, deg=True), 20 * np.log10(np.abs(H))
HERTZ = {"Hz": 1, "hz": 1, "HZ": 1, "kHz": 1e3, "KHz": 1e3, "khz": 1e3, "cps": 1}
HERTZ |= dict.fromkeys(["rad/s", "rad/sec", "rad_s", "rad s-1", "Rad/s"], 0.5 / np.pi)
HERTZ |= dict.fromkeys(["rpm", "RPM", "cpm", "1/min"], 1 / 60)
NAMES = st.sampled_from(["Frequency", "frequency", "FREQUENCY", "Freq", "freq", "f"])
BRACKETS = ["{} ({})", "{}({})", "{} [{}]", "{}[{}]", "{}\uff08{}\uff09"]
JOINTS = st.sampled_from([*BRACKETS, "{}_{}", "{} {}", "{} / {}", "{} in {}"])


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    return lambda heading, *columns: write(folder, "a.csv", f"{heading}\n{rows(*columns)}")


@pytest.mark.long
@seeded
@given(name=NAMES, joint=JOINTS, unit=st.sampled_from(list(HERTZ)))
def test_any_spelling_of_a_frequencys_unit_gives_hertz(table, name, joint, unit):
    path = table(f"{joint.format(name, unit)},a real,a imag", F / HERTZ[unit], H.real, H.imag)
    np.testing.assert_allclose(sid.read_frequency_response(path).frequencies, F)
    np.testing.assert_allclose(sid.read_modes(path).frequencies, F)


@seeded
@given(name=NAMES, joint=JOINTS, unit=st.sampled_from(["orders", "GHz", "octaves", "deg/s"]))
def test_an_unknown_unit_of_frequency_is_refused_by_name(table, name, joint, unit):
    path = table(f"{joint.format(name, unit)},a real,a imag", F, H.real, H.imag)
    for reader in (sid.read_frequency_response, sid.read_modes):
        with pytest.raises(sid.InputError, match=unit):
            reader(path)


@pytest.mark.long
@seeded
@given(
    size=st.sampled_from(["q magnitude", "Q MAGNITUDE", "q_mag", "q amplitude", "q Abs"]),
    scale=st.sampled_from(["dB", "db", "m/N", "m/N dB", "dB re 1 m/N"]),
    phase=st.sampled_from(["q phase", "Q PHASE", "q_angle", "Phase"]),
    angle=st.sampled_from(["deg", "DEG", "degrees", "\u00b0", "rad", "radians"]),
    joint=JOINTS,
)
def test_any_spelling_of_magnitude_and_phase_gives_the_values(
    table, size, scale, phase, angle, joint
):
    heading = f"freq,{joint.format(size, scale)},{joint.format(phase, angle)},Force"
    sizes = DECIBELS if "db" in scale.lower() else np.abs(H)
    path = table(heading, F, sizes, np.angle(H, deg="rad" not in angle), np.ones(len(F)))
    found = sid.read_frequency_response(path, outputs={"q": "q"})
    np.testing.assert_allclose(found.values[:, 0, 0], H)
    assert found.units == ({"q": "m/N"} if "m/N" in scale else {})
    sines = read_stepped_sine(path, {"f": "Force"}, {"q": "q"}, Dialect())
    np.testing.assert_allclose(sines.outputs["q"], H)


@pytest.mark.parametrize(
    "heading, columns, expected",
    [
        ("q,q phase (deg)", (np.abs(H), -DEGREES), H.conj()),
        ("q,Phase (deg)", (np.abs(H), DEGREES), H),
        ("q magnitude (dB)", (DECIBELS,), np.abs(H)),
    ],
)
def test_a_stepped_sines_phase_is_not_taken_for_its_amplitude(table, heading, columns, expected):
    path = table(f"freq,Force,{heading}", F, np.ones(len(F)), *columns)
    sines = read_stepped_sine(path, {"f": "Force"}, {"q": "q"}, Dialect())
    np.testing.assert_allclose(sines.outputs["q"], expected)


def test_a_phase_in_an_unknown_unit_is_refused(table):
    with pytest.raises(sid.InputError, match=r"'a phase \(gon\)' is in 'gon'"):
        sid.read_frequency_response(table("f,a mag,a phase (gon)", F, np.abs(H), DEGREES))


def test_a_column_that_is_not_understood_is_named(table):
    with pytest.warns(UserWarning, match="'Gamma2' is no part of a response"):
        sid.read_frequency_response(table("f,a re,a im,Gamma2", F, H.real, H.imag, F / 61))


def test_a_table_without_headings_is_read_only_if_it_leaves_no_doubt(table):
    found = sid.read_frequency_response(table("", F, H.real, H.imag))
    np.testing.assert_allclose(found.values[:, 0, 0], H)
    polar = table("", F, DECIBELS, DEGREES)
    with pytest.raises(sid.InputError, match="`headings`"):
        sid.read_frequency_response(polar)
    found = sid.read_frequency_response(polar, headings=["f", "a mag (dB)", "a phase (deg)"])
    np.testing.assert_allclose(found.values[:, 0, 0], H)


def test_falling_frequencies_are_sorted_with_their_coherence(table):
    columns = (column[::-1] for column in (F, H.real, H.imag, F / 61))
    found = sid.read_frequency_response(table("f,a re,a im,Coherence", *columns))
    np.testing.assert_allclose(found.values[:, 0, 0], H)
    np.testing.assert_allclose(found.coherence[:, 0, 0], F / 61)


@pytest.mark.parametrize("heading", ["Degraded frequency (Hz)", "Radial frequency [Hz]"])
def test_a_word_that_holds_rad_is_no_unit(table, heading):
    modes = sid.read_modes(table(f"Mode,{heading},x1,x2", [1, 2], [4, 17], [0.5, 1], [1, -0.7]))
    assert modes.frequencies.tolist() == [4, 17]


def test_measures_of_a_modes_quality_are_no_shapes(table):
    heading = "Frequency [Hz],Damping [%],Complexity [%],MPC (%),Q,Modal mass"
    columns = [4, 17], [1.1, 0.6], [2.5, 8], [99, 97], [45, 83], [3.2, 1.9]
    modes = sid.read_modes(table(heading, *columns))
    assert not modes.shapes
    assert modes.modal_mass.tolist() == [3.2, 1.9]
    assert list(sid.read_modes(table(heading + ",x1", *columns, [1, -1])).shapes) == ["x1"]


def test_a_part_with_cells_that_are_no_numbers_is_named(table):
    cells = [f"({-x:.3f})" if x < 0 else f"{x:.3f}" for x in H.imag]
    with pytest.raises(sid.InputError, match="'a im'"):
        sid.read_frequency_response(table("f,a re,a im", F, H.real, cells))
