"""A residual by frequency, as evidence of its cause: of responses, stepped sines or a band."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxsid._core.types import Matrix, Vector
from jaxsid._core.views import Diagnostic
from jaxsid._likelihood.quadratic import Examination
from jaxsid._likelihood.residuals.causes import Columns, Evidence, Group, Transfer, Values
from jaxsid._likelihood.residuals.correlation import chi_square_limit
from jaxsid._likelihood.residuals.examination import Symptoms, examine
from jaxsid._likelihood.residuals.lines import rough_part
from jaxsid._likelihood.residuals.parts import (
    PARTS,
    Chance,
    Disagreement,
    disagreement,
    even_cuts,
    gram,
    grams_of,
    may_disagree,
)

ByLine = Complex[np.ndarray, "channel line"]
LineColumns = Complex[np.ndarray, "channel line unknown+1"]

_FEWEST_LINES = 12  # that can show their noise, and be cut into parts
_MANY_LINES = 40  # from which the noise's size by line has been estimated
_STANDS_OUT = 3.5  # times the median size, which Gaussian noise exceeds once in 5,000 lines
_UNEVEN = 0.01  # the chance that even noise seems larger where the estimates are set
_POOLED_DOF = 20.0  # that the other lines add; no more, since the noise may be a little uneven
_MOST_TRENDS = 40  # parameters that may follow the level
_STUCK = 0.03  # of a decay's first level, below which friction is taken to hold it still
_MOST_ENTRIES = 1 << 24  # of the channels' own Gram matrices


def _stacked(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values.real, values.imag], axis=1)


class LineEvidence(Evidence):
    leakage: Float[np.ndarray, "value term"] | None = None  # orthonormal; a band's fit ignores it

    def __init__(
        self,
        columns: LineColumns,
        response: ByLine,
        s: Complex[np.ndarray, " line"],
        groups: Sequence[Group],
        free: int,
        amplitudes: Float[np.ndarray, " line"] | None = None,
        is_even: bool = False,
    ) -> None:
        """The `columns` and the model's `response` are whitened. `s` is the Laplace variable.

        The first `free` unknowns are parameters. Stepped sines have `amplitudes` of their own.
        If the whitened noise `is_even`, what stands out from it in a few lines is no noise.
        """
        self._columns, self._response, self._s, self._free = columns, response, s, free
        self.augmented, self.groups = _stacked(columns), groups
        power = (np.abs(response) ** 2).sum(0)
        self.speed = float(power @ s.imag / (power.sum() + 1e-300))
        self._seen, self._is_transform = response != 0, amplitudes is None
        self._levels = _level(response if amplitudes is None else amplitudes[None])
        self._residual = self.residual[:, : len(s)] + 1j * self.residual[:, len(s) :]
        # What is smooth from line to line is no noise.
        self._noise = rough_part(self._residual.T, self._seen.T, self._is_transform).T
        if is_even and len(s) >= _MANY_LINES:
            sizes = np.abs(self._noise)
            most = _STANDS_OUT * np.nanmedian(np.where(self._seen, sizes, np.nan), axis=1)[:, None]
            self._noise = self._noise * np.minimum(most / (sizes + 1e-300), 1)
        self._squares = float((self.residual**2).sum())
        self._noise_squares = min(float((np.abs(self._noise) ** 2).sum()), self._squares)
        self.pattern = self._squares - self._noise_squares
        self.share = float(np.sqrt(self.pattern / (power.sum() + 1e-300)))  # of the signal
        self.count = len(s) if self._squares else 0  # of the lines that show anything

    @cached_property
    def chance(self) -> Chance:
        """From the residual's rough part, where the estimates are set.

        So it allows for noise that is uneven, or that channels share.
        """
        scores = np.einsum(
            "cli,cl->li", (self._columns[..., :-1] @ self._root).conj(), self._noise
        ).real
        sizes = (scores**2).sum(1)
        variance = sizes.sum() / max(self._root.shape[1], 1)
        dof = 1.5 * sizes.sum() ** 2 / ((sizes**2).sum() + 1e-300)
        variance, dof = variance + 1e-300, max(dof, 2.0)
        # So few lines set the estimates that all the others must help, where they agree with those.
        pooled = self._noise_squares / max(int(np.count_nonzero(self.residual)), 1)
        if variance * dof < pooled * chi_square_limit(dof, _UNEVEN):
            return Chance(max(pooled, (pooled + variance) / 2), dof + _POOLED_DOF)
        return Chance(variance, dof)

    def take_as_noise(self, variance: float, dof: float) -> None:
        """After a window noise is smooth too, so only the sandwich can say what chance allows."""
        self.chance, self._noise_squares = Chance(variance, dof), self._squares

    def change(self, transfer: Transfer, members: Sequence[int], step: Vector) -> Values:
        members, found = list(members), np.zeros(self._response.shape, complex)
        moved = self._response[members] + self._columns[members, :, :-1] @ step
        found[members] = moved * (transfer(self._s) - 1)
        values = _stacked(found)
        return values if self.leakage is None else values - values @ self.leakage @ self.leakage.T

    def deviance(self, residual: Values) -> float:
        """Near the noise it changes as the sum of squares does, over the variance by chance."""
        by_student = 1 + 8 / self.chance.dof  # a rough variance must be exceeded by more
        values = self._noise_squares / (self.chance.variance * by_student)
        return float(values * np.log((residual**2).sum() + 1e-300))

    @cached_property
    def _is_evenly_spaced(self) -> bool:
        """Whether a transform over the lines gives stretches of time."""
        spacing = np.diff(self._s.imag)
        is_even = self._seen.all() and np.ptp(spacing) < 1e-3 * abs(spacing.mean())
        return bool(is_even and self._is_transform)

    @cached_property
    def _in_time(self) -> LineColumns:
        """What a sharp end of the band spreads to before the start is put first."""
        return np.roll(np.fft.ifft(self._columns, axis=1, norm="ortho"), 2, axis=1)

    def by_level(self) -> Iterator[Columns]:
        """The level is each line's amplitude under a sine, and the envelope after a blow."""
        of_parameters = self._columns[..., : min(self._free, _MOST_TRENDS)]
        yield _stacked(of_parameters * self._levels[:, None])
        if self._is_evenly_spaced:
            in_time = np.fft.ifft(of_parameters, axis=1)
            envelope = _level(np.fft.ifft(self._response))
            yield _stacked(np.fft.fft(in_time * envelope[:, None], axis=1))
            # Dry friction keeps its size as the motion decays, so its misfit comes late.
            sliding = np.fft.fft(np.fft.ifft(self._response) / np.hypot(envelope, _STUCK))
            yield _stacked(of_parameters * (sliding / self._response)[..., None])

    def disagreements(self) -> list[Disagreement]:
        """Between bands, levels, stretches of time and channels."""
        columns, root = self._columns, self._root
        by_frequency = columns[:, np.argsort(self._s.imag, kind="stable")]
        by_level = columns[:, np.argsort(self._levels)]
        orders = {"bands": by_frequency, "levels": by_level}
        orders |= {"stretches of time": self._in_time} if self._is_evenly_spaced else {}
        grams = {name: grams_of(x, even_cuts(x, root)) for name, x in orders.items()}
        if 1 < len(columns) < _MOST_ENTRIES / columns.shape[-1] ** 2:
            grams["channels"] = np.array([gram(one) for one in columns])
        found = (disagreement(name, parts, self.chance) for name, parts in grams.items())
        return [one for one in found if one]


def _level(response: ByLine) -> Float[np.ndarray, " line"]:
    level = np.linalg.norm(response, axis=0)
    return level / (level.max() + 1e-300)


def examine_lines(
    evidence: Callable[[], LineEvidence], information: Matrix, diagnostics: tuple[Diagnostic, ...]
) -> Examination:
    lines = evidence()
    if lines.count < _FEWEST_LINES:
        return Examination(None, diagnostics, True)
    symptoms = Symptoms(diagnostics, lines.disagreements(), information, lines.share)
    return examine(symptoms, lines)


def lines_may_disagree(
    columns: Complex[np.ndarray, "member channel line unknown+1"],
) -> Bool[np.ndarray, " member"]:
    """As `may_disagree`, for bands, stretches of time and channels."""
    found = may_disagree((columns.conj().swapaxes(2, 3) @ columns).real)
    for values in (columns, np.roll(np.fft.ifft(columns, axis=2, norm="ortho"), 2, axis=2)):
        power = np.abs(values[..., :-1]) ** 2
        weights = np.sqrt((power / (power.sum((1, 2), keepdims=True) + 1e-300)).sum((1, 3)))
        places = (np.cumsum(weights, axis=1) - weights / 2) / (
            weights.sum(1, keepdims=True) + 1e-300
        )
        parts = [values * (places * PARTS // 1 == i)[:, None, :, None] for i in range(PARTS)]
        grams = [(part.conj().swapaxes(2, 3) @ part).real.sum(1) for part in parts]
        found |= may_disagree(np.stack(grams, axis=1))
    return found
