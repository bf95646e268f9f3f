"""The parts of a `Structure`, and ready structures.

Degrees of freedom are strings, and None is the ground. A value is a number, a parameter's name,
an entry of one such as `"k[2]"`, or a function of `p`. A link between `a` and `b` has the stretch
`d = a - b` and its rate `w`.
"""

from jaxsid._structures.elements.frames import Beam, Node, Support
from jaxsid._structures.elements.hysteretic import BoucWen, Elastoplastic
from jaxsid._structures.elements.linear import (
    Damper,
    Mass,
    Matrices,
    ModalDamping,
    Rayleigh,
    Spring,
)
from jaxsid._structures.elements.loads import BaseAcceleration, Force
from jaxsid._structures.elements.nonlinear import (
    Clearance,
    Cubic,
    CubicDamper,
    Drag,
    ForceLaw,
    Friction,
    PolynomialDamper,
    PolynomialSpring,
)
from jaxsid._structures.elements.sensors import Acceleration, Displacement, Velocity
from jaxsid._structures.elements.waves import AiryWave, Morison
from jaxsid._structures.templates import oscillator, shear_building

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
