"""Sample times: their rate, their gaps, and the grid that rounded stamps came from."""

import numpy as np

from jaxsid._core.errors import InputError
from jaxsid._core.types import Signal

_FEWEST_TO_SNAP = 16  # with fewer stamps, uneven ones can pass for rounded ones by chance
_JITTER = 0.02  # share of a step by which evenly sampled stamps may stray


class Clock:
    """Increasing time stamps `t`, and the nominal step `dt`.

    Stamps that lie on a uniform grid to within their own rounding are taken to be on it, so
    `steps()` gives the grid's steps. Any other stamps are taken as they are.
    """

    def __init__(self, t: Signal, dt: float | None = None) -> None:
        t.flags.writeable = False
        self.t = t
        self._steps: np.ndarray | None = None  # None: every step is `dt`
        self.even = True
        if dt is not None or len(t) < 2:
            self.dt = 1.0 if dt is None else dt
            return
        steps = np.diff(t)
        _check(t, steps)
        self.dt = float(t[-1] - t[0]) / len(steps)
        if np.ptp(steps) <= 4 * np.spacing(np.abs(t[[0, -1]]).max()) <= 1e-6 * self.dt:
            return
        self._steps = steps
        self._find_grid(steps)

    def _find_grid(self, steps: np.ndarray) -> None:
        elapsed = self.t - self.t[0]
        usual = float(np.median(steps))
        near = steps[np.abs(steps - usual) < 0.5 * usual]
        usual = float(near.mean()) if len(near) else usual
        rounding = _resolution(self.t) if len(self.t) >= _FEWEST_TO_SNAP else 0.0
        whole = np.ones(len(steps))
        for counts, share in ((whole, 0.75), (np.maximum(1, np.rint(steps / usual)), 0.35)):
            index = np.concatenate([[0], np.cumsum(counts)])
            index -= index.mean()
            dt = float(index @ elapsed / (index @ index))
            stray = np.abs(elapsed - elapsed.mean() - dt * index).max()
            snapped = stray <= 0.65 * rounding and rounding <= share * dt
            if snapped or stray <= _JITTER * dt:
                self.dt, self.even = dt, bool(counts.max() == 1)
                if snapped:
                    self._steps = None if self.even else dt * counts
                return
        self.dt, self.even = usual, False

    @property
    def uniform(self) -> bool:
        """Whether every step is exactly `dt`; `even` also admits a little jitter."""
        return self._steps is None

    def steps(self) -> np.ndarray:
        return np.broadcast_to(self.dt, len(self.t) - 1) if self._steps is None else self._steps

    def gaps(self) -> list[tuple[float, float]]:
        """The start and end of each break in otherwise regular sampling."""
        steps = self.steps()
        if self.even:
            return []
        regular = np.mean(np.abs(steps - self.dt) < 0.25 * self.dt) > 0.8
        long = np.flatnonzero(steps > (1.6 if regular else 20) * self.dt)
        return [(float(self.t[i]), float(self.t[i + 1])) for i in long]

    def __getitem__(self, part: slice) -> "Clock":
        return Clock(self.t[part], self.dt * (part.step or 1) if self.uniform else None)

    def __len__(self) -> int:
        return len(self.t)

    def __hash__(self) -> int:
        return hash((len(self.t), self.t[0], self.t[-1]))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Clock) and np.array_equal(self.t, other.t))


def _check(t: Signal, steps: np.ndarray) -> None:
    if not np.isfinite(t).all():
        at = int(np.argmin(np.isfinite(t)))
        raise InputError(f"The time of sample {at} is {t[at]}. Drop that sample or mend its time.")
    if steps.min() <= 0:
        at = int(np.argmax(steps <= 0))
        raise InputError(
            f"Time must increase, but goes from {t[at]:.12g} to {t[at + 1]:.12g} at sample "
            f"{at + 1}. If the stamps were rounded too far, give the rate as `fs` instead; "
            "if several runs were joined, make a record of each."
        )


def _resolution(t: Signal) -> float:
    """The unit to which the largest stamps were rounded, in decimal or in binary."""
    last = t[-200:] if abs(t[-1]) >= abs(t[0]) else t[:200]
    largest = np.abs(last).max()
    unit = float(np.spacing(largest))
    for digits in range(13):
        if 10.0**-digits < 16 * unit:
            break
        if np.abs(last - np.round(last, digits)).max() <= 2 * unit:
            return 10.0**-digits
    single = np.array_equal(last, last.astype(np.float32))
    return float(np.spacing(np.float32(largest))) if single else 2 * unit
