"""The parts of a `Structure`, and ready structures.

Degrees of freedom are strings, and None is the ground. A value is a number, a parameter's name,
an entry of one such as `"k[2]"`, or a function of `p`. A link between `a` and `b` has the stretch
`d = a - b` and its rate `w`.
"""

from jaxsid._models.parts.frames import Beam, Node, Support
from jaxsid._models.parts.linear import Damper, Mass, Matrices, ModalDamping, Rayleigh, Spring
from jaxsid._models.parts.loads import AiryWave, BaseAcceleration, Force, Morison
from jaxsid._models.parts.nonlinear import (
    BoucWen,
    Clearance,
    Cubic,
    CubicDamper,
    Drag,
    Elastoplastic,
    ForceLaw,
    Friction,
    PolynomialDamper,
    PolynomialSpring,
)
from jaxsid._models.parts.sensors import Acceleration, Displacement, Velocity
from jaxsid._models.ready import oscillator, shear_building

__all__ = [
    "Acceleration",
    "AiryWave",
    "BaseAcceleration",
    "Beam",
    "BoucWen",
    "Clearance",
    "Cubic",
    "CubicDamper",
    "Damper",
    "Displacement",
    "Drag",
    "Elastoplastic",
    "Force",
    "ForceLaw",
    "Friction",
    "Mass",
    "Matrices",
    "ModalDamping",
    "Morison",
    "Node",
    "PolynomialDamper",
    "PolynomialSpring",
    "Rayleigh",
    "Spring",
    "Support",
    "Velocity",
    "oscillator",
    "shear_building",
]
