"""Update the storey stiffnesses of a laboratory frame from its measured modes.

Usage: python four_storey.py FourStoryStructure.mat
The data are by Otsuki, Lander, Dong and Wang (Advances in Structural Engineering 25(4), 2022).
"""

import sys

import jaxsid as sid
from jaxsid import elements as el


def main(path):
    building = el.shear_building([5.470] * 4, ["k1", "k2", "k3", "k4"])
    modes = sid.read_modes(path, dofs=building.dofs)
    modes = sid.Modes(
        modes.frequencies, modes.shapes, frequency_sigma=0.01 * modes.frequencies, shape_sigma=0.05
    )
    fit = sid.fit(
        building,
        modes,
        dict.fromkeys(["k1", "k2", "k3", "k4"], 1751.0),
    )
    print(fit)
    return fit


if __name__ == "__main__":
    main(sys.argv[1])
