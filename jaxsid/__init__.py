"""Find the physical parameters of nonlinear vibrating structures from measurements.

Importing jaxsid turns on JAX's 64-bit floats, unless `JAX_ENABLE_X64` is set. Names load on
first use, so that the command line starts without JAX.
"""

import importlib as _importlib
import os as _os
import sys as _sys
import typing as _typing

from jaxsid._version import __version__ as __version__

if "JAX_ENABLE_X64" not in _os.environ:
    if "jax" in _sys.modules:
        _sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        _os.environ["JAX_ENABLE_X64"] = "1"

if _typing.TYPE_CHECKING:
    from jaxsid import elements as elements
    from jaxsid import signal as signal
    from jaxsid._data.modes import Modes as Modes
    from jaxsid._data.reading import read as read
    from jaxsid._data.reading import read_modes as read_modes
    from jaxsid._data.record import Record as Record
    from jaxsid._errors import InputError as InputError
    from jaxsid._integrate.newmark import Newmark as Newmark
    from jaxsid._integrate.newmark import WilsonTheta as WilsonTheta
    from jaxsid._integrate.simulate import simulate as simulate
    from jaxsid._integrate.solver import Solver as Solver
    from jaxsid._methods.modal.method import Modal as Modal
    from jaxsid._methods.multiple_shooting import MultipleShooting as MultipleShooting
    from jaxsid._methods.output_error.method import OutputError as OutputError
    from jaxsid._methods.quasilinearization import Quasilinearization as Quasilinearization
    from jaxsid._methods.spectral.method import Spectral as Spectral
    from jaxsid._methods.step_residuals.method import MultiStep as MultiStep
    from jaxsid._methods.step_residuals.method import SingleStep as SingleStep
    from jaxsid._models.excitations import CustomSpectrum as CustomSpectrum
    from jaxsid._models.excitations import KanaiTajimi as KanaiTajimi
    from jaxsid._models.excitations import WhiteNoise as WhiteNoise
    from jaxsid._models.model import Model as Model
    from jaxsid._models.parameters import Fixed as Fixed
    from jaxsid._models.parameters import Param as Param
    from jaxsid._objective.objective import Objective as Objective
    from jaxsid._optimize.gauss_newton import GaussNewton as GaussNewton
    from jaxsid._optimize.levenberg_marquardt import LevenbergMarquardt as LevenbergMarquardt
    from jaxsid._optimize.levenberg_marquardt import Newton as Newton
    from jaxsid._report.modes import plot_modes as plot_modes
    from jaxsid._results.band import Band as Band
    from jaxsid._results.estimate import Iteration as Iteration
    from jaxsid._results.fit import Fit as Fit
    from jaxsid._results.posterior import Posterior as Posterior
    from jaxsid._results.profile import Profile as Profile
    from jaxsid._results.validation import Validation as Validation
    from jaxsid._structures.modes import modes as modes
    from jaxsid._structures.structure import Structure as Structure
    from jaxsid._verbs.fit import fit as fit
    from jaxsid._verbs.fit_many import fit_many as fit_many
    from jaxsid._verbs.load import load as load
    from jaxsid._verbs.nifo import Nifo as Nifo
    from jaxsid._verbs.nifo import nifo as nifo
    from jaxsid._verbs.objective import objective as objective
    from jaxsid._verbs.select_terms import Selection as Selection
    from jaxsid._verbs.select_terms import select_terms as select_terms
    from jaxsid._views import Diagnostic as Diagnostic

_EXPORTS = {
    "Modes": "_data.modes",
    "read": "_data.reading",
    "read_modes": "_data.reading",
    "Record": "_data.record",
    "InputError": "_errors",
    "fit_many": "_verbs.fit_many",
    "Iteration": "_results.estimate",
    "fit": "_verbs.fit",
    "Nifo": "_verbs.nifo",
    "nifo": "_verbs.nifo",
    "Band": "_results.band",
    "Posterior": "_results.posterior",
    "Profile": "_results.profile",
    "Fit": "_results.fit",
    "load": "_verbs.load",
    "Selection": "_verbs.select_terms",
    "select_terms": "_verbs.select_terms",
    "objective": "_verbs.objective",
    "Validation": "_results.validation",
    "Newmark": "_integrate.newmark",
    "WilsonTheta": "_integrate.newmark",
    "simulate": "_integrate.simulate",
    "Solver": "_integrate.solver",
    "Modal": "_methods.modal.method",
    "MultipleShooting": "_methods.multiple_shooting",
    "OutputError": "_methods.output_error.method",
    "Quasilinearization": "_methods.quasilinearization",
    "Spectral": "_methods.spectral.method",
    "MultiStep": "_methods.step_residuals.method",
    "SingleStep": "_methods.step_residuals.method",
    "modes": "_structures.modes",
    "CustomSpectrum": "_models.excitations",
    "KanaiTajimi": "_models.excitations",
    "WhiteNoise": "_models.excitations",
    "Model": "_models.model",
    "Fixed": "_models.parameters",
    "Param": "_models.parameters",
    "Structure": "_structures.structure",
    "Objective": "_objective.objective",
    "GaussNewton": "_optimize.gauss_newton",
    "LevenbergMarquardt": "_optimize.levenberg_marquardt",
    "Newton": "_optimize.levenberg_marquardt",
    "plot_modes": "_report.modes",
    "Diagnostic": "_views",
    "elements": "elements",
    "signal": "signal",
}

__all__ = sorted(_EXPORTS)


def __getattr__(name: str) -> _typing.Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module 'jaxsid' has no attribute {name!r}")
    module = _importlib.import_module(f"jaxsid.{_EXPORTS[name]}")
    globals()[name] = module if _EXPORTS[name] == name else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
