"""A model built from parts."""

from collections.abc import Iterable, Mapping, Sequence

import jax

from jaxsid._compile.tracing import concretely
from jaxsid._errors import InputError, listed
from jaxsid._internal import internal
from jaxsid._models.model import Model
from jaxsid._models.staging import explain
from jaxsid._models.values import holds_function
from jaxsid._structures.elements.base import Element
from jaxsid._structures.elements.hysteretic import Elastoplastic
from jaxsid._structures.elements.linear import Mass
from jaxsid._structures.elements.loads import Force
from jaxsid._structures.elements.nonlinear import Friction, Nonlinear
from jaxsid._structures.elements.sensors import Displacement, Sensor
from jaxsid._structures.layout import Layout
from jaxsid._structures.mechanics import Mechanics
from jaxsid._structures.soundness import check_connections, check_matrices
from jaxsid._types import Inputs, Outputs, Params, Scalar, State


@internal("mechanics")
class Structure(Model):
    """A `Model` built from the parts in `jaxsid.elements`. It goes wherever a model goes.

    Its states are each degree of freedom with mass (`"x1"`), their velocities (`"x1.v"`), and
    `"<element name>.z"` for hysteresis. Massless degrees of freedom follow the others. With
    only forces, sensors and nonlinear links it cannot move, but `nifo` takes it.

    Args:
        elements: The parts. Degrees of freedom are strings, and None is the ground.
        sensors: The outputs by name. By default they are the displacements, under their own names.
        allow_rigid: Let a supported frame have rigid-body modes, which are otherwise an error.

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
    ) -> None:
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
        layout = Layout([*(part for whole in self.elements for part in whole.parts()), *stand_ins])
        self.dofs = tuple(layout.dofs)
        self.sensors = (
            {dof: Displacement(dof) for dof in self.dofs} if sensors is None else dict(sensors)
        )
        check_connections(layout, self.sensors, whole=not stand_ins)
        self.mechanics = mechanics = Mechanics(layout, self.sensors)
        self._allow_rigid = allow_rigid
        if len(set(mechanics.states)) < len(mechanics.states):
            twice = {name for name in mechanics.states if mechanics.states.count(name) > 1}
            raise InputError(
                f"Two states are called {listed(twice)}. Give the elements a `name` each."
            )
        self.has_functions = any(map(holds_function, [*layout.elements, *self.sensors.values()]))
        self.has_limits = bool(layout.each(Elastoplastic))
        super().__init__(
            lambda t, x, u, p: jax.numpy.hstack(mechanics.at(p).rates(t, x, u)),
            states=mechanics.states,
            inputs=mechanics.inputs,
            outputs=list(self.sensors),
            observe=lambda t, x, u, p: self.channel_values(t, x, u, p, self.outputs),
        )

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
                check_matrices(self.mechanics, p, self._allow_rigid)
        except InputError:
            raise
        except (jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError):
            return  # a value closes over a traced one
        except (KeyError, IndexError, TypeError) as error:
            raise explain(error, "elements", list(p)) from error


def _unknown_masses(elements: Sequence[Element], sensors: Mapping[str, Sensor]) -> list[Element]:
    """If there are only forces and nonlinear links: masses that refuse to give a value."""

    def refuse(p: Params) -> Scalar:
        raise InputError(
            "The structure has no masses, which only `nifo` can do without. Add a Mass at each "
            "degree of freedom, and the springs and dampers between them."
        )

    parts = [*elements, *(sensor for sensor in sensors.values() if isinstance(sensor, Sensor))]
    kinds = [isinstance(part, Force) for part in elements if not isinstance(part, Nonlinear)]
    if not kinds or not all(kinds):
        return []
    dofs = dict.fromkeys(dof for part in parts for dof in part.acts_on() if dof is not None)
    return [Mass(dof, refuse) for dof in dofs]


def without_friction(model: Model) -> Model:
    """Smoothed dry friction would hold every small motion still."""
    if not (isinstance(model, Structure) and model.mechanics.layout.each(Friction)):
        return model
    parts = [part for part in model.elements if not isinstance(part, Friction)]
    return Structure(parts, sensors=model.sensors, allow_rigid=True)


def limited_states(model: Model) -> tuple[int, ...]:
    """The positions of those that slip at a limit."""
    links = model.mechanics.layout.each(Elastoplastic) if isinstance(model, Structure) else []
    return tuple(model.states.index(link.state) for link in links)


def require_structure(model: object, purpose: str) -> Structure:
    if not isinstance(model, Structure):
        raise InputError(
            f"{purpose} needs a jaxsid.Structure, not a {type(model).__name__}. Build one from "
            "jaxsid.elements; Matrices takes M, C and K as functions of the parameters."
        )
    return model
