"""Output error: simulate the whole record, and compare it with what was measured."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

from jaxsid._errors import InputError, one_of
from jaxsid._methods.output_error.generalized import Whitened
from jaxsid._methods.output_error.term import Simulated
from jaxsid._objective.method import Method, Task
from jaxsid._objective.term import Term
from jaxsid._residuals.noise import as_covariance


@dataclass(frozen=True)
class OutputError(Method):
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
    covariance: Any = field(default=None, compare=False)

    _rescues: ClassVar[int] = 6

    def __post_init__(self) -> None:
        one_of(self.robust, "robust", (False, True))
        object.__setattr__(self, "covariance", as_covariance(self.covariance))
        if self.robust and self.covariance is not None:
            raise InputError("`robust` and `covariance` describe different noise. Give one.")

    @property
    def _batches(self) -> bool:
        return not self.robust and self.covariance is None

    def _helpers(self) -> Mapping[str, Method]:
        from jaxsid._methods.multiple_shooting import MultipleShooting
        from jaxsid._methods.step_residuals.method import MultiStep

        return {"multistep": MultiStep(weighting="equal"), "multiple shooting": MultipleShooting()}

    def _term(self, task: Task) -> Term:
        if self.covariance is not None:
            return Whitened.with_covariance(task, self.covariance)
        return Simulated.of(task, self.robust)
