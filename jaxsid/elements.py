"""The parts of a `Structure`, and ready structures.

Degrees of freedom are strings, and None is the ground. A value is a number, a parameter's name,
an entry of one such as `"k[2]"`, or a function of `p`. A link between `a` and `b` has the stretch
`d = a - b` and its rate `w`.
"""

from jaxsid._structures.elements.distortion import Distortion
from jaxsid._structures.elements.frames import Beam, Node, Support
from jaxsid._structures.elements.hysteretic import BoucWen, Elastoplastic
from jaxsid._structures.elements.joints import Dahl, Iwan, LuGre
from jaxsid._structures.elements.linear import (
    Damper,
    Mass,
    ModalDamping,
    Rayleigh,
    Spring,
)
from jaxsid._structures.elements.loads import BaseAcceleration, Force
from jaxsid._structures.elements.matrices import Matrices
from jaxsid._structures.elements.nonlinear import (
    Clearance,
    Contact,
    Cubic,
    CubicDamper,
    Drag,
    ForceLaw,
    Friction,
    Learned,
    PolynomialDamper,
    PolynomialSpring,
)
from jaxsid._structures.elements.points import Point
from jaxsid._structures.elements.sensors import Acceleration, Displacement, Velocity
from jaxsid._structures.elements.waves import AiryWave, Morison
from jaxsid._structures.modal_model import modal_model
from jaxsid._structures.templates import oscillator, shear_building

__all__ = [
    "Acceleration",
    "AiryWave",
    "BaseAcceleration",
    "Beam",
    "BoucWen",
    "Clearance",
    "Contact",
    "Cubic",
    "CubicDamper",
    "Dahl",
    "Damper",
    "Displacement",
    "Distortion",
    "Drag",
    "Elastoplastic",
    "Force",
    "ForceLaw",
    "Friction",
    "Iwan",
    "Learned",
    "LuGre",
    "Mass",
    "Matrices",
    "ModalDamping",
    "Morison",
    "Node",
    "Point",
    "PolynomialDamper",
    "PolynomialSpring",
    "Rayleigh",
    "Spring",
    "Support",
    "Velocity",
    "modal_model",
    "oscillator",
    "shear_building",
]
