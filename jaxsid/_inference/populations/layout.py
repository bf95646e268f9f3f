"""Which unknowns the specimens share, which are drawn from a population, and about what mean."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import block_diag

from jaxsid._core.errors import InputError, listed
from jaxsid._core.types import Params
from jaxsid._likelihood.setup import Setup
from jaxsid._models.parameters import Param, Parameters
from jaxsid._models.population import Population

Positions = Int[np.ndarray, " position"]
Covariates = dict[str, Float[np.ndarray, " record"]]

_SPARE = 2  # data sets beyond the mean's coefficients; with fewer, the spread has no upper limit


def populations_in(params: Params) -> dict[str, Population]:
    items = params.items() if isinstance(params, Mapping) else ()
    return {name: spec for name, spec in items if isinstance(spec, Population)}


def with_own_values(setup: Setup) -> Setup:
    """With a plain per-record parameter for each population."""
    plain = {
        name: Param(spec.start, lower=spec.lower, upper=spec.upper, per_record=True)
        for name, spec in populations_in(setup.params).items()
    }
    return dataclasses.replace(setup, params={**setup.params, **plain})


def checked_covariates(name: str, spec: Population, records: int) -> Covariates:
    given = {} if spec.covariates is None else spec.covariates
    try:
        found = {key: np.array(values, float) for key, values in given.items()}
    except (AttributeError, TypeError, ValueError):
        found = {"": np.zeros(0)}
    if not all(x.shape == (records,) and np.isfinite(x).all() for x in found.values()):
        raise InputError(
            f"The `covariates` of {name!r} must map names to {records} finite numbers, one for "
            "each data set, as in {'temperature': [18.5, 21.0, ...]}."
        )
    if records < 1 + len(found) + _SPARE:
        raise InputError(
            f"The population {name!r} needs a list of at least {1 + len(found) + _SPARE} data "
            f"sets, one for each specimen, but there are {records}. For fewer, use "
            "Param(start, per_record=True)."
        )
    design = design_matrix(found, records)
    if np.linalg.matrix_rank(design / (np.abs(design).max(0) + 1e-300), 1e-9) <= len(found):
        raise InputError(
            f"Among the covariates {listed(found)} of {name!r}, one is constant or follows from "
            "the others, so its effect cannot be found. Leave it out."
        )
    return found


def design_matrix(covariates: Covariates, records: int) -> Float[np.ndarray, "record coefficient"]:
    """The first coefficient is the mean at the covariates' own means, and the others are slopes."""
    return np.column_stack([np.ones(records), *(x - x.mean() for x in covariates.values())])


class Layout(NamedTuple):
    """Positions are among a data set's unknowns, which begin with the free parameter entries."""

    shared: Positions
    drawn: Positions
    # Each data set's means of the `drawn` entries, from the coefficients of all the populations.
    designs: Float[np.ndarray, "record drawn coefficient"]
    spare: int  # the least count of data sets beyond the coefficients of a mean

    @staticmethod
    def of(parameters: Parameters, covariates: Mapping[str, Covariates], records: int) -> "Layout":
        entries = [entry for entry in parameters.free for _ in range(entry.shape.size)]
        shared = [i for i, entry in enumerate(entries) if not entry.stacked]
        drawn = [i for i, entry in enumerate(entries) if entry.name in covariates]
        matrices = [design_matrix(covariates[entries[i].name], records) for i in drawn]
        designs = np.array([block_diag(*rows) for rows in zip(*matrices, strict=True)])
        spare = records - max(matrix.shape[1] for matrix in matrices)
        return Layout(np.array(shared, int), np.array(drawn, int), designs, spare)

    def local(self, size: int) -> Positions:
        """The drawn entries, and then the others that belong to one data set."""
        others = np.setdiff1d(np.arange(size), np.append(self.shared, self.drawn))
        return np.append(self.drawn, others)
