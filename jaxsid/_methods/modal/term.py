"""The residuals of measured frequencies and shapes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsid._compile.compiled import compiled
from jaxsid._compile.tracing import concretely
from jaxsid._core.algebra import column_products
from jaxsid._core.errors import InputError
from jaxsid._core.types import Array, Matrix, Params, Scalar, Unknowns, Vector
from jaxsid._core.views import Diagnostic, Panel, Table
from jaxsid._data.modes import Modes
from jaxsid._likelihood.method import Task
from jaxsid._likelihood.quadratic import Assessment, Examination, Quadratic, Scatter
from jaxsid._likelihood.residuals.examination import Symptoms, examine
from jaxsid._likelihood.residuals.noise import Noise
from jaxsid._likelihood.residuals.parts import Chance, disagreement, greatest_inflation
from jaxsid._likelihood.residuals.sandwich import WhiteNoiseFit
from jaxsid._likelihood.residuals.verdicts import exceeds_noise
from jaxsid._likelihood.term import (
    LatentValues,
    Multimodal,
    NoiseLevel,
    Predicting,
    Prediction,
    ProfiledNoise,
    Term,
)
from jaxsid._methods.modal.likelihood import (
    DAMPING_SHARE,
    FREQUENCY_SHARE,
    SHAPE_SIGMA,
    Groups,
    ModalLikelihood,
    PairedModes,
    compare_modes,
    uneven_shapes,
    weighted,
)
from jaxsid._methods.modal.misfit import Shapes, misfit, wrong_gain
from jaxsid._methods.modal.pairing import BARRED, MeasuredModes, better_guess
from jaxsid._models.equilibrium import failure_to_rest
from jaxsid._models.staging import Staged, stage
from jaxsid._structures.drawing import is_shapeless, mode_panel, sensor_panel
from jaxsid._structures.structure import Structure

_FEW_SPARE = 9.5  # data beyond the unknowns
_SCATTER = 4.0  # the greatest factor on a start, in the search for other solutions
_MOST_TO_SCATTER = 10  # parameters; among more, a few starts would find none


@compiled
def _linearize_modes(
    system: Staged, unknowns: Unknowns, guess: Array
) -> tuple[Float[Array, "value unknown+1"], PairedModes]:
    def residuals(unknowns: Unknowns) -> tuple[Array, PairedModes]:
        found = system.bind(unknowns).call("value", guess)
        return found[0], found

    jacobian, found = jax.jacfwd(residuals, has_aux=True)(unknowns)
    return jnp.column_stack([jacobian, found[0]]), found


def _grams(
    members: Float[np.ndarray, "group value"], augmented: Float[np.ndarray, "value unknown+1"]
) -> Float[np.ndarray, "group unknown+1 unknown+1"]:
    return np.array([column_products(augmented[kept > 0], augmented[kept > 0]) for kept in members])


@dataclass(frozen=True, eq=False)
class ModalTerm(Term, ProfiledNoise, Predicting, Multimodal):
    """Each kind of value has a noise level: the RMS of its standard deviations."""

    task: Task
    structure: Structure
    measured: MeasuredModes
    weights: np.ndarray  # a vector, or the matrix that whitens the residuals
    groups: Groups
    noise: Noise
    by_frequency: bool  # False if all squared frequencies count alike

    @property
    def count(self) -> int:
        return int(self.groups.counts.sum())

    @property
    def _points(self) -> tuple[str, ...]:
        return tuple(self.task.data.shapes)

    @property
    def has_free_dampers(self) -> bool:
        """Whether some unknown moves the damping ratios, and nothing else."""
        if "damping" not in self.groups.names:
            return False
        moves, of_damping = self._at_start[0][:, :-1] != 0, self.groups.members[1] > 0
        return bool((moves[of_damping].any(0) & ~moves[~of_damping].any(0)).any())

    def noise_levels(self) -> list[NoiseLevel]:
        return self.noise.unknown_levels(self.groups.names, self.groups.counts)

    def _first_order(self, guessing: bool) -> Staged:
        """It gives a `PairedModes`, with the residuals weighted."""

        def compare(p: Params, _: Scalar, guess: Array) -> PairedModes:
            given = guess if guessing else None
            found = compare_modes(self.structure, self._points, self.measured, p, 1, given)
            return found._replace(residuals=weighted(self.weights, found.residuals))

        return stage({"value": (compare, [self.measured.frequencies.shape])}, self.task.binder)

    @cached_property
    def _guessing(self) -> Staged:
        return self._first_order(guessing=True)

    @cached_property
    def _thorough(self) -> Staged:
        return self._first_order(guessing=False)

    def _linearized(
        self, unknowns: Vector
    ) -> tuple[Float[np.ndarray, "value unknown+1"], PairedModes]:
        any_match = np.full(len(self.measured.frequencies), -1.0)
        augmented, found = jax.device_get(_linearize_modes(self._guessing, unknowns, any_match))
        if (guess := better_guess(found.costs)) is not None:
            augmented, found = jax.device_get(_linearize_modes(self._guessing, unknowns, guess))
        if found.costs is None or np.isfinite(found.residuals).all():
            return augmented, found
        return jax.device_get(_linearize_modes(self._thorough, unknowns, any_match))

    @cached_property
    def likelihood(self) -> ModalLikelihood:
        measured = self.measured

        def compare(
            p: Params, _: Scalar, frequencies: Array, shapes: Array, damping: Array
        ) -> PairedModes:
            places = jnp.sort(measured.places)[jnp.argsort(jnp.argsort(frequencies))]
            given = measured._replace(
                frequencies=frequencies, shapes=shapes, places=places, damping=damping
            )
            return compare_modes(self.structure, self._points, given, p, order=3)

        shapes = [measured.frequencies.shape, measured.shapes.shape, measured.damping.shape]
        with concretely():
            system = stage({"value": (compare, shapes)}, self.task.binder)
        return ModalLikelihood(
            system,
            measured,
            np.flatnonzero(self.task.data.frequencies > 0),
            self.weights,
            self.groups,
            self.noise,
            self._points,
            self.noise.estimated,
            self.by_frequency,
        )

    @cached_property
    def _at_start(self) -> tuple[Float[np.ndarray, "value unknown+1"], PairedModes]:
        return self._linearized(self.task.start)

    def _at(self, unknowns: Vector) -> tuple[Float[np.ndarray, "value unknown+1"], PairedModes]:
        """[Jacobian, residual], and the comparison."""
        if np.array_equal(unknowns, self.task.start):
            return self._at_start
        return self._linearized(unknowns)

    def require_sound_start(self) -> None:
        if not np.isfinite(self._at_start[1][0]).all():
            raise InputError(
                "At the start, the structure has fewer elastic modes than the data, or a negative "
                "stiffness. Check the start, and leave rigid-body modes out of the data."
            )

    def quadratic(self, unknowns: Vector, latent: LatentValues) -> Quadratic:
        augmented, comparison = self._at(unknowns)
        augmented = augmented * (self.groups.nominal @ self.groups.members)[:, None]
        grams = _grams(self.groups.members, augmented)
        at = self.noise.quadratic(grams, self.groups.counts, None)
        return at.plus(self.groups.constant(self.weights))._replace(
            cache=(grams, augmented, comparison)
        )

    def _model_shapes(self, found: PairedModes) -> Shapes:
        """At the sensors, and zero where nothing was measured."""
        weights, seen = self.weights, self.measured.seen.T
        misfit = (
            found.residuals / weights
            if weights.ndim == 1
            else np.linalg.solve(weights, found.residuals)
        )
        shapes = np.array(self.measured.shapes).T
        shapes[seen] += misfit[len(shapes) : len(shapes) + seen.sum()]
        return shapes.T

    def prediction(self, unknowns: Vector) -> Prediction:
        measured, found = self.measured, self._at(unknowns)[1]
        shapes, seen = np.asarray(measured.shapes).T, measured.seen.T
        predicted = np.where(seen, self._model_shapes(found).T, np.nan)
        compared = {
            "frequency": (measured.frequencies, found.frequencies),
            "shape": (shapes[seen], predicted[seen]),
            "damping": (measured.damping, found.damping),
        }
        at_points = {
            name: row for name, row in zip(self._points, predicted.T, strict=True) if seen.any()
        }
        return Prediction(
            Modes(found.frequencies, at_points),
            {name: (np.asarray(a), np.asarray(b)) for name, (a, b) in compared.items() if len(a)},
        )

    def assess(self, unknowns: Vector, at: Quadratic, inverse: Matrix) -> Assessment:
        (grams, augmented, comparison), noise, counts = at.cache, self.noise, self.groups.counts
        squares = grams[:, -1, -1]
        level, dof, by_group, estimated = WhiteNoiseFit.of(noise, grams, counts, inverse)
        information, given = by_group.sum(0), ~np.isnan(noise.known) & (noise.held == 0)
        excess = given.any() and exceeds_noise(
            (squares / level**2)[given].sum(), max(dof[given].sum(), 1)
        )
        variance, notes = information, []
        if by_mode := self._uneven_shapes(augmented / level[-1], inverse):
            estimated = [*estimated[:-1], *by_mode]
            variance = np.sum([*by_group[:-1], *(scatter.variance for scatter in by_mode)], axis=0)
            message = (
                "The shapes' noise differs between modes, and the errors allow for that. Giving "
                "`shape_sigma` for each mode would make them smaller."
            )
            notes.append(Diagnostic("assumed_noise", (), message, "note"))
        found = Assessment(
            information,
            variance,
            dict(zip(self.groups.names, level.tolist(), strict=True)),
            tuple(estimated),
            (
                *misfit(self.measured, self._points, self._at_start[1], comparison, excess),
                *self._rough_noise(dof, level),
                *failure_to_rest(self.structure, self.task.binder, unknowns),
                *notes,
            ),
            self._table(comparison),
        )
        columns = augmented / (level @ self.groups.members)[:, None]
        return found._replace(examine=partial(self._examine, found, columns, comparison))

    def _examine(
        self,
        found: Assessment,
        columns: Float[np.ndarray, "value unknown+1"],
        comparison: PairedModes,
        diagnostics: tuple[Diagnostic, ...],
    ) -> Examination:
        """The parts are the modes."""
        measured, modes = self.measured, np.arange(len(self.measured.frequencies))
        owners = np.concatenate([modes, np.nonzero(measured.seen.T)[0], measured.damped])
        chance = Chance(greatest_inflation(found.information, found.variance))
        difference = disagreement(
            "modes", _grams(1.0 * (owners == modes[:, None]), columns), chance
        )
        examination = examine(
            Symptoms(diagnostics, [difference] if difference else [], found.information)
        )
        is_poor = any(one.code == "poor_fit" for one in diagnostics)
        tried = [comparison, self._start_in_order()] if is_poor else [comparison]
        gain = wrong_gain(measured, self._points, list(map(self._model_shapes, tried)))
        if gain is None:
            return examination
        kept = (one for one in diagnostics if one.code != "poor_fit")
        return Examination(examination.between, (gain, *kept), is_noise=False)

    def _start_in_order(self) -> PairedModes:
        """The start's modes, paired by the order of their frequencies and not by their shapes."""
        costs = self._at_start[1].costs
        rigid = 0 if costs is None else int(np.argmax(np.min(costs, axis=0) < BARRED))
        guess = 1.0 * (np.asarray(self.measured.places) + rigid)
        return jax.device_get(_linearize_modes(self._guessing, self.task.start, guess))[1]

    def other_starts(self, unknowns: Vector, at: Quadratic) -> list[Vector]:
        """Few values often have several solutions, as two storeys have for their frequencies."""
        start = self.task.start
        if self.task.many or self.count > len(start) + 1 or not 1 < len(start) <= _MOST_TO_SCATTER:
            return []
        shares = np.random.default_rng(1).uniform(-1, 1, (min(4 * len(start), 12), len(start)))
        return list(start * _SCATTER**shares)

    def _uneven_shapes(
        self, augmented: Float[np.ndarray, "value unknown+1"], inverse: Matrix
    ) -> list[Scatter]:
        """Each shape's part of B, if Bartlett's test finds that their estimated noise differs."""
        members = self.groups.by_mode
        if len(members) < 2 or not np.isnan(self.noise.known[-1]) or self.noise.held[-1]:
            return []
        grams = _grams(members, augmented)
        uneven, variances, dof = uneven_shapes(grams, members.sum(1), inverse)
        if not uneven:
            return []
        return [Scatter(g[:-1, :-1] * v, n) for g, v, n in zip(grams, variances, dof, strict=True)]

    def _table(self, now: PairedModes) -> Table:
        before, f, shaped = self._at_start[1], self.measured.frequencies, self.measured.seen.sum(0)
        rows = tuple(
            (
                f"{self.task.title}{i + 1}",
                f"{f[i]:.6g}",
                f"{now.frequencies[i]:.6g}",
                *(f"{100 * (modes.frequencies[i] / f[i] - 1):+.2f}%" for modes in (before, now)),
                *(f"{modes.mac[i]:.4f}" if shaped[i] else "" for modes in (before, now)),
            )
            for i in range(len(f))
        )
        errors = ("error before", "error now", "MAC before", "MAC now")
        header: tuple[str, ...] = ("mode", "measured Hz", "model Hz", *errors)
        if len(damped := self.measured.damped):
            pairs = zip(damped, self.measured.damping, now.damping, strict=True)
            cells = {i: (f"{given:.3%}", f"{found:.3%}") for i, given, found in pairs}
            header += ("measured damping", "model's")
            rows = tuple(row + cells.get(i, ("", "")) for i, row in enumerate(rows))
        if (now.ranks != np.arange(len(f))).any():
            header += ("model's mode",)
            rows = tuple((*row, str(rank + 1)) for row, rank in zip(rows, now.ranks, strict=True))
        return Table(header, rows)

    def _rough_noise(
        self, dof: Float[np.ndarray, " group"], level: Float[np.ndarray, " group"]
    ) -> Iterator[Diagnostic]:
        names, held = np.array(self.groups.names), self.noise.held > 0
        few = np.isnan(self.noise.known) & ~held & (dof < _FEW_SPARE)

        def arguments(which: np.ndarray) -> str:
            return " and ".join(f"`{name}_sigma`" for name in names[which])

        if held.any():
            factors = dict(zip(self.groups.names, level / self.groups.nominal, strict=True))
            assumed = {
                "frequency": f"{100 * FREQUENCY_SHARE * factors['frequency']:.2g}% on frequencies",
                "damping": f"{DAMPING_SHARE * factors.get('damping', 1):.0%} on damping",
                "shape": f"{SHAPE_SIGMA * factors.get('shape', 1):.2g} on shapes",
            }
            message = (
                "Too few values are spare to show the noise, so it is taken as "
                f"{' and '.join(assumed[name] for name in names[held])}, and the errors rest on "
                f"that. Give {arguments(held)}."
            )
            yield Diagnostic("assumed_noise", (), message)
        elif few.any():
            message = (
                f"A noise level rests on only {dof[few].min():.0f} spare values, so the errors "
                "are rough. `interval` allows for that, but not for an error that the modes "
                f"share. Give {arguments(few)}, or `covariance`."
            )
            yield Diagnostic("assumed_noise", (), message, "note")

    def panels(self, unknowns: Vector, latent: LatentValues) -> list[Panel]:
        _, found, _, vectors, *_ = self._at(unknowns)[1]
        mechanics, p = self.structure.mechanics, self.task.binder(unknowns)
        layout, shapes = (
            mechanics.layout,
            np.where(self.measured.seen, self.measured.shapes, np.nan),
        )
        titles = [
            f"{self.task.title}mode {i + 1}: {found[i]:.5g} Hz, measured {f:.5g} Hz"
            for i, f in enumerate(self.measured.frequencies)
        ]
        if self._points and is_shapeless(layout):
            read = np.asarray(mechanics.readings(self._points, p)) @ vectors
            pairs = zip(titles, read.T, shapes.T, strict=True)
            return [sensor_panel(title, self._points, *pair) for title, *pair in pairs]
        vectors = np.asarray(mechanics.in_full(vectors))
        measured = np.full(vectors.shape, np.nan)
        for ends, shape in zip(mechanics.ends_named(self._points, p), shapes, strict=True):
            _, rows, weights = mechanics.entries([ends], p)
            moving = [
                (row, w) for row, w in zip(rows, weights, strict=True) if row < layout.free and w
            ]
            if len(moving) == 1:  # a mixture has no place in the drawing
                measured[moving[0][0]] = shape / moving[0][1]
        return [
            mode_panel(layout, *each) for each in zip(titles, vectors.T, measured.T, strict=True)
        ]
