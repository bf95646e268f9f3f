"""The term of a free-running simulation."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsid._data.spectra import shortest_period
from jaxsid._integrate.grid import make_grid
from jaxsid._integrate.run import (
    Block,
    Launch,
    Run,
    block_sensitivities,
    to_device,
)
from jaxsid._integrate.solver import make_stepper
from jaxsid._integrate.steppers import Stepper
from jaxsid._models.dynamics import input_columns, known_states
from jaxsid._objective.method import Task
from jaxsid._objective.term import Assessment, Quadratic, Term, Unknown
from jaxsid._residuals.measurement import NEGLIGIBLE, History
from jaxsid._residuals.noise import robust_penalty, robust_weight
from jaxsid._trees import Array
from jaxsid._views import Diagnostic, Panel

ROUGH_SUBSTEPS = 8  # the most, until there is an optimum to be accurate about
_ALARMING = 3  # times NEGLIGIBLE, for a diagnostic


@jax.jit
def linearize_block(
    launch: Launch, local: Array, state: Any, block: Block, y: Array, level: Array | None
) -> Any:
    """The end state, [Jacobian, residual] by channel, its Gram matrices, and the robust penalty."""
    state, both = block_sensitivities(launch, local, state, block, y)
    both = both.transpose(1, 0, 2)
    weighted, penalty = both, 0.0
    if level is not None:
        z = both[..., -1:] / level[:, None, None]
        weighted, penalty = both * robust_weight(z), robust_penalty(z).sum()
    return state, both, jnp.einsum("cni,cnj->cij", weighted, both), penalty


class Linearized(NamedTuple):
    local: np.ndarray
    grams: np.ndarray
    level: np.ndarray
    only_block: Array | None  # kept, to save computing it again


@dataclass(frozen=True, eq=False)
class Simulated(Term):
    history: History
    run: Run
    y: tuple[Array, ...]  # by block
    counts: np.ndarray  # by channel, of the samples in use
    own: tuple[Unknown, ...] = ()

    @classmethod
    def of(
        cls, task: Task, robust: bool = False, pieces: int = 1, like: Run | None = None, **more: Any
    ) -> Self:
        """With `like`, it takes the stepper of that run on a similar record."""
        model, record, history = task.model, task.data, History.of(task, robust)
        grid = make_grid(record, input_columns(model, record), pieces)
        stepper = (
            like.stepper
            if like
            else make_stepper(model, task.binder, history.channels, task.solver, grid, task.start)
        )
        x0, known = history.guess_states(history.links(stepper.system)), known_states(model, record)
        unknown = tuple(i for i, name in enumerate(model.states) if name not in known)
        run = Run.over(Launch(stepper, x0, unknown), grid, len(history.channels))
        y = tuple(map(to_device, run.by_block(grid.at_points(history.y))))
        own = tuple(Unknown("x0", model.states[i], x0[i]) for i in unknown)
        return cls(history, run, y, history.counts, own, **more)

    @property
    def count(self) -> int:  # type: ignore[override]
        return int(self.counts.sum())

    def initial_states(
        self, local: np.ndarray, at: Quadratic, covariance: np.ndarray
    ) -> dict[str, tuple[float, float]]:
        states, errors = self.history.task.model.states, np.sqrt(np.diag(covariance))
        found = {name: (float(x), 0.0) for name, x in zip(states, self.run.launch.x0, strict=True)}
        for i, unknown in enumerate(self.own, len(local) - len(self.own)):
            found[unknown.name] = (float(local[i]), float(errors[i]))
        return found

    def misfit(self, outputs: Array) -> Array:
        """Outputs by point, as far as they go, less the data; zero where there are none."""
        y = self.run.grid.at_points(self.history.y)[: len(outputs)]
        return (np if isinstance(outputs, np.ndarray) else jnp).where(
            np.isnan(y), 0.0, outputs - np.nan_to_num(y)
        )

    def blocks(self, local: np.ndarray, level: np.ndarray | None = None) -> Iterator[Any]:
        size = self.run.stepper.size
        state = (np.zeros(size), np.zeros((size, len(local))))
        for block, y in zip(self.run.blocks, self.y, strict=False):
            state, *results = linearize_block(self.run.launch, local, state, block, y, level)
            yield results

    def quadratic(self, local: np.ndarray, inner: Any) -> Quadratic:
        noise, level = self.history.noise, None
        if noise.robust:
            level = noise.best_level(self.misfit(self.run.outputs(local)), self.counts)
        grams, penalty = np.zeros(()), 0.0
        for both, gram, part in self.blocks(local, level):  # noqa: B007
            grams, penalty = grams + np.asarray(gram), penalty + float(part)
        at = noise.quadratic(grams, self.counts, None if level is None else (level, penalty))
        level = noise.level(grams[:, -1, -1], self.counts) if level is None else level
        kept = both if len(self.y) == 1 else None
        return at._replace(extra=Linearized(local, grams, level, kept))

    def assess(self, local: np.ndarray, at: Quadratic, inverse: np.ndarray) -> Assessment:
        _, grams, level, only = at.extra
        found = (parts[0] for parts in self.blocks(local)) if only is None else [only]
        blocks = (
            (np.asarray(both, float)[:, : block.count], np.asarray(y)[: block.count])
            for both, block, y in zip(found, self.run.blocks, self.y, strict=False)
        )
        return self.history.assess(grams, level, blocks, inverse)

    def traced_misfit(self, local: Array, given: Mapping[str, Any] | None) -> Array:
        return self.misfit(self.run.traced_outputs(local))

    def loss(self, local: Array, given: Mapping[str, Any] | None = None) -> Array:
        noise, r = self.history.noise, self.traced_misfit(local, given)
        if given is None:
            return noise.loss(r, self.counts, noise.best_level(r, self.counts))
        return noise.loss(r, self.counts, noise.given_level(self.history.channels, given))

    def residuals(self, local: Array, given: Mapping[str, Any]) -> Array:
        level = self.history.noise.given_level(self.history.channels, given)
        weighted = self.run.grid.at_samples(self.traced_misfit(local, given) / level).T.ravel()
        measured = ~np.isnan(self.history.y.T.ravel())
        return weighted if measured.all() else weighted[np.flatnonzero(measured)]

    def outputs(self, local: np.ndarray, inner: Any) -> np.ndarray:
        return self.run.outputs(local)

    def eliminated(self, local: np.ndarray, inner: Any) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            level = self.history.noise.best_level(
                self.misfit(self.outputs(local, inner)), self.counts
            )
        return {
            "noise": self.history.estimated(
                np.where(np.isfinite(level), level, self.history.spread)
            )
        }

    def noise_floor(self) -> dict[str, float]:
        return self.history.estimated(self.history.noise.floor)

    def view(self, local: np.ndarray, inner: Any) -> list[Panel]:
        return self.history.panels(self.run.grid.at_samples(self.outputs(local, inner)))

    def allowed_error(self, outputs: np.ndarray, slack: float) -> np.ndarray:
        level = self.history.noise.best_level(self.misfit(outputs), self.counts)
        return self.history.allowed_error(level, slack, self.run.stepper.tolerance)

    def prepared(self, local: np.ndarray, rough: bool) -> Self:
        return dataclasses.replace(self, run=self.settled(local, rough))

    def settled(self, local: np.ndarray, rough: bool) -> Run:
        """The run with substeps that suit these values; if `rough`, only its first part."""

        def allowed(outputs: np.ndarray) -> np.ndarray:
            if rough:
                return self.history.rough_error(np.abs(outputs).mean(axis=0))
            return np.minimum(1e-4 * self.history.spread, self.allowed_error(outputs, 1))

        if not self.run.stepper.automatic:
            return self.run
        trial = self.run.until(4096) if rough else self.run
        run, excess = trial.tuned(local, allowed, ROUGH_SUBSTEPS if rough else 64)
        if excess < np.inf and not rough:
            run = run.using(self._for_any_motion(run, local))
        return self.run.using(run.stepper) if excess < np.inf else self.run

    def _for_any_motion(self, run: Run, local: np.ndarray) -> Stepper:
        """A start that hardly moves says nothing of the steps needed, so try a nudged one."""
        if (run.outputs(local).std(0) > 0.01 * self.history.spread).any():
            return run.stepper
        size, x0 = len(self.history.task.start), np.array(run.launch.x0)
        x0[list(run.launch.unknown)] = local[size:]
        nudge = 1.001 * x0 + 1e-3 * self.history.spread.min()
        nudged = dataclasses.replace(run.until(1024), launch=Launch(run.stepper, nudge, ()))
        found, excess = nudged.tuned(local[:size], lambda y: 1e-4 * y.std(0) + 1e-300, 64)
        return found.stepper if excess < np.inf else run.stepper

    def refined(
        self, local: np.ndarray, inner: Any, at: Quadratic, slack: float
    ) -> tuple[Self, tuple[Diagnostic, ...]]:
        local, only = at.extra.local, at.extra.only_block
        y, known = self.run.grid.at_points(self.history.y), None
        if only is not None and not np.isnan(y).any():
            known = np.asarray(only)[:, : len(y), -1].T + y
        run, excess = self.run.refined(local, lambda x: self.allowed_error(x, slack), outputs=known)
        if run is not self.run:
            return dataclasses.replace(self, run=run), ()
        return self, inaccuracy(self.history.task.title, run, excess)

    def first_share(self) -> float:
        return shortest_period(self.history.y) / len(self.history.y) / 2

    def shortened(self, share: float) -> Self:
        if share >= 1:
            return self
        y = self.run.grid.at_points(self.history.y)
        activity = np.nansum(((y - np.nanmedian(y, axis=0)) / self.history.spread) ** 2, axis=1)
        onset = int(np.argmax(activity >= 0.25 * activity.max()))  # a record may start with silence
        onset *= onset > 0 and activity[: onset // 2 + 1].mean() < 0.02 * activity.max()
        measured = np.cumsum((~np.isnan(y)).sum(1))
        least = int(np.searchsorted(measured, 3 * (len(self.history.task.start) + len(self.own))))
        points = max(onset + int(share * (len(y) - onset)), least + 1, 8)
        counts = (~np.isnan(y[:points])).sum(0)
        return dataclasses.replace(self, run=self.run.until(points), counts=counts)


def inaccuracy(title: str, run: Run, excess: float) -> tuple[Diagnostic, ...]:
    if excess <= _ALARMING:
        return ()
    remedy = (
        "The response may be chaotic, a force may jump, or the model may be stiff. Smooth any "
        "jump, or try MultipleShooting() or solver=diffrax.Kvaerno5()."
        if run.stepper.automatic
        else "Take more substeps or a tighter tolerance, or leave `solver` out."
    )
    amount = f"up to {excess * NEGLIGIBLE:.2g} standard errors" if excess < 1e6 else "any amount"
    message = (
        f"{title}With {run.stepper.describe()}, integration error may move the estimates by "
        f"{amount}. {remedy}"
    )
    return (Diagnostic("inaccurate_integration", (), message),)
