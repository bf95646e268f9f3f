"""The public face of a problem: its loss over named unknowns."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxsid._compile.tracing import numpy_for
from jaxsid._core.errors import InputError, listed
from jaxsid._core.types import Array, ParamDict, Params, Scalar, Unknowns, Vector
from jaxsid._data.dataset import DataSet
from jaxsid._likelihood.joint import require_alike, require_likelihoods
from jaxsid._likelihood.likelihood import Given, LeastSquares, Likelihood
from jaxsid._likelihood.problem import Problem, require_likelihood
from jaxsid._likelihood.setup import DataLike, Setup
from jaxsid._likelihood.term import Constrained, Latent, LatentValues, ProfiledNoise, Term
from jaxsid._models.parameters import RESERVED, Binder
from jaxsid._models.priors import PurePriors


def _solved_for(term: Term, unknowns: Vector, latent: LatentValues) -> Given:
    """The values of what the term keeps out of its vector of unknowns."""
    noise = {"noise": term.best_noise(unknowns, latent)} if isinstance(term, ProfiledNoise) else {}
    return {**noise, **(term.named_latent(latent) if isinstance(term, Latent) else {})}


class _Form:
    """What a problem's names and shapes are. Objectives of one form share compiled code."""

    def __init__(
        self, problem: Problem, data: Sequence[DataSet], many: bool, has_likelihood: Sequence[bool]
    ) -> None:
        self.problem, self.data, self.many = problem, data, many
        self._key = (
            tuple((e.name, e.shape, e.free, e.index.shape) for e in problem.parameters.entries),
            tuple(
                type(t) if ours else t
                for t, ours in zip(problem.terms, has_likelihood, strict=True)
            ),
            problem.names,
            many,
        )
        self._forms = [item.form() for item in data]

    def __hash__(self) -> int:
        return hash(self._key[2])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Form) and self.content == other.content

    @property
    def content(self) -> object:
        return self._key, self._forms


class _Leaves(NamedTuple):
    terms: tuple[Likelihood | None, ...]  # None for a term that has none
    binders: tuple[Binder, ...]
    priors: PurePriors
    start: Unknowns
    lower: Unknowns
    upper: Unknowns
    solved: tuple[Given, ...]  # by term, the starts of what it keeps out of its unknowns
    floors: tuple[dict[str, float], ...]  # of its noise levels


@jax.tree_util.register_pytree_node_class
class Objective:
    """What a method minimises, as pure JAX functions of the unknowns `theta`.

    `theta` is a dictionary like `init`: free parameters by name in physical units, and under
    `"x0"`, `"noise"` and `"nodes"`, where the method has them, a tuple with an item per record.
    It is a pytree whose leaves hold its data, so it can be an argument under `jit` and `vmap`.
    """

    def __init__(self, problem: Problem, *, _setup: Setup | None = None) -> None:
        terms = tuple(term.likelihood for term in problem.terms)
        positions = range(len(problem.terms))
        data, many = (_setup.data, _setup.many) if _setup else ((), False)
        self._form = _Form(problem, data, many, [term is not None for term in terms])
        pairs = zip(problem.parts(problem.start), problem.start_latent(problem.start), strict=True)
        self._leaves = _Leaves(
            terms,
            tuple(map(problem.parameters.binder, positions)),
            problem.priors.pure(),
            problem.start,
            problem.lower,
            problem.upper,
            tuple(_solved_for(term, unknowns, latent) for (term, unknowns), latent in pairs),
            tuple({n.name: n.floor for j, n in problem.noise_levels if j == i} for i in positions),
        )

    def tree_flatten(self) -> tuple[_Leaves, _Form]:
        return self._leaves, self._form

    @classmethod
    def tree_unflatten(cls, form: _Form, leaves: Iterable[PyTree]) -> Self:
        objective = object.__new__(cls)
        vars(objective).update(_form=form, _leaves=_Leaves(*leaves))
        return objective

    @property
    def _problem(self) -> Problem:
        return self._form.problem

    def replace(self, data: DataLike) -> Self:
        """The objective for other data of the same shape, which may be traced.

        It keeps the settings that were chosen from the first data, such as the substeps.
        """
        old, problem = self._leaves, self._problem
        items = require_alike(self._form.data, data, self._form.many)
        each = zip(require_likelihoods(old.terms), items, old.binders, strict=True)
        terms = tuple(term.with_data(item, binder) for term, item, binder in each)
        start = jnp.concatenate(
            [old.start[: problem.parameters.size], *(t.own_starts() for t in terms)]
        )
        solved = tuple(
            {"noise": term.best_noise(start[index])} if kinds.get("noise") else kinds
            for term, index, kinds in zip(terms, problem.indices, old.solved, strict=True)
        )
        return self.tree_unflatten(
            self._form, old._replace(terms=terms, start=start, solved=solved)
        )

    def _theta(self, z: Unknowns, fill: Callable[[Scalar, float], Scalar]) -> ParamDict:
        """`fill` gives each entry that is not in `z`, from its start and its lower bound."""
        theta, leaves = self._problem.named(z), self._leaves
        for i, solved in enumerate(leaves.solved):
            for kind, values in solved.items():
                for name, value in values.items():
                    groups = theta.setdefault(kind, tuple({} for _ in leaves.solved))
                    floor = leaves.floors[i].get(name, -np.inf) if kind == "noise" else -np.inf
                    filled = fill(value, floor)
                    groups[i][name] = numpy_for(filled).broadcast_to(filled, np.shape(value))
        return jax.tree.map(
            lambda x: jax.device_put(x) if isinstance(x, np.ndarray | np.generic) else x, theta
        )

    @property
    def init(self) -> ParamDict:
        """The unknowns at the start."""
        return self._theta(self._leaves.start, lambda value, _: value)

    @property
    def bounds(self) -> tuple[ParamDict, ParamDict]:
        """The lower and upper bounds, each shaped like `init`."""
        return (
            self._theta(self._leaves.lower, lambda _, floor: floor),
            self._theta(self._leaves.upper, lambda *_: np.inf),
        )

    def _parts(self, theta: Params) -> list[tuple[Term | Likelihood, Unknowns, Given]]:
        needed = {entry.name for entry in self._problem.parameters.free}
        needed |= {unknown.kind for term in self._problem.terms for unknown in term.own}
        needed |= {kind for one in self._leaves.solved for kind, values in one.items() if values}
        if not isinstance(theta, Mapping) or set(theta) != needed:
            raise InputError(
                f"`theta` must be a dictionary with the keys of `init`: {listed(sorted(needed))}. "
                "Make one as {**objective.init, 'k': 900.0}."
            )
        pairs = zip(self._problem.parts(self._problem.flat(theta)), self._leaves.terms, strict=True)
        return [
            (
                likelihood or term,
                unknowns,
                {kind: theta[kind][i] for kind in RESERVED if kind in theta},
            )
            for i, ((term, unknowns), likelihood) in enumerate(pairs)
        ]

    def _data_loss(self, theta: Params) -> Scalar:
        return sum(term.loss(unknowns, given) for term, unknowns, given in self._parts(theta))

    def loss(self, theta: Params) -> Scalar:
        """The negative log posterior; without a likelihood, half the weighted sum of squares."""
        return self._data_loss(theta) - self._leaves.priors.log_density(self._problem.flat(theta))

    def log_likelihood(self, theta: Params) -> Scalar:
        """The log likelihood, without the priors."""
        require_likelihood(self._problem)
        return -self._data_loss(theta)

    def residuals(self, theta: Params) -> Float[Array, " value"]:
        """Model minus data over the noise level, for each measured value, as one vector."""
        residuals = []
        for term, unknowns, given in self._parts(theta):
            if not isinstance(term, LeastSquares):
                raise InputError(
                    "This method is not least squares, so it has no residuals. Use `loss`."
                )
            residuals.append(term.residuals(unknowns, given))
        return jnp.concatenate(residuals)

    def constraints(self, theta: Params) -> Float[Array, " constraint"]:
        """Values that are zero when the method's constraints are met; often there are none."""
        values = [
            term.constraints(unknowns, given)
            for term, unknowns, given in self._parts(theta)
            if isinstance(term, Constrained)
        ]
        return jnp.concatenate([jnp.zeros(0), *values])
