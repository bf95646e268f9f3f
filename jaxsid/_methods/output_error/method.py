"""Output error: simulate the whole record, and compare it with what was measured."""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from jaxsid._errors import InputError, one_of
from jaxsid._methods.multiple_shooting import MultipleShooting
from jaxsid._methods.output_error.batch import record_batches
from jaxsid._methods.output_error.generalized import GeneralizedTerm
from jaxsid._methods.output_error.term import OutputErrorTerm
from jaxsid._methods.step_residuals.method import MultiStep
from jaxsid._objective.batch import Batch, Batching
from jaxsid._objective.method import Method, Task, WithFallbacks
from jaxsid._objective.term import Term
from jaxsid._residuals.noise import as_covariance


@dataclass(frozen=True)
class OutputError(Method, WithFallbacks, Batching):
    """Fit the simulated outputs to the measured ones. The default for records.

    This is maximum likelihood when the inputs are exact and the noise is on the outputs.

    Args:
        robust: Take the noise to be Student's t with four degrees of freedom, so that outliers
            lose their pull. It costs about 5% in precision if there are none.
        covariance: The full covariance of a short record's measured values, channel after
            channel in the model's order, leaving out what is NaN. It replaces `sigma`.
    """

    _: KW_ONLY
    robust: bool = False
    covariance: ArrayLike | None = field(default=None, compare=False)

    rescue_starts: ClassVar[int] = 6

    def __post_init__(self) -> None:
        one_of(self.robust, "robust", (False, True))
        object.__setattr__(self, "covariance", as_covariance(self.covariance))
        if self.robust and self.covariance is not None:
            raise InputError("`robust` and `covariance` describe different noise. Give one.")

    def batches(self, tasks: Mapping[int, Task]) -> Iterator[Batch]:
        return iter(()) if self.robust or self.covariance is not None else record_batches(tasks)

    def fallbacks(self) -> Mapping[str, Method]:
        return {"multistep": MultiStep(weighting="equal"), "multiple shooting": MultipleShooting()}

    def term(self, task: Task) -> Term:
        if self.covariance is not None:
            return GeneralizedTerm.with_covariance(task, np.asarray(self.covariance))
        return OutputErrorTerm.of(task, self.robust)
