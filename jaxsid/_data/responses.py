"""Frequency responses, measured or of a model."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, PyTree
from numpy.typing import ArrayLike

from jaxsid._compile.tracing import is_traced, require_concrete
from jaxsid._core.errors import InputError, listed, one_of, positive_number, unknown_name, warn
from jaxsid._core.exports import exported, imported
from jaxsid._core.internal import internal
from jaxsid._core.types import Array, FilePath
from jaxsid._core.views import Diagnostic
from jaxsid._data.averaging import estimate_response
from jaxsid._data.checks import distinct_names, floats, named
from jaxsid._data.dataset import DataSet
from jaxsid._data.estimates import Window
from jaxsid._data.measured_response import (
    Deviations,
    MeasuredResponse,
    assembled,
    by_pair,
    pooled_deviations,
)
from jaxsid._data.record import Record
from jaxsid._data.response_checks import mixed_units, response_diagnostics
from jaxsid._data.spectra import checked_band
from jaxsid._data.units import KINDS, kind_of_response, motion_of, quotient

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROUNDING = 1e-3  # by which an analyser's coherence may pass 1


class _Joining(staticmethod):
    """A static method of a list of parts. Called on a part, it takes that one in too."""

    def __get__(
        self, part: object, owner: type | None = None
    ) -> Callable[[Iterable[Any]], "FrequencyResponse"]:
        def with_part(parts: Iterable[Any]) -> "FrequencyResponse":
            others = parts if isinstance(parts, Iterable) else [parts]
            return join([part, *(other for other in others if other is not part)])

        join = inspect.unwrap(self)
        return join if part is None else with_part


@jax.tree_util.register_pytree_node_class
@internal("of", "each")
class FrequencyResponse(DataSet):
    """Outputs over inputs, by frequency. It is immutable, and a pytree.

    Args:
        frequencies: In Hz, rising.
        values: Complex, as (line, output, input); axes of length one may be left out. NaN means
            "not measured". A receptance has a phase of -90 degrees at resonance.
        outputs: Their names in the model, whose sensors say what kind of response each has.
        inputs: Likewise.
        sigma: The RMS size of each value's complex error: one number, one for each line, or one
            for each value. Without it, a fit estimates the noise.
        kind: `"receptance"`, `"mobility"` or `"accelerance"`, for all outputs or by output.
            Nothing is converted, but a fit warns if a structure's sensor is of another kind.
        exponential_window: The time constant `tau` in seconds of a window `exp(-t / tau)` that an
            analyser applied. Fits and `find_modes` then take out the damping that it added.
        coherence: From 0 to 1, for each line or each value; NaN where unknown. It is only shown.
        units: Such as `"g/N"`, for all outputs or by output. They give the `kind`, and are shown.
            Nothing is converted, but a fit and `find_modes` warn if they do not agree.
        source: Where it came from, for reports. `read_frequency_response` gives the file's name.
    """

    __slots__ = (
        "_coherence",
        "_deviations",
        "_frequencies",
        "_inputs",
        "_kind",
        "_outputs",
        "_sigma",
        "_source",
        "_sources",
        "_units",
        "_values",
        "_window",
    )

    def __init__(
        self,
        frequencies: ArrayLike,
        values: ArrayLike,
        *,
        outputs: Sequence[str],
        inputs: Sequence[str],
        sigma: ArrayLike | None = None,
        kind: str | Mapping[str, str] | None = None,
        exponential_window: float | None = None,
        coherence: ArrayLike | None = None,
        units: str | Mapping[str, str] | None = None,
        source: str = "",
    ) -> None:
        self._outputs, self._inputs = (
            distinct_names(outputs, "outputs"),
            distinct_names(inputs, "inputs"),
        )
        if not self._outputs or not self._inputs:
            raise InputError(
                "A response needs an output and an input. Give lists of distinct names."
            )
        self._frequencies = checked_frequencies(frequencies)
        shape = (len(self._frequencies), len(self._outputs), len(self._inputs))
        self._values = _values(values, shape)
        self._sigma = None if sigma is None else _sigma(sigma, self._values)
        self._coherence = None if coherence is None else _coherence(coherence, shape)
        self._units = tuple(_by_output(units, self._outputs, "units").items())
        self._kind = _kinds(_by_output(kind, self._outputs, "kind"), dict(self._units))
        self._source = str(source)
        self._sources: dict[tuple[str, str], str] = {}  # by output and input, if it was joined
        self._deviations: dict[tuple[str, str], Deviations] = {}  # likewise, of an average
        self._window = None
        if exponential_window is not None:
            self._window = positive_number(exponential_window, "exponential_window")

    @staticmethod
    def from_records(
        records: Record | Sequence[Record],
        *,
        block: int | None = None,
        window: Window | Literal["auto"] = "auto",
        period: int | None = None,
    ) -> "FrequencyResponse":
        """The H1 estimate, its errors and its coherence, averaged over the blocks of all records.

        Args:
            records: With the same channels and rate. Their inputs must be nearly free of noise.
            block: The samples in each block: by default an eighth of a record, or all of it if
                there is no window, or an exponential one.
            window: The name of a SciPy window, or None. By default hammer hits get none, and
                other records Hann's. `("exponential", 0, tau)` falls from the first sample, with
                `tau` in samples, and `"exponential"` alone falls to 1%; both are kept as
                `exponential_window`.
            period: For periodic records in their steady state, the samples in a period. Only
                lines that the inputs excite are kept.
        """
        found = estimate_response(records, block, window, period)
        forces = {found.units.get(name) for name in found.inputs if name not in found.outputs}
        by_force = not any(map(motion_of, forces))
        motions = {name: motion_of(found.units.get(name)) for name in found.outputs if by_force}
        force = forces.pop() if len(forces) == 1 else None
        response = FrequencyResponse(
            found.frequencies,
            found.values,
            outputs=found.outputs,
            inputs=found.inputs,
            sigma=found.sigma,
            kind={name: KINDS[motion[0]] for name, motion in motions.items() if motion},
            exponential_window=found.exponential_window,
            coherence=found.coherence,
            units={name: quotient(found.units.get(name), force) for name in found.outputs},
            source=found.source,
        )
        response._deviations = found.deviations
        return response

    @staticmethod
    def of(responses: Sequence[MeasuredResponse]) -> "FrequencyResponse":
        whole = FrequencyResponse(**assembled(responses))
        FrequencyResponse._keep_repeats(whole, responses)
        return whole

    def _keep_repeats(self, responses: Sequence[MeasuredResponse]) -> None:
        for pair, repeats in by_pair(responses).items():
            self._sources[pair] = " + ".join(dict.fromkeys(one.source for one in repeats))
            if (
                deviations := pooled_deviations(repeats, np.asarray(self._frequencies))
            ) is not None:
                self._deviations[pair] = deviations

    def each(self) -> list[MeasuredResponse]:
        """The pairs of an output and an input that were measured."""
        require_concrete(self, "A response that is to be shown or assembled")
        f, values, found = np.asarray(self._frequencies), np.asarray(self._values), []
        kinds, units = self.kind, self.units
        for o, i in np.argwhere(~np.isnan(values).all(0)):
            output, force = self._outputs[o], self._inputs[i]
            one = MeasuredResponse(
                output,
                force,
                f,
                values[:, o, i],
                sigma=None if self._sigma is None else np.asarray(self._sigma[:, o, i]),
                coherence=None if self._coherence is None else self._coherence[:, o, i],
                kind=kinds.get(output),
                unit=units.get(output, ""),
                window=self._window,
                source=self._sources.get((output, force), self._source),
                deviations=self._deviations.get((output, force)),
            )
            found.append(one)
        return found

    @_Joining
    @staticmethod
    def join(parts: Iterable["FrequencyResponse"]) -> "FrequencyResponse":
        """One response with the channels of all `parts`, which are matched by name.

        Pairs that no part has are NaN. Parts may cover different bands, on the same grid of lines.
        A pair that several have is averaged if they agree, and refused if they do not.
        """
        parts = list(parts) if isinstance(parts, Iterable) else []
        if not parts or not all(isinstance(part, FrequencyResponse) for part in parts):
            raise InputError("`join` needs a list of FrequencyResponse. Read each file first.")
        if not (responses := [one for part in parts for one in part.each()]):
            raise InputError("Every value of these parts is NaN. Check how they were read.")
        for mismatch in mixed_units(responses):
            warn(mismatch.message)
        return FrequencyResponse.of(responses)

    def select(
        self,
        *,
        outputs: Sequence[str] | str | None = None,
        inputs: Sequence[str] | str | None = None,
        band: tuple[float, float] | None = None,
    ) -> "FrequencyResponse":
        """A part of it: these channels in this order, and the lines within `band`, in Hz."""
        rows = _positions(outputs, self._outputs, "output")
        columns = _positions(inputs, self._inputs, "input")
        require_concrete(self._frequencies, "The frequencies of a response to select from")
        f, (low, high) = np.asarray(self._frequencies), checked_band(band or (0, np.inf))
        if not len(lines := np.flatnonzero((f >= low) & (f <= high))):
            raise InputError(
                f"No line lies from {low:g} to {high:g} Hz; they run from {f[0]:g} to {f[-1]:g} "
                "Hz. Widen `band`."
            )
        kept, names = np.ix_(lines, rows, columns), [self._outputs[row] for row in rows]
        part = FrequencyResponse(
            f[lines],
            self._values[kept],
            outputs=names,
            inputs=[self._inputs[column] for column in columns],
            sigma=None if self._sigma is None else self._sigma[kept],
            kind={name: kind for name, kind in self._kind if name in names},
            exponential_window=self._window,
            coherence=None if self._coherence is None else self._coherence[kept],
            units={name: unit for name, unit in self._units if name in names},
            source=self._source,
        )
        part._sources = self._sources
        part._deviations = {pair: each[lines] for pair, each in self._deviations.items()}
        return part

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Plot magnitude, phase, coherence and a mode indicator, and save it to any `path` given.

        Driving points and reciprocal pairs get panels of their own, with the checks' verdicts.
        """
        return imported("_report.responses:plot_responses")(self, path)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """What the checks of its units, driving points and reciprocity find wrong."""
        return tuple(response_diagnostics(self.each()))

    @property
    def frequencies(self) -> Float[Array, " line"]:
        """In Hz."""
        return self._frequencies

    @property
    def values(self) -> Complex[Array, "line output input"]:
        """As (line, output, input)."""
        return self._values

    @property
    def sigma(self) -> Float[Array, "line output input"] | None:
        """For each value, if known."""
        return self._sigma

    @property
    def coherence(self) -> Float[np.ndarray, "line output input"] | None:
        """For each value, if known. With several inputs at once it is the multiple coherence."""
        return self._coherence

    @property
    def outputs(self) -> tuple[str, ...]:
        """Their names."""
        return self._outputs

    @property
    def inputs(self) -> tuple[str, ...]:
        """Their names."""
        return self._inputs

    @property
    def kind(self) -> dict[str, str]:
        """Of each output for which it was given, or stated by a file or a record's units."""
        return dict(self._kind)

    @property
    def units(self) -> dict[str, str]:
        """Of each output's responses, as far as they are known."""
        return dict(self._units)

    @property
    def source(self) -> str:
        """Where it came from; empty if that is not known."""
        return self._source

    @property
    def exponential_window(self) -> float | None:
        """Its time constant in seconds, if the values had one."""
        return self._window

    def __len__(self) -> int:
        return np.shape(self._frequencies)[-1]

    def __repr__(self) -> str:
        f = self._frequencies
        span = "" if is_traced(f) else f" from {f.min():.6g} to {f.max():.6g} Hz"
        channels = f"outputs: {listed(self._outputs, 8)}; inputs: {listed(self._inputs, 8)}"
        if self._units:
            channels += f"; in {', '.join(dict.fromkeys(self.units.values()))}"
        return f"FrequencyResponse({len(self):,} lines{span}; {channels})"

    def tree_flatten(self) -> tuple[PyTree, tuple]:
        names = self._outputs, self._inputs, self._kind, self._window, self._units
        return (self._frequencies, self._values, self._sigma), names

    @classmethod
    def tree_unflatten(cls, names: tuple, leaves: PyTree) -> Self:
        response = object.__new__(cls)
        cls._restore(response, names, leaves)
        return response

    def _restore(self, names: tuple, leaves: PyTree) -> None:
        """JAX may put anything in the leaves' places, so nothing is checked."""
        self._frequencies, self._values, self._sigma = leaves
        self._outputs, self._inputs, self._kind, self._window, self._units = names
        # The rest is no part of the pytree.
        self._coherence, self._source, self._sources, self._deviations = None, "", {}, {}

    def default_method(self) -> object:
        return exported("ResponseError")()

    def form(self) -> dict[str, object]:
        return {
            "kind": "FrequencyResponse",
            "length": len(self),
            "inputs": self._inputs,
            "outputs": self._outputs,
            "`sigma`": self._sigma is None,
        }

    def stand_in(self) -> Self:
        if is_traced(self._frequencies):
            raise InputError(
                "The response's frequencies are traced, and its lines are chosen by them. Trace "
                "only its values, or build from typical data beforehand."
            )
        return jax.tree.map(lambda x: np.ones(x.shape, x.dtype) if is_traced(x) else x, self)

    def saved_fields(self) -> dict[str, object]:
        names = ("frequencies", "values", "outputs", "inputs", "sigma", "kind")
        fields = {name: getattr(self, name) for name in names}
        optional = {
            "exponential_window": self._window,
            "coherence": self._coherence,
            "units": self.units or None,
            "source": self._source or None,
        }
        return fields | {name: value for name, value in optional.items() if value is not None}


def response_units(data: Iterable[DataSet]) -> list[tuple[str, str]]:
    """Each output of those that are frequency responses, with its unit."""
    responses = (item for item in data if isinstance(item, FrequencyResponse))
    return [pair for response in responses for pair in response.units.items()]


def window_width(response: FrequencyResponse) -> float:
    """The half-width in Hz that its window adds to every peak."""
    return 1 / (2 * np.pi * (response.exponential_window or np.inf))


def _by_output(
    given: str | Mapping[str, str] | None, outputs: Sequence[str], argument: str
) -> dict[str, str]:
    words = dict.fromkeys(outputs, given) if isinstance(given, str) else named(given, argument)
    for name in words:
        if name not in outputs:
            raise unknown_name(name, outputs, f"output (named in `{argument}`)", "The response")
    return {name: str(word) for name, word in words.items() if word}


def _kinds(given: Mapping[str, str], units: Mapping[str, str]) -> tuple[tuple[str, str], ...]:
    by_unit = {name: kind for name, unit in units.items() if (kind := kind_of_response(unit))}
    for name, word in given.items():
        one_of(word, "kind", KINDS)
        if by_unit.get(name, word) != word:
            raise InputError(
                f"{name!r} is given as {word}, but {units[name]} is a unit of {by_unit[name]}. "
                "Mend `kind` or `units`."
            )
    return tuple((by_unit | dict(given)).items())


def _positions(wanted: Sequence[str] | str | None, names: Sequence[str], what: str) -> np.ndarray:
    wanted = names if wanted is None else distinct_names(wanted, f"{what}s")
    for name in wanted:
        if name not in names:
            raise unknown_name(name, names, what, "The response")
    return np.array([names.index(name) for name in wanted], int)


def checked_frequencies(frequencies: ArrayLike) -> Float[Array, " line"]:
    if is_traced(frequencies):
        return jnp.atleast_1d(jnp.asarray(frequencies, float))
    f = floats(np.atleast_1d(frequencies), "`frequencies`")
    if not len(f) or not np.isfinite(f).all() or f[0] < 0 or (np.diff(f) <= 0).any():
        raise InputError(
            "`frequencies` must be finite, rise, and not be negative. Give them in Hz, sorted, "
            "and each once."
        )
    return f


def _shaped(array: Array, shape: tuple[int, int, int], name: str) -> Array:
    if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
        raise InputError(
            f"`{name}` has shape {array.shape}, but (line, output, input) is {shape}. Put its "
            "axes in that order, and name each output and input."
        )
    return array.reshape(shape)


def _values(values: ArrayLike, shape: tuple[int, int, int]) -> Array:
    if is_traced(values):
        return _shaped(jnp.asarray(values), shape, "values")
    if not np.iscomplexobj(values):
        raise InputError(
            "`values` are not complex numbers. From a magnitude and a phase in radians, give "
            "magnitude * np.exp(1j * phase)."
        )
    array = np.array(_shaped(np.asarray(values), shape, "values"), complex)
    if (np.isinf(array) & ~np.isnan(array)).any():
        raise InputError("Some `values` are infinite. Mark what was not measured with NaN.")
    array.flags.writeable = False
    return array


def _for_each_value(given: ArrayLike, shape: tuple[int, int, int], name: str) -> np.ndarray:
    """From one number, one for each line, or one for each value."""
    require_concrete(given, f"`{name}`")
    flat = floats(np.ravel(given), f"`{name}`")
    if np.squeeze(given).shape in ((), shape[:1]):
        return np.broadcast_to(flat[:, None, None], shape)
    return np.asarray(_shaped(flat.reshape(np.shape(given)), shape, name))


def _coherence(coherence: ArrayLike, shape: tuple[int, int, int]) -> np.ndarray:
    shares = _for_each_value(coherence, shape, "coherence")
    if ((shares < 0) | (shares > 1 + _ROUNDING)).any():
        raise InputError("`coherence` must lie from 0 to 1. Mark what is not known with NaN.")
    shares = shares.clip(max=1)
    shares.flags.writeable = False
    return shares


def _sigma(sigma: ArrayLike, values: Array) -> Array:
    lines, outputs, inputs = values.shape
    levels = _for_each_value(sigma, (lines, outputs, inputs), "sigma")
    measured = True if is_traced(values) else ~np.isnan(values)
    if (measured & ~((levels > 0) & np.isfinite(levels))).any():
        raise InputError("`sigma` must be positive and finite wherever there is a value.")
    return levels
