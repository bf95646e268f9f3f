"""The optimiser that a user's argument stands for."""

from typing import TypeAlias

from jaxsid._core.errors import InputError
from jaxsid._inference.optimizers.base import Optimizer
from jaxsid._inference.optimizers.first_order import FirstOrder, Transformation
from jaxsid._inference.optimizers.gauss_newton import GaussNewton
from jaxsid._inference.optimizers.levenberg_marquardt import LevenbergMarquardt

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
