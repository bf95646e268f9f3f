"""A Silverbox model of twelve parameters, with the imperfections of its circuit and its logger.

Usage: python silverbox_circuit.py SNLS80mV.mat
The data are by T. Wigren and J. Schoukens (ECC 2013), published at nonlinearbenchmark.org.

Of 20 candidates beside the Duffing model's five parameters, these seven best predict the largest
tenth of the training data's motion when they are fitted to the smaller 70%.
"""

import sys

import silverbox

import jaxsid as sid

START = silverbox.START | {
    "k2": 0.0,  # the multipliers' offset, which makes the spring uneven
    "kink": 0.0,  # their error near zero, where each factor changes sign
    "c1": 0.0,  # the lag of that error, which damps in proportion to the size
    "c3": 0.0,  # the amplifiers' limit on slew, which damps fast motion
    "lead": 0.0,  # the phase of the output's filter, as a time
    "crosstalk": 0.0,  # from the rate of the cubic term into the output
    "skew": 1e-6,  # the time by which the input is logged late
}


def circuit(t, x, u, p):
    q, v = x
    damping = p["c"] + p["c1"] * abs(q) + p["c3"] * v**2
    spring = p["k"] * q + p["k2"] * q**2 + p["kink"] * q * abs(q) + p["k3"] * q**3
    return v, (u[0] + p["u0"] - damping * v - spring) / p["m"]


def logged(t, x, u, p):
    q, v = x
    return [q + (p["lead"] + p["crosstalk"] * q**2) * v]


MODEL = sid.Model(circuit, states=["q", "v"], inputs=["u"], outputs=["q"], observe=logged)


def main(path):
    return silverbox.main(path, MODEL.delayed({"u": "skew"}), START)


if __name__ == "__main__":
    main(sys.argv[1])
