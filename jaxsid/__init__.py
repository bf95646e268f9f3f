"""Find the physical parameters of nonlinear vibrating structures from measurements.

Importing jaxsid turns on JAX's 64-bit floats, unless `JAX_ENABLE_X64` is set. Names load on
first use, so that the command line starts without JAX.
"""

import os as _os
import sys as _sys

from jaxsid._core import exports as _exports
from jaxsid._version import __version__ as __version__

if "JAX_ENABLE_X64" not in _os.environ:
    if "jax" in _sys.modules:
        _sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        _os.environ["JAX_ENABLE_X64"] = "1"

__all__ = sorted(_exports.MODULES)


def __getattr__(name: str) -> object:
    if name not in _exports.MODULES:
        raise AttributeError(f"module 'jaxsid' has no attribute {name!r}")
    globals()[name] = _exports.exported(name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
