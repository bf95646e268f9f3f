"""The public names, as `__init__.pyi` lists them. Each loads when it is first used.

Saving and the command line look here too, so a new method or kind of data needs no entry of
its own in either. Nothing here imports JAX.
"""

import ast
import importlib
import pkgutil
from pathlib import Path
from typing import Any


def _read_stub() -> dict[str, str]:
    stub = ast.parse((Path(__file__).parents[1] / "__init__.pyi").read_text("utf-8"))
    return {
        alias.name: line.module
        for line in stub.body
        if isinstance(line, ast.ImportFrom) and line.module
        for alias in line.names
        if not alias.name.startswith("_")
    }


MODULES = _read_stub()  # by public name, the module that defines it


def exported(name: str) -> Any:
    """The function, class or module that is public under this name."""
    if MODULES[name] == "jaxsid":
        return importlib.import_module(f"jaxsid.{name}")
    return getattr(importlib.import_module(MODULES[name]), name)


def imported(name: str) -> Any:
    """By a name such as "_report.shapes:plot_shapes", for data, which lie beneath that layer."""
    return pkgutil.resolve_name(f"jaxsid.{name}")


def method_names() -> list[str]:
    """The names of the identification methods, without loading them."""
    return [name for name, module in MODULES.items() if module.startswith("jaxsid._methods.")]
