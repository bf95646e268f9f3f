"""Whether a test was strong enough to show a joint's parameters, and to reach its sliders."""

from collections.abc import Iterator

import numpy as np

from jaxsid._core.views import Diagnostic
from jaxsid._data.record import time_records
from jaxsid._inference.replay import replay
from jaxsid._inference.search.descent import Solution
from jaxsid._likelihood.setup import Setup
from jaxsid._models.model import Model
from jaxsid._models.parameters import Parameters
from jaxsid._structures.elements.joints import Iwan
from jaxsid._structures.elements.sensors import Displacement
from jaxsid._structures.reduction.mechanics import ReducedMechanics
from jaxsid._structures.structure import Structure

_TIED = 0.95  # a correlation


def unslipped_joints(
    model: Model, setup: Setup, parameters: Parameters, solution: Solution
) -> Iterator[Diagnostic]:
    """Below full slip, an Iwan joint's stiffness cannot be told from that of a spring beside it.

    Its few sliders put ripples in the loss, which make it seem that it can.
    """
    records = time_records(setup.data)
    if not isinstance(model, Structure) or not records or solution.status.failed:
        return
    x0 = [{name: x for name, (x, _) in states.items()} for states in solution.initial_states]
    for joint in model.mechanics.layout.each(Iwan):
        sensors = {"stretch": Displacement(joint.a or str(joint.b), joint.a and joint.b)}
        probe = Structure(model.elements, sensors={**model.sensors, **sensors})
        probe, share, largest = probe.logged_like(model), 0.0, None
        if isinstance(model.mechanics, ReducedMechanics):  # its initial states are of its shapes
            probe = probe.on_basis(model.mechanics.basis)
        for i, record in records.items():
            p = parameters.binder(i)(solution.z[parameters.index(i)])
            run = replay(probe, setup, record, solution.z, x0, _roughly)[1]
            stretch = float(np.abs(run.outputs["stretch"]).max())
            if stretch / joint.full_slip(p) > share:
                share, largest = float(stretch / joint.full_slip(p)), (stretch, p)
        if largest is not None and largest[0] < joint.least_stretch(largest[1]):
            yield joint.below_range(*largest)
        if share < 1 and _is_tied(joint, parameters, solution.uncertainty.covariance):
            message = (
                f"{joint!r} stretches to only {share:.0%} of full slip, so the data show "
                f"{joint.k!r} and {joint.force!r} only in combination with the stiffness beside "
                "it, and their errors are far too small. The fit still predicts up to this level. "
                f"Fix {joint.k!r}, or test harder."
            )
            yield Diagnostic("unidentifiable", (str(joint.k), str(joint.force)), message)


def _roughly(outputs: np.ndarray) -> np.ndarray:
    """The integration error that will do for the size of a stretch."""
    return 0.05 * outputs.std(0)


def _is_tied(joint: Iwan, parameters: Parameters, covariance: np.ndarray) -> bool:
    """Whether its stiffness trades off with a parameter that is not the joint's."""
    names = parameters.names
    if joint.k not in names or joint.force not in names:
        return False
    i, own = names.index(str(joint.k)), (joint.k, joint.force, joint.chi, joint.beta)
    others = [j for j, name in enumerate(names) if name not in own]
    with np.errstate(all="ignore"):
        squares = covariance[i, others] ** 2 / (covariance[i, i] * np.diag(covariance)[others])
    return bool((squares > _TIED**2).any())
