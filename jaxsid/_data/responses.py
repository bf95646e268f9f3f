"""Frequency responses, measured or of a model."""

from collections.abc import Mapping, Sequence
from typing import Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, PyTree
from numpy.typing import ArrayLike

from jaxsid._compile.tracing import is_traced, require_concrete
from jaxsid._data.averaging import estimate_response
from jaxsid._data.checks import distinct_names, floats
from jaxsid._data.dataset import DataSet
from jaxsid._data.estimates import Window
from jaxsid._data.record import Record
from jaxsid._data.units import motion_of
from jaxsid._errors import InputError, listed, one_of, positive_number, unknown_name
from jaxsid._exports import exported
from jaxsid._types import Array

KINDS = ("receptance", "mobility", "accelerance")


@jax.tree_util.register_pytree_node_class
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
    """

    __slots__ = ("_frequencies", "_inputs", "_kind", "_outputs", "_sigma", "_values", "_window")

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
        self._kind = _kinds(kind, self._outputs)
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
        """The H1 estimate and its errors, averaged over the blocks of all records.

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
        by_force = not any(motion_of(found.units.get(name)) for name in found.inputs)
        motions = {name: motion_of(found.units.get(name)) for name in found.outputs if by_force}
        return FrequencyResponse(
            found.frequencies,
            found.values,
            outputs=found.outputs,
            inputs=found.inputs,
            sigma=found.sigma,
            kind={name: KINDS[motion[0]] for name, motion in motions.items() if motion},
            exponential_window=found.exponential_window,
        )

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
    def exponential_window(self) -> float | None:
        """Its time constant in seconds, if the values had one."""
        return self._window

    def __len__(self) -> int:
        return np.shape(self._frequencies)[-1]

    def __repr__(self) -> str:
        f = self._frequencies
        span = "" if is_traced(f) else f" from {f.min():.6g} to {f.max():.6g} Hz"
        channels = f"outputs: {listed(self._outputs, 8)}; inputs: {listed(self._inputs, 8)}"
        return f"FrequencyResponse({len(self):,} lines{span}; {channels})"

    def tree_flatten(self) -> tuple[PyTree, tuple]:
        names = self._outputs, self._inputs, self._kind, self._window
        return (self._frequencies, self._values, self._sigma), names

    @classmethod
    def tree_unflatten(cls, names: tuple, leaves: PyTree) -> Self:
        response = object.__new__(cls)
        cls._restore(response, names, leaves)
        return response

    def _restore(self, names: tuple, leaves: PyTree) -> None:
        """JAX may put anything in the leaves' places, so nothing is checked."""
        self._frequencies, self._values, self._sigma = leaves
        self._outputs, self._inputs, self._kind, self._window = names

    def default_method(self) -> object:
        return exported("ResponseError")()

    def saved_fields(self) -> dict[str, object]:
        names = ("frequencies", "values", "outputs", "inputs", "sigma", "kind")
        fields = {name: getattr(self, name) for name in names}
        if self._window is not None:
            fields["exponential_window"] = self._window
        return fields


def window_width(response: FrequencyResponse) -> float:
    """The half-width in Hz that its window adds to every peak."""
    return 1 / (2 * np.pi * (response.exponential_window or np.inf))


def _kinds(
    kind: str | Mapping[str, str] | None, outputs: Sequence[str]
) -> tuple[tuple[str, str], ...]:
    given = (
        kind if isinstance(kind, Mapping) else dict.fromkeys(outputs if kind else (), kind or "")
    )
    for name, word in given.items():
        one_of(word, "kind", KINDS)
        if name not in outputs:
            raise unknown_name(name, outputs, "output (named in `kind`)", "The response")
    return tuple(given.items())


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


def _sigma(sigma: ArrayLike, values: Array) -> Array:
    require_concrete(sigma, "`sigma`")
    levels: Array = floats(np.ravel(sigma), "`sigma`")
    lines, outputs, inputs = values.shape
    if np.squeeze(sigma).shape in ((), (lines,)):
        levels = np.broadcast_to(levels[:, None, None], values.shape)
    else:
        levels = _shaped(levels.reshape(np.shape(sigma)), (lines, outputs, inputs), "sigma")
    measured = True if is_traced(values) else ~np.isnan(values)
    if (measured & ~((levels > 0) & np.isfinite(levels))).any():
        raise InputError("`sigma` must be positive and finite wherever there is a value.")
    return levels
