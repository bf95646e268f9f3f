"""A structure's equations of motion, with its massless degrees of freedom condensed out."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property, partial, reduce
from operator import add, mul

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float, PyTree

from jaxsid._core.errors import InputError
from jaxsid._core.types import Array, Inputs, Outputs, Params, Scalar, State
from jaxsid._models.values import evaluate, is_constant
from jaxsid._structures import eigenproblem
from jaxsid._structures.elements.base import Dof, DrivenElement, ForceElement, Motion, Piece
from jaxsid._structures.elements.distortion import Distortion, distorted
from jaxsid._structures.elements.hysteretic import Hysteretic
from jaxsid._structures.elements.linear import ModalDamping, Rayleigh
from jaxsid._structures.elements.loads import BaseAcceleration, scaled
from jaxsid._structures.elements.sensors import Sensor
from jaxsid._structures.layout import Layout
from jaxsid._structures.operators import Assemblers, Operator
from jaxsid._structures.sparse import SparseMatrices

_FEW = 24  # up to this many masses, summing forces link by link beats dense matrices


class Mechanics:
    """The state is the displacements with mass, their velocities, and then the other states."""

    def __init__(
        self, layout: Layout, sensors: Mapping[str, Sensor], coordinates: Sequence[str] = ()
    ) -> None:
        """The `coordinates` are the degrees of freedom with mass, unless they are named."""
        coordinates = coordinates or layout.massed
        self.layout, self.sensors, self.n = layout, sensors, len(coordinates)
        self.free = layout.free  # the coordinates, and those without mass
        self.resolved = self.n  # how many of its lowest modes are the structure's own
        self.kept: int | None = None  # if set, a fit to modes condenses all other coordinates
        self.obstacle: str | None = None  # why it has no equations of motion in full
        self.has_high_modes = layout.is_frame
        self.assemblers = Assemblers(layout)
        self.sparse = SparseMatrices(self.assemblers)
        self.links, self.bases = layout.each(Hysteretic), layout.each(BaseAcceleration)
        self.inputs = tuple(
            dict.fromkeys(
                name for part in layout.each(DrivenElement) for name in part.input_names()
            )
        )
        self.tracks_base = any(
            s.absolute and s.order < 2 and s.relative_to is None for s in sensors.values()
        )
        self.others = [state for link in self.links for state in link.states]
        self.others += [
            f"{base.source}.{part}" for base in self.bases * self.tracks_base for part in "qv"
        ]
        self.states = [*coordinates, *(f"{name}.v" for name in coordinates), *self.others]
        self.distortions = layout.each(Distortion)
        self.is_linear = all(part.is_linear for part in layout.each(ForceElement)) and all(
            part.is_linear for part in self.distortions
        )
        self.by_links = self.n <= _FEW and not (
            layout.is_frame
            or layout.massless
            or layout.each(ModalDamping)
            or any(layout.points.keys() & piece.weights.keys() for piece in layout.pieces)
        )

    @property
    def mass(self) -> Callable[[Params], Operator]:
        return self.assemblers.mass

    @property
    def damping(self) -> Callable[[Params], Operator]:
        return self.assemblers.damping

    @property
    def stiffness(self) -> Callable[[Params], Operator]:
        return self.assemblers.stiffness

    @property
    def stiffness_at_rest(self) -> Callable[[Params], Operator]:
        return self.assemblers.stiffness_at_rest

    @cached_property
    def base_shifts(self) -> Float[np.ndarray, "dof base"]:
        """How far each degree of freedom moves with a unit shift of each base."""
        order = self.layout.order
        shifts = [[dof is not None and base.moves(dof) for dof in order] for base in self.bases]
        return np.reshape(shifts, (len(self.bases), len(order))).T.astype(float)

    def in_full(self, vectors: Float[Array, "dof column"]) -> Float[Array, "dof column"]:
        """The operators' vectors, at the layout's degrees of freedom."""
        return vectors

    def ends_of(self, sensor: Sensor, p: Params) -> dict[Dof, Scalar]:
        gain = evaluate(sensor.gain, p)
        return {sensor.relative_to: -gain, sensor.dof: gain}

    def entries(
        self, ends: Sequence[Mapping[Dof, Scalar]], p: Params
    ) -> tuple[np.ndarray, np.ndarray, list[Scalar]]:
        """For each term of these weighted sums: its sum, its degree of freedom and its weight."""
        sums, positions = [], []
        weights: list[Scalar] = []
        for i, terms in enumerate(ends):
            for end, sign in terms.items():
                for dof, weight in self.layout.weights(end).items():
                    sums.append(i)
                    positions.append(self.layout.index[dof])
                    weights.append(sign * evaluate(weight, p))
        return np.array(sums, int), np.array(positions, int), weights

    def weighted_rows(
        self, ends: Sequence[Mapping[Dof, Scalar]], p: Params
    ) -> Float[Array, "sum dof"]:
        sums, positions, weights = self.entries(ends, p)
        matrix = jnp.zeros((len(ends), len(self.layout.order)))
        return matrix.at[sums, positions].add(jnp.asarray(weights, float))

    def ends_named(self, names: Sequence[str], p: Params) -> list[dict[Dof, Scalar]]:
        """Of degrees of freedom, points or sensors."""
        layout = self.layout
        return [
            {name: 1.0}
            if name in layout.index or name in layout.points
            else self.ends_of(self.sensors[name], p)
            for name in names
        ]

    def readings(self, names: Sequence[str], p: Params) -> Float[Array, "name dof"]:
        """What degrees of freedom, points or sensors read of a displacement."""
        return self.weighted_rows(self.ends_named(names, p), p)

    def read(self, names: Sequence[str], p: Params, shapes: np.ndarray) -> np.ndarray:
        """The same, of concrete shapes at the layout's degrees of freedom, without the matrix."""
        sums, positions, weights = self.entries(self.ends_named(names, p), p)
        found = np.zeros((len(names), shapes.shape[1]))
        np.add.at(found, sums, np.asarray(weights, float)[:, None] * shapes[positions])
        return found

    def damping_ratios(
        self, p: Params, shapes: Float[Array, "dof mode"], squares: Array, ranks: Array
    ) -> Float[Array, " mode"]:
        """To first order, for undamped modes of unit mass. `ranks` counts the modes below each."""
        rates = self.damping(p).energy(shapes)
        for part in self.layout.each(Rayleigh):
            rates += evaluate(part.alpha, p) + evaluate(part.beta, p) * self.stiffness(p).energy(
                shapes
            )
        ratios = rates / (2 * jnp.sqrt(squares))
        for modal in self.layout.each(ModalDamping):
            ratios += jnp.asarray(modal.ratios_at(p)).at[ranks].get(mode="clip")
        return ratios

    @property
    def is_damped(self) -> bool:
        dampers, each = self.assemblers.damping, self.layout.each
        return any((dampers.pieces, dampers.matrices, each(Rayleigh), each(ModalDamping)))

    def at(self, p: Params) -> "Equations":
        return Equations(self, p)


class Equations:
    """`M a + C v + K q = load` for one set of parameters."""

    def __init__(self, mechanics: Mechanics, p: Params) -> None:
        self.mechanics, self.layout, self.n, self.p = mechanics, mechanics.layout, mechanics.n, p

    @cached_property
    def condensed(self) -> tuple[Array, Array, Array]:
        """The stiffness; how massless points follow the rest; and their own flexibility."""
        n, free = self.n, self.mechanics.free
        k = jnp.asarray(self.mechanics.stiffness(self.p).dense())[:free, :free]
        if n == free:
            return k, jnp.zeros((0, n)), jnp.zeros((0, 0))
        flexibility = jnp.linalg.inv(k[n:, n:])
        follow = -flexibility @ k[n:, :n]
        return k[:n, :n] + k[:n, n:] @ follow, follow, flexibility

    @cached_property
    def _whole_mass(self) -> Array:
        return jnp.asarray(self.mechanics.mass(self.p).dense())

    @cached_property
    def matrices(
        self,
    ) -> tuple[Float[Array, "mass mass"], Float[Array, "mass mass"], Float[Array, "mass mass"]]:
        n, p = self.n, self.p
        if self.mechanics.obstacle:
            raise InputError(
                f"This needs the structure in full, but {self.mechanics.obstacle}. Use "
                "structure.reduced(params) in its place."
            )
        m, k = self._whole_mass[:n, :n], self.condensed[0]
        whole = jnp.asarray(self.mechanics.damping(p).dense())
        c, massless = whole[:n, :n], whole[n : self.mechanics.free]
        if len(massless) and self.mechanics.assemblers.damping.matrices:
            c = c + jnp.where(massless.any(), jnp.nan, 0)  # rather than leave that damping out
        for part in self.layout.each(Rayleigh):
            c = c + evaluate(part.alpha, p) * m + evaluate(part.beta, p) * k
        for modal in self.layout.each(ModalDamping):
            c = c + self._modal_damping(modal.ratios_at(p)[:n], m)
        return m, c, k

    def _modal_damping(self, ratios: Array, m: Array) -> Float[Array, "mass mass"]:
        n, free = self.n, self.mechanics.free
        mass, stiffness = self.mechanics.mass(self.p), self.mechanics.stiffness_at_rest(self.p)
        k = jnp.asarray(stiffness.dense())[:free, :free]
        k = k[:n, :n] + k[:n, n:] @ self.condensed[1]
        factor = jnp.linalg.cholesky(m)
        scaled_k = solve_triangular(factor, solve_triangular(factor, k, lower=True).T, lower=True)
        c = 2 * ratios[-1] * factor @ eigenproblem.square_root(scaled_k) @ factor.T
        if count := len(ratios) - 1:
            basis = eigenproblem.solve(mass, stiffness, n, free)
            low = basis.values[:count]
            values, shapes = eigenproblem.follow(
                basis, basis.vectors[:, :count], low, mass, stiffness, 2
            )
            speeds = jnp.where(low > 0, jnp.sqrt(jnp.where(low > 0, values, 1)), 0)
            momenta = m @ shapes[:n]
            c = c + (momenta * 2 * (ratios[:-1] - ratios[-1]) * speeds) @ momenta.T
        return c

    @cached_property
    def inverse_mass(self) -> Float[Array, "mass mass"]:
        return jnp.linalg.inv(self.matrices[0])

    def _on_points(self, of_dof: Callable[[Dof], Scalar]) -> Callable[[Dof], Scalar]:
        """A function of degrees of freedom, extended to points."""

        def of_either(name: Dof) -> Scalar:
            if name not in self.layout.points:
                return of_dof(name)
            weights = self.layout.weights(name).items()
            return reduce(add, [evaluate(weight, self.p) * of_dof(dof) for dof, weight in weights])

        return cache(of_either) if self.layout.points else of_dof

    def coordinate(self, x: State, first: int, dof: Dof) -> Scalar:
        """The displacement if `first` is 0, and the velocity if it is `n`."""
        return x[first + i] if (i := self.layout.index[dof]) < self.n else 0.0

    def motion(self, t: Scalar, x: State, u: Inputs) -> Motion:
        n = self.n

        def reader(first: int) -> Callable[[Dof], Scalar]:
            return self._on_points(partial(self.coordinate, x, first))

        others = self.mechanics.others
        z: dict[str | tuple[str, ...], Scalar] = {}
        for several in (link.states for link in self.mechanics.links if len(link.states) > 1):
            first = 2 * n + others.index(several[0])
            z[several] = x[first : first + len(several)]
        together = {name for several in z for name in several}
        z |= {name: x[2 * n + i] for i, name in enumerate(others) if name not in together}
        inputs = {
            name: distorted(u[i], name, self.mechanics.distortions, self.p)
            for i, name in enumerate(self.mechanics.inputs)
        }
        return Motion(t, reader(0), reader(n), z, inputs, self.p)

    def forces(self, motion: Motion) -> dict[int, list[Scalar]]:
        """Those on each free degree of freedom, by its place in the layout."""
        layout = self.layout
        acting: dict[Dof, list[Scalar]] = {}
        for element in layout.each(ForceElement):
            for name, force in element.forces(motion):
                acting.setdefault(name, []).append(force)
        for name in [name for name in layout.points if name in acting]:
            total = reduce(add, acting.pop(name))
            for dof, weight in layout.weights(name).items():
                acting.setdefault(dof, []).append(evaluate(weight, self.p) * total)
        return {
            layout.index[d]: parts for d, parts in acting.items() if layout.index[d] < layout.free
        }

    def _spread(self, motion: Motion, onto: Array) -> Array:
        """`onto @ forces`, touching only the columns where a force acts."""
        forces = self.forces(motion)
        if not forces:
            return jnp.zeros(len(onto))
        acting = jnp.stack([jnp.asarray(reduce(add, parts), float) for parts in forces.values()])
        return onto[:, np.array(list(forces))] @ acting

    def load(self, motion: Motion, through: Array) -> Array:
        """`through @ load`. The product is formed first, so that it stays out of the time loop."""
        load = self._spread(motion, jnp.hstack([through, through @ self.condensed[1].T]))
        for base, moved in zip(self.mechanics.bases, self.mechanics.base_shifts.T, strict=True):
            load = load - (through @ (self._whole_mass[: self.n] @ moved)) * base.acceleration(
                motion
            )
        return load

    def _strength(self, piece: Piece) -> Scalar:
        return reduce(mul, [evaluate(factor, self.p) for factor in piece.factors], piece.scale)

    def _accelerations_by_links(self, motion: Motion) -> list[Scalar]:
        index, forces = self.layout.index, self.forces(motion)
        rayleigh = self.layout.each(Rayleigh)
        shares = {
            kind: [
                evaluate(value, self.p)
                for r in rayleigh
                if not is_constant(value := getattr(r, name), 0)
            ]
            for kind, name in (("M", "alpha"), ("K", "beta"))
        }
        masses: dict[int, Scalar] = {}
        for piece in self.layout.pieces:
            ends = {dof: w for dof, w in piece.weights.items() if index[dof] < self.n}
            strength = self._strength(piece)
            parts = (
                []
                if piece.matrix == "M"
                else [(strength, motion.q if piece.matrix == "K" else motion.v)]
            )
            parts += [(strength * share, motion.v) for share in shares.get(piece.matrix, ())]
            for dof in ends if piece.matrix == "M" else ():
                masses[index[dof]] = masses.get(index[dof], 0) + strength
            for factor, of in parts if ends else ():
                force = factor * reduce(
                    add, [of(dof) if w > 0 else -of(dof) for dof, w in ends.items()]
                )
                for dof, w in ends.items():
                    forces.setdefault(index[dof], []).append(-force if w > 0 else force)
        found = [reduce(add, forces.get(i, [0.0])) / masses[i] for i in range(self.n)]
        for base in self.mechanics.bases:
            shaking = base.acceleration(motion)
            found = [
                a - shaking if base.moves(dof) else a
                for a, dof in zip(found, self.layout.massed, strict=True)
            ]
        return found

    def accelerations(self, x: State, motion: Motion) -> Float[Array, " mass"] | list[Scalar]:
        if self.mechanics.by_links:
            return self._accelerations_by_links(motion)
        inverse, (_, c, k) = self.inverse_mass, self.matrices
        return self.load(motion, inverse) - (inverse @ jnp.hstack([k, c])) @ x[: 2 * self.n]

    def other_rates(self, motion: Motion, trial: bool) -> list[Scalar]:
        rates = [link.state_rate(motion, trial) for link in self.mechanics.links]
        for base in self.mechanics.bases * self.mechanics.tracks_base:
            rates += [motion.z[f"{base.source}.v"], base.acceleration(motion)]
        return rates

    def rates(self, t: Scalar, x: State, u: Inputs, trial: bool = False) -> list[PyTree]:
        motion = self.motion(t, x, u)
        a = self.accelerations(x, motion)
        if self.mechanics.by_links:
            return [*map(motion.v, self.layout.massed), *a, *self.other_rates(motion, trial)]
        return [x[self.n : 2 * self.n], a, *self.other_rates(motion, trial)]

    def admissible(self, x: State) -> State:
        parts, first = [x[: 2 * self.n]], 2 * self.n
        for link in self.mechanics.links:
            count = len(link.states)
            z = x[first] if count == 1 else x[first : first + count]
            parts.append(jnp.atleast_1d(link.admissible_state(z, self.p)))
            first += count
        return jnp.concatenate([*parts, x[first:]])

    def sense(
        self, t: Scalar, x: State, u: Inputs, names: Sequence[str], a: PyTree = None
    ) -> Outputs:
        """The named sensors' readings. `a` holds the accelerations, if a stepper has its own."""
        n, motion, sensors = (
            self.n,
            self.motion(t, x, u),
            [self.mechanics.sensors[name] for name in names],
        )
        if a is None and any(sensor.order == 2 for sensor in sensors):
            a = self.accelerations(x, motion)
        found: dict[int, PyTree] = {0: x[:n], 1: x[n : 2 * n], 2: a}
        followers: dict[int, Array] = {}

        def read(dof: Dof, order: int) -> Scalar:
            i = self.layout.index[dof]
            if i < n or i >= self.layout.free:
                return found[order][i] if i < n else 0.0
            if order not in followers:
                followers[order] = self.condensed[1] @ jnp.asarray(found[order])
                if order == 0:  # a load on a massless point also deflects it directly
                    followers[0] += self._spread(
                        motion, jnp.pad(self.condensed[2], ((0, 0), (n, 0)))
                    )
            return followers[order][i - n]

        readings = []
        for name, sensor in zip(names, sensors, strict=True):
            reading = self._on_points(partial(read, order=sensor.order))
            value = reading(sensor.dof)
            if sensor.relative_to is not None:
                value = value - reading(sensor.relative_to)
            for base in (
                self.mechanics.bases if sensor.absolute and sensor.relative_to is None else ()
            ):
                state = f"{base.source}.{'qv'[sensor.order % 2]}"
                value += self._on_points(base.moves)(sensor.dof) * (
                    base.acceleration(motion) if sensor.order == 2 else motion.z[state]
                )
            value = reduce(add, sensor.further_terms(motion), value)
            value = scaled(value, sensor.gain, sensor.offset, self.p)
            readings.append(distorted(value, name, self.mechanics.distortions, self.p))
        return jnp.asarray(readings, float)
