"""A model built from parts."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Self

import jax
import numpy as np

from jaxsid._compile.tracing import concretely, is_traced, require_concrete
from jaxsid._core.errors import InputError, listed, one_of, unknown_name, whole_number
from jaxsid._core.internal import internal
from jaxsid._core.types import Inputs, Outputs, Params, Scalar, State
from jaxsid._data.directions import AXES, point_and_axis
from jaxsid._data.geometry import Geometry
from jaxsid._models.drift import drifts_in
from jaxsid._models.model import Model
from jaxsid._models.parameters import Parameters
from jaxsid._models.staging import explain
from jaxsid._models.values import holds_function, is_constant
from jaxsid._structures.elements.base import Element
from jaxsid._structures.elements.distortion import Distortion
from jaxsid._structures.elements.frames import Beam
from jaxsid._structures.elements.linear import Mass
from jaxsid._structures.elements.loads import Force
from jaxsid._structures.elements.nonlinear import Contact, ForceLaw, Friction, Nonlinear
from jaxsid._structures.elements.sensors import Displacement, Sensor
from jaxsid._structures.layout import Layout
from jaxsid._structures.mechanics import Mechanics
from jaxsid._structures.operators import MOST_IN_FULL
from jaxsid._structures.reduction.basis import Anchor, Reach, ReducedBasis, blank_basis, build_basis
from jaxsid._structures.reduction.mechanics import ReducedMechanics
from jaxsid._structures.soundness import (
    SINGULAR_MASS,
    check_connections,
    check_matrices,
    check_parts,
    obstacle_to_condensing,
)

_LARGE = 200  # degrees of freedom, beyond which a structure is reduced by default


@internal(
    "mechanics", "is_large", "has_choice", "gains_by", "with_mechanics", "on_basis", "with_elements"
)
class Structure(Model):
    """A `Model` built from the parts in `jaxsid.elements`. It goes wherever a model goes.

    Its states are each degree of freedom with mass (`"x1"`), their velocities (`"x1.v"`), and
    `"<element name>.z"` for hysteresis. Massless degrees of freedom follow the others. With
    only forces, sensors and nonlinear links it cannot move, but `nifo` takes it.

    Args:
        elements: The parts. Degrees of freedom are strings, and None is the ground.
        sensors: The outputs by name. By default they are the displacements, under their own names.
        allow_rigid: Let a supported frame have rigid-body modes, which are otherwise an error.
        reduce: Whether `fit`, `simulate` and `frequency_response` work on a reduced model, which
            they check. By default they do beyond 200 degrees of freedom, or if the mass
            matrix is singular.

    Attributes:
        elements: The parts.
        sensors: The sensors by name.
        dofs: The degrees of freedom that no support holds.
    """

    def __init__(
        self,
        elements: Iterable[Element],
        *,
        sensors: Mapping[str, Sensor] | None = None,
        allow_rigid: bool = False,
        reduce: bool | None = None,
    ) -> None:
        one_of(reduce, "reduce", (None, False, True))
        self.elements = tuple(elements) if isinstance(elements, Iterable) else (elements,)
        for part in self.elements:
            if not isinstance(part, Element) or isinstance(part, Sensor):
                raise InputError(
                    f"{part!r} is not a part of a structure. Give a flat list of the elements in "
                    "jaxsid.elements; sensors go in `sensors`."
                )
        if not isinstance(sensors, Mapping | None):
            raise InputError(
                "`sensors` must map names to sensors, as in {'q1': Displacement('x1')}."
            )
        stand_ins = _unknown_masses(self.elements, sensors or {})
        layout = _layout(self.elements, stand_ins)
        self.dofs = tuple(layout.dofs)
        self.sensors = (
            {dof: Displacement(dof) for dof in self.dofs} if sensors is None else dict(sensors)
        )
        check_connections(layout, self.sensors, whole=not stand_ins)
        mechanics = Mechanics(layout, self.sensors)
        _check_distortions(mechanics)
        self._allow_rigid = allow_rigid
        mechanics.obstacle = obstacle_to_condensing(layout)
        needs_it = layout.free > _LARGE or mechanics.obstacle == SINGULAR_MASS
        self.is_large = needs_it if reduce is None else reduce
        # Whether it may be solved in full where a reduced model would not do, or not be smaller.
        self.has_choice = reduce is None and layout.free <= MOST_IN_FULL and not mechanics.obstacle
        if len(set(mechanics.states)) < len(mechanics.states):
            twice = {name for name in mechanics.states if mechanics.states.count(name) > 1}
            raise InputError(
                f"Two states are called {listed(twice)}. Give the elements a `name` each."
            )
        self.has_functions = any(map(holds_function, [*layout.elements, *self.sensors.values()]))
        self.has_limits = any(link.limited_states for link in mechanics.links)
        self._set_mechanics(mechanics)

    def _set_mechanics(self, mechanics: Mechanics) -> None:
        self.mechanics = mechanics
        super().__init__(
            lambda t, x, u, p: jax.numpy.hstack(mechanics.at(p).rates(t, x, u)),
            states=mechanics.states,
            inputs=mechanics.inputs,
            outputs=list(self.sensors),
            observe=lambda t, x, u, p: mechanics.at(p).sense(t, x, u, list(mechanics.sensors)),
        )

    def __getstate__(self) -> dict[str, object]:
        """Without what is derived from the elements, since that holds functions of jaxsid's."""
        derived = ("mechanics", "rhs", "observe")
        state = {name: value for name, value in vars(self).items() if name not in derived}
        if isinstance(self.mechanics, ReducedMechanics):
            state["basis"] = self.mechanics.basis
        return state

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        layout = _layout(self.elements, _unknown_masses(self.elements, self.sensors))
        mechanics = Mechanics(layout, self.sensors)
        mechanics.obstacle = obstacle_to_condensing(layout)
        basis = vars(self).pop("basis", None)
        self._set_mechanics(mechanics if basis is None else ReducedMechanics(mechanics, basis))

    def equations(self, params: Params | None = None) -> str:
        """Its equations of motion, as text that a notebook shows as mathematics.

        A prime is a derivative by time, `z` is the state of a link, and `y` an output. Frames,
        imported matrices and modal damping are written as `M q'' + C q' + K q = F`.

        Args:
            params: Values to put in place of their names, such as `fit.params`.
        """
        from jaxsid._structures.writing.motion import written_equations

        require_concrete(params, "`params`")
        given = Parameters({} if params is None else params, fix=True).binder(0)(np.zeros(0))
        whole = self.mechanics
        whole = whole.full if isinstance(whole, ReducedMechanics) else whole
        return written_equations(self, whole, given)

    @property
    def may_be_preloaded(self) -> bool:
        """Only an offset of an input, a contact or a law of the user's can act at zero."""
        each = self.mechanics.layout.each
        offsets = (not is_constant(force.offset, 0) for force in each(Force))
        return not self.mechanics.is_linear and bool(
            any(offsets) or each(Contact) or each(ForceLaw) or each(Distortion)
        )

    @property
    def geometry(self) -> Geometry | None:
        """Its nodes and beams, on which shapes can be drawn; None if it has no nodes."""
        layout = self.mechanics.layout
        if not layout.nodes:
            return None
        channels = {}
        for name, sensor in self.sensors.items():
            at = point_and_axis(sensor.dof)
            if at and at[0] in layout.nodes and sensor.relative_to is None and name != sensor.dof:
                is_turned = isinstance(sensor.gain, int | float) and sensor.gain < 0
                channels[name] = at[0], ("-" if is_turned else "") + AXES[at[1]]
        lines = [(beam.a, beam.b) for beam in layout.each(Beam)]
        return Geometry(dict(layout.nodes.items()), lines=lines, channels=channels)

    def reduced(self, params: Params, *, count: int = 10) -> Self:
        """A small structure that stands for this one near these values, with the same outputs.

        It goes where a large one cannot: under `jit`, `grad` and `vmap`, and into objectives,
        estimators and plans. Unlike those that `fit` builds, it is not checked or renewed.

        Args:
            params: As for `fit`. It follows the changes of those that are not `Fixed`.
            count: How many of the lowest elastic modes must be right.
        """
        parameters = Parameters(params)
        binder, reach = parameters.binder(0), Reach(0, whole_number(count, "count"))
        if isinstance(self.mechanics, ReducedMechanics) or is_traced(binder):
            raise InputError(
                "The structure is reduced already, or the values are traced. Reduce the whole "
                "one, outside jit, grad and vmap."
            )
        self.check_values(binder(parameters.start))
        with concretely():
            anchor = Anchor.of(binder, parameters.start)
            return self.on_basis(build_basis(self.mechanics, anchor, reach, doublings=1))

    def outline(self) -> Self:
        return self.on_basis(blank_basis(self.mechanics.free)) if self.is_large else self

    def gains_by(self, shapes: int) -> bool:
        return not self.has_choice or 2 * shapes <= self.mechanics.free

    def on_basis(self, basis: ReducedBasis) -> Self:
        return self.with_mechanics(ReducedMechanics(self.mechanics, basis))

    def with_mechanics(self, mechanics: ReducedMechanics) -> Self:
        small = copy.copy(self)
        small.is_large = False
        Structure._set_mechanics(small, mechanics)
        return small

    def with_elements(self, elements: Iterable[Element]) -> "Structure":
        """Other links on the same degrees of freedom, and on the same shapes if it is reduced."""
        other = Structure(elements, sensors=self.sensors, allow_rigid=True, reduce=self.is_large)
        other = other.logged_like(self)
        other.has_choice = self.has_choice
        if isinstance(self.mechanics, ReducedMechanics):
            return other.on_basis(self.mechanics.basis)
        return other

    def trial_rates(self, t: Scalar, x: State, u: Inputs, p: Params) -> State:
        return jax.numpy.hstack(self.mechanics.at(p).rates(t, x, u, trial=True))

    def admissible_state(self, x: State, p: Params) -> State:
        return self.mechanics.at(p).admissible(x)

    def channel_values(
        self, t: Scalar, x: State, u: Inputs, p: Params, channels: Sequence[str]
    ) -> Outputs:
        return self.mechanics.at(p).sense(t, x, u, channels)

    def check_values(self, p: Params) -> None:
        try:
            with concretely():
                _check_drifts(self.mechanics, p)
                check_parts(self.mechanics.layout, p)
                if not isinstance(self.mechanics, ReducedMechanics):
                    may_be_dense = self.has_choice or not self.is_large
                    check_matrices(self.mechanics, p, self._allow_rigid, may_be_dense)
        except InputError:
            raise
        except (jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError):
            return  # a value closes over a traced one
        except (KeyError, IndexError, TypeError) as error:
            raise explain(error, "elements", list(p)) from error


def _layout(elements: Sequence[Element], stand_ins: Sequence[Element]) -> Layout:
    return Layout([*(part for whole in elements for part in whole.parts()), *stand_ins])


def _check_distortions(mechanics: Mechanics) -> None:
    for part in mechanics.distortions:
        channels = [*mechanics.inputs, *mechanics.sensors]
        if part.channel not in channels:
            error = unknown_name(part.channel, channels, "input or sensor", "the structure")
            raise InputError(f"In {part!r}: {error}")
        if channels.count(part.channel) > 1:
            raise InputError(
                f"{part!r} could mean the input or the sensor of that name. Rename one of them."
            )


def _check_drifts(mechanics: Mechanics, p: Params) -> None:
    """A state is put back within its limits without regard to the time."""
    for part in (link for link in mechanics.links if link.limited_states):
        if drifting := drifts_in(part.all_values, p):
            raise InputError(
                f"{listed(drifting)} drifts, which the values of {part!r} cannot, since it slips "
                "at a limit. Use Dahl or BoucWen in its place."
            )


def _unknown_masses(elements: Sequence[Element], sensors: Mapping[str, Sensor]) -> list[Element]:
    """If there are only forces and nonlinear links: masses that refuse to give a value."""

    def unknown_mass(p: Params) -> Scalar:
        raise InputError(
            "The structure has no masses, which only `nifo` can do without. Add a Mass at each "
            "degree of freedom, and the springs and dampers between them."
        )

    parts = [*elements, *(sensor for sensor in sensors.values() if isinstance(sensor, Sensor))]
    kinds = [isinstance(part, Force) for part in elements if not isinstance(part, Nonlinear)]
    if not kinds or not all(kinds):
        return []
    dofs = dict.fromkeys(dof for part in parts for dof in part.acts_on() if dof is not None)
    return [Mass(dof, unknown_mass) for dof in dofs]


def without_friction(model: Model) -> Model:
    """Smoothed dry friction would hold every small motion still."""
    if not (isinstance(model, Structure) and model.mechanics.layout.each(Friction)):
        return model
    return model.with_elements(part for part in model.elements if not isinstance(part, Friction))


def in_full(model: Model) -> Model:
    """The same, but never to be reduced."""
    if (structure := reducible(model)) is not None:
        model = structure = copy.copy(structure)
        structure.is_large = False
    return model


def reducible(model: Model) -> Structure | None:
    """The model, if it is a structure that is to be reduced."""
    return model if isinstance(model, Structure) and model.is_large else None


def limited_states(model: Model) -> tuple[int, ...]:
    """The positions of those that slip at a limit."""
    links = model.mechanics.links if isinstance(model, Structure) else []
    return tuple(model.states.index(name) for link in links for name in link.limited_states)


def require_structure(model: object, purpose: str) -> Structure:
    if not isinstance(model, Structure):
        raise InputError(
            f"{purpose} needs a jaxsid.Structure, not a {type(model).__name__}. Build one from "
            "jaxsid.elements; Matrices takes M, C and K as functions of the parameters."
        )
    return model
