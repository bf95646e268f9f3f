"""The optimiser that a user's argument stands for."""

from typing import TypeAlias

from jaxsid._errors import InputError
from jaxsid._optimize.base import Optimizer
from jaxsid._optimize.first_order import FirstOrder, Transformation
from jaxsid._optimize.gauss_newton import GaussNewton
from jaxsid._optimize.levenberg_marquardt import LevenbergMarquardt

OptimizerLike: TypeAlias = Optimizer | Transformation | None


def choose_optimizer(given: OptimizerLike, undamped: bool) -> Optimizer:
    """`undamped` says that a method's own iteration is plain Gauss-Newton."""
    if given is None:
        return GaussNewton() if undamped else LevenbergMarquardt()
    if isinstance(given, Optimizer):
        return given
    if callable(getattr(given, "init", None)) and callable(getattr(given, "update", None)):
        return FirstOrder(given)
    raise InputError(
        f"`optimizer` is {given!r}. Give jaxsid.LevenbergMarquardt(), jaxsid.Newton(), "
        "jaxsid.GaussNewton() or an Optax transformation such as optax.adam(0.01)."
    )
