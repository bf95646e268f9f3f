"""Update a footbridge's finite-element model from five measured modes.

Usage: python bridge.py FOLDER

The folder holds SteelPedestrianBridgeExp.mat and ExpModeInfo_FEM.mat, from the Structural Model
Updating package of Otsuki, Lander, Dong and Wang (https://github.com/ywang-structures).
"""

import sys
from pathlib import Path

import numpy as np
from scipy.io import loadmat

import jaxsid as sid
from jaxsid import elements as el

# The range of each stiffness matrix's factor.
RANGES = {
    **dict.fromkeys(["K_Frame", "K_Truss"], (0.9, 1.1)),
    **{f"K_Conc{i}": (0.8, 1.4) for i in range(1, 12)},
    **dict.fromkeys(["K_y1", "K_z1", "K_y2", "K_z2"], (0.01, 11.0)),
}
START = {name: sid.Param(1.0, lower=low, upper=high) for name, (low, high) in RANGES.items()}


def structure(matrices, dofs, **options):
    parts = [el.Matrices(dofs, K=matrices[name], scale=name) for name in RANGES]
    return sid.Structure([el.Matrices(dofs, M=matrices["M0"]), *parts], **options)


def measured_modes(folder):
    test = loadmat(Path(folder, "ExpModeInfo_FEM.mat"))
    sensors = loadmat(Path(folder, "SteelPedestrianBridgeExp.mat"), variable_names="measDOFs")
    hertz = np.sqrt(test["lambdaExp"].ravel()) / (2 * np.pi)
    shapes = dict(zip(map(str, sensors["measDOFs"].ravel()), test["psiExp_m"], strict=True))
    return sid.Modes(hertz, shapes, frequency_sigma=0.01 * hertz, shape_sigma=0.05)


def main(folder):
    matrices = sid.read_matrices(Path(folder, "SteelPedestrianBridgeExp.mat"))
    fit = sid.fit(structure(matrices, matrices.dofs), measured_modes(folder), START)
    print(fit)
    return fit


if __name__ == "__main__":
    main(sys.argv[1])
