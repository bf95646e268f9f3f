"""The verb `load`."""

from jaxsid._core.errors import warn
from jaxsid._core.types import FilePath, Params
from jaxsid._integrate.solver import SolverLike
from jaxsid._likelihood.setup import MethodLike
from jaxsid._models.model import Model, require_model
from jaxsid._results import saving
from jaxsid._results.description import changed_part
from jaxsid._results.fit import Fit
from jaxsid._results.fitted_model import restored


def load(
    path: FilePath,
    model: Model | None = None,
    *,
    params: Params | None = None,
    method: MethodLike = None,
    solver: SolverLike = None,
) -> Fit:
    """Load a saved fit. It prints, plots and reports as it is; with `model` it can also go on.

    Args:
        path: The file that `Fit.save` wrote.
        model: The model that was fitted, for `simulate`, `validate`, `profile` and `sample`.
        params: Parameters as they were given to `fit`. Needed only for those that are objects of
            your own, such as an Equinox network, which otherwise load as lists of arrays.
        method: Needed only if it held a function, as `CustomSpectrum` does.
        solver: Needed only for a Diffrax solver with options, or of your own.
    """
    saved = saving.read(path)
    setup = saving.completed(
        saved, model if model is None else require_model(model), params, method, solver
    )

    if model is not None and (part := changed_part(saved.description, model)):
        warn(
            f"The structure is not the one that was fitted: it now has {part}. The estimates and "
            "their errors belong to the old one. Give that, or fit again."
        )

    def fit_of(one: saving.Saved, others: tuple[Fit, ...] = ()) -> Fit:
        return Fit(restored(one.estimate, setup, model), one, others)

    alone = (
        saved._replace(estimate=e, panels=panels, alternatives=())
        for e, panels in saved.alternatives
    )
    return fit_of(saved, tuple(map(fit_of, alone)))
