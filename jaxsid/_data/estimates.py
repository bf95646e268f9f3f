"""Ordinary spectral estimates by Welch's method. Densities are one-sided, per Hz."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from jaxsid._core.errors import InputError, one_of, whole_number
from jaxsid._data.preparing import channel
from jaxsid._data.record import Record, require_complete, require_record

Window = str | tuple[str | float, ...] | None
Estimate = tuple[np.ndarray, np.ndarray]


def framing(block: int, overlap: float, window: Window) -> tuple[np.ndarray, int]:
    """The window's values, and the samples from one block to the next."""
    from scipy.signal import get_window

    whole_number(block, "block", 4)
    if not isinstance(overlap, int | float) or not 0 <= overlap < 1:
        raise InputError(f"`overlap` is {overlap!r}. Give a share from 0 to below 1, such as 0.5.")
    try:
        values = get_window(window or "boxcar", block)
    except (TypeError, ValueError):
        raise InputError(
            f"`window` is {window!r}. Give a SciPy window's name, such as 'hann', or None."
        ) from None
    return values, block - int(overlap * block)


def cross_densities(
    record: Record, names: Sequence[str], block: int | None, overlap: float, window: Window
) -> Estimate:
    """Frequencies, and (line, a, b): the density of conj(a) times b."""
    from scipy.signal import csd

    require_complete(require_record(record), "A spectral estimate")
    block = (
        min(len(record), max(64, 1 << (len(record) // 8).bit_length() - 1))
        if block is None
        else block
    )
    values, hop = framing(block, overlap, window)
    if block > len(record):
        raise InputError(
            f"`block` is {block}, but the record has {len(record)} samples. Shorten it."
        )
    x = np.array([channel(record, name) for name in names])
    frequencies, densities = csd(x[:, None], x[None], record.fs, values, noverlap=block - hop)
    return frequencies, densities.transpose(2, 0, 1)


def psd(
    record: Record,
    name: str,
    *,
    block: int | None = None,
    overlap: float = 0.5,
    window: Window = "hann",
) -> Estimate:
    """Frequencies in Hz, and a channel's power spectral density.

    Args:
        record: It must be evenly sampled.
        name: The channel.
        block: The samples in each block; by default about an eighth of the record.
        overlap: The share of a block that the next one repeats.
        window: The name of a SciPy window, or None for periodic records.
    """
    frequencies, densities = cross_densities(record, [name], block, overlap, window)
    return frequencies, densities[:, 0, 0].real


def csd(
    record: Record,
    a: str,
    b: str,
    *,
    block: int | None = None,
    overlap: float = 0.5,
    window: Window = "hann",
) -> Estimate:
    """Frequencies, and the cross density of `conj(a)` times `b`. Options are as for `psd`."""
    frequencies, densities = cross_densities(record, [a, b], block, overlap, window)
    return frequencies, densities[:, 0, 1]


def _system(
    record: Record, block: int | None, overlap: float, window: Window
) -> tuple[np.ndarray, ...]:
    """Frequencies, and the densities input by input, input by output, and output by output."""
    inputs, outputs = list(require_record(record).inputs), list(record.outputs)
    if not inputs or not outputs:
        raise InputError("This needs a record with inputs and outputs. Name them when you read it.")
    f, g = cross_densities(record, inputs + outputs, block, overlap, window)
    n, size = len(inputs), 2 * len(f) - 2
    if len(record) < size + n * (size - int(overlap * size)) and (n > 1 or window):
        raise InputError(
            f"{len(record)} samples give too few averages for {n} input(s). Shorten `block`."
        )
    power = np.sqrt(np.einsum("fii->fi", g[:, :n, :n]).real) + 1e-300
    if np.median(np.linalg.eigvalsh(g[:, :n, :n] / power[:, None] / power[..., None])[:, 0]) < 1e-4:
        raise InputError(
            "The inputs are not independent, or one is zero. Drive them with separate signals, or "
            "leave one out."
        )
    return f, g[:, :n, :n], g[:, :n, n:], g[:, n:, n:]


def _divide(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left^-1 right` by line, whatever the units of the columns."""
    scale = np.linalg.norm(left, axis=1, keepdims=True) + 1e-300
    return np.linalg.pinv(left / scale) @ right / scale.transpose(0, 2, 1)


def frf(
    record: Record,
    *,
    block: int | None = None,
    overlap: float = 0.5,
    window: Window = "hann",
    estimator: Literal["H1", "H2"] = "H1",
) -> Estimate:
    """Frequencies, and the frequency responses (line, output, input) in the record's order.

    `"H1"` is unbiased with noise on the outputs, and `"H2"` with noise on the inputs. The other
    options are as for `psd`.
    """
    one_of(estimator, "estimator", ("H1", "H2"))
    f, inputs, cross, outputs = _system(record, block, overlap, window)
    if estimator == "H1":
        return f, _divide(inputs, cross).transpose(0, 2, 1)
    if cross.shape[2] < cross.shape[1]:
        raise InputError("H2 needs at least as many outputs as inputs. Use H1.")
    size = np.sqrt(np.einsum("fii->fi", outputs).real)[..., None] + 1e-300
    return f, _divide(cross.conj().transpose(0, 2, 1) / size, outputs / size).transpose(0, 2, 1)


def coherence(
    record: Record, *, block: int | None = None, overlap: float = 0.5, window: Window = "hann"
) -> Estimate:
    """Frequencies, and (line, output) the share of power that the inputs explain linearly."""
    f, inputs, cross, outputs = _system(record, block, overlap, window)
    explained = (cross.conj() * _divide(inputs, cross)).sum(1).real
    return f, explained / (np.einsum("fii->fi", outputs).real + 1e-300)
