"""The model and the data behind a fit's numbers, for whatever must run the model again."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

from jaxsid._core.errors import InputError
from jaxsid._core.types import Vector
from jaxsid._core.views import Panel
from jaxsid._data.record import Record
from jaxsid._inference.replay import replay
from jaxsid._inference.restoring import solved_again
from jaxsid._inference.solved import Solved
from jaxsid._inference.uncertainty.density import Optimum
from jaxsid._likelihood.setup import Setup
from jaxsid._models.dynamics import fingerprint
from jaxsid._models.model import Model
from jaxsid._models.parameters import Parameters
from jaxsid._results import saving
from jaxsid._results.estimate import Estimate
from jaxsid._results.linearized import LinearModes, by_record
from jaxsid._structures.structure import reducible


@dataclass(frozen=True, eq=False)
class FittedModel:
    estimate: Estimate
    setup: Setup
    model: Model | None  # None if a fit was loaded without it
    solved: Callable[[], Solved]  # a loaded or batched fit makes that only when it is asked
    fingerprint: Hashable  # of the model as it was fitted or loaded

    def __reduce__(self) -> tuple[Callable[..., "FittedModel"], tuple[object, ...]]:
        """A traced model does not pickle, so it is traced again when it is needed."""
        has_changed = _fingerprint(self.model, self.setup) != self.fingerprint
        return restored, (self.estimate, self.setup, self.model, has_changed)

    @cached_property
    def parameters(self) -> Parameters:
        return self.setup.parameters()

    @property
    def has_failed(self) -> bool:
        return any(one.code == "failed" for one in self.estimate.diagnostics[:1])

    def require_model(self) -> Model:
        if self.has_failed:
            reason = self.estimate.diagnostics[0].message
            raise InputError(f"This record could not be fitted. {reason}")
        if self.model is None:
            raise InputError(
                "This fit was loaded without its model, which a file cannot hold. Load it as "
                "jaxsid.load(path, model)."
            )
        saving.require_whole(self.setup)
        return self.model

    def unchanged_model(self) -> Model:
        """The model, for work that runs its functions again."""
        model = self.require_model()
        if fingerprint(model, self.parameters.binder(0)) != self.fingerprint:
            raise InputError(
                "The model is no longer the one that was fitted: a global variable or an array "
                "that its functions read has changed since. Put that back, or fit again. To vary "
                "such a value safely, pass it in `params` as Fixed(value)."
            )
        return model

    def simulate(
        self, record: Record | None, z: Vector, x0: list[dict[str, float]]
    ) -> tuple[Record, Record]:
        """The record, and its simulation for the free entries `z` and any new initial states."""
        model, fitted = self.unchanged_model(), self.estimate.x0
        if any(x0) and reducible(model) and (reduction := self.solved().problem.reduction):
            x0 = reduction.expanded(x0, fitted)
        states = [own | (x0[i] if x0 else {}) for i, own in enumerate(fitted)]
        return replay(model, self.setup, record, z, states)

    def linearized(self, positions: Sequence[int] = ()) -> list[LinearModes]:
        """Its modes for these data sets, or for all; once only if they share their values."""
        model, found = self.unchanged_model(), self.estimate
        return by_record(model, self.setup, found.z, found.covariance, positions)

    @cached_property
    def optimum(self) -> Optimum:
        self.unchanged_model()
        return self.solved().optimum(self.estimate.z, self.estimate.x0)

    def panels(self) -> tuple[Panel, ...]:
        self.require_model()
        problem, latent, _ = self.solved()
        parts = zip(problem.parts(self.estimate.z), latent, strict=True)
        return tuple(
            panel for (term, unknowns), item in parts for panel in term.panels(unknowns, item)
        )


def _fingerprint(model: Model | None, setup: Setup) -> Hashable:
    try:
        return None if model is None else fingerprint(model, setup.parameters().binder(0))
    except InputError:  # it lacks `params`, say; that is told to whoever goes on with it
        return None


def restored(
    estimate: Estimate, setup: Setup, model: Model | None, has_changed: bool = False
) -> FittedModel:
    """Of a fit that was loaded or unpickled. `has_changed` tells that its model had before that."""
    solved = partial(solved_again, model, setup, estimate.z, estimate.x0, estimate.populations)
    known = "changed" if has_changed else _fingerprint(model, setup)
    return FittedModel(estimate, setup, model, cache(solved), known)
