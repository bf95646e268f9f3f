"""`jaxsid fit`."""

import dataclasses
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jaxsid as sid
from jaxsid._cli.settings import ends, print_json
from jaxsid._errors import InputError, listed, unknown_name


def read(
    file: Path,
    model: "sid.Model",
    inputs: Mapping[str, str],
    outputs: Mapping[str, str],
    options: dict[str, Any],
    method: str,
) -> "sid.Record":
    """Channels that are not mapped are looked for under the model's own names."""
    wanted = {name: name for name in model.inputs if method != "spectral"} | dict(inputs)
    for name in inputs:
        if name not in model.inputs:
            raise unknown_name(name, model.inputs, "input", "The model")
    if not outputs:
        found = list(sid.read(file, **options | {"x0": None}).outputs)
        outputs = {
            name: channel
            for name in model.outputs
            for channel in found
            if channel.casefold() == name.casefold()
        }
        if not outputs:
            raise InputError(
                f"{file} has the channels {listed(found)}, and the model the outputs "
                f"{listed(model.outputs)}. Say which is which, with --output NAME=CHANNEL. "
                "In a ready model q is displacement, v velocity and a acceleration."
            )
    return sid.read(file, inputs=wanted, outputs=outputs, **options)


def read_modes(file: Path, outputs: Mapping[str, str], options: Mapping[str, Any]) -> "sid.Modes":
    return sid.read_modes(
        file, dofs=outputs or None, decimal=options["decimal"], sheet=options["sheet"]
    )


def cut(record: "sid.Record", span: str | None, samples: str | None) -> "sid.Record":
    """`--x0` is the state at the start of what is kept."""
    x0 = record.x0
    if samples is not None:
        first, last = (
            None if end is None else int(np.clip(end, -1e15, 1e15))
            for end in ends(samples, "--samples")
        )
        record = record[first:last]
    if span is not None:
        low, high = ends(span, "--span")
        first, last = np.searchsorted(
            record.t + record.dt / 100,
            [-np.inf if low is None else low, np.inf if high is None else high],
        )
        if first >= last:
            raise InputError(
                f"--span {span} holds no samples: the times run from {record.t[0]:g} to "
                f"{record.t[-1]:g} s."
            )
        record = record[first:last]
    return record.replace(x0=x0)


def parameters(
    defaults: Mapping[str, Any],
    starts: Mapping[str, float],
    fixed: Mapping[str, float],
    bounds: Mapping[str, str],
    per_record: Sequence[str],
) -> dict[str, Any]:
    if both := starts.keys() & fixed.keys():
        raise InputError(f"{listed(both)} has both --start and --fix. Give one.")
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


def method(name: str, model: "sid.Model", band: str | None) -> Any:
    if name == "spectral":
        low, high = ends(band or ":", "--band")
        excitation = dict.fromkeys(model.inputs, sid.WhiteNoise("psd"))
        return sid.Spectral(excitation, band=None if band is None else (low or 0.0, high or np.inf))
    if band is not None:
        raise InputError("--band applies only to --method spectral. Leave it out.")
    return (
        sid.OutputError(robust=True)
        if name == "robust"
        else getattr(sid, name.title().replace("-", ""))()
    )


def run(
    model: "sid.Model",
    data: list[Any],
    params: dict[str, Any],
    method: Any,
    max_iterations: int | None,
    draws: int | None,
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
    posterior = None
    if not as_json:
        print(fit, flush=True)
    if save is not None:
        fit.save(save)
    try:
        if draws is not None and fit.converged:
            posterior = fit.sample(draws=draws)
    finally:  # the fit is worth having even if sampling is refused or interrupted
        if as_json:
            print_json(_describe(fit, posterior))
        elif posterior is not None:
            print(f"\n{posterior}")
        if report is not None:
            fit.report(report, posterior=posterior)
            print(f"\nThe report is in {report}", file=sys.stderr)
    return fit.converged


def _describe(fit: "sid.Fit", posterior: "sid.Posterior | None") -> dict[str, Any]:
    fields = ("converged", "params", "stderr", "names", "covariance", "x0", "noise", "loss")
    found = {name: getattr(fit, name) for name in fields}
    found |= {
        "intervals": fit.interval(),
        "diagnostics": list(map(dataclasses.asdict, fit.diagnostics)),
    }
    if posterior is not None:
        found["posterior"] = {
            "intervals": posterior.interval(),
            **{name: getattr(posterior, name) for name in ("r_hat", "ess", "divergences")},
            "diagnostics": list(map(dataclasses.asdict, posterior.diagnostics)),
        }
    return found
