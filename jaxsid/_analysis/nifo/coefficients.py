"""The lines that NIFO can use, its coefficients, and what is wrong with them."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxsid._analysis.nifo.feedback import FeedbackTerm
from jaxsid._analysis.nifo.lines import (
    LineEstimates,
    coefficient_by_line,
    pool,
    spectra,
)
from jaxsid._core.errors import InputError, listed
from jaxsid._core.views import Diagnostic
from jaxsid._data.record import Record
from jaxsid._models.dynamics import input_columns
from jaxsid._structures.structure import Structure


def excited_lines(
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


def require_independent(lines: LineEstimates, structure: Structure, periodic: bool) -> None:
    repeats = (
        " A periodic input repeats each block, so give records of several different inputs."
        if periodic
        else ""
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


def pooled_coefficients(
    lines: LineEstimates,
    to_displacement: np.ndarray,
    terms: Sequence[FeedbackTerm],
    equations: Sequence[tuple[np.ndarray, np.ndarray]],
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


def nifo_diagnostics(lines: LineEstimates, supported: Mapping[str, bool]) -> tuple[Diagnostic, ...]:
    notes = []
    if weak := tuple(name for name, held in supported.items() if not held):
        message = (
            f"The data do not support {listed(weak)}. Remove the element, or compare fits with "
            "select_terms."
        )
        notes.append(Diagnostic("unsupported", weak, message, "note"))
    if supported and (coherence := np.nanmedian(lines.coherence, axis=0).min()) < 0.9995:
        message = (
            f"The coherence is {coherence:.4f}, so the outputs are noisy or a term is missing. "
            "Either biases the coefficients beyond their errors; .fit() removes the bias of noise."
        )
        notes.append(Diagnostic("biased_by_noise", tuple(supported), message))
    return tuple(notes)
