"""The information that a planned test would give, in pure JAX."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsid._compile.tracing import concretely, is_traced, numpy_for
from jaxsid._core.algebra import pure_inverse
from jaxsid._core.errors import InputError, listed, unknown_name
from jaxsid._core.types import Array, ParamDict, Params, Unknowns
from jaxsid._data.record import Record, input_noise, require_record
from jaxsid._integrate.delays import on_record
from jaxsid._integrate.simulate import choose_solver, simulate
from jaxsid._integrate.solver import Solver, SolverLike, as_solver
from jaxsid._likelihood.likelihood import Square
from jaxsid._models.dynamics import known_states
from jaxsid._models.model import Model
from jaxsid._models.parameters import Entry, Fixed, Param, Parameters, Prior
from jaxsid._models.priors import PurePriors

ACCURACY = 1e-4  # of a response, where it serves only to predict errors


@dataclass(frozen=True, eq=False)
class Guess:
    """The parameters as they are expected to be. Their values may be traced."""

    entries: Sequence[Entry]
    free: Sequence[Entry]  # whose `index` gives their places in `values`
    priors: Mapping[str, Prior]

    @staticmethod
    def of(params: Params) -> "Guess":
        entries = Parameters(params, fix=True).entries
        free, at = [], 0
        for entry in (entry for entry in entries if not isinstance(params[entry.name], Fixed)):
            free.append(dataclasses.replace(entry, index=at + np.arange(entry.shape.size)))
            at += entry.shape.size
        if not free:
            raise InputError("Every parameter is Fixed, so none has an error. Free some.")
        specs = {name: spec for name, spec in params.items() if isinstance(spec, Param)}
        return Guess(entries, free, {n: s.prior for n, s in specs.items() if s.prior is not None})

    @property
    def values(self) -> Unknowns:
        return numpy_for([e.value for e in self.free]).concatenate([e.value for e in self.free])

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(label for entry in self.free for label in entry.labels())

    def by_name(self, z: Unknowns, fixed: float | None = None) -> ParamDict:
        """With the free entries from `z`. `fixed` replaces the other values."""
        flat = {
            e.name: e.value if fixed is None else np.full(e.value.shape, fixed)
            for e in self.entries
        }
        flat |= {entry.name: z[entry.index] for entry in self.free}
        return {entry.name: entry.shape.build(flat[entry.name]) for entry in self.entries}

    def results(self, errors: Unknowns) -> ParamDict:
        """Concrete errors by name, with single ones as floats."""
        return jax.tree.map(
            lambda x: float(x) if isinstance(x, np.ndarray) and not x.ndim else x,
            self.by_name(np.asarray(errors), fixed=0.0),
        )

    def places(self, targets: Sequence[str] | None) -> Int[np.ndarray, " target"]:
        """Of the named parameters or entries; by default of all."""
        known = {entry.name: entry.index for entry in self.free}
        known |= {label: np.array([i]) for i, label in enumerate(self.names)}
        wanted = [targets] if isinstance(targets, str) else targets or self.names
        for name in wanted:
            if name not in known:
                raise unknown_name(name, known, "free parameter (named in `targets`)", "The test")
        return np.unique(np.concatenate([known[name] for name in wanted]))

    def prior_curvature(self, z: Unknowns) -> Square:
        pairs = [
            (entry, self.priors[entry.name]) for entry in self.free if entry.name in self.priors
        ]
        return PurePriors.of(pairs).curvature(z)

    def draws(self, count: int, key: Array) -> Float[np.ndarray, "draw entry"]:
        """From the priors, with their values for the parameters that have none."""
        found = np.tile(self.values, (count, 1))
        for i, entry in enumerate(entry for entry in self.free if entry.name in self.priors):
            prior: Any = self.priors[entry.name]
            more = () if math.prod(prior.shape()) == entry.shape.size else (entry.shape.size,)
            drawn = prior.sample(jax.random.fold_in(key, i), (count, *more))
            found[:, entry.index] = np.reshape(drawn, (count, -1))
        return found


def planned_channels(model: Model, record: Record) -> tuple[str, ...]:
    """The outputs that the test will measure: those with a `sigma`."""
    require_record(record, "A planned test", "t=times, inputs={...}, sigma={'q': noise}")
    planned = [name for name in record.sigma if name in record.outputs or name not in record.inputs]
    for name in planned:
        if name not in model.outputs:
            raise unknown_name(name, model.outputs, "output (named in `sigma`)", "The model")
    if not planned:
        raise InputError(
            "The record has no `sigma` for an output, so its errors cannot be known. Give the "
            f"noise of each sensor, as in record.replace(sigma={{{model.outputs[0]!r}: 0.01}})."
        )
    return tuple(planned)


def require_exact_inputs(record: Record, purpose: str) -> None:
    if noisy := input_noise(record):
        raise InputError(
            f"The input {listed(noisy)} has a `sigma`, but {purpose} takes inputs as exact. Leave "
            "it out, and then give the plan to `predict_errors` with it."
        )


def solver_for(model: Model, record: Record, guess: Guess, solver: SolverLike) -> Solver:
    """The user's; or else fixed substeps, if nothing is traced."""
    if solver is not None or is_traced((record, [entry.value for entry in guess.entries])):
        return as_solver(solver)
    with concretely():
        return choose_solver(model, record, guess.by_name(guess.values), rtol=ACCURACY)


def _linearized_test(
    model: Model, record: Record, guess: Guess, z: Unknowns, solver: Solver
) -> tuple[
    Float[Array, "channel sample unknown"], Float[Array, "channel sample"], dict[str, Array]
]:
    """The planned channels' Jacobian, their weights, and the response."""
    channels, logged = planned_channels(model, record), on_record(model, record)
    known = known_states(logged, record)
    unknown = [name for name in logged.states if name not in known]

    def respond(unknowns: Unknowns) -> tuple[Array, dict[str, Array]]:
        x0 = {**known, **dict(zip(unknown, unknowns[len(z) :], strict=True))}
        outputs = simulate(
            model, record.replace(x0=x0), guess.by_name(unknowns), solver=solver
        ).outputs
        return jnp.stack([outputs[name] for name in channels]), outputs

    jacobian, response = jax.jacfwd(respond, has_aux=True)(jnp.pad(z, (0, len(unknown))))
    nothing = np.zeros(len(record))
    weights = jnp.stack(
        [
            jnp.where(jnp.isnan(record.outputs.get(name, nothing)), 0, record.sigma[name] ** -2.0)
            for name in channels
        ]
    )
    return jacobian, weights, response


def record_information(
    model: Model, record: Record, guess: Guess, z: Unknowns, solver: Solver
) -> tuple[Float[Array, "channel unknown unknown"], dict[str, Array]]:
    """Fisher's matrix from each planned channel, and the response.

    The unknowns are the free entries `z`, and then the initial states that the record leaves out.
    """
    jacobian, weights, response = _linearized_test(model, record, guess, z, solver)
    return jnp.einsum("cn,cni,cnj->cij", weights, jacobian, jacobian), response


def information_with_noisy_inputs(
    model: Model, record: Record, guess: Guess, solver: Solver
) -> Square:
    """A B^-1 A of output error, whose model answers the inputs' noise as if it were a force."""
    jacobian, weights, _ = _linearized_test(model, record, guess, guess.values, solver)
    channels, values = planned_channels(model, record), guess.by_name(guess.values)

    def respond(noisy: dict[str, Array]) -> Array:
        driven = record.replace(inputs=record.inputs | noisy)
        outputs = simulate(model, driven, values, solver=solver).outputs
        return jnp.stack([outputs[name] for name in channels])

    noisy = {name: jnp.asarray(record.inputs[name]) for name in input_noise(record)}
    pull_back = jax.vmap(jax.vjp(respond, noisy)[1], -1)
    [by_input] = pull_back(weights[..., None] * jacobian)
    variance = information = jnp.einsum("cn,cni,cnj->ij", weights, jacobian, jacobian)
    for name, paths in by_input.items():
        variance += paths * record.sigma[name] ** 2 @ paths.T
    return information @ pure_inverse(variance)[0] @ information


def with_priors(
    information: Square, guess: Guess, z: Unknowns
) -> tuple[Square, Bool[Array, " entry"]]:
    """The covariance of the free entries, and which are undetermined."""
    inverse, undetermined = pure_inverse(
        information + jnp.pad(guess.prior_curvature(z), (0, len(information) - len(z)))
    )
    return inverse[: len(z), : len(z)], undetermined[: len(z)]
