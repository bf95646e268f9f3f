"""Whether a pole counts: what it gains in each part of the test, against what chance gains there.

Chance is read from the residual itself, by shifting it along the lines under the pole's own
pattern. So it allows for noise that lines or channels share, and for the misfit of a real test.
"""

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._analysis.modal.driven.noise import in_time, summed
from jaxsid._analysis.modal.driven.window import ByLine, LocalFit
from jaxsid._analysis.modal.poles import chance_gain

_PEAK = 3  # half-widths on each side, that hold four fifths of a peak's energy
_FEWEST_DOF = 8  # of a level. With fewer, no gain could ever be enough
_MOSTLY = 3.0  # what a pole explains over what is left, in half of the parts: it then needs no more
WELL_SHOWN = 0.85  # the quantile of the channels, in which a pole's prominence is read


def response_phases(fit: LocalFit) -> ByLine:
    """Noise on an input is alike in all channels once it is divided by these."""
    return fit.model / (np.abs(fit.model) + 1e-300)


def _chance_levels(
    pattern: Complex[np.ndarray, "channel time"],
    products: np.ndarray,
    groups: np.ndarray,
    is_coloured: np.ndarray,
) -> tuple[Float[np.ndarray, " group"], Float[np.ndarray, " group"]]:
    """What the pattern gains by chance, as a multiple of that in white noise; and its dof."""
    power = summed(np.abs(pattern) ** 2, groups) + 1e-300
    power_sum = power.sum(1)
    levels = np.maximum((np.abs(summed(products, groups)) ** 2).sum(1) / power_sum, 1)
    samples = 1 / ((power / power_sum[:, None]) ** 2).sum(1)
    # Satterthwaite's rule: only the excess over white noise is uncertain.
    dof = np.maximum(samples, _FEWEST_DOF) * np.where(
        is_coloured, 1, (levels / (levels - 1 + 1e-9)) ** 2
    )
    return levels, dof


def _score(gains: np.ndarray, levels: np.ndarray, dof: np.ndarray) -> float:
    """The log likelihood ratio, where each level is itself an estimate."""
    return float((np.sign(gains) * dof * np.log1p(np.abs(gains) / (levels * dof))).sum())


def _free_offsets(fit: LocalFit) -> float:
    """Their effective number."""
    if not fit.poles.scatter.any():
        return 0.0
    setups = fit.unknowns.offsets
    shrinkage = fit.prior[setups] * fit.undamped.variances[setups]
    return float(np.clip(1 - shrinkage, 0, 1).sum())


def support(larger: LocalFit, smaller: LocalFit) -> float:
    """Of the pole that only the `larger` fit has. Both are in one window."""
    spectra, parts = larger.spectra, larger.unknowns.part_of
    gains, difference = smaller.misfits - larger.misfits, smaller.residual - larger.residual
    is_coloured = np.bincount(parts, larger.window.colour > np.ones(len(parts))) > 0
    is_used = larger.window.weights.any(1)
    values = len(set(spectra.output_of[is_used])) + len(np.unique(spectra.references_of[is_used]))
    values = max(round(values + _free_offsets(larger) - _free_offsets(smaller)), 2)
    found, whole = np.inf, np.zeros(len(parts), int)
    for turn in (1.0, response_phases(larger).conj()):
        pattern = in_time(difference * turn)
        filling = np.sqrt(pattern.shape[1] / np.maximum(larger.window.lines.seen.sum(1), 1))
        products = pattern.conj() * in_time(larger.residual * turn) * filling[:, None]
        by_parts = _score(
            summed(gains, parts), *_chance_levels(pattern, products, parts, is_coloured)
        )
        together = _score(
            gains.sum(), *_chance_levels(pattern, products, whole, np.array([is_coloured.any()]))
        )
        found = min(
            found,
            by_parts / chance_gain(values, len(spectra.f)),
            together / chance_gain(2, len(spectra.f)),
        )
    # Misfit that a part's channels share can leave even a plain peak short of that.
    return max(found, min(explained(larger, smaller) / _MOSTLY, 1.0))


def explained(larger: LocalFit, smaller: LocalFit) -> float:
    """What the further pole explains over what is still left, in the median part."""
    parts = larger.unknowns.part_of
    is_live = np.bincount(parts, larger.window.weights.any(1)) > 0
    left, before = (np.bincount(parts, fit.misfits)[is_live] for fit in (larger, smaller))
    return float(np.median(before / (left + 1e-300) - 1)) if is_live.any() else 0.0


def term(fit: LocalFit, pole: int) -> ByLine:
    """What one pole adds to the whitened model."""
    residues = fit.poles.residues(fit.spectra)[:, None, :, pole]
    return (residues @ fit.basis[:, pole : residues.shape[2] * fit.count : fit.count])[:, 0]


def at_peak(fit: LocalFit, pole: int) -> np.ndarray:
    """Whether each line was measured, and lies within a half-width or a line of the pole."""
    eigenvalue = fit.poles.eigenvalues[pole]
    centres = fit.poles.channel_eigenvalues(fit.spectra)[:, pole].imag.clip(*fit.window.lines.band)
    distances = np.abs(fit.window.lines.s.imag - centres[:, None])
    reach = max(abs(eigenvalue.real), fit.spectra.spacing(eigenvalue.imag))
    rows = fit.window.excitations.shape[1]
    spacings = (
        np.abs(fit.window.lines.s.imag[:, rows, None] - fit.window.lines.s.imag[:, :1]) / rows
    )
    return (distances <= np.maximum(reach, spacings)) & (fit.window.weights > 0)


def prominence(fit: LocalFit, pole: int) -> float:
    own, near = term(fit, pole), at_peak(fit, pole)
    # Of a broad pole, the background may cancel nearly all.
    kept = fit.window.projected(own[:, None])[:, 0]
    distinct = np.linalg.norm(kept * near) / (np.linalg.norm(own * near) + 1e-300)
    own = own * min(2 * distinct, 1)
    rest = fit.model - own
    if not near.any():
        return 0.0
    noise = np.sqrt(fit.window.floor * fit.window.lines.pooled) * fit.window.weights
    peak, beside, noise = ((np.abs(each) ** 2 * near).sum(1) for each in (own, rest, noise))
    shares = np.sqrt(peak / (beside + noise + 1e-300))[near.any(1)]
    return float(np.quantile(shares, WELL_SHOWN, method="higher"))


def peak_misfit(fit: LocalFit) -> float:
    """What is left at the first pole's peak beyond noise, as a share of it, in a typical part."""
    window, eigenvalue = fit.window, fit.poles.eigenvalues[0]
    centres = fit.poles.channel_eigenvalues(fit.spectra)[:, :1].imag
    reach = max(_PEAK * abs(eigenvalue.real), 2 * fit.spectra.spacing(eigenvalue.imag))
    near = (np.abs(window.lines.s.imag - centres) <= reach) & (window.weights > 0)
    residual = fit.residual * np.sqrt(window.variance) * near
    if window.lines.pooled > 1 and np.median(window.colour) > 1:
        left = np.vecdot(residual, residual).real
    else:  # products of neighbouring lines leave out noise that grows with the response
        left = np.vecdot(residual[:, 1:], residual[:, :-1]).real
    left -= (np.minimum(window.floor, np.median(window.floor, 1, keepdims=True)) * near).sum(1)
    own = (np.abs(term(fit, 0)) ** 2 * window.variance * near).sum(1)
    left, own = (summed(each, fit.unknowns.part_of) for each in (left, own))
    strong = own >= np.median(own)
    return float(np.sqrt(max(np.median(left[strong] / (own[strong] + 1e-300)), 0)))
