"""The errors of a window's first pole: from the noise, the misfit and the scatter of setups."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._analysis.modal.driven.evidence import response_phases
from jaxsid._analysis.modal.driven.noise import in_time, input_noise_variances, summed
from jaxsid._analysis.modal.driven.repeats import Repeats
from jaxsid._analysis.modal.driven.window import ByLine, LocalFit

_GROUPS = 8  # of setups that follow one another, which may have been measured together
_ABSORBED = 2.0  # of the residual's values in a pole's decay time, that the fit has taken up


class RootErrors(NamedTuple):
    covariance: Float[np.ndarray, "2 2"]  # of the real and the imaginary part
    widening: float  # by which the residual's correlation raises a variance


def _influence(fit: LocalFit) -> ByLine:
    """The eigenvalue's error is the inner product of this with the whitened noise."""
    unit = np.zeros((fit.unknowns.count, fit.count), complex)
    unit[fit.unknowns.eigenvalue, 0] = 1
    column = fit.undamped.solve(unit)[fit.unknowns.every.groups].reshape(len(fit.basis), -1, 1)
    return fit.combined((fit.mapping @ column).swapaxes(1, 2))


def _shifted_variance(fit: LocalFit, influence: ByLine) -> float:
    """The mean square of the errors that the residual gives when it is shifted along the lines.

    It is tried as noise on the outputs, and as noise on an input.
    """
    found = []
    for turn in (1.0, response_phases(fit).conj()):
        pattern, residual = in_time(influence * turn), in_time(fit.residual * turn)
        filling = np.sqrt(pattern.shape[1] / np.maximum(fit.window.lines.seen.sum(1), 1))
        power = (np.abs(pattern) ** 2).sum(0) + 1e-300
        samples = 1 / np.sum((power / power.sum()) ** 2)
        errors = (pattern.conj() * residual * filling[:, None]).sum(0)
        found.append(np.sum(np.abs(errors) ** 2) * (1 + _ABSORBED / samples))
    return float(max(found))


def _line_by_line(fit: LocalFit, influence: ByLine) -> float:
    """The sandwich estimate over lines, which needs no model of the noise's size or sharing."""
    power = (np.abs(influence) ** 2).sum(0) + 1e-300
    lines = 1 / np.sum((power / power.sum()) ** 2)
    errors = summed(influence.conj() * fit.residual, fit.spectra.experiment_of)
    return float(np.sum(np.abs(errors) ** 2) * (1 + _ABSORBED / lines))


def _scatter_variances(fit: LocalFit) -> Float[np.ndarray, " 2"]:
    """Of the mean eigenvalue's real and imaginary part, widened as Student's t is for few setups.

    Setups are taken one by one, in runs, and by experiment; the largest result holds.
    """
    from scipy.special import stdtrit

    spectra, scatter = fit.spectra, fit.poles.scatter[0]
    shares = (
        fit.undamped.variances[fit.unknowns.eigenvalue][0, 0] * fit.poles.offsets[:, 0] / scatter**2
    )
    setups = np.arange(spectra.setups)
    experiments = spectra.experiment_of[np.unique(spectra.setup_of, return_index=True)[1]]
    groupings = [setups]
    if spectra.setups >= 2 * _GROUPS:
        groupings.append(setups * _GROUPS // spectra.setups)
    if 2 < len(set(experiments)) < spectra.setups:
        groupings.append(experiments)
    found = []
    for groups in groupings:
        sums = np.array([np.bincount(groups, part) for part in (shares.real, shares.imag)])
        count = len(set(groups))
        student = stdtrit(max(count - 1, 2), 0.975) / 1.96
        found.append((sums**2).sum(1) * count / (count - 1) * student**2)
    return np.max(found, axis=0)


def root_errors(fit: LocalFit, repeats: Repeats) -> RootErrors:
    influence = _influence(fit)
    plain = float(np.sum(np.abs(influence) ** 2)) + 1e-300
    if not fit.poles.scatter[0]:
        plain = max(plain, fit.undamped.variances[fit.unknowns.eigenvalue][0, 0])
    shared = input_noise_variances(fit, influence, fit.spectra.experiment_of).sum()
    noisy = max(plain + shared, _line_by_line(fit, influence), _shifted_variance(fit, influence))
    variances = np.full(2, noisy / 2)
    if fit.poles.scatter[0]:  # the scatter holds the plain noise of each setup already
        variances = np.maximum(_scatter_variances(fit), plain / 2) + (noisy - plain) / 2
    return RootErrors(np.diag(repeats.root_variances(variances)), noisy / plain)


def shape_sigma(
    fit: LocalFit, groups: np.ndarray, shapes: Complex[np.ndarray, "point pole"], scales: np.ndarray
) -> float:
    """Of the real part of each value of the first shape, at unit length.

    The `shapes` are these `groups` of unknowns, and count times `scales`. Any mixture of them
    is as good as another, so errors within their span do not count.
    """
    shapes = shapes * scales[:, None]
    left = fit.undamped.variances[groups, 0] @ np.abs(scales) ** 2
    for vector in np.linalg.qr(shapes)[0].T:
        direction = np.zeros((fit.unknowns.count, fit.count), complex)
        direction[groups, 0] = scales.conj() * vector
        left -= np.vdot(direction, fit.undamped.solve(direction)).real
    variance = max(left, 0.0) / (2 * max(len(shapes) - shapes.shape[1], 1))
    return float(np.sqrt(variance) / (np.linalg.norm(shapes[:, 0]) + 1e-300))
