"""The model that a command names, and its default parameters."""

import runpy
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

import jaxsid as sid
from jaxsid._core.errors import InputError, unknown_name
from jaxsid._core.types import ParamDict
from jaxsid._data.dataset import DataSet
from jaxsid._data.record import time_records
from jaxsid._likelihood.method import Method
from jaxsid._structures.templates import OSCILLATORS

Defaults = Callable[[DataSet], ParamDict]  # the parameters, given the first data set


def find(
    name: str, inputs: Mapping[str, str], given: Mapping[str, float], method: type[Method]
) -> tuple["sid.Model", Defaults]:
    if ":" in name or name.endswith(".py"):
        return _from_file(name)
    if name not in OSCILLATORS:
        error = unknown_name(name, OSCILLATORS, "ready model", "jaxsid")
        raise InputError(f"{error} For a model of your own, write FILE.py:NAME.")
    drive = "base" if "ag" in inputs else "force" if inputs or not method.measures_inputs else None
    model = sid.elements.oscillator(name, drive=drive, bias="bias", offset="offset")

    def defaults(data: DataSet) -> ParamDict:
        if not (records := time_records([data])):
            raise InputError("The ready models are for time records. For modes, give FILE.py:NAME.")
        params = _guesses(name, records[0], given, method)
        for key in given.keys() - params.keys():
            raise unknown_name(key, params, "parameter", f"The model {name!r}")
        return params

    return model, defaults


def _from_file(name: str) -> tuple["sid.Model", Defaults]:
    """A dictionary called `params` in the file gives the parameters."""
    file, _, variable = name.rpartition(":")
    if not file or not Path(file).is_file():
        raise InputError(
            f"There is no model file for {name!r}. Write FILE.py:NAME, and check the path."
        )
    sys.path.insert(0, str(Path(file).resolve().parent))
    try:
        found = runpy.run_path(file)
    except Exception as error:
        raise InputError(
            f"Running {file} raised {type(error).__name__}: {error}. Run it "
            "with Python to see where."
        ) from error
    models = [key for key, value in found.items() if isinstance(value, sid.Model)]
    if variable not in models:
        raise unknown_name(variable, models, "Model or Structure called", file)
    params = found.get("params")
    return found[variable], lambda _: dict(params) if isinstance(params, Mapping) else {}


def _guesses(
    kind: str, record: "sid.Record", given: Mapping[str, float], method: type[Method]
) -> ParamDict:
    """Starts for a single oscillator, from the main frequency and the size of its motion."""
    name, y = next(iter(record.outputs.items()))
    if name not in ("q", "v", "a") or np.isnan(y).all() or len(y) < 4:
        raise InputError(
            "A ready model needs a measured q, v or a. Give it as, say, --output q=CHANNEL."
        )
    order, y = "qva".index(name), np.nan_to_num(y - np.nanmean(y))
    f, power = np.fft.rfftfreq(len(y), record.dt)[1:], np.abs(np.fft.rfft(y)[1:]) ** 2
    power = np.convolve(power, np.ones(1 + len(y) // 1000), "same")
    w = 2 * np.pi * f[np.argmax(power * (power > 0.01 * power.max()) * f ** (1 - min(order, 1)))]
    size = (y.std() or 1.0) / w**order
    forced = "f" in record.inputs
    m = given.get("m", 3 * (record.inputs["f"].std() or 1.0) / (size * w**2) if forced else 1.0)
    k = m * w**2
    terms: dict[str, ParamDict] = {
        "duffing": {"k3": 0.0},
        "drag": {"c2": 0.0},
        "roll": {"k3": 0.0, "c2": 0.0},
        "friction": {"friction": 0.001 * k * size, "smoothing": sid.Fixed(0.01 * w * size)},
        "clearance": {"k_stop": 0.3 * k, "gap": sid.Param(size, lower=0)},
        "elastoplastic": {"limit": size},
        "bouc-wen": {"k": k / 2, "alpha": k / 2, "beta": 0.3 / size, "gamma": 0.0},
    }
    params = {"m": m if forced else sid.Fixed(1.0), "c": 0.05 * m * w, "k": k} | terms.get(kind, {})
    if not method.measures_inputs:
        return params | {
            "psd": 0.2 * m * w * k * size**2,
            "bias": sid.Fixed(0.0),
            "offset": sid.Fixed(0.0),
        }
    # In a linear model a constant force and an offset do the same, and one offset suits one sensor.
    loose = not forced and len(record.outputs) == 1 and not method.measures_states
    return params | ({"bias": 0.0} if forced else {}) | {"offset": 0.0 if loose else sid.Fixed(0.0)}
