"""`jaxsid fit`."""

import contextlib
import dataclasses
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jaxsid as sid
from jaxsid._cli.settings import ends, print_json
from jaxsid._core.errors import InputError, listed, unknown_name
from jaxsid._core.types import ParamDict, Params
from jaxsid._data.dataset import DataSet
from jaxsid._io.requests import FileRequest
from jaxsid._likelihood.method import Method
from jaxsid._models.model import Model


def request(
    model: Model,
    method: type[Method],
    inputs: Mapping[str, str],
    outputs: Mapping[str, str],
    options: dict[str, Any],
    samples: str | None,
    span: str | None,
    drop_clipped: bool,
) -> FileRequest:
    """Channels that are not mapped are looked for under the model's own names."""
    for name in inputs:
        if name not in model.inputs:
            raise unknown_name(name, model.inputs, "input", "The model")
    needed = {name: name for name in model.inputs if method.measures_inputs}
    return FileRequest(
        {**needed, **inputs},
        outputs,
        model.outputs,
        options,
        None if samples is None else ends(samples, "--samples"),
        None if span is None else ends(span, "--span"),
        drop_clipped,
    )


def parameters(
    defaults: Params,
    starts: Mapping[str, float],
    fixed: Mapping[str, float],
    bounds: Mapping[str, str],
    per_record: Sequence[str],
) -> ParamDict:
    if twice := starts.keys() & fixed.keys():
        raise InputError(f"{listed(twice)} has both --start and --fix. Give one.")
    params = {
        name: spec if isinstance(spec, sid.Param | sid.Fixed) else sid.Param(spec)
        for name, spec in defaults.items()
    }
    for name, value in starts.items():
        spec = params.get(name)
        params[name] = (
            dataclasses.replace(spec, value=value)
            if isinstance(spec, sid.Param)
            else sid.Param(value)
        )
    params |= {name: sid.Fixed(value) for name, value in fixed.items()}
    for name in [*bounds, *per_record]:
        spec = params.get(name)
        if not isinstance(spec, sid.Param):
            raise unknown_name(
                name,
                [k for k, v in params.items() if isinstance(v, sid.Param)],
                "free parameter",
                "The fit",
            )
        if name in bounds:
            lower, upper = ends(bounds[name], "--bounds")
            value = (
                spec.value
                if name in starts
                else np.clip(spec.value, -np.inf if lower is None else lower, upper)
            )
            spec = dataclasses.replace(spec, value=value, lower=lower, upper=upper)
        params[name] = dataclasses.replace(spec, per_record=spec.per_record or name in per_record)
    return params


def method(
    kind: type[Method],
    options: Mapping[str, bool],
    model: Model,
    band: str | None,
    exclude: Sequence[str],
) -> Method:
    kept = None if band is None else ends(band, "--band")
    chosen = kind.from_command(model.inputs, kept, [ends(text, "--exclude") for text in exclude])
    return dataclasses.replace(chosen, **options)


def run(
    model: "sid.Model",
    data: list[DataSet],
    params: Params,
    method: Method,
    max_iterations: int | None,
    draws: int | None,
    repeat: bool,
    parts: int | None,
    save: Path | None,
    report: Path | None,
    as_json: bool,
) -> bool:
    """Returns whether the fit converged."""
    fit = sid.fit(
        model,
        data if len(data) > 1 else data[0],
        params,
        method=method,
        max_iterations=max_iterations,
    )
    posterior = repeats = None
    if not as_json:
        print(fit, flush=True)
    if save is not None:
        fit.save(save)
    try:
        if repeat and fit.converged:
            repeats = fit.repeatability(parts)
        if draws is not None and fit.converged:
            posterior = fit.sample(draws=draws)
    finally:  # the fit is worth having even if the rest is refused or interrupted
        if as_json:
            print_json(described(fit, posterior, repeats))
        else:
            print(
                *(f"\n{part}\n" for part in (repeats, posterior) if part is not None),
                sep="",
                end="",
            )
        if report is not None:
            fit.report(report, posterior=posterior, repeatability=repeats)
            print(f"\nThe report is in {report}", file=sys.stderr)
    return fit.converged


def described(
    fit: "sid.Fit",
    posterior: "sid.Posterior | None" = None,
    repeats: "sid.Repeatability | None" = None,
) -> dict[str, object]:
    fields = ("converged", "params", "stderr", "names", "covariance", "x0", "noise", "loss")
    found = {name: getattr(fit, name) for name in fields}
    found |= {
        "intervals": fit.interval(),
        "diagnostics": list(map(dataclasses.asdict, fit.diagnostics)),
    }
    with contextlib.suppress(InputError):  # it does not oscillate, or its records' modes differ
        modes = fit.modes()
        parts = ("frequencies", "frequency_sigma", "damping", "damping_sigma")
        found["modes"] = {name: getattr(modes, name) for name in parts}
    if repeats is not None:
        found["repeatability"] = {
            "ratio": repeats.ratio,
            "stderr": repeats.stderr,
            "params": [refit.params for refit in repeats.fits],
            "diagnostics": list(map(dataclasses.asdict, repeats.diagnostics)),
        }
    if posterior is not None:
        found["posterior"] = {
            "intervals": posterior.interval(),
            **{name: getattr(posterior, name) for name in ("r_hat", "ess", "divergences")},
            "diagnostics": list(map(dataclasses.asdict, posterior.diagnostics)),
        }
    return found
