"""The file of a saved fit: a zip archive of JSON and NumPy arrays. See docs/saved-fits.md."""

import dataclasses
import functools
import json
import zipfile
from typing import NamedTuple

import jax
import numpy as np

from jaxsid._compile.tracing import has_custom_nodes
from jaxsid._core.errors import InputError, listed
from jaxsid._core.files import replacing
from jaxsid._core.types import Array, FilePath, Params, ParamValue
from jaxsid._core.views import Panel
from jaxsid._integrate.solver import SolverLike
from jaxsid._io.files import opened
from jaxsid._io.formats.column import check_size
from jaxsid._likelihood.setup import MethodLike, Setup
from jaxsid._models.joint_prior import JointPrior
from jaxsid._models.model import Model
from jaxsid._models.parameters import Entry, Fixed, Param, PerRecord, is_number
from jaxsid._models.unknown_function import UnknownFunction
from jaxsid._results.description import Description
from jaxsid._results.encoding import Encoder, decode, holds_absent
from jaxsid._results.estimate import Estimate
from jaxsid._results.learned_curve import learned_names
from jaxsid._version import __version__

VERSION = 3
_FORMAT = "jaxsid fit"
_KEYS = "model params data many methods method_names solver estimate panels".split()


class Saved(NamedTuple):
    estimate: Estimate
    setup: Setup
    names: dict[str, tuple[str, ...]]  # the model's states, inputs and outputs
    panels: tuple[Panel, ...]
    method_names: tuple[str, ...]
    description: Description  # empty in version 1
    alternatives: tuple[tuple[Estimate, tuple[Panel, ...]], ...] = ()  # none before version 3


def _plain_tree(tree: ParamValue) -> ParamValue:
    """A pytree of dictionaries, lists and tuples, with the same numbers in the same order."""
    if is_number(tree) or isinstance(tree, UnknownFunction):
        return tree
    leaves = jax.tree.leaves(tree)
    if all(map(is_number, leaves)) and not has_custom_nodes(tree):
        return tree
    return [np.atleast_1d(leaf) for leaf in leaves if is_number(leaf)]


def _specification(entry: Entry) -> Param | Fixed:
    def tree(flat: Array) -> ParamValue:
        return _plain_tree(
            entry.shape.build(flat, lambda a: a.view(PerRecord) if entry.stacked else a)
        )

    if not entry.free:
        return Fixed(tree(entry.value), per_record=entry.per_record)
    lower, upper = (
        tree(bound) if np.isfinite(bound).any() else None for bound in (entry.lower, entry.upper)
    )
    prior = None if isinstance(entry.prior, JointPrior) else entry.prior  # its value holds that
    return Param(
        tree(entry.value), lower=lower, upper=upper, prior=prior, per_record=entry.per_record
    )


def write(path: FilePath, saved: Saved) -> None:
    setup, encode = saved.setup, Encoder()
    contents = {
        "model": saved.names,
        "params": {entry.name: _specification(entry) for entry in setup.parameters().entries},
        "data": setup.data,
        "many": setup.many,
        "methods": setup.methods,
        "method_names": saved.method_names,
        "solver": setup.solver,
        "estimate": saved.estimate,
        "panels": saved.panels,
        "description": saved.description,
        "alternatives": saved.alternatives,
    }
    manifest = {"format": _FORMAT, "version": VERSION, "written_by": __version__}
    manifest |= {key: encode(value) for key, value in contents.items()}
    with (
        replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr("fit.json", json.dumps(manifest, indent=1, allow_nan=False))
        for i, array in enumerate(encode.arrays):
            with archive.open(f"arrays/{i}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: FilePath) -> Saved:
    with opened(path, "a saved fit") as (file, _):
        if (
            not zipfile.is_zipfile(file)
            or "fit.json" not in (archive := zipfile.ZipFile(file)).namelist()
        ):
            raise InputError(
                "It is not a saved fit, or was cut short. For measurements, use jaxsid.read."
            )
        with archive:
            check_size(sum(item.file_size for item in archive.infolist()) // 32)
            manifest = json.loads(archive.read("fit.json"))
            if manifest["format"] != _FORMAT or manifest["version"] not in range(1, VERSION + 1):
                raise InputError(
                    f"It is of format version {manifest['version']}, and this jaxsid reads up to "
                    f"{VERSION}. Upgrade jaxsid."
                )

            @functools.cache
            def array(i: int) -> np.ndarray:
                with archive.open(f"arrays/{i}.npy") as member:
                    return np.lib.format.read_array(member, allow_pickle=False)

            found = {key: decode(value, array) for key, value in manifest.items()}
        if missing := [key for key in _KEYS if key not in found]:
            raise InputError(f"It lacks {listed(missing)}, so it was changed. Save the fit again.")
        if found["version"] == 1:
            found["estimate"] = _from_version_1(found["estimate"])
    setup = Setup(found["data"], found["many"], found["params"], found["methods"], found["solver"])
    shown = found["panels"], found["method_names"], found.get("description", {})
    return Saved(found["estimate"], setup, found["model"], *shown, found.get("alternatives", ()))


def _from_version_1(estimate: Estimate) -> Estimate:
    """Its diagnostics had no level, and one number gave the degrees of freedom of all unknowns."""
    notes = ("correlated_residuals", "reconstructed_states", "unsupported")
    return dataclasses.replace(
        estimate,
        dof=np.full(len(estimate.z), estimate.dof, float),
        diagnostics=tuple(
            dataclasses.replace(one, level="note") if one.code in notes else one
            for one in estimate.diagnostics
        ),
    )


def completed(
    saved: Saved, model: Model | None, params: Params | None, method: MethodLike, solver: SolverLike
) -> Setup:
    """The saved set-up, with the parts that the user gives again."""
    setup = saved.setup
    for kind, names in saved.names.items() if model is not None else ():
        if getattr(model, kind) != names:
            raise InputError(
                f"The fit was made with the {kind} {listed(names)}, but this model has "
                f"{listed(getattr(model, kind))}. Give the model that was fitted."
            )
    # A function's knots are those that the fit found, and not those that it started from.
    # A population is saved as its data sets' own values.
    kept = [*learned_names(setup.parameters()), *saved.estimate.populations]
    learned = {name: setup.params[name] for name in kept}
    given = Setup.of(
        list(setup.data) if setup.many else setup.data[0],
        {**setup.params, **(params or {}), **learned},
        method,
        solver,
    )
    if _sizes(given) != _sizes(setup):
        raise InputError(
            "`params` differs from the fit's in its names, sizes, or in which are fixed. Give "
            "those that were fitted."
        )
    return dataclasses.replace(
        given,
        methods=setup.methods if method is None else given.methods,
        solver=setup.solver if solver is None else given.solver,
    )


def _sizes(setup: Setup) -> list[tuple[str, int, bool]]:
    return [(entry.name, entry.index.size, entry.free) for entry in setup.parameters().entries]


def require_whole(setup: Setup) -> None:
    priors = [spec.prior for spec in setup.params.values() if isinstance(spec, Param)]
    for argument, value in (
        ("method", setup.methods),
        ("solver", setup.solver),
        ("params", priors),
    ):
        if holds_absent(value):
            raise InputError(
                f"This fit's `{argument}` held a function or an object that a file cannot. Give it "
                f"again, as in jaxsid.load(path, model, {argument}=...)."
            )
