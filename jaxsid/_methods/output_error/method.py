"""Output error: simulate the whole record, and compare it with what was measured."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxsid._core.errors import InputError, one_of, whole_number
from jaxsid._data.bandwidth import bandwidth
from jaxsid._data.record import Record
from jaxsid._data.spectra import checked_band
from jaxsid._io.requests import Ends
from jaxsid._likelihood.batch import Batch, Batching
from jaxsid._likelihood.method import Method, Task, WithFallbacks, command_band
from jaxsid._likelihood.residuals.noise import as_covariance
from jaxsid._likelihood.term import Term
from jaxsid._methods.multiple_shooting import MultipleShooting
from jaxsid._methods.output_error.batch import record_batches
from jaxsid._methods.output_error.generalized import GeneralizedTerm
from jaxsid._methods.output_error.in_band import BandTerm
from jaxsid._methods.output_error.periodic import PeriodicTerm
from jaxsid._methods.output_error.term import OutputErrorTerm
from jaxsid._methods.step_residuals.method import MultiStep
from jaxsid._models.priors import PurePriors
from jaxsid._structures.reduction.basis import Reach


@dataclass(frozen=True)
class OutputError(Method, WithFallbacks, Batching):
    """Fit the simulated outputs to the measured ones. The default for records.

    This is maximum likelihood when the inputs are exact and the noise is on the outputs.

    Args:
        robust: Take the noise to be Student's t with four degrees of freedom, so that outliers
            lose their pull. It costs about 5% in precision if there are none.
        covariance: The full covariance of a short record's measured values, channel after
            channel in the model's order, leaving out what is NaN. It replaces `sigma`.
        band: The lowest and highest frequency in Hz at which to compare model and record.
        period: For a periodic input, the samples in a period. The periods that repeat are averaged,
            and compared with the model's steady state, so no initial state is fitted.
    """

    _: KW_ONLY
    robust: bool = False
    covariance: ArrayLike | None = field(default=None, compare=False)
    band: tuple[float, float] | None = None
    period: int | None = None

    rescue_starts: ClassVar[int] = 6

    def __post_init__(self) -> None:
        one_of(self.robust, "robust", (False, True))
        object.__setattr__(self, "covariance", as_covariance(self.covariance))
        if self.robust and self.covariance is not None:
            raise InputError("`robust` and `covariance` describe different noise. Give one.")
        if self.period is not None:
            whole_number(self.period, "period", 4)
            if self.band is not None or self.covariance is not None:
                raise InputError("`period` cannot go with `band` or `covariance`. Give one.")
        if self.band is not None:
            object.__setattr__(self, "band", checked_band(self.band))
            if self.robust or self.covariance is not None:
                raise InputError("`band` cannot go with `robust` or `covariance`. Give one.")

    @classmethod
    def from_command(
        cls, inputs: Sequence[str], band: Ends | None, exclude: Sequence[Ends]
    ) -> Self:
        return cls(band=command_band(band, exclude))

    @property
    def follows_drift(self) -> bool:
        return self.period is None

    def batches(self, tasks: Mapping[int, Task], priors: PurePriors) -> Iterator[Batch]:
        is_plain = not self.robust and self.covariance is None and not (self.band or self.period)
        return record_batches(tasks, priors) if is_plain else iter(())

    def fallbacks(self) -> Mapping[str, Method]:
        if self.band is not None:  # the others would fit what lies outside it
            return {}
        if self.period is not None:
            return {"the whole record": OutputError(robust=self.robust)}
        return {"multistep": MultiStep(weighting="equal"), "multiple shooting": MultipleShooting()}

    def reach(self, data: Record) -> Reach:
        highest = bandwidth(data.outputs.values(), data.dt, noisy=True)
        return Reach(min(highest, self.band[1]) if self.band else highest)

    def term(self, task: Task) -> Term:
        if self.covariance is not None:
            return GeneralizedTerm.with_covariance(task, np.asarray(self.covariance))
        if self.band is not None:
            return BandTerm.within(task, self.band)
        if self.period is not None:
            return PeriodicTerm.of_record(task, self.period, self.robust)
        return OutputErrorTerm.of(task, self.robust)
