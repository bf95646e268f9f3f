"""The intervals that a record is stepped through, with its inputs as a cubic on each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsid._compile.tracing import is_traced, numpy_for
from jaxsid._core.types import Array, Inputs, Row, Rows, SameArray, Scalar
from jaxsid._data.holds import bandlimited_cubics
from jaxsid._data.record import Record

_MOST_PIECES = 10_000  # per interval, so that one enormous gap cannot exhaust memory


def split_row(row: Row) -> tuple[Scalar, Scalar, Float[Array, "4 input"]]:
    """An interval's start time, its length, and its input coefficients (power, input)."""
    return row[0], row[1], row[2:].reshape(4, -1)


def input_at(cubic: Float[Array, "4 input"] | Sequence[Array], s: Scalar) -> Inputs:
    """The inputs a share `s` of the way through an interval."""
    return cubic[0] + s * (cubic[1] + s * (cubic[2] + s * cubic[3]))


def padded_length(length: int) -> int:
    """`length` rounded up, so that records of about one length share compiled code."""
    return max(128, 1 << (length - 1).bit_length())


@dataclass(frozen=True, eq=False)
class Grid:
    """A record's samples, with unmeasured points added inside its longer intervals."""

    record: Record
    inputs: Sequence[Float[Array, " sample"]]
    bends: Sequence[Float[Array, " sample"]]  # the inputs' second derivatives, for the cubic hold
    # The point of each sample; None if they are the same.
    samples: Int[np.ndarray, " sample"] | None
    cubics: Sequence[Float[Array, "3 sample"]] = ()  # by input, for the band-limited hold

    def __len__(self) -> int:
        return len(self.record) if self.samples is None else int(self.samples[-1]) + 1

    @property
    def interval(self) -> float | None:
        """The length of every interval, if they all have one."""
        if not self.record.clock.uniform:
            return None
        return self.record.dt / (1 if self.samples is None else int(self.samples[1]))

    def at_points(self, values: SameArray) -> SameArray:
        """Values by sample as values by point, with NaN between samples."""
        if self.samples is None:
            return values
        places = np.full(len(self), len(values))
        places[self.samples] = np.arange(len(values))
        return numpy_for(values).concatenate([values, np.nan * values[:1]])[places]

    def at_samples(self, values: SameArray) -> SameArray:
        return cast(
            SameArray, values[: len(self)] if self.samples is None else values[self.samples]
        )

    def rows(self, start: int, length: int) -> Rows:
        """One row per point, for `split_row`. From the last point on, intervals have no length."""
        last = len(self.record) - 1
        point = np.minimum(np.arange(start, start + length), len(self) - 1)
        sample = point if self.samples is None else self.samples.searchsorted(point, "right") - 1
        after = np.minimum(sample + 1, last)
        steps = self.record.clock.steps()
        h = steps[np.minimum(sample, last - 1)] * (sample < last) if last else np.zeros(length)
        xp = jnp if is_traced(list(self.inputs)) else np
        cubics = [self._cubic(i, sample, after, h) for i in range(len(self.inputs))]
        t = self.record.t[sample]
        if self.samples is not None:
            share = 1 / np.maximum(1, self.samples[after] - self.samples[sample])
            s = (point - self.samples[sample]) * share
            t, h = t + s * h, h * share
            cubics = [
                [input_at(c, s), share * (c[1] + s * (2 * c[2] + 3 * s * c[3])),
                 share**2 * (c[2] + 3 * s * c[3]), share**3 * c[3]]
                for c in cubics
            ]  # fmt: skip
        return xp.stack([t, h, *(cubic[power] for power in range(4) for cubic in cubics)], axis=1)

    def _cubic(self, i: int, sample: np.ndarray, after: np.ndarray, h: np.ndarray) -> list[Array]:
        """The coefficients of input `i` over the intervals that start at these samples."""
        u, zero = self.inputs[i], np.zeros(len(sample))
        if self.cubics:
            return [u[sample], *(self.cubics[i][:, sample] * (h > 0))]
        rise = zero if self.record.hold == "zoh" else u[after] - u[sample]
        if not self.bends:
            return [u[sample], rise, zero, zero]
        a, b = (self.bends[i][at] * h**2 / 6 for at in (sample, after))
        return [u[sample], rise - 2 * a - b, 3 * a, b - a]


def make_grid(record: Record, inputs: Sequence[Array], pieces: int = 1) -> Grid:
    """The grid on which a usual interval has `pieces` parts, and a longer one more."""
    clock, samples = record.clock, None
    if pieces > 1 or not clock.even:
        usual = max(clock.dt, float(clock.steps().mean()) / 4)
        counts = np.clip(np.rint(clock.steps() / usual), 1, _MOST_PIECES).astype(int) * pieces
        samples = np.concatenate([[0], np.cumsum(counts)]) if counts.max() > 1 else None
    if record.hold == "bandlimited" and len(record) > 2:
        return Grid(record, inputs, (), samples, [bandlimited_cubics(u) for u in inputs])
    curved = record.hold == "cubic" and len(record) > 2
    return Grid(record, inputs, [_bends(clock.steps(), u) for u in inputs if curved], samples)


def _bends(h: np.ndarray, u: Array) -> Array:
    """The second derivatives of the natural cubic spline through `u`."""
    xp = jnp if is_traced(u) else np
    u = xp.asarray(u, float)
    right = 6 * xp.diff(xp.diff(u) / h)
    diagonal = 2 * (h[:-1] + h[1:])
    if xp is jnp:
        below, above = jnp.pad(h[1:-1], (1, 0)), jnp.pad(h[1:-1], (0, 1))
        inner = jax.lax.linalg.tridiagonal_solve(below, diagonal, above, right[:, None])[:, 0]
    elif len(right) == 1:
        inner = right / diagonal
    else:
        from scipy.linalg.lapack import dptsv

        inner = dptsv(diagonal, h[1:-1], right, overwrite_d=True, overwrite_b=True)[2]
    return xp.pad(inner, 1)
