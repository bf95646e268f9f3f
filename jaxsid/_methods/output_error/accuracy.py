"""How accurately a record must be integrated."""

import numpy as np

from jaxsid._integrate.steppers import Stepper
from jaxsid._residuals.measurement import Measurement
from jaxsid._types import ByChannel
from jaxsid._views import Diagnostic

NEGLIGIBLE = 0.4  # standard errors by which integration error may move an estimate, at most
ROUGH_SUBSTEPS = 8  # the most, until there is an optimum to be accurate about
_ALARMING = 3  # times NEGLIGIBLE, for a diagnostic


def rough_error(measurement: Measurement, sizes: ByChannel) -> ByChannel:
    """The RMS integration error that will do to start a search, for outputs of these sizes."""
    return 0.01 * np.maximum(measurement.spread, sizes)


def allowed_error(
    measurement: Measurement, level: ByChannel, inflation: float, floor: float
) -> ByChannel:
    """The RMS error that moves no estimate by more than NEGLIGIBLE, at this noise level."""
    share = min(0.1, NEGLIGIBLE * inflation / np.sqrt(max(measurement.counts.sum(), 1)))
    return np.maximum(share * level, floor * measurement.spread)


def inaccuracy(title: str, stepper: Stepper, excess: float) -> tuple[Diagnostic, ...]:
    """For an error that is `excess` times the allowed one."""
    if excess <= _ALARMING:
        return ()
    remedy = (
        "The response may be chaotic, a force may jump, or the model may be stiff. Smooth any "
        "jump, or try MultipleShooting() or solver=diffrax.Kvaerno5()."
        if stepper.automatic
        else "Take more substeps or a tighter tolerance, or leave `solver` out."
    )
    amount = f"up to {excess * NEGLIGIBLE:.2g} standard errors" if excess < 1e6 else "any amount"
    message = (
        f"{title}With {stepper.describe()}, integration error may move the estimates by "
        f"{amount}. {remedy}"
    )
    return (Diagnostic("inaccurate_integration", (), message),)
