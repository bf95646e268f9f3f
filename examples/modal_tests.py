"""Find the modes of public modal tests, with only a band given, and compare them with references.

Usage: python modal_tests.py FOLDER [NAME ...]   (FOLDER holds aeroplane/, modal_tests/ and so on)

Each loader names the authors of its test, and says where it is published. Without names, all the
tests in `TESTS` are analysed, and then the mirror.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import f16
import numpy as np
from scipy.optimize import linear_sum_assignment

import jaxsid as sid
from jaxsid import elements as el


def numbered(prefix, count):
    return [f"{prefix}{i}" for i in range(1, count + 1)]


def read_responses(path, output, force, kind=None):
    """Read frequencies `f` and responses `H` as (line, output, input), and number the channels."""
    with np.load(path) as file:
        frequencies, values = file["f"], file["H"]
    _, outputs, inputs = values.shape
    return sid.FrequencyResponse(
        frequencies,
        values,
        outputs=numbered(output, outputs),
        inputs=numbered(force, inputs),
        kind=kind,
    )


def on_points(prefix, places, directions):
    """A geometry whose points are numbered from 1, with one numbered channel at each."""
    numbers = range(1, len(places) + 1)
    return sid.Geometry(
        dict(zip(numbers, places, strict=True)),
        channels={f"{prefix}{i}": (i, directions[i - 1]) for i in numbers},
    )


def aeroplane(folder):
    """A model aeroplane with three accelerometers, hit at 74 points.

    By V. Renkin, University of Liège, 2024; github.com/Renkinios/MECA0062-1_vibration_testing.
    """
    path = Path(folder, "aeroplane", "responses.npz")
    return read_responses(path, "a", "hit", kind="accelerance")


def aeroplane_geometry(folder):
    """Its points in mm, and the direction of the hit at each."""
    with np.load(Path(folder, "aeroplane", "responses.npz")) as file:
        return on_points("hit", file["points"], file["directions"])


def aeroplane_model_shapes(folder):
    """The shapes of its author's finite-element model. Their frequencies are not in the file."""
    with np.load(Path(folder, "aeroplane", "responses.npz")) as file:
        shapes = file["fe_shapes"]  # (mode, point, axis)
    by_name = {
        f"{point + 1}.{axis}": shapes[:, point, i]
        for point in range(shapes.shape[1])
        for i, axis in enumerate("xyz")
    }
    return sid.Modes(np.full(len(shapes), np.nan), by_name)


def beam(folder):
    """A beam, hit at nine points. Its sensor is at the fourth, and points against the hammer.

    By alxhslm; github.com/alxhslm/ModeLAB, under the GPL-3.0.
    """
    return read_responses(Path(folder, "modal_tests", "beam.npz"), "a", "hit")


def blade(folder):
    """A turbine blade. Three sensors rove over 30 points, and move its peaks by up to 1%.

    By B. Csató; github.com/csatobalint/modal_analysis_hw.
    """
    return read_responses(Path(folder, "modal_tests", "blade.npz"), "a", "f")


def blade_geometry(folder):
    """Its points in mm. Each sensor measures along the surface's normal."""
    with np.load(Path(folder, "modal_tests", "blade.npz")) as file:
        return on_points("a", *np.hsplit(file["points_and_normals"], 2))


def actuated_beam(folder):
    """A beam with five sensors and three actuators. There is hum at 50 and 100 Hz.

    By M. van de Vosse; github.com/matthijsvandevosse/Structual-Model-Updating-TNO.
    """
    return read_responses(Path(folder, "modal_tests", "actuated_beam.npz"), "y", "u")


def frame(folder):
    """One blow on a three-storey frame, as a record. The blow lasts about one sample.

    By Sidwrittenallover; github.com/Sidwrittenallover/Experimental_Modal_Analysis, under the MIT
    licence.
    """
    path = Path(folder, "modal_tests", "imp_ham_set2_nomass.CSV")
    return sid.read(path, inputs=["CH8"], outputs=["CH2", "CH3", "CH5"], fs=50)


def hammer(folder):
    """One hammer response, as an analyser exported it.

    From the samples of the Python package vibration_toolbox, under the MIT licence.
    """
    path = Path(folder, "formats", "case1.mat")
    return sid.read_frequency_response(path, outputs={"a": "Hf_chan_2"})


def f16_level_1(folder):
    """The responses of an F-16 at its lowest level, without the first period's transient.

    By J.-P. Noël and M. Schoukens, 2017; nonlinearbenchmark.org.
    """
    record = f16.read(Path(folder, "f16"), level=1)
    return sid.FrequencyResponse.from_records(record[f16.PERIOD :], period=f16.PERIOD)


def ambient_frame(folder):
    """A record of a five-storey steel frame that is shaken by fans.

    By S. Marwitz, V. Zabel and co-authors; published with pyOMA, under the GPL-3.0.
    """
    return sid.read(Path(folder, "ambient_frame", "measurement_1.npy"), fs=256)


class ModalTest(NamedTuple):
    """A test's loader, which takes the data folder; its band; and its reference modes, in Hz."""

    load: Callable
    band: tuple[float, float]
    frequencies: tuple[float, ...]


# The references of the aeroplane and the ambient frame are their authors'. Those of the F-16 and
# the hammer are independent fits. The others are by sdypy-EMA or pyOMA-2, at model-labelled peaks.
TESTS = {
    "aeroplane": ModalTest(
        aeroplane,
        band=(13, 180),
        frequencies=(
            18.84,
            40.12,
            87.85,
            89.65,
            97.07,
            105.20,
            118.01,
            125.21,
            125.58,
            129.95,
            135.28,
            143.37,
            166.27,
        ),
    ),
    "beam": ModalTest(beam, band=(65, 1000), frequencies=(111.99, 306.85, 596.37, 974.18)),
    "blade": ModalTest(blade, band=(100, 1600), frequencies=(445.2, 866.0, 1013.4, 1554.0)),
    "actuated_beam": ModalTest(
        actuated_beam,
        band=(15, 320),
        frequencies=(32.73, 51.91, 93.13, 105.74, 172.39, 183.64, 289.08),
    ),
    "frame": ModalTest(frame, band=(1, 20), frequencies=(2.157, 6.879, 13.224)),
    "hammer": ModalTest(hammer, band=(20, 250), frequencies=(34.054, 212.09)),
    "f16": ModalTest(
        f16_level_1, band=(2, 15), frequencies=(3.472, 3.968, 5.186, 6.613, 7.321, 9.165)
    ),
    "ambient_frame": ModalTest(
        ambient_frame,
        band=(0.8, 10.5),
        frequencies=(1.229, 1.436, 2.100, 4.017, 4.769, 6.683, 7.616, 9.664),
    ),
}

# The relative distance within which a mode counts as a reference mode. It is twice the 1% by which
# the blade's peaks move with its sensors.
TOLERANCE = 0.02


class Comparison(NamedTuple):
    """Found modes against reference modes. All frequencies are in Hz."""

    errors: list[float]  # relative, with one for each reference mode that was found
    missed: list[float]  # the reference modes that were not found
    others: list[float]  # the found modes that have no reference

    def __str__(self):
        text = f"{len(self.errors)} of {len(self.errors) + len(self.missed)} modes"
        if self.errors:
            text += f", within {max(np.abs(self.errors)):.3%}"
        if self.missed:
            text += f"; missed {in_hertz(self.missed)}"
        if self.others:
            return f"{text}; also {in_hertz(self.others)}"
        return f"{text}; no others"


def in_hertz(frequencies):
    return ", ".join(f"{frequency:.5g}" for frequency in frequencies) + " Hz"


def compare(found, reference, tolerance=TOLERANCE):
    """Pair found and reference frequencies one to one, so that the pairs are closest."""
    found, reference = np.asarray(found, float), np.asarray(reference, float)
    errors = found / reference[:, None] - 1
    close = np.abs(errors) <= tolerance
    rows, columns = linear_sum_assignment(np.where(close, errors**2, 1.0))
    paired = close[rows, columns]
    rows, columns = rows[paired], columns[paired]
    return Comparison(
        errors=errors[rows, columns].tolist(),
        missed=np.delete(reference, rows).tolist(),
        others=np.delete(found, columns).tolist(),
    )


MIRROR_RATE = 6400  # Hz
MIRROR_PERIOD = 8192  # samples
MIRROR_LINES = np.fft.rfftfreq(MIRROR_PERIOD, 1 / MIRROR_RATE)
MIRROR_UNSCORED = 100  # the samples at the start of each period that the benchmark leaves out


def mirror_records(folder, part="train", millivolts=100):
    """A satellite's steering mirror with three piezo actuators: a record for each realisation.

    By Floren and co-authors, ISMA 2024; nonlinearbenchmark.org, under CC BY 4.0.
    `part` is "train" or "test". Each record holds two periods of the steady state.
    """
    inputs, outputs = numbered("u", 3), numbered("y", 3)
    units = dict.fromkeys(inputs, "V") | dict.fromkeys(outputs, "m")
    # The files' axes are (sample, channel, realisation, period).
    u = np.load(Path(folder, "mirror", f"u_{millivolts}mV_{part}.npy"))
    y = np.load(Path(folder, "mirror", f"y_{millivolts}mV_{part}.npy"))
    return [
        sid.Record(
            fs=MIRROR_RATE,
            inputs={name: u[:, i, realisation].T.ravel() for i, name in enumerate(inputs)},
            outputs={name: y[:, i, realisation].T.ravel() for i, name in enumerate(outputs)},
            units=units,
        )
        for realisation in range(u.shape[2])
    ]


def mirror_model(records):
    """Go from the mirror's records to its modes, and on to a model and its parameters."""
    response = sid.FrequencyResponse.from_records(records, period=MIRROR_PERIOD)
    modes = sid.find_modes(response)
    model, params = el.modal_model(modes)
    return modes, model, params


def mirror_errors(predicted, record):
    """The RMSE in micrometres of each output in each period of a record."""
    errors = [np.ravel(predicted[name]) - y for name, y in record.outputs.items()]
    by_period = np.reshape(errors, (-1, MIRROR_PERIOD))
    return 1e6 * np.sqrt(np.mean(by_period[:, MIRROR_UNSCORED:] ** 2, axis=1))


def mirror_score(response, records):
    """The RMSE in micrometres of the steady state, averaged over outputs, records and periods.

    `response` is a `FrequencyResponse` at `MIRROR_LINES`. Lines that it lacks count as zero.
    """
    lines = np.rint(np.asarray(response.frequencies) / MIRROR_LINES[1]).astype(int)
    values = np.zeros((len(MIRROR_LINES), len(response.outputs), len(response.inputs)), complex)
    values[lines] = response.values
    scores = []
    for record in records:
        # The axes are (channel, period, sample).
        u = np.array([record.inputs[name].reshape(-1, MIRROR_PERIOD) for name in response.inputs])
        spectra = np.einsum("loi,ipl->opl", values, np.fft.rfft(u))
        predicted = dict(zip(response.outputs, np.fft.irfft(spectra), strict=True))
        scores.append(mirror_errors(predicted, record))
    return float(np.mean(scores))


def mirror_simulated_score(model, params, records):
    """The same score by simulation, after one more period in which the model settles.

    The mirror has modes near half the rate, so the input must be taken as band-limited. Eight
    substeps are right to about 0.1%; the default takes ten times as many.
    """
    scores = []
    for record in records:
        inputs = {name: np.append(u[:MIRROR_PERIOD], u) for name, u in record.inputs.items()}
        plan = sid.Record(fs=MIRROR_RATE, inputs=inputs, x0="rest", hold="bandlimited")
        simulated = sid.simulate(model, plan, params, solver=sid.Solver(substeps=8)).outputs
        settled = {name: y[MIRROR_PERIOD:] for name, y in simulated.items()}
        scores.append(mirror_errors(settled, record))
    return float(np.mean(scores))


def main(folder, *names):
    known = [*TESTS, "mirror"]
    if unknown := set(names) - set(known):
        sys.exit(f"No test is called {', '.join(unknown)}. Choose from: {', '.join(known)}")
    for name in names or known:
        if name == "mirror":
            modes, model, params = mirror_model(mirror_records(folder))
            response = sid.frequency_response(model, params, MIRROR_LINES)
            verdict = f"{mirror_score(response, mirror_records(folder, 'test')):.3f} µm"
        else:
            test = TESTS[name]
            modes = sid.find_modes(test.load(folder), band=test.band)
            verdict = compare(modes.frequencies, test.frequencies)
        print(f"{modes}\n{name}: {verdict}\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
