"""The verb `nifo`."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import jax
import numpy as np

from jaxsid._analysis.nifo.coefficients import (
    excited_lines,
    nifo_diagnostics,
    pooled_coefficients,
    require_independent,
)
from jaxsid._analysis.nifo.feedback import Feedback
from jaxsid._analysis.nifo.lines import (
    redundancy,
    solve_lines,
    spectra,
)
from jaxsid._core.errors import InputError, one_of
from jaxsid._core.types import Params
from jaxsid._core.views import merged
from jaxsid._data.estimates import Window, framing
from jaxsid._data.overload import clipping_diagnostics
from jaxsid._data.record import Record, require_complete, require_record
from jaxsid._data.spectra import band_lines
from jaxsid._models.dynamics import measured_channels
from jaxsid._models.model import require_no_chain
from jaxsid._models.parameters import Parameters
from jaxsid._results.nifo import Nifo
from jaxsid._structures.structure import Structure, require_structure
from jaxsid._verbs.fit import fit

_SIGNIFICANT = 4.0  # errors from zero, for a term to be supported
_MATERIAL = 0.01  # and its force as a share of the applied one; below that, leakage can mimic it


def nifo(
    structure: Structure,
    record: Record | Sequence[Record],
    params: Params | None = None,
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
        structure: Says where the forces, sensors and candidate nonlinear elements are. Only
            `start` and `fit` need its masses, springs and dampers.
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
    require_no_chain(require_structure(structure, "NIFO"), "NIFO")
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
                f"A record of {len(item)} samples gives too few averages for "
                f"`block` = {block}. Shorten it."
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
        band_lines(band, f, block)
        if band is not None
        else excited_lines(structure, records, taper, hop)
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
    require_independent(lines, structure, periodic)

    f = f[kept]
    to_displacement = (2j * np.pi * f[:, None]) ** -feedback.orders
    found = pooled_coefficients(lines, to_displacement, terms, equations, redundancy(taper, hop))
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

    overloads = merged(
        [clipping_diagnostics(item, (*structure.inputs, *channels)) for item in records]
    )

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
        diagnostics=(*overloads, *nifo_diagnostics(lines, supported)),
        _shares=shares,
        _receptance=(linear.transpose(0, 2, 1) * factor, np.sqrt(variance) * np.abs(factor)),
        _feedback=feedback,
        _record=records[0],
        _fit=partial(fit, structure, record),
    )
