"""The verb `find_modes`."""

from collections.abc import Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsid._analysis.modal.findings import findings
from jaxsid._analysis.modal.request import INTERRUPTED, Request, checked_near
from jaxsid._compile.tracing import concretely, require_concrete
from jaxsid._core.errors import InputError, whole_number
from jaxsid._core.threads import quiet_blas
from jaxsid._data.record import Record
from jaxsid._data.responses import FrequencyResponse
from jaxsid._data.spectra import checked_band
from jaxsid._results.found_modes import FoundModes


def find_modes(
    data: Record | FrequencyResponse | Sequence[Record | FrequencyResponse],
    *,
    band: tuple[float, float] | None = None,
    count: int | None = None,
    near: ArrayLike | None = None,
) -> FoundModes:
    """Frequencies, damping ratios and shapes with their errors, without a model or a start.

    Ctrl-C ends the search, and gives the modes so far with a warning.

    Args:
        data: Frequency responses or records, or a list of them whose channels may differ. A
            record without inputs is taken as a ring-down if it dies away, and else as ambient.
        band: The lowest and highest frequency in Hz; by default all that the data hold.
        count: How many of the best supported modes to keep; by default all that stand out.
        near: Frequencies in Hz. One mode is fitted at each, or two if it is given twice, and the
            rest is background.
    """
    items = list(data) if isinstance(data, list | tuple) else [data]
    require_concrete(items, "The data of `find_modes`")
    band = (0.0, np.inf) if band is None else checked_band(band)
    count = None if count is None else whole_number(count, "count")
    if near is not None and count is not None:
        raise InputError("`near` sets the number of modes, so leave `count` out.")
    request = Request(band, count, None if near is None else checked_near(near, band, items))
    try:
        with quiet_blas, concretely(), jax.enable_x64(True):
            found = findings(items, request)
    finally:
        request.progress.clear()
    if not found.modes and INTERRUPTED in found.diagnostics:
        raise KeyboardInterrupt
    if not found.modes:
        low, high = found.band
        raise InputError(
            f"No mode stands out from {low:.4g} to {high:.4g} Hz in these {found.kind}. Widen "
            "`band`, or check that the channels hold the structure's response. "
            + " ".join(one.message for one in found.diagnostics)
        )
    return FoundModes.of(found)
