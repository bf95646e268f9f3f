"""One stable model of a test's frequency responses over the whole band, from its poles.

With the poles known, each channel is a linear regression. Only the outputs' lags are searched.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float

from jaxsid._analysis.modal.driven.responses import Responses
from jaxsid._analysis.modal.poles import WIDEST, Eigenvalues
from jaxsid._data.modal_forms import ComplexForm, RealForm
from jaxsid._likelihood.residuals.lines import as_real

Columns = Complex[np.ndarray, "bin term"]
ByOutput = Float[np.ndarray, " output"]

_CLEARLY = 4  # the ratio of two misfits, from which one is clearly better
_WORTH_IT = 2  # the ratio of two misfits, from which a lag or two more modes are taken
_MOST_CYCLES, _LAGS_PER_CYCLE, _ZOOMS = 2, 16, 3  # of the band's top, in the search for lags
_OUTSIDE_DAMPING = 0.05
_BEYOND = 1 + 0.075 * 2.0 ** np.arange(5)  # the ratios of such a mode to the band's end
_MOST_BACKGROUND_POLES = 8
_NOTABLE = 0.03  # of the misfit, that a further background pole must remove
_CLOSE_ENOUGH = 1e-3  # of a response's RMS
_RIDGE = 1e-5  # of a column's length, so that equal poles share their work


def _denominators(s: np.ndarray, eigenvalues: Eigenvalues) -> Columns:
    return (s[:, None] - eigenvalues) * (s[:, None] - eigenvalues.conj())


def _complex_columns(s: np.ndarray, eigenvalues: Eigenvalues) -> Columns:
    inverse = 1 / _denominators(s, eigenvalues)
    return np.hstack([inverse, s[:, None] * inverse, np.ones((len(s), 1))])


def _root(frequency: float | np.ndarray, damping: float) -> np.ndarray:
    return np.asarray(frequency * (-damping + 1j * np.sqrt(1 - damping**2)))


class Synthesis:
    def __init__(self, responses: Responses, modes: Eigenvalues) -> None:
        self.modes = modes
        self.responses, (self.s, values, weights) = responses, responses.binned
        self.shape = values.shape[1:]
        self.values, weights = values.reshape(len(self.s), -1), weights.reshape(len(self.s), -1)
        self.output_of = np.arange(self.values.shape[1]) // self.shape[1]
        self.is_measured = weights.any(0)
        self.weights = np.sqrt(weights)
        self.power = self._by_output(np.abs(self.values * self.weights) ** 2) + 1e-300
        # Channels whose weights are about alike share one factorisation.
        with np.errstate(divide="ignore", invalid="ignore"):
            coarse = np.round(np.log(weights / weights.max(0)) / np.log(4))
        kinds = np.unique(np.nan_to_num(coarse, neginf=-1e3), axis=1, return_inverse=True)[1]
        self.groups = [
            np.flatnonzero((kinds == kind) & self.is_measured)
            for kind in set(kinds[self.is_measured])
        ]
        for group in self.groups:
            shares = self.weights[:, group] / self.weights[:, group].max(0)
            self.weights[:, group] = shares.mean(1)[:, None] * self.weights[:, group].max(0)

    def _by_output(self, values: Float[np.ndarray, "bin channel"]) -> ByOutput:
        return values.sum(0).reshape(self.shape).sum(1)

    def _regressions(self, columns: Columns) -> Iterator[tuple[np.ndarray, ...]]:
        """For each group: its channels, orthonormal columns, and the map back to coefficients."""
        for group in self.groups:
            weights = self.weights[:, group[0]] / self.weights[:, group[0]].max()
            design = as_real(columns * weights[:, None])
            lengths = np.linalg.norm(design, axis=0) + 1e-300
            design = design / lengths
            gram = design.T @ design + _RIDGE**2 * np.eye(len(lengths))
            whitener = np.linalg.inv(np.linalg.cholesky(gram)).T
            yield group, design @ whitener, whitener / lengths[:, None]

    def _advanced(self, lags: ByOutput, channels: np.ndarray) -> np.ndarray:
        turns = np.exp(2 * np.pi * self.s[:, None] * lags)[:, self.output_of[channels]]
        return np.asarray(as_real(self.values[:, channels] * self.weights[:, channels] * turns))

    def fitted(self, columns: Columns, lags: ByOutput) -> tuple[np.ndarray, ByOutput]:
        """Coefficients by term, output and input; and the share of each output's power left."""
        coefficients = np.full((columns.shape[1], self.values.shape[1]), np.nan)
        left = np.zeros((1, self.values.shape[1]))
        for group, basis, back in self._regressions(columns):
            y = self._advanced(lags, group)
            parts = basis.T @ y
            coefficients[:, group] = back @ parts / self.weights[:, group].max(0)
            left[0, group] = ((y - basis @ parts) ** 2).sum(0)
        return coefficients.reshape(-1, *self.shape), self._by_output(left) / self.power

    def lagged(self, columns: Columns) -> tuple[ByOutput, ByOutput]:
        """Each output's lag, and its misfit. It has none, or the common one, unless that pays."""
        regressions, none = list(self._regressions(columns)), np.zeros(self.shape[0])

        def misfits(lags: ByOutput) -> ByOutput:
            left = np.zeros((1, self.values.shape[1]))
            for group, basis, _ in regressions:
                y = self._advanced(lags, group)
                left[0, group] = (y**2).sum(0) - ((basis.T @ y) ** 2).sum(0)
            return np.maximum(self._by_output(left) / self.power, _CLOSE_ENOUGH**2)

        def best(centres: ByOutput, step: float, reach: int, is_common: bool) -> ByOutput:
            for _ in range(_ZOOMS):
                steps = step * np.array(sorted(range(-reach, reach + 1), key=abs))
                table = np.array([misfits(centres + each) for each in steps])
                chosen = table.sum(1).argmin() if is_common else table.argmin(0)
                centres, step, reach = centres + steps[chosen], step / 5, 4
            return centres

        step = 1 / (_LAGS_PER_CYCLE * self.s[-1].imag)
        common = best(none, step, _MOST_CYCLES * _LAGS_PER_CYCLE, True)
        if misfits(none).sum() < _WORTH_IT * misfits(common).sum():
            common = none
        own = best(common, step, _LAGS_PER_CYCLE // 4, False)
        lags = np.where(misfits(common) > _WORTH_IT * misfits(own), own, common)
        return lags, misfits(lags)

    def _outside(self) -> Eigenvalues:
        """One mode below the band and one above: the nearest poles there, if the fit has any."""
        (low, high), eigenvalues = self.responses.spectra.band, self.responses.eigenvalues
        peaks = np.abs(eigenvalues[np.abs(eigenvalues.real) < WIDEST * np.abs(eigenvalues)])
        below, above = peaks[(peaks > low / 4) & (peaks < low)], peaks[peaks > high]
        ends = [below.max() if len(below) else low / 2, above.min() if len(above) else 1.5 * high]
        return _root(np.array(ends), _OUTSIDE_DAMPING)

    def _outside_choices(self) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies below the band and above it, which lie closer together near its ends."""
        low, high = self.responses.spectra.band
        return low / _BEYOND, high * _BEYOND

    def real_form(self, known: Mapping[str, int]) -> RealForm:
        """With only the modes, and real constants. `known` has outputs' orders of derivative."""
        outputs, s, modes = self.responses.outputs, self.s, self.modes
        wider = np.append(modes, self._outside())

        def columns(eigenvalues: Eigenvalues, order: int) -> Columns:
            return (2 * np.pi * s[:, None]) ** order / (
                4 * np.pi**2 * _denominators(s, eigenvalues)
            )

        stated = np.array([known.get(name, -1) for name in outputs])
        possible = range(3) if (stated < 0).any() else set(stated)
        lags, misfits = np.zeros((3, len(outputs))), np.full((3, len(outputs)), np.inf)
        for order in possible:
            lags[order], misfits[order] = self.lagged(columns(wider, order))
        orders, is_unsure = self._likeliest_orders(modes, lags, misfits, stated)
        lags = np.choose(orders, lags)

        def fitted(eigenvalues: Eigenvalues) -> tuple[np.ndarray, float]:
            constants, left = np.zeros((len(eigenvalues), *self.shape)), 0.0
            for order in set(orders):
                found, shares = self.fitted(columns(eigenvalues, order), lags)
                constants[:, orders == order] = found[:, orders == order]
                left += shares[orders == order].sum()
            return constants, left

        eigenvalues, (constants, left) = modes, fitted(modes)
        for place, frequencies in zip((-2, -1), self._outside_choices(), strict=True):
            trials = [wider.copy() for _ in frequencies]
            for trial, frequency in zip(trials, frequencies, strict=True):
                trial[place] = _root(frequency, _OUTSIDE_DAMPING)
            wider = min([wider, *trials], key=lambda trial: fitted(trial)[1])
        with_outside = fitted(wider)
        if _WORTH_IT * with_outside[1] < left:
            eigenvalues, constants = wider, with_outside[0]
        return RealForm(
            np.abs(eigenvalues),
            -eigenvalues.real / np.abs(eigenvalues),
            constants,
            dict(zip(outputs, orders.tolist(), strict=True)),
            self.responses.inputs,
            lags,
            is_unsure,
        )

    def _likeliest_orders(
        self, modes: Eigenvalues, lags: np.ndarray, misfits: np.ndarray, stated: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """Phase tells a velocity from the others, but only the tails tell those apart.

        The modes outside the band are left out for that, since they could mimic either.
        """
        if (stated >= 0).all():
            return stated, False
        costs = misfits * np.where(lags == 0, 1, _WORTH_IT)
        is_velocity = costs[1] < np.minimum(costs[0], costs[2])
        tails = np.zeros(2)
        for i, order in enumerate((0, 2)):
            columns = self.s[:, None] ** order / _denominators(self.s, modes)
            tails[i] = self.fitted(columns, lags[order])[1][~is_velocity].sum()
        guesses = np.where(is_velocity, 1, 2 * tails.argmin())
        return np.where(stated < 0, guesses, stated), bool(tails.max() < _CLEARLY * tails.min())

    def _background_poles(self) -> Eigenvalues:
        """Those that may be added, for modes outside the band and for heavily damped ones."""
        low, high = self.responses.spectra.band
        broad = np.geomspace(max(low, high / 100), high, 12)
        outside = np.concatenate(self._outside_choices())
        found = [_root(outside, _OUTSIDE_DAMPING), _root(broad, WIDEST)]
        return np.concatenate([*found, _root(np.linspace(low, high, 16)[1:], 0.08)])

    @cached_property
    def complex_form(self) -> ComplexForm:
        """With every stable pole, complex residues, feedthrough, lags and background poles."""
        places = self.responses.places(self.modes)
        others = np.delete(self.responses.eigenvalues, places[places >= 0])
        eigenvalues = np.append(self.modes, others[others.real < 0])
        lags = self.lagged(_complex_columns(self.s, np.append(eigenvalues, self._outside())))[0]
        left, unused = (
            self.fitted(_complex_columns(self.s, eigenvalues), lags)[1],
            self._background_poles(),
        )
        for _ in range(_MOST_BACKGROUND_POLES):
            if left.max() < _CLOSE_ENOUGH**2:
                break
            eigenvalue = unused[self._gains(eigenvalues, unused, lags).argmax()]
            after = self.fitted(_complex_columns(self.s, np.append(eigenvalues, eigenvalue)), lags)[
                1
            ]
            if after.sum() > (1 - _NOTABLE) * left.sum():
                break
            eigenvalues, left = np.append(eigenvalues, eigenvalue), after
        coefficients = self.fitted(_complex_columns(self.s, eigenvalues), lags)[0]
        constant, rising, feedthrough = np.split(
            coefficients, [len(eigenvalues), 2 * len(eigenvalues)]
        )
        weights = (self.weights**2).reshape(-1, *self.shape)
        return ComplexForm(
            eigenvalues, constant, rising, feedthrough[0], lags, self.s.imag, weights
        )

    def _gains(
        self, eigenvalues: Eigenvalues, unused: Eigenvalues, lags: ByOutput
    ) -> Float[np.ndarray, " unused"]:
        """What each unused pole would remove of the outputs' misfits."""
        gains, candidates = np.zeros(len(unused)), _complex_columns(self.s, unused)[:, :-1]
        for group, basis, _ in self._regressions(_complex_columns(self.s, eigenvalues)):
            y = self._advanced(lags, group) / np.sqrt(self.power[self.output_of[group]])
            columns = as_real(candidates * self.weights[:, group[:1]])
            lengths = np.linalg.norm(columns, axis=0) + 1e-300
            columns = (columns - basis @ (basis.T @ columns)) / lengths
            pairs = columns.reshape(len(columns), 2, -1).T
            pulls = pairs @ (y - basis @ (basis.T @ y))
            grams = pairs @ pairs.swapaxes(1, 2) + _RIDGE**2 * np.eye(2)
            gains += (pulls * np.linalg.solve(grams, pulls)).sum((1, 2))
        return gains
