"""Frequency responses among the named arrays of a MATLAB, NumPy or HDF5 file."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxsid._core.errors import InputError, NoResponses
from jaxsid._data.measured_response import MeasuredResponse
from jaxsid._data.units import kind_of_response
from jaxsid._io.formats.analyser import analyser_responses, traces
from jaxsid._io.formats.arrays import stated_unit
from jaxsid._io.formats.column import Column, Variable
from jaxsid._io.formats.response_tables import frequency_column

_COHERENCE = re.compile(r"[\W_]?coh(erence)?", re.IGNORECASE)
_OTHER_SPECTRUM = re.compile(r"cross|csd|cpsd", re.IGNORECASE)


def array_responses(variables: Sequence[Variable]) -> list[MeasuredResponse] | None:
    """None if no array is complex, since real ones may still make a table."""
    if (found := traces(variables)) and (responses := analyser_responses(variables, found)):
        return responses
    arrays = {item.name: np.squeeze(item.value) for item in variables if item.value.size > 1}
    units = {item.name: stated_unit(item.notes) for item in variables}
    spectra = {name: array for name, array in arrays.items() if array.dtype.kind == "c"}
    if not spectra:
        return None
    if found:
        raise NoResponses("It holds an analyser's spectra, but no frequency response. Save those.")
    lengths = {length for array in spectra.values() for length in array.shape}
    vectors = [
        Column(name, array, units[name])
        for name, array in arrays.items()
        if array.ndim == 1 and name not in spectra and len(array) in lengths
    ]
    f, responses = frequency_column(vectors)[1], []
    for name, array in spectra.items():
        coherences = _by_channel(_coherence(name, arrays, is_alone=len(spectra) == 1), f, name)
        for channel, values in _by_channel(array, f, name).items():
            one = MeasuredResponse(
                channel,
                "",
                f,
                values,
                coherence=coherences.get(channel),
                kind=kind_of_response(units[name]) or kind_of_response(name),
                unit=units[name],
                is_default=not _OTHER_SPECTRUM.search(name),
            )
            responses.append(one)
    if not responses:
        raise InputError(
            "Its complex arrays have more than two axes. Load them yourself, and give them to "
            "FrequencyResponse as (line, output, input)."
        )
    return responses


def _by_channel(array: np.ndarray | None, f: np.ndarray, name: str) -> dict[str, np.ndarray]:
    if array is None or array.ndim > 2 or len(f) not in array.shape:
        return {}
    if array.ndim == 1:
        return {name: array}
    return {f"{name}[{i}]": row for i, row in enumerate(array.T if len(array) == len(f) else array)}


def _coherence(name: str, arrays: Mapping[str, np.ndarray], is_alone: bool) -> np.ndarray | None:
    """The real array of its shape that is named after it, as "H1_coh"; or else just "coherence"."""
    for other, array in arrays.items():
        rest, count = _COHERENCE.subn("", other)
        is_named = count and (rest.strip("_") == name or is_alone)
        if is_named and array.dtype.kind == "f" and array.shape == arrays[name].shape:
            return array
    return None
