"""A parameter whose value differs from one specimen to the next."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

from numpy.typing import ArrayLike

from jaxsid._core.types import ParamValue


@dataclass(frozen=True, eq=False)
class Population:
    """In the `params` of `fit`: one value for each data set, drawn from a normal distribution.

    The fit finds its mean and its spread, and `Fit.population` shows them. `fit.params` holds each
    data set's own value, which leans on the others where its data say little.

    Args:
        start: Where the search starts: a number or an array, or one of those for each data set.
        covariates: By name, something that was logged for each data set, such as the temperature.
            The mean is then a straight line in each.
        lower: The least value allowed.
        upper: The greatest value allowed.
    """

    start: ParamValue
    _: KW_ONLY
    covariates: Mapping[str, ArrayLike] | None = None
    lower: ParamValue = None
    upper: ParamValue = None
