"""The verb `nifo`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from jaxsid._data.estimates import Window, framing
from jaxsid._data.record import Record, describe_channel, require_complete, require_record
from jaxsid._data.spectra import band_lines
from jaxsid._errors import InputError, listed, one_of
from jaxsid._methods.nifo.feedback import Feedback, Term
from jaxsid._methods.nifo.linear_part import linear_start
from jaxsid._methods.nifo.lines import (
    Lines,
    coefficient_by_line,
    pool,
    redundancy,
    solve_lines,
    spectra,
)
from jaxsid._models.dynamics import input_columns, measured_channels
from jaxsid._models.parameters import Fixed, Parameters
from jaxsid._report.display import Summarized
from jaxsid._report.summary import Summary, estimate_cells
from jaxsid._results.fit import Fit
from jaxsid._structures.structure import Structure, require_structure
from jaxsid._verbs.fit import fit
from jaxsid._views import Diagnostic, Line, Panel, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIGNIFICANT = 4.0  # errors from zero, for a term to be supported
_MATERIAL = 0.01  # and its force as a share of the applied one; below that, leakage can mimic it


@dataclass(frozen=True, eq=False, repr=False)
class Nifo(Summarized):
    """The result of `nifo`. Print it for a summary.

    Attributes:
        frequencies: The lines, in Hz.
        frf: The underlying linear system's responses (line, output, input), as the sensors read.
        ordinary_frf: The same without allowing for the nonlinear forces.
        outputs: The names along the second axis.
        inputs: The names along the third.
        spectra: Each coefficient's complex estimate at each line, by name.
        params: One value for each coefficient, from lines weighted by how well they determine it.
        stderr: Its standard error. It leaves out the bias from noise on the outputs.
        supported: Whether the data support each coefficient's term.
        coherence: (line, output): the share of power that inputs and nonlinear forces explain.
        condition: At each line, the condition number of those, scaled to one size.
        diagnostics: Anything that looks wrong.
    """

    frequencies: np.ndarray
    frf: np.ndarray
    ordinary_frf: np.ndarray
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    spectra: dict[str, np.ndarray]
    params: dict[str, float]
    stderr: dict[str, float]
    supported: dict[str, bool]
    coherence: np.ndarray
    condition: np.ndarray
    diagnostics: tuple[Diagnostic, ...]
    _shares: dict[str, float]
    _receptance: tuple[np.ndarray, np.ndarray]  # and its errors
    _feedback: Feedback
    _data: Any

    @cached_property
    def _linear(self) -> dict[str, float]:
        return linear_start(self._feedback, self.frequencies, *self._receptance)

    @property
    def start(self) -> dict[str, Any]:
        """Every parameter of the structure, ready for `fit`; the known ones are `Fixed`."""
        found = {name: value for name, value in self.params.items() if name in self._linear}
        return (
            self._linear
            | found
            | {name: Fixed(value) for name, value in self._feedback.known.items()}
        )

    def fit(self, **options: Any) -> Fit:
        """Fit the whole structure from `start`, which removes the bias from output noise."""
        return fit(self._feedback.structure, self._data, self.start, **options)

    def plot(self, path: Any = None) -> "Figure":
        """Plot the ordinary and linear responses, the coefficients and the coherence."""
        from jaxsid._report.plots import draw

        return draw(self._panels(), path)

    def report(self, path: Any) -> None:
        """Write the summary and the plots as one self-contained HTML page."""
        from jaxsid._report.page import write_page

        write_page(path, self._summary(), self._panels())

    def _panels(self) -> list[Panel]:
        f, hertz, panels = self.frequencies, "frequency [Hz]", []
        record = self._data if isinstance(self._data, Record) else self._data[0]
        for (o, output), (i, source) in (
            (a, b) for a in enumerate(self.outputs) for b in enumerate(self.inputs)
        ):
            label = f"{describe_channel(record, output)} / {describe_channel(record, source)}"
            for part, title, unit, scale in (
                (np.abs, "magnitude", label, "log"),
                (_degrees, "phase", "degrees", "linear"),
            ):
                lines = (
                    Line("ordinary", f, part(self.ordinary_frf[:, o, i]), "data"),
                    Line("linear", f, part(self.frf[:, o, i]), "model"),
                )
                panels.append(Panel(f"{output} / {source}: {title}", hertz, unit, lines, scale))  # type: ignore[arg-type]
        for name, values in self.spectra.items():
            value = self.params[name]
            reach = 3 * np.nanpercentile(np.abs(values.real - value), 80) + 0.05 * abs(value)
            shown = np.where(np.abs(values.real - value) < reach, values.real, np.nan)
            lines = (
                Line("each line", f, shown, "data"),
                Line("weighted mean", f, 0 * f + value, "model"),
            )
            panels.append(Panel(name, hertz, "real part", lines))
        lines = (Line("coherence", f, self.coherence.min(1), "residual"),)  # type: ignore[assignment]
        panels.append(Panel("lowest coherence", hertz, "", lines))
        panels.append(
            Panel("condition number", hertz, "", (Line("", f, self.condition, "residual"),), "log")
        )
        return panels

    def _summary(self) -> Summary:
        rows = tuple(
            (
                name,
                *estimate_cells(value, self.stderr[name])[:2],
                f"{100 * self._shares[name]:.3g}%",
                "supported" if self.supported[name] else "unsupported",
            )
            for name, value in self.params.items()
        )
        title = (
            f"NIFO on {len(self.frequencies)} lines from {self.frequencies[0]:.4g} to "
            f"{self.frequencies[-1]:.4g} Hz: median coherence {np.nanmedian(self.coherence):.4f}"
        )
        header = ("coefficient", "estimate", "std. error", "of applied force", "verdict")
        return Summary(title, [Table(header, rows)], self.diagnostics)


def _degrees(values: np.ndarray) -> np.ndarray:
    return np.degrees(np.unwrap(np.nan_to_num(np.angle(values))))


def nifo(
    structure: Structure,
    record: Record | Sequence[Record],
    params: Mapping[str, Any] | None = None,
    *,
    block: int,
    overlap: float = 0.5,
    band: tuple[float, float] | None = None,
    window: Window = "hann",
    estimator: Literal["H1", "H2"] = "H1",
    suppress_leakage: bool = True,
) -> Nifo:
    """Estimate the linear frequency responses and the nonlinear coefficients, without a start.

    The nonlinear forces, computed from the measured motion, count as further inputs (Adams and
    Allemang, 2000).

    Args:
        structure: Says where the forces, sensors and candidate nonlinear elements are.
        record: One record, or several at one rate.
        params: Known values that the nonlinear forces need, such as a gap.
        block: The samples in each block.
        overlap: The share of a block that the next one repeats.
        band: The lowest and highest frequency in Hz; by default, where the inputs have power.
        window: A SciPy window's name, or None for periodic records with `block` as the period.
        estimator: `"H1"` for noise on the outputs, or `"H2"` for noise on the inputs.
        suppress_leakage: Also regress on spectra under the window's derivative. This doubles
            the averages needed.
    """
    require_structure(structure, "NIFO")
    one_of(estimator, "estimator", ("H1", "H2"))
    records = [
        require_record(item)
        for item in (record if isinstance(record, list | tuple) and record else [record])
    ]
    taper, hop = framing(block, overlap, window)
    channels, fs = measured_channels(structure, records[0]), records[0].fs
    for item in records:
        require_complete(item, "NIFO")
        if measured_channels(structure, item) != channels or abs(item.fs / fs - 1) > 1e-4:
            raise InputError(
                "The records differ in rate or in their outputs. Give NIFO records that are alike."
            )
        if len(item) < (block if window is None else 1.5 * block):
            raise InputError(
                f"A record of {len(item)} samples gives too few averages for `block` = {block}. "
                "Shorten it."
            )
    feedback = Feedback(
        structure, Parameters(params or {}, fix=True).results(np.zeros(0)), channels
    )
    loads, terms, inputs = feedback.loads, feedback.terms(), len(structure.inputs)
    equations = [feedback.equations(term) for term in terms]
    if estimator == "H2" and len(channels) < inputs:
        raise InputError("H2 needs at least as many outputs as inputs. Use H1.")

    periodic = not np.ptp(taper)
    slope = np.gradient(taper) if taper[0] > 0.01 else (np.roll(taper, -1) - np.roll(taper, 1))
    windows = np.array(
        [taper] if periodic or not suppress_leakage else [taper, slope / slope.std()]
    )
    f = np.fft.rfftfreq(block, 1 / fs)
    kept = (
        band_lines(band, f, block) if band is not None else _excited(structure, records, taper, hop)
    )
    signals = [feedback.signals(item, terms, block, f[kept[-1]], periodic) for item in records]
    z, x = (
        np.concatenate([spectra(pair[i], windows, hop, kept) for pair in signals], axis=1)
        for i in (0, 1)
    )
    needed = z.shape[2] * z.shape[3] + 2
    if min(z.shape[1], 2 * sum(map(len, records)) / block) < needed:
        raise InputError(
            f"Too few averages: the data make {z.shape[1]} blocks, and {inputs} input(s) with "
            f"{len(terms)} nonlinear term(s) need {needed} that overlap by half or less. Shorten "
            f"`block` to about {sum(map(len, records)) // needed} or less, or add records."
        )
    lines = jax.device_get(solve_lines(z, x, inputs, estimator == "H2"))
    _require_independent(lines, structure, periodic)

    f = f[kept]
    to_displacement = (2j * np.pi * f[:, None]) ** -feedback.orders
    found = _coefficients(lines, to_displacement, terms, equations, redundancy(taper, hop))
    forces = np.concatenate([pair[0] for pair in signals])
    applied = np.sqrt((forces[:, :inputs] @ loads.T).var(0).sum())
    sizes = {
        term.law.coefficient: forces[:, inputs + i].std() / applied for i, term in enumerate(terms)
    }
    values = {name: value for name, (_, value, _) in found.items()}
    errors = {name: error for name, (*_, error) in found.items()}
    shares = {name: float(abs(value) * sizes[name]) for name, value in values.items()}
    supported = {
        n: abs(v) > _SIGNIFICANT * errors[n] and shares[n] > _MATERIAL for n, v in values.items()
    }
    variance = np.einsum("fss,fii->fsi", lines.noise, lines.spread[:, :inputs, :inputs]).real

    def as_read(transfer: np.ndarray) -> np.ndarray:
        return (transfer.transpose(0, 2, 1) + feedback.carried) * feedback.gains[:, None]

    linear, factor = lines.transfer[:, :inputs], to_displacement[..., None]
    return Nifo(
        frequencies=f,
        frf=as_read(linear),
        ordinary_frf=as_read(lines.ordinary),
        outputs=channels,
        inputs=structure.inputs,
        spectra={name: by_line for name, (by_line, *_) in found.items()},
        params=values,
        stderr=errors,
        supported=supported,
        coherence=lines.coherence,
        condition=lines.condition,
        diagnostics=_diagnostics(lines, supported),
        _shares=shares,
        _receptance=(linear.transpose(0, 2, 1) * factor, np.sqrt(variance) * np.abs(factor)),
        _feedback=feedback,
        _data=record,
    )


def _excited(
    structure: Structure, records: Sequence[Record], taper: np.ndarray, hop: int
) -> np.ndarray:
    """The lines at which every input has power."""
    lines = np.arange(2 if np.ptp(taper) else 1, (len(taper) + 1) // 2)
    blocks = [
        spectra(np.stack(input_columns(structure, item), axis=1), taper[None], hop, lines)
        for item in records
    ]
    power = (np.abs(np.concatenate(blocks, axis=1)[:, :, 0]) ** 2).mean(1)
    usual = (power**2).sum(0) / (power.sum(0) + 1e-300)
    if len(kept := lines[(power > 0.03 * usual).all(1)]) < 2:
        raise InputError(
            "The inputs share no band in which all have power. NIFO needs broadband forces; check "
            "them, or give `band`."
        )
    return kept


def _require_independent(lines: Lines, structure: Structure, periodic: bool) -> None:
    repeats = (
        " A periodic input repeats each block, so give records of several different inputs."
        * periodic
    )
    if not np.median(lines.input_condition) < 100:
        raise InputError(
            f"The inputs {listed(structure.inputs)} are not independent, or one is zero. Drive "
            "them with separate signals, or give two forces that share a signal one "
            f"input.{repeats}"
        )
    if not np.median(lines.condition) < 1e4:
        raise InputError(
            "The nonlinear forces are not independent of each other and of the inputs. Remove an "
            f"element that repeats another or is linear, or excite the structure harder.{repeats}"
        )


def _coefficients(
    lines: Lines,
    to_displacement: np.ndarray,
    terms: Sequence[Term],
    equations: Sequence[Any],
    redundant: float,
) -> dict[str, tuple[np.ndarray, float, float]]:
    """By name: the estimate at each line, the pooled value and its error."""
    regressors, found = lines.transfer.shape[1], {}
    for name in dict.fromkeys(
        t.law.coefficient for t in terms if isinstance(t.law.coefficient, str)
    ):
        picks = []
        for i, (term, (own, through)) in enumerate(zip(terms, equations, strict=True)):
            if term.law.coefficient == name:
                slot = np.eye(regressors)[through.shape[2] + i]
                padding = ((0, 0), (0, len(terms)), (0, 0))
                picks.append(
                    (own[:, None] * slot[:, None], np.pad(through.transpose(0, 2, 1), padding))
                )
        own, through = (np.concatenate(part) for part in zip(*picks, strict=True))
        value = 0.0
        for _ in range(3):
            by_line, variances = jax.device_get(
                coefficient_by_line(lines, to_displacement, own, through, value)
            )
            value, error = pool(by_line, variances, redundant)
        found[name] = (by_line, value, error)
    return found


def _diagnostics(lines: Lines, supported: Mapping[str, bool]) -> tuple[Diagnostic, ...]:
    notes = []
    if weak := tuple(name for name, held in supported.items() if not held):
        message = (
            f"The data do not support {listed(weak)}. Remove the element, or compare fits with "
            "select_terms."
        )
        notes.append(Diagnostic("unsupported", weak, message))
    if supported and (coherence := np.nanmedian(lines.coherence, axis=0).min()) < 0.9995:
        message = (
            f"The coherence is {coherence:.4f}, so the outputs are noisy or a term is missing. "
            "Either biases the coefficients beyond their errors; .fit() removes the bias of noise."
        )
        notes.append(Diagnostic("biased_by_noise", tuple(supported), message))
    return tuple(notes)
