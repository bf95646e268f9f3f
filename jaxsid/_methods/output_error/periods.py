"""From a periodic record to its mean period, and to a run-in from rest that leads up to that."""

from typing import NamedTuple

import numpy as np

from jaxsid._compile.tracing import numpy_for
from jaxsid._core.errors import InputError
from jaxsid._core.types import Array
from jaxsid._data.record import Record, require_complete

AFTER = 8  # samples after the period, so that the input's spline has no end within it
_REPEATS = 0.5  # of an input's RMS, by which its periods may differ


class Periods(NamedTuple):
    """The choices that were made from the first record. Others may be traced."""

    length: int  # in samples
    first: int  # the first period that is steady
    lead: int  # the samples of the run-in

    @staticmethod
    def of(record: Record, length: int) -> "Periods":
        require_complete(record, "A fit to periods")
        if len(record) < length:
            raise InputError(
                f"`period` is {length} samples, but a record has {len(record)}. Check it."
            )
        for name, u in record.inputs.items():
            if (periods := _whole_periods(u, length)).std(0).mean() > _REPEATS * periods.std():
                raise InputError(
                    f"The input {name!r} does not repeat every {length} samples. Check `period`."
                )
        first = max(_first_steady(_whole_periods(y, length)) for y in record.outputs.values())
        return Periods(length, first, lead=length)

    def mean(self, record: Record) -> Record:
        """One period: the mean of the steady ones."""
        inputs, outputs = (
            {
                name: _whole_periods(x, self.length)[self.first :].mean(0)
                for name, x in group.items()
            }
            for group in (record.inputs, record.outputs)
        )
        count = len(record) // self.length - self.first
        sigma = {name: np.sqrt(np.mean(np.square(x)) / count) for name, x in record.sigma.items()}
        return record[: self.length].replace(inputs=inputs, outputs=outputs, sigma=sigma)

    def variances(self, record: Record) -> dict[str, float]:
        """By output, that of the mean period, from the periods' scatter; infinite from just one."""
        steady = {
            name: _whole_periods(y, self.length)[self.first :] for name, y in record.outputs.items()
        }
        return {
            name: float(y.var(0, ddof=1).mean() / len(y)) if len(y) > 1 else np.inf
            for name, y in steady.items()
        }

    def with_run_in(self, period: Record) -> Record:
        """That period after `lead` samples from rest, in which nothing is measured."""
        places = np.arange(-self.lead, self.length + AFTER)
        inside, wrapped = (places >= 0) & (places < self.length), places % self.length
        xp = numpy_for(period)
        inputs = {name: u[wrapped] for name, u in period.inputs.items()}
        outputs = {name: xp.where(inside, y[wrapped], np.nan) for name, y in period.outputs.items()}
        return period.replace(dt=period.dt, inputs=inputs, outputs=outputs, x0="rest")


def _whole_periods(values: Array, length: int) -> Array:
    """The last ones, as (period, sample)."""
    return values[len(values) % length :].reshape(-1, length)


def _first_steady(periods: Array) -> int:
    """With two there is nothing to judge by, so the first is left out."""
    if len(periods) < 3:
        return len(periods) - 1
    changes = np.mean(np.diff(periods, axis=0) ** 2, axis=1)
    usual = np.median(changes[len(changes) // 2 :])
    # That lies beyond the chance scatter of a variance.
    allowed = usual * (1.2 + 8 / np.sqrt(periods.shape[1]))
    return int(np.argmax(changes <= allowed))
