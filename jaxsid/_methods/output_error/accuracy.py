"""How accurately a record must be integrated."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxsid._core.types import Array, ByChannel, Vector
from jaxsid._core.views import Diagnostic
from jaxsid._integrate.run import Run
from jaxsid._integrate.steppers import Stepper, jump_advice
from jaxsid._likelihood.quadratic import Quadratic
from jaxsid._likelihood.residuals.measurement import Measurement
from jaxsid._likelihood.residuals.samples import ByPoint, Samples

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


def clearly_inaccurate(change: ByPoint, level: Array, samples: Samples) -> Bool[Array, ""]:
    """In pure JAX: whether finer steps make too much `change`, in units of the noise `level`."""
    floor = 100 * samples.noise.floor / level  # as far as accuracy is pursued for exact data
    allowed = jnp.maximum(_ALARMING * NEGLIGIBLE / jnp.sqrt(samples.counts.sum()), floor)
    return ~((change**2).sum(0) <= allowed**2 * samples.counts).all()


def inaccuracy(stepper: Stepper, excess: float) -> tuple[Diagnostic, ...]:
    """For an error that is `excess` times the allowed one."""
    if excess <= _ALARMING:
        return ()
    remedy = (
        "The response may be chaotic, or the model stiff. "
        "Try MultipleShooting() or solver=diffrax.Kvaerno5()."
        if stepper.automatic
        else "Take more substeps or a tighter tolerance, or leave `solver` out."
    )
    amount = f"up to {excess * NEGLIGIBLE:.2g} standard errors" if excess < 1e6 else "any amount"
    message = (
        f"With {stepper.describe()}, integration error may move the estimates by {amount}. {remedy}"
    )
    return (Diagnostic("inaccurate_integration", (), message),)


def missed_jumps(
    run: Run, unknowns: Vector, at: Quadratic, misfit: Callable[[Vector], np.ndarray]
) -> tuple[Diagnostic, ...]:
    """Check the derivatives against differences, if the model has anything that could jump.

    `misfit` gives the residuals over their noise levels. The step is about three errors long.
    """
    if not any(program.switch_names for _, program in run.stepper.system.programs):
        return ()
    with np.errstate(divide="ignore"):
        step = np.minimum(3 / np.sqrt(np.diag(at.curvature)), 0.01 * np.abs(unknowns))
    step *= np.random.default_rng(0).choice([-1, 1], len(step))
    ahead, behind = misfit(unknowns + step), misfit(unknowns - step)
    found, predicted = np.linalg.norm(ahead - behind) / 2, np.sqrt(abs(step @ at.curvature @ step))
    if not abs(found - predicted) > 0.25 * max(found, predicted, 1):
        return ()
    message = (
        f"The search may have stalled, and the errors may be wrong. {jump_advice(run.stepper)}"
    )
    return (Diagnostic("inaccurate_integration", (), message),)
