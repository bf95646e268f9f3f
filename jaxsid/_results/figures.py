"""The figures that a fit's page has beside its data and residuals."""

from typing import TYPE_CHECKING

import numpy as np

from jaxsid._data.record import time_records
from jaxsid._likelihood.setup import Setup
from jaxsid._models.model import Model
from jaxsid._report.summary import Summary
from jaxsid._results.estimate import Estimate
from jaxsid._results.learned_curve import curve_of, learned_names
from jaxsid._results.population import population_of
from jaxsid._results.posterior import Posterior
from jaxsid._results.repeatability import Repeatability

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CORRELATED = 500  # parameter entries


def further_figures(
    model: Model | None,
    setup: Setup,
    estimate: Estimate,
    posterior: Posterior | None,
    repeatability: Repeatability | None,
) -> list[tuple[str | Summary, "Figure"]]:
    """Each with its heading or summary."""
    from jaxsid._report.densities import correlations
    from jaxsid._report.plots import draw
    from jaxsid._results.measured_curves import views_of_nonlinearity

    found: list[tuple[str | Summary, Figure]] = []
    parameters = setup.parameters()
    for name in learned_names(parameters):
        curve = curve_of(parameters, estimate.z, estimate.covariance, (), name, None)
        found.append((curve.as_summary(), draw(curve.as_panels(), shown=False)))
    for name in estimate.populations:
        population = population_of(parameters, estimate, name)
        found.append((f"The population {name!r}", draw(population.as_panels(), shown=False)))
    shown = [i for entry in parameters.free if not entry.function for i in entry.index.ravel()]
    names = tuple(parameters.names[i] for i in shown)
    if 1 < len(names) <= _MOST_CORRELATED:
        covariance = estimate.covariance[np.ix_(shown, shown)]
        found.append(("Correlations of the estimates", correlations(names, covariance)))
    if any(one.code == "poor_fit" for one in estimate.diagnostics):
        for view in views_of_nonlinearity(model, time_records(setup.data).values()):
            found.append((view.as_summary(), draw(view.as_panels(), shown=False)))
    if repeatability is not None:
        found.append((repeatability.as_summary(), repeatability.draw(None, shown=False)))
    if posterior is not None:
        found.append((posterior.as_summary(), posterior.corner_plot(None, None, shown=False)))
    return found
