"""A record's arguments, checked and in the form that it keeps."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxsid._compile.tracing import is_traced, is_tracer, require_concrete
from jaxsid._core.errors import InputError, listed, one_of, positive_number
from jaxsid._core.types import Array, Signal
from jaxsid._data.clock import Clock

MOST_SAMPLES = 200_000_000  # of a channel

KnownStates = Mapping[str, ArrayLike] | Literal["rest"] | None


def named(mapping: Any, argument: str) -> dict[str, Any]:
    if mapping is None:
        return {}
    if not hasattr(mapping, "keys") or not all(isinstance(key, str) for key in mapping.keys()):  # noqa: SIM118
        raise InputError(
            f"`{argument}` must map names to values, as in {argument}={{'q': ...}}, but is "
            f"of type {type(mapping).__name__} or has keys that are not strings."
        )
    return {key: mapping[key] for key in mapping.keys()}  # noqa: SIM118 (pandas iterates values)


def distinct_names(names: Iterable[str], argument: str) -> tuple[str, ...]:
    found = (names,) if isinstance(names, str) else names
    found = tuple(found) if isinstance(found, Iterable) else (found,)
    if not all(isinstance(name, str) for name in found) or len(set(found)) != len(found):
        raise InputError(f"`{argument}` is {names!r}. Give a list of distinct names.")
    return found


def floats(values: ArrayLike, what: str) -> Signal:
    """A read-only float64 vector that no later change of `values` can reach."""
    if getattr(values, "size", 0) > MOST_SAMPLES:
        raise InputError(f"A record holds at most {MOST_SAMPLES:,} samples. Split or decimate it.")
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        owner = getattr(values, "base", None)
        owner = values if owner is None else owner
        ours = isinstance(owner, np.ndarray) and owner.flags.owndata and not owner.flags.writeable
        array = np.array(values, dtype=float, copy=None if ours else True)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} is not an array of real numbers ({error}). Convert it.") from None
    array.flags.writeable = False
    if array.ndim == 2 and 1 in array.shape:
        array = array.reshape(-1)
    if array.ndim != 1:
        raise InputError(
            f"{what} has shape {array.shape}, but must hold one number per sample. "
            "Give each channel under a name of its own."
        )
    return array


def as_channel(values: Any, name: str, kind: str) -> Array:
    if is_tracer(values):
        if values.ndim != 1:
            raise InputError(f"{kind} {name!r} has shape {values.shape}. Give a vector.")
        return values
    array = floats(values, f"{kind} {name!r}")
    bad = ~np.isfinite(array) if kind == "Input" else np.isinf(array)
    if bad.any():
        at = int(np.argmax(bad))
        remedy = (
            "A model needs its input at every sample: fill the gap by interpolation, or slice "
            "the record around it."
            if kind == "Input"
            else "Mark a sample that was not measured with NaN."
        )
        shown = "NaN" if np.isnan(array[at]) else "infinite"
        raise InputError(
            f"{kind} {name!r} is {shown} at sample {at} ({bad.sum()} in all). {remedy}"
        )
    return array


def as_noise_level(level: ArrayLike, name: str, output: Array) -> float | Signal:
    require_concrete(level, f"sigma[{name!r}]")
    if np.size(level) == 1:
        return positive_number(np.ravel(level).tolist()[0], f"sigma[{name!r}]")
    levels = floats(level, f"sigma[{name!r}]")
    if len(levels) != len(output):
        raise InputError(
            f"sigma[{name!r}] has {len(levels)} values, but the record has {len(output)} samples. "
            "Give one number, or one for each sample."
        )
    bad = ~((levels > 0) & np.isfinite(levels))
    bad &= True if is_tracer(output) else ~np.isnan(output)
    if bad.any():
        raise InputError(
            f"sigma[{name!r}] is {levels[bad][0]:g} at sample {np.argmax(bad)}. Give a positive, "
            "finite level for each measured sample, and mark a sample to leave out with NaN."
        )
    return levels


def as_clock(
    t: Any, dt: float | None, fs: float | None, channels: list[tuple[str, Array]]
) -> Clock:
    given = [name for name, value in (("t", t), ("dt", dt), ("fs", fs)) if value is not None]
    if len(given) != 1:
        raise InputError(f"A record needs exactly one of `t`, `dt` and `fs`; got {listed(given)}.")
    if is_traced([v for v in (t, dt, fs) if is_tracer(v)]):
        raise InputError(
            "A record's times cannot be traced by jit, grad or vmap. Make them with NumPy, or "
            "give `dt` or `fs` as a plain number."
        )
    if t is not None and not isinstance(t, Clock):
        stamps = np.asarray(t)
        if stamps.dtype.kind in "mM":
            stamps = (stamps - stamps[:1]) / np.timedelta64(1, "s")
        t = floats(stamps, "`t`")
    lengths = [(name, len(values)) for name, values in channels]
    lengths += [] if t is None else [("t", len(t))]
    if len({length for _, length in lengths}) > 1:
        found = ", ".join(f"{name!r} has {length}" for name, length in lengths)
        raise InputError(f"The channels differ in length: {found}. Cut them to the same samples.")
    if not lengths or lengths[0][1] == 0:
        raise InputError("The record has no samples. Give `t`, or at least one channel.")
    if t is not None:
        return t if isinstance(t, Clock) else Clock(t)
    step = positive_number(dt, "dt") if fs is None else 1 / positive_number(fs, "fs")
    return Clock(np.arange(lengths[0][1]) * step, step)


def as_initial_states(x0: KnownStates) -> Any:
    if isinstance(x0, str):
        one_of(x0, "x0", ("rest",))
        return x0
    states = named(x0, "x0")
    for name, value in states.items():
        if not is_traced(value):
            number = floats(np.ravel(value), f"x0[{name!r}]")
            if number.size != 1 or not np.isfinite(number[0]):
                raise InputError(
                    f"x0[{name!r}] is {value!r}. Give one finite number, or leave the state out "
                    "to have it estimated."
                )
            states[name] = float(number[0])
    return states
