"""The verb `design_input`."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsid._compile.tracing import is_traced
from jaxsid._core.errors import InputError, listed, positive_number, unknown_name, whole_number
from jaxsid._core.types import Array, Frequencies, Params, Signal
from jaxsid._core.views import Line, Panel
from jaxsid._data.record import Record, describe_channel
from jaxsid._design.inputs import Shaping, best_input
from jaxsid._design.plan import Guess, planned_channels, require_exact_inputs
from jaxsid._integrate.simulate import simulate
from jaxsid._integrate.solver import SolverLike, as_solver
from jaxsid._models.model import Model, require_model, require_no_chain
from jaxsid._results.designs import ErrorComparison, InputDesign


def design_input(
    model: Model,
    record: Record,
    params: Params,
    *,
    band: tuple[float, float] | None = None,
    frequencies: ArrayLike | None = None,
    peak: float | None = None,
    rms: float | None = None,
    response: Mapping[str, float] | None = None,
    targets: Sequence[str] | None = None,
    input: str | None = None,
    draws: int = 8,
    steps: int = 200,
    seed: int = 0,
    solver: SolverLike = None,
) -> InputDesign:
    """Shape an input so that the errors of `predict_errors` are least, within the rig's limits.

    Give `band` or `frequencies`, and `peak`, `rms` or both. Limits hold at the samples.

    Args:
        model: A `Model` or `Structure`.
        record: The planned times, `sigma`, `x0` and any other inputs.
        params: The expected values, as for `fit`. The design is averaged over any priors.
        band: The lowest and highest frequency in Hz, for a signal with every line between.
        frequencies: The lines of a multisine, in Hz.
        peak: The limit on the input's magnitude.
        rms: The limit on its RMS.
        response: By output, a limit on its magnitude.
        targets: The parameters whose errors count, by their geometric mean; by default all.
        input: The one to shape, if the model has several.
        draws: From the priors, if there are any. Limits on the response hold for each.
        steps: Of each descent.
        seed: Picks the starts and the draws.
        solver: As for `simulate`.
    """
    require_no_chain(require_model(model), "`design_input`")
    guess, channels = Guess.of(params), planned_channels(model, record)
    require_exact_inputs(record, "`design_input`")
    if is_traced((record, guess.values)):
        raise InputError("`design_input` cannot go under jit, grad or vmap. `predict_errors` can.")
    if peak is None and rms is None:
        raise InputError(
            "The input has no limit, so larger is always better. Give `peak` or `rms`."
        )
    if not isinstance(response, Mapping | None):
        raise InputError(f"`response` must map outputs to limits, as in {{{channels[0]!r}: 0.01}}.")
    for name in response or {}:
        if name not in model.outputs:
            raise unknown_name(name, model.outputs, "output (named in `response`)", "The model")
    key, count = jax.random.key(whole_number(seed, "seed", 0)), whole_number(draws, "draws")
    shaping = Shaping(
        model,
        record,
        guess,
        _input_name(model, input),
        _lines(record, band, frequencies),
        np.inf if peak is None else positive_number(peak, "peak"),
        np.inf if rms is None else positive_number(rms, "rms"),
        {n: positive_number(limit, f"response[{n!r}]") for n, limit in (response or {}).items()},
        guess.places(targets),
        guess.draws(count, key) if guess.priors else np.array([guess.values]),
    )
    chosen = None if solver is None else as_solver(solver)
    found = jax.device_get(best_input(shaping, chosen, whole_number(steps, "steps"), seed))
    inputs, (before, after) = [u for u, _ in found], (np.exp(logs.mean(0)) for _, logs in found)
    if not np.isfinite(after).any():
        raise InputError(
            "No input that was tried gives a finite response within the limits. Check that the "
            "values are stable, and that `x0` and any other inputs keep within `response`."
        )
    if vague := [guess.names[i] for i in shaping.targets if not np.isfinite(after[i])]:
        raise InputError(
            f"No input that was tried determines {listed(vague, 8)} within the limits. Fix one, "
            "give it a prior, or add a sensor."
        )
    panels = _panels(shaping, inputs, [*dict.fromkeys([*shaping.response, *channels])][:2], solver)
    title = f"The designed input {shaping.name!r}; before is a typical random multisine"
    comparison = ErrorComparison(
        title, guess.names, np.asarray(guess.values), before, after, panels
    )
    errors = (guess.results(values) for values in (after, before))
    return InputDesign(shaping.driven(inputs[1]), next(errors), next(errors), comparison)


def _input_name(model: Model, name: str | None) -> str:
    if name is None and len(model.inputs) != 1:
        raise InputError(
            f"The model has the inputs {listed(model.inputs)}. Give it one, or name the one to "
            "shape as `input`."
        )
    if name is not None and name not in model.inputs:
        raise unknown_name(name, model.inputs, "input", "The model")
    return name or model.inputs[0]


def _lines(
    record: Record, band: tuple[float, float] | None, frequencies: ArrayLike | None
) -> Frequencies:
    if (band is None) == (frequencies is None):
        raise InputError("Give either `band` or `frequencies`, as in band=(1, 20).")
    try:
        if band is None:
            lines = np.unique(np.asarray(frequencies, float))
        else:
            low, high = map(float, band)
            every = np.fft.rfftfreq(len(record), record.dt)[1:]
            lines = every[(every >= low * (1 - 1e-9)) & (every <= high * (1 + 1e-9))]
    except (TypeError, ValueError):
        lines = np.zeros(0)
    if not len(lines) or not (lines > 0).all() or lines.max() >= record.fs / 2:
        raise InputError(
            f"The input needs lines between 0 and {record.fs / 2:.4g} Hz, half the sampling rate; "
            f"a band has one every {record.fs / len(record):.4g} Hz. Give `band` as "
            "(lowest, highest), or `frequencies` as a list."
        )
    return lines


def _panels(
    shaping: Shaping, inputs: Sequence[Signal], outputs: Sequence[str], solver: SolverLike
) -> list[Panel]:
    record, p = shaping.record, shaping.guess.by_name(shaping.guess.values)

    def panel(
        title: str, xlabel: str, name: str, x: np.ndarray, ys: Sequence[Array], limit: float
    ) -> Panel:
        lines = [Line("before", x, ys[0], "data"), Line("after", x, ys[1], "model")]
        sides = (-limit, limit) if np.isfinite(limit) else ()
        lines += [Line("limit", x[[0, -1]], np.full(2, side), "guide") for side in sides]
        return Panel(title, xlabel, describe_channel(record, name), tuple(lines))

    f = np.fft.rfftfreq(len(record), record.dt)
    near = f <= 1.3 * shaping.frequencies.max()
    spectra = [2 * np.abs(np.fft.rfft(u))[near] / len(u) for u in inputs]
    runs = [simulate(shaping.model, shaping.driven(u), p, solver=solver).outputs for u in inputs]
    return [
        panel("input", "time [s]", shaping.name, record.t, inputs, shaping.peak),
        panel("its amplitude spectrum", "frequency [Hz]", shaping.name, f[near], spectra, np.inf),
        *(
            panel(
                "response",
                "time [s]",
                name,
                record.t,
                [run[name] for run in runs],
                shaping.response.get(name, np.inf),
            )
            for name in outputs
        ),
    ]
