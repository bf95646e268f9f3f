"""The poles of tests whose causes are known: frequency responses, forced records and ring-downs."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxsid._errors import listed
from jaxsid._methods.modal_analysis.descent import inverse
from jaxsid._methods.modal_analysis.fractions import Fractions
from jaxsid._methods.modal_analysis.growing import (
    NEGLIGIBLE,
    are_alike,
    gains,
    grow,
    least_gain,
    overlapping,
    prominence,
)
from jaxsid._methods.modal_analysis.poles import (
    MOST_POLES,
    WIDEST,
    Analysis,
    Curve,
    Pole,
    frequency_and_damping,
    shape_error,
    too_many,
)
from jaxsid._methods.modal_analysis.spectra import Spectra
from jaxsid._residuals.lines import (
    WINDOW_LAGS,
    as_complex,
    correlated_scatter,
    follows_itself,
    local_scatter,
)
from jaxsid._types import Matrix
from jaxsid._views import Diagnostic

_TONE_LINES = 3  # that a window spreads a tone over
_STEADY = 0.02  # by how much a tone's amplitude may fall over a record
_FAINT = 0.25  # the prominence under which a pole is doubtful
_POOR = 0.2  # of a channel's RMS, that its residual may be if it has a pattern


def analyse_driven(
    spectra: Spectra, kind: str, count: int | None, reciprocal: bool, most: int = MOST_POLES
) -> Analysis:
    fit, by_order, misshapen = grow(spectra, count, most)
    poles = list(_poles(fit)) if len(fit) else []
    return Analysis(
        kind,
        (spectra.f.min(), spectra.f.max()),
        spectra.outputs,
        spectra.rms(spectra.y),
        poles,
        list(enumerate(by_order, 1)),
        list(_curves(fit)),
        [*_misfit(fit), *_misshapen(fit, misshapen, poles), *too_many(len(by_order))],
        spectra,
        reciprocal,
    )


def _poles(fit: Fractions) -> Iterator[Pole]:
    slopes, free = fit.differentiated(), fit.searched
    covariance = np.zeros(slopes.curvature.shape)
    covariance[np.ix_(free, free)] = inverse(np.asarray(slopes.curvature)[np.ix_(free, free)])
    of_roots = np.arange(0, len(free), fit.unknowns.shape[1])
    plain = covariance[np.ix_(of_roots, of_roots)]
    robust = _sandwich(fit, covariance[:, of_roots], plain)
    supports, linear = gains(fit) / least_gain(fit), np.asarray(fit.solution.linear_covariance)
    for i, root in enumerate(fit.roots):
        pair = slice(2 * i, 2 * i + 2)
        widening = np.trace(robust[pair, pair]) / np.trace(plain[pair, pair])
        values = frequency_and_damping(root, (robust if widening > 1 else plain)[pair, pair])
        following = slopes.following[:, 2 * i] + 1j * slopes.following[:, 2 * i + 1]
        of_shape = following @ covariance @ following.conj().T
        of_shape += np.diag(np.trace(linear[:, pair, pair], axis1=1, axis2=2))
        standing = prominence(fit, i)
        yield Pole(
            *values,
            fit.shapes[:, i],
            shape_error(fit.shapes[:, i], of_shape * max(widening, 1)),
            supports[i] * (standing > NEGLIGIBLE),
            standing < _FAINT,
            _is_tone(fit, i, values[2] < 3 * values[3]),
        )


def _sandwich(fit: Fractions, onto: Float[np.ndarray, "unknown root"], plain: Matrix) -> Matrix:
    """The roots' covariance, with any correlation of the noise between lines and outputs."""
    influence = as_complex(fit.differentiated(onto).influence.swapaxes(0, 1))
    z, model = np.sqrt(2) * fit.residual / fit.noise, fit.residual + fit.spectra.y
    z = z * (fit.spectra.rms(z) > 0.5)  # or it is rounding, in data without noise
    total = np.zeros(plain.shape)
    for part in fit.spectra.parts:
        both = np.concatenate([influence[part], z[part, :, None]], axis=2)
        scatter = correlated_scatter(both, model[part], np.diag(1 / np.diag(plain)))
        white = np.tensordot(influence[part].conj(), influence[part], ((0, 1), (0, 1))).real
        if scatter is not None:  # outputs may share their noise more at some peaks than at others
            options = scatter.variance, local_scatter(both, np.diag(1 / np.diag(plain))).variance
            white = np.diag(np.max([np.diag(each) for each in options], axis=0))
        total += white
    return total


def _is_tone(fit: Fractions, i: int, may_be_undamped: bool) -> bool:
    """In a record a tone is steady, and no input's doing. In a frequency response it is a spike."""
    spectra, root = fit.spectra, fit.roots[i]
    if spectra.records.any():
        duration = 1 / np.diff(spectra.experiments[0].f).min()
        steady = may_be_undamped or 2 * np.pi * abs(root.real) * duration < _STEADY
        driven = spectra.u @ fit.unknowns[i, 1 : 1 + len(spectra.inputs)]
        free = spectra.records @ fit.unknowns[i, 1 + len(spectra.inputs) :]
        near = np.abs(spectra.f - root.imag).argsort()[: _TONE_LINES * len(spectra.parts)]
        narrow = 2 * np.pi * abs(root.real) * duration < 1
        return steady and narrow and np.abs(driven[near]).sum() < 0.1 * np.abs(free[near]).sum()
    by_line = np.bincount(
        np.unique(spectra.f, return_inverse=True)[1],
        (np.abs(fit.part(i) / fit.noise) ** 2 * spectra.seen).sum(1),
    )
    return may_be_undamped and np.sort(by_line)[:-_TONE_LINES].sum() < least_gain(fit)


def _curves(fit: Fractions) -> Iterator[Curve]:
    """A forced record's are divided by the size of its inputs."""
    spectra = fit.spectra
    for one, part in zip(spectra.experiments, spectra.parts, strict=True):
        cause = (
            np.linalg.norm(list(one.inputs.values()), axis=0) if one.inputs else 1 / (one.dt or 1)
        )
        for name, y in one.outputs.items():
            model = y + fit.residual[part, spectra.outputs.index(name)]
            yield Curve(name + one.title, one.f, np.abs(y) / cause, np.abs(model) / cause)


def _misfit(fit: Fractions) -> Iterator[Diagnostic]:
    spectra = fit.spectra
    shares = spectra.rms(fit.residual) / spectra.rms(spectra.y)
    poor = (shares > _POOR) & follows_itself(fit.residual, WINDOW_LAGS + 1)
    if poor.any():
        message = (
            f"The poles leave up to {shares[poor].max():.0%} of "
            f"{listed(np.array(spectra.outputs)[poor].tolist(), 6)} unexplained, and that is no "
            "noise. The structure may be nonlinear, or have changed during the test, or have had "
            "a force that was not measured. Test at a lower level, or narrow `band`."
        )
        yield Diagnostic("poor_fit", (), message)


def _misshapen(fit: Fractions, merged: list[float], poles: list[Pole]) -> Iterator[Diagnostic]:
    f, spectra = np.abs(fit.roots), fit.spectra
    peaks = {np.abs(f - frequency).argmin() for frequency in merged if len(f)}
    narrow = np.array([pole.damping < WIDEST and not pole.is_tone for pole in poles], bool)
    for i, j in np.argwhere(overlapping(fit.roots) & narrow & narrow[:, None]):
        peaks |= {i} if are_alike(fit, i, j) else set()
    if shown := [x for x in sorted(f[list(peaks)]) if spectra.f.min() <= x <= spectra.f.max()]:
        message = (
            f"At {', '.join(f'{x:.5g}' for x in shown)} Hz, one shape needs more than one pole. "
            "Either the mode is nonlinear or changed during the test, so that its values hold "
            "only for this level; or there are two modes that these sensors cannot tell apart. "
            "Test at a lower level, add sensors, or follow a ring-down with `signal.backbone`."
        )
        yield Diagnostic("split_peak", (), message)
