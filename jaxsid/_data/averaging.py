"""A frequency response and its errors, by least squares over blocks of records."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxsid._core.errors import InputError, warn, whole_number
from jaxsid._data.estimates import Window, framing
from jaxsid._data.measured_response import Deviations, MeasuredResponse, relative_deviations
from jaxsid._data.record import Record, require_complete, require_record
from jaxsid._data.units import KINDS, is_force, motion_of, quotient

Spectra = Complex[np.ndarray, "line block channel"]

_NOISE_VALUES = 30  # that an estimate of the noise's power should rest on, at least
_UNEXCITED = 1e-3  # of the strongest line's power
_RESOLVED = 6  # lines within a peak's half-power width; Hann's window then adds under 5% to it
_WINDOW_END = 0.01  # of its start, at which an exponential window ends by default
_BLOW = 0.01  # of a record, on each side of the peak; beyond that a hammer's channel is only noise
_WEAK_BLOW = 0.3  # of the force's largest line, under which a single hit is too noisy to check
_DIED_AWAY = 0.02  # of its RMS at the start


class AveragedResponse(NamedTuple):
    frequencies: Float[np.ndarray, " line"]
    values: Complex[np.ndarray, "line output input"]
    sigma: Float[np.ndarray, "line output input"] | None
    outputs: list[str]
    inputs: list[str]
    units: dict[str, str]
    exponential_window: float | None
    coherence: Float[np.ndarray, "line output input"] | None
    source: str
    deviations: dict[tuple[str, str], Deviations]  # by output and input, for several hits


def estimate_response(
    given: Record | Sequence[Record], block: int | None, window: Window, period: int | None
) -> AveragedResponse:
    records = alike_records(given)
    inputs, outputs = list(records[0].inputs), list(records[0].outputs)
    signals = [
        np.array([*map(record.inputs.get, inputs), *map(record.outputs.get, outputs)])
        for record in records
    ]
    hits = period is None and all(_is_hit(x[: len(inputs)]) for x in signals)
    if period is not None:
        if block is not None or window not in ("auto", None):
            raise InputError("A `period` is its own block, and needs no window. Give it alone.")
        block, window = whole_number(period, "period", 4), None
    elif window == "auto":
        window = None if hits else "hann"
    shortest, falls = min(map(len, records)), _is_falling(window)
    if hits and window is not None and not falls:
        warn(
            f"The window {window!r} distorts a hammer's blow and its decay, so damping and levels "
            'will be wrong. Give no window, or "exponential".'
        )
    if hits and any(_has_bounced(force) for x in signals for force in x[: len(inputs)]):
        warn(
            "The hammer bounced, so the force has notches in its spectrum, and the response may "
            "show false peaks there. Repeat that hit, or use the records themselves."
        )
    if block is None:
        block = shortest if window is None or falls else max(64, shortest // 8)
    if whole_number(block, "block", 4) > shortest:
        raise InputError(f"A block has {block} samples, but a record only {shortest}. Shorten it.")

    if window == "exponential":
        window = ("exponential", 0, block / np.log(1 / _WINDOW_END))
    taper, hop = framing(block, 0.0 if window is None or falls else 0.5, window)
    by_record = [_block_spectra(x, taper, hop) for x in signals]
    if period is not None and len(records) > len(inputs):
        # Distortion repeats with each period, so only the scatter between records shows it.
        by_record = [periods.mean(1, keepdims=True) for periods in by_record]
    spectra = np.concatenate(by_record, axis=1)
    lines = np.arange(1 if window is None else 2, (block + 1) // 2)  # a mean leaks into line 1
    if period is not None:
        lines = lines[excited(spectra[lines, :, : len(inputs)])]
    u, y = np.split(spectra[lines], [len(inputs)], axis=2)
    values, sigma = _least_squares(u, y, _overlap_factor(taper, hop))
    frequencies = lines * records[0].fs / block
    if window is not None and not falls:
        _check_resolution(frequencies, values, sigma)
    elif hits:
        _check_decay([x[len(inputs) :, :block] * taper for x in signals])
    time_constant = records[0].dt / np.log(taper[0] / taper[1]) if falls else None
    deviations = {}
    if hits and len(inputs) == 1 and u.shape[1] == len(records) > 1:
        for o, output in enumerate(outputs):
            deviations[output, inputs[0]] = _hit_deviations(u[..., 0], y[..., o], values[:, o, 0])
    return AveragedResponse(
        frequencies,
        values,
        sigma,
        outputs,
        inputs,
        records[0].units,
        time_constant,
        None if sigma is None else _multiple_coherence(u, y, values),
        " + ".join(dict.fromkeys(record.source for record in records if record.source)),
        deviations,
    )


def _hit_deviations(
    u: Complex[np.ndarray, "line hit"], y: Complex[np.ndarray, "line hit"], values: np.ndarray
) -> Deviations:
    """A hit pulls the mean towards itself, so its residual is widened by its leverage."""
    power = (np.abs(u) ** 2).sum(1, keepdims=True) + 1e-300
    leverage = np.abs(u) ** 2 / power
    moves = u.conj() * (y - values[:, None] * u) / power / np.sqrt((1 - leverage).clip(1e-6))
    return relative_deviations(moves, values)


def _multiple_coherence(u: Spectra, y: Spectra, values: np.ndarray) -> np.ndarray:
    """The share of each output's power that the inputs explain together, for each input."""
    explained = (np.abs(u @ values.swapaxes(1, 2)) ** 2).sum(1)
    shares = explained / ((np.abs(y) ** 2).sum(1) + 1e-300)
    return np.broadcast_to(shares.clip(max=1)[..., None], values.shape)


def responses_to_a_hit(record: Record) -> list[MeasuredResponse]:
    """For checks of a whole hammer record; none for any other."""
    if len(record.inputs) != 1 or not record.clock.even:
        return []
    [(name, force)] = record.inputs.items()
    if not np.ptp(force) or not _is_hit(np.array([force])):
        return []
    force = force - np.median(force)
    is_near = np.abs(np.arange(len(force)) - np.abs(force).argmax()) <= _BLOW * len(force)
    f, u = np.fft.rfftfreq(len(record), record.dt), np.fft.rfft(force * is_near)
    strong = np.flatnonzero(np.abs(u[1:]) > _WEAK_BLOW * np.abs(u[1:]).max()) + 1
    kept = (f >= f[strong[0]]) & (f <= f[strong[-1]]) & (u != 0)
    found = []
    for output, y in record.outputs.items():
        motion, force_unit = motion_of(record.units.get(output)), record.units.get(name)
        one = MeasuredResponse(
            output,
            name,
            f[kept],
            np.fft.rfft(y)[kept] / u[kept],
            kind=motion and KINDS[motion[0]],
            unit=quotient(record.units.get(output), force_unit if is_force(force_unit) else None),
            source=record.source,
        )
        found.append(one)
    return found


def _is_falling(window: Window) -> bool:
    """Whether it is the exponential window of modal testing, which starts at the first sample."""
    return window == "exponential" or (
        isinstance(window, tuple) and window[:2] == ("exponential", 0)
    )


def alike_records(given: Record | Sequence[Record]) -> list[Record]:
    records = list(map(require_record, given if isinstance(given, list | tuple) else [given]))
    if not records or not records[0].inputs or not records[0].outputs:
        raise InputError("This needs records with inputs and outputs. Name them when you read.")
    first = records[0]
    for i, record in enumerate(records):
        require_complete(record, "A frequency response")
        same = {*record.inputs} == {*first.inputs} and {*record.outputs} == {*first.outputs}
        if not same or abs(record.fs / first.fs - 1) > 1e-6:
            raise InputError(
                f"Record {i} has other channels or another rate than the first. Make one "
                "frequency response of each kind of record, and put those together with `join`."
            )
    return records


def _is_hit(inputs: Float[np.ndarray, "input sample"]) -> bool:
    """Whether most of the inputs' energy is in a hundredth of the samples."""
    energy = np.sort((inputs - np.median(inputs, axis=1, keepdims=True)) ** 2, axis=1)
    strongest = energy[:, -max(1, energy.shape[1] // 100) :]
    return bool((strongest.sum(1) >= 0.5 * energy.sum(1)).all())


def _has_bounced(force: np.ndarray) -> bool:
    """Whether a second blow has over half the size of the first."""
    size = np.abs(force - np.median(force))
    strong = np.flatnonzero(size > size.max() / 2)
    return bool(len(strong) and np.ptp(strong) > 3 * len(strong))


def _block_spectra(x: Float[np.ndarray, "channel sample"], taper: np.ndarray, hop: int) -> Spectra:
    blocks = np.lib.stride_tricks.sliding_window_view(x, len(taper), axis=1)[:, ::hop]
    return np.fft.rfft(blocks * taper).T


def _overlap_factor(taper: np.ndarray, hop: int) -> float:
    """How much more a mean of overlapping blocks varies than one of as many apart (Welch, 1967)."""
    return 1 + 2 * float(taper[hop:] @ taper[: len(taper) - hop] / (taper @ taper)) ** 2


def excited(u: Spectra) -> Bool[np.ndarray, " line"]:
    power = (np.abs(u) ** 2).sum(1)
    return (power >= _UNEXCITED * power.max(0)).any(1)


def _least_squares(u: Spectra, y: Spectra, overlap: float) -> tuple[np.ndarray, np.ndarray | None]:
    """Without a spare block there are no errors."""
    from scipy.ndimage import uniform_filter1d

    _, blocks, inputs = u.shape
    scale = np.linalg.norm(u, axis=1, keepdims=True) + 1e-300
    left, singular, right = np.linalg.svd(u / scale, full_matrices=False)
    if blocks < inputs or np.median(singular[:, -1]) < 1e-2:
        raise InputError(
            f"{blocks} block(s) do not tell the inputs apart, or an input is zero. Drive them with "
            "separate signals, and give at least as many different blocks as inputs."
        )
    singular = np.where(singular > 1e-8, singular, np.nan)[..., None]  # NaN: not measured there
    solver = (left @ (right * (1 / singular))).conj().swapaxes(1, 2) / scale.swapaxes(1, 2)
    values = solver @ y
    if not (dof := blocks - inputs):
        return values.swapaxes(1, 2), None
    power = np.nan_to_num(np.abs(y - u @ values) ** 2).sum(1) / dof
    neighbours = _NOISE_VALUES // dof | 1  # with few blocks, nearby lines help
    power = uniform_filter1d(power, neighbours, axis=0, mode="reflect")
    power = np.maximum(power, 1e-16 * np.mean(np.abs(y) ** 2, axis=(0, 1)) + 1e-300)
    variance = overlap * power[:, :, None] * (np.abs(solver) ** 2).sum(2)[:, None, :]
    return values.swapaxes(1, 2), np.sqrt(variance)


def _check_resolution(f: np.ndarray, values: np.ndarray, sigma: np.ndarray | None) -> None:
    from scipy.ndimage import median_filter
    from scipy.signal import find_peaks, peak_widths

    for c in np.ndindex(values.shape[1:]):
        size = np.nan_to_num(np.abs(values[:, *c]))
        # At a peak the errors include the leakage itself, so the noise is taken from around it.
        noise = 0 * size if sigma is None else median_filter(np.nan_to_num(sigma[:, *c]), 51)
        at, _ = find_peaks(size, prominence=np.maximum(0.2 * size.max(), 20 * noise))
        widths = peak_widths(size, at, rel_height=1 - 0.5**0.5)[0]
        if len(at) and widths.min() < _RESOLVED:
            warn(
                f"The peak at {f[at[widths.argmin()]]:.4g} Hz is only {widths.min():.1f} lines "
                "wide, so the window widens it, and damping will come out too high. Lengthen "
                "`block`, or fit the records themselves."
            )
            return


def _check_decay(responses: Sequence[Float[np.ndarray, "output sample"]]) -> None:
    """What still rings at the end stands clear of the noise in the spectrum there."""
    for y in responses:
        fifths = np.array_split(y - y.mean(1, keepdims=True), 5, axis=1)
        end = np.abs(np.fft.rfft(fifths[-1], norm="forward")[:, 1:]) ** 2
        ringing = 2 * (end * (end > 20 * np.median(end, axis=1, keepdims=True))).sum(1)
        if (ringing > _DIED_AWAY**2 * np.max([fifth.var(1) for fifth in fifths], axis=0)).any():
            warn(
                "A response has not died away by the end of its block, so its peaks are cut "
                "short. Record for longer, or fit the records themselves."
            )
            return


def with_force_as_input(record: Record) -> Record | None:
    """Of a record without inputs. None unless just one channel has a force's unit, and is a hit."""
    forces = [name for name in record.outputs if is_force(record.units.get(name))]
    if len(forces) != 1 or len(record.outputs) < 2:
        return None
    outputs = dict(record.outputs)
    force = np.asarray(outputs.pop(forces[0]))
    if not (np.isfinite(force).all() and _is_hit(force[None])):
        return None
    return record.replace(inputs={forces[0]: force}, outputs=outputs)
