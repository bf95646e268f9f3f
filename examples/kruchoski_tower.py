"""Example 6 of Kruchoski's thesis (1992): a guyed tower in waves. Units are kips, feet, seconds.

The thesis's figure is lost, so the middle node, with the guys and the wave load, is put at the
waterline here. It stands for the upper 50 ft of water, about the depth that a 10 s wave stirs.
"""

import numpy as np

import jaxsid as sid
from jaxsid import elements as el

TRUTH = {"cd": 0.7, "cm": 1.8, "alpha": 0.0, "beta": 0.136, "lumped": 0.0, "guys": 109.0}
WILSON = sid.Solver(sid.WilsonTheta(1.4), substeps=1)


def tower(linearized):
    section = {"modulus": 4.176e6, "area": 62.8, "inertia": 1.571e5, "mass": 0.778}
    wave = el.AiryWave(height=30, period=10, depth=1500, gravity=32.2)
    parts = [
        el.Node("bed", 0, 0),
        el.Node("waterline", 0, 1500),
        el.Node("deck", 0, 1600),
        el.Support("bed", ("x", "y")),
        el.Support("waterline", "y"),
        el.Support("deck", "y"),
        el.Beam("bed", "waterline", **section),
        el.Beam("waterline", "deck", **section),
        el.Mass("deck", 466.4),
        el.Mass("waterline", "lumped"),
        el.Spring("waterline.x", None, "guys"),
        el.Rayleigh("alpha", "beta"),
        el.Morison(
            "waterline.x",
            wave,
            elevation=0,
            area=115 * 50,
            volume=312.5 * 50,
            cd="cd",
            cm="cm",
            density=0.002,
            linearized=linearized,
            psi=0,
        ),
    ]
    return sid.Structure(parts, sensors={"deck": el.Displacement("deck.x")})


def main():
    nonlinear, linear = tower(False), tower(True)
    data = sid.simulate(
        nonlinear, sid.Record(t=np.arange(121) / 2, x0="rest"), TRUTH, solver=WILSON
    )

    def error(params):
        y = sid.simulate(linear, data, params, solver=WILSON).outputs["deck"]
        return np.linalg.norm(y - data.outputs["deck"]) / np.linalg.norm(data.outputs["deck"])

    def update(structure, values, *free):
        params = {
            name: value if name in free else sid.Fixed(value) for name, value in values.items()
        }
        return sid.fit(structure, data, params, solver=WILSON, rescue=False).params

    wrong, errors = TRUTH | {"cd": 1.2, "cm": 2.0}, []
    studies = {
        "damping": (TRUTH, ["beta"]),
        "mass, damping and guys": (wrong, ["alpha", "beta", "lumped", "guys"]),
    }
    for title, (start, free) in studies.items():
        found = update(linear, start, *free)
        errors.append((error(start), error(found)))
        print(
            f"Linear model, {title}: error {errors[-1][0]:.1%} -> {errors[-1][1]:.1%} of the "
            "response"
        )
        print("  " + ", ".join(f"{name} = {found[name]:.4g}" for name in free))
    found = update(nonlinear, wrong, "cd", "cm")
    print(f"Nonlinear model: C_D = {found['cd']:.5f}, C_M = {found['cm']:.5f}")
    return errors, found


if __name__ == "__main__":
    main()
