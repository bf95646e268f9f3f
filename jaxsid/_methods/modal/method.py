"""Model updating from natural frequencies and mode shapes."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsid._algebra import inverse_cholesky
from jaxsid._data.modes import Modes
from jaxsid._errors import InputError, unknown_name
from jaxsid._models.staging import Staged, run_staged, stage
from jaxsid._objective.method import Method, Task
from jaxsid._objective.term import Assessment, Quadratic, Term
from jaxsid._residuals.correlation import FALSE_ALARM, chi_square_limit
from jaxsid._residuals.noise import as_covariance, noise_floor, whitener
from jaxsid._structures import eigenproblem
from jaxsid._structures.drawing import mode_panel
from jaxsid._structures.structure import Structure, require_structure
from jaxsid._trees import Array
from jaxsid._views import Diagnostic, Panel, Table

FREQUENCY_SHARE = 0.01  # the noise levels assumed where the data give none
SHAPE_SIGMA = 0.05
_FEW_SPARE = 9.5  # data beyond the unknowns
_DETUNING = 0.3  # how much of a MAC a factor e in frequency is worth, when modes are paired


@dataclass(frozen=True)
class Modal(Method):
    """Fit squared frequencies, and unit-length shapes if there are any. The default for `Modes`.

    Modes are paired by MAC, whatever their order, scale or sign; without shapes, by their order.
    Priors on the parameters make it Bayesian, and then there may be fewer data than parameters.

    Args:
        weighted: If False, all squared frequencies count alike, as in plain least squares.
        covariance: The full covariance of the data: the frequencies in Hz, then each mode's
            unit-length shape in turn, leaving out what is NaN.
    """

    _: KW_ONLY
    weighted: bool = True
    covariance: Any = field(default=None, compare=False)

    _takes: ClassVar[type] = Modes
    _rescues: ClassVar[int] = 6

    def __post_init__(self) -> None:
        object.__setattr__(self, "covariance", as_covariance(self.covariance))

    def _term(self, task: Task) -> Term:
        structure, data = require_structure(task.model, "Modal data"), task.data
        for dof in data.shapes:
            if dof not in structure._mechanics.layout.index:
                raise unknown_name(dof, structure.dofs, "degree of freedom", "The structure")
        f = data.frequencies
        used = np.flatnonzero(f > 0)
        shapes = np.array(list(data.shapes.values())).reshape(-1, len(f))[:, used]
        seen = (
            ~np.isnan(shapes)
            & (np.nan_to_num(shapes) != 0).any(0)
            & ((~np.isnan(shapes)).sum(0) > 1)
        )
        shapes = np.where(seen, shapes, 0)
        shapes = shapes / np.where(seen.any(0), np.linalg.norm(shapes, axis=0), 1)
        # Without shapes a mode is known by its place; NaN keeps one, and rigid modes have none.
        places = np.flatnonzero(f[f != 0] > 0)[np.argsort(np.argsort(f[used]))]
        if (
            not len(used)
            or (places.max() if not seen.any() else len(used) - 1) >= structure._mechanics.n
        ):
            raise InputError(
                f"The data have {(f != 0).sum()} elastic modes, but the structure has "
                f"{structure._mechanics.n} degrees of freedom with mass. Give from one to that "
                "many."
            )
        sigma = (
            FREQUENCY_SHARE * f[used]
            if data.frequency_sigma is None
            else data.frequency_sigma[used]
        )
        if not self.weighted:
            sigma = np.mean(sigma * f[used]) / f[used]
        shape_sigma = (
            np.full(len(used), SHAPE_SIGMA) if data.shape_sigma is None else data.shape_sigma[used]
        )
        sigmas = np.append(sigma, np.broadcast_to(shape_sigma, seen.shape).T[seen.T])
        weights = 1 / sigmas if self.covariance is None else whitener(self.covariance, len(sigmas))
        given = (
            self.covariance is not None
            or data.frequency_sigma is not None
            or data.shape_sigma is not None
        )
        return _Paired(
            task, structure, f[used], shapes, seen, places, weights, given and self.weighted
        )


def _assign(costs: Array) -> Array:
    """For each row a column of its own, the cheapest pairs first."""

    def take(_: Any, state: Any) -> Any:
        costs, chosen = state
        row, column = jnp.divmod(jnp.argmin(costs), costs.shape[1])
        return costs.at[row].set(jnp.inf).at[:, column].set(jnp.inf), chosen.at[row].set(column)

    return jax.lax.fori_loop(0, len(costs), take, (costs, jnp.zeros(len(costs), int)))[1]


@jax.jit
def _linearize_modes(system: Staged, local: Array) -> Any:
    def residuals(local: Array) -> Any:
        found = run_staged(system, local)
        return found[0], found

    jacobian, found = jax.jacfwd(residuals, has_aux=True)(local)
    both = jnp.column_stack([jacobian, found[0]])
    return both.T @ both, found


@dataclass(frozen=True, eq=False)
class _Paired(Term):
    task: Task
    structure: Structure
    frequencies: np.ndarray
    shapes: np.ndarray  # (degree of freedom, mode), of unit length; zero where not `seen`
    seen: np.ndarray
    places: np.ndarray
    weights: np.ndarray  # a vector, or the matrix that whitens the residuals
    known: bool  # whether the noise levels were given

    @property
    def count(self) -> int:  # type: ignore[override]
        return int(len(self.frequencies) + self.seen.sum() - self.seen.any(0).sum())

    @property
    def rows(self) -> np.ndarray:
        return np.array(
            [self.structure._mechanics.layout.index[dof] for dof in self.task.data.shapes], int
        )

    def _pair(self, basis: eigenproblem.Basis) -> tuple[Array, Array]:
        """For each measured mode, the model's eigenvalue and vector."""
        n, seen = self.structure._mechanics.n, 1.0 * self.seen
        values, vectors = basis.values[:n], basis.vectors[:, :n]
        if not self.seen.any():
            chosen = self.places + (values == 0).sum()
            return values.at[chosen].get(mode="fill", fill_value=jnp.nan), vectors[:, chosen]
        # Where eigenvalues repeat, any mixture is a mode; take the nearest to the measured shape.
        near = 4  # the most that are mixed
        group = jnp.argmax(basis.together(values)[:n], axis=0)[:, None] + np.arange(near)
        member = (group < n) & basis.together(values)[group.clip(0, n - 1), np.arange(n)[:, None]]
        group = group.clip(0, n - 1)
        parts = (vectors[self.rows] / jnp.abs(vectors).max(0))[:, group] * member
        gram = jnp.einsum("dm,dca,dcb->mcab", seen, parts, parts)
        overlap = jnp.einsum("dm,dca->mca", self.shapes, parts)
        ridge = 1e-13 + 1e-10 * jnp.trace(gram, axis1=2, axis2=3)[..., None, None]
        root = inverse_cholesky(gram + ridge * np.eye(near))
        mix = jnp.einsum("mcia,mcib,mcb->mca", root, root, overlap)
        mac = (mix * overlap).sum(-1)
        elastic = (values > 0) & jnp.isfinite(values)
        detuning = (
            jnp.abs(
                jnp.log(
                    jnp.where(elastic, values, 1) / (2 * np.pi * self.frequencies[:, None]) ** 2
                )
            )
            / 2
        )
        chosen = _assign(jnp.where(elastic, 1 - mac + _DETUNING * detuning, 1e9))
        modes = np.arange(len(chosen))
        mix = jnp.where(
            (mac[modes, chosen] > 1e-6)[:, None],
            mix[modes, chosen],
            group[chosen] == chosen[:, None],
        )
        mixed = ((vectors / jnp.abs(vectors).max(0))[:, group[chosen]] * mix * member[chosen]).sum(
            -1
        )
        return jnp.where(elastic[chosen], values[chosen], jnp.nan), mixed

    def _staged(self, order: int) -> Staged:
        """The residuals, frequencies, MACs and whole shapes, with `order` exact derivatives."""
        mechanics = self.structure._mechanics

        def compare(p: Mapping[str, Any], _: Array) -> Any:
            mass, stiffness = mechanics.mass(p), mechanics.stiffness_at_rest(p)
            basis = eigenproblem.solve(mass, stiffness, mechanics.layout)
            values, vectors = self._pair(basis)
            squares, vectors = eigenproblem.follow(
                basis, vectors, values, mass, stiffness, order - (not self.seen.any())
            )
            squares = (squares + 0 * values) / (2 * np.pi) ** 2
            part = vectors[self.rows] * self.seen
            length = jnp.sqrt((part**2).sum(0) + ~self.seen.any(0) + 1e-30 * (vectors**2).sum(0))
            cosine = (part * self.shapes).sum(0) / length
            scale = jnp.where(cosine < 0, -1, 1) / length
            misfit = (part * scale - self.shapes).T[self.seen.T]
            r: Array = jnp.append((squares - self.frequencies**2) / (2 * self.frequencies), misfit)
            r = self.weights * r if self.weights.ndim == 1 else self.weights @ r
            return r, jnp.sqrt(jnp.abs(squares)), cosine**2, vectors * scale

        return stage({"value": (compare, [])}, self.task.binder)

    @cached_property
    def _first_order(self) -> Staged:
        return self._staged(1)

    @cached_property
    def _second_order(self) -> Staged:
        with jax.core.eval_context():
            return self._staged(2)

    @cached_property
    def _constant(self) -> float:
        diagonal = self.weights if self.weights.ndim == 1 else np.diag(self.weights)
        return float(len(diagonal) * math.log(2 * math.pi) / 2 - np.log(diagonal).sum())

    @cached_property
    def _at_start(self) -> Any:
        return jax.device_get(_linearize_modes(self._first_order, self.task.start))

    def _at(self, local: np.ndarray) -> Any:
        """The Gram matrix of [Jacobian, residual], and the values that `_staged` gives."""
        if np.array_equal(local, self.task.start):
            return self._at_start
        return jax.device_get(_linearize_modes(self._first_order, local))

    def prepared(self, local: np.ndarray, rough: bool) -> "_Paired":
        if not np.isfinite(self._at_start[1][0]).all():
            raise InputError(
                "At the start, the structure has fewer elastic modes than the data, or a negative "
                "stiffness. Check the start, and leave rigid-body modes out of the data."
            )
        return self

    def quadratic(self, local: np.ndarray, inner: Any) -> Quadratic:
        gram, (_, *rest) = self._at(local)
        cost = gram[-1, -1] / 2 + self._constant
        return Quadratic(cost, gram[-1, :-1], gram[:-1, :-1], gram[-1, -1], self.count, extra=rest)

    def residuals(self, local: Array, given: Any) -> Array:
        return run_staged(self._second_order, local)[0]

    def loss(self, local: Array, given: Mapping[str, Any] | None = None) -> Array:
        return (self.residuals(local, given) ** 2).sum() / 2 + self._constant

    def assess(self, local: np.ndarray, at: Quadratic, inverse: np.ndarray) -> Assessment:
        dof, title = self.count - float((at.curvature * inverse).sum()), self.task.title
        estimated = not self.known and not self.task.has_priors and dof > 0.5
        level = max(math.sqrt(at.squares / dof), 100 * noise_floor()) if estimated else 1.0
        (_, f0, mac0, _), (f1, mac1, _), f = self._at_start[1], at.extra, self.frequencies
        shaped = self.seen.sum(0) > 0
        rows = tuple(
            (
                f"{title}{i + 1}", f"{f[i]:.6g}", f"{f1[i]:.6g}",
                *(f"{100 * (found[i] / f[i] - 1):+.2f}%" for found in (f0, f1)),
                *(f"{mac[i]:.4f}" if shaped[i] else "" for mac in (mac0, mac1)),
            )
            for i in range(len(f))
        )  # fmt: skip
        header = (
            "mode",
            "measured Hz",
            "model Hz",
            "error before",
            "error now",
            "MAC before",
            "MAC now",
        )
        notes = []
        excess = self.known and at.squares > max(
            2 * dof, chi_square_limit(max(dof, 1), FALSE_ALARM)
        )
        if excess or np.abs(f1 / f - 1).max() > 0.05 or (mac1[shaped] < 0.8).any():
            message = (
                f"{title}Frequencies are still up to {np.abs(f1 / f - 1).max():.2%} off"
                + (f", and the lowest MAC is {mac1[shaped].min():.3f}" if shaped.any() else "")
                + ". That is more than noise explains. Check the supports, the masses (a lumped "
                "beam needs several elements), the noise levels, and whether the free parameters "
                "can describe the difference."
            )
            notes.append(Diagnostic("poor_fit", (), message))
        if not self.known and not estimated:
            message = (
                f"{title}The data give no noise level, and none can be estimated here, so the "
                f"errors assume {FREQUENCY_SHARE:.0%} on frequencies and {SHAPE_SIGMA} on shapes. "
                "Give `frequency_sigma` and `shape_sigma`."
            )
            notes.append(Diagnostic("assumed_noise", (), message))
        elif estimated and dof < _FEW_SPARE:
            message = (
                f"{title}The noise level rests on only {dof:.0f} spare values, so the errors are "
                "rough. Use `interval`, and give `frequency_sigma` and `shape_sigma` if you can."
            )
            notes.append(Diagnostic("assumed_noise", (), message))
        sigmas = (
            level / self.weights
            if self.weights.ndim == 1
            else np.linalg.norm(np.linalg.inv(self.weights), axis=1)
        )
        noise = {"frequency": float(np.sqrt(np.mean(sigmas[: len(f)] ** 2)))}
        noise |= {"shape": float(np.sqrt(np.mean(sigmas[len(f) :] ** 2)))} if shaped.any() else {}
        return Assessment(
            at.curvature,
            level**2 * at.curvature,
            noise,
            dof if estimated else np.inf,
            tuple(notes),
            Table(header, rows),
        )

    def view(self, local: np.ndarray, inner: Any) -> list[Panel]:
        _, found, _, vectors = self._at(local)[1]
        measured = np.full(vectors.shape, np.nan)
        measured[self.rows] = np.where(self.seen, self.shapes, np.nan)
        return [
            mode_panel(
                self.structure._mechanics.layout,
                f"{self.task.title}mode {i + 1}: {found[i]:.5g} Hz, measured {f:.5g} Hz",
                vectors[:, i],
                measured[:, i],
            )
            for i, f in enumerate(self.frequencies)
        ]
