"""Normann's study, over many draws: three methods, 0 to 20% noise, filtered or not.

Usage: python normann_study.py [DRAWS] [PLOT]
Errors are RMS over parameters and draws, as a share of the true values.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from normann_systems import single, twelve

import jaxsid as sid

LEVELS = (0.0, 0.05, 0.1, 0.2)
METHODS = {
    "output error": sid.OutputError(),
    "single step": sid.SingleStep(),
    "multistep": sid.MultiStep(),
}


def bound(model, record, truth, level):
    """The Cramér-Rao bound for Gaussian noise of the same variance: a noise-free fit's errors."""
    sigma = {name: level * np.sqrt(np.mean(y**2) / 3) for name, y in record.outputs.items()}
    return sid.fit(model, record.replace(sigma=sigma), truth).stderr


def share(errors, truth):
    return 100 * np.sqrt(np.mean([(e[name] / truth[name]) ** 2 for e in errors for name in truth]))


def error(system, method, level, filtered, draws):
    model, record, truth, start = system
    errors = []
    for seed in range(draws if level else 1):
        data = sid.signal.add_noise(record, level, kind="uniform", seed=seed)
        fit = sid.fit(
            model, sid.signal.lowpass(data, 6) if filtered else data, start, method=method
        )
        errors.append({name: fit.params[name] - truth[name] for name in truth})
    return share(errors, truth)


def main(draws=20, plot="normann_study.png"):
    systems = {
        "quadratic": single(a2=(2.5, 1.5)),
        "quadratic and cubic": single(a2=(2.5, 1.0), a3=(5.0, 2.5)),
        "drag": single(drag=(2.5, 1.5)),
        "two masses, 12 parameters": twelve(),
    }
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    for one, (title, system) in zip(axes.flat, systems.items(), strict=True):
        print(f"\n{title + ': error in % at noise of':52}" + "".join(f"{x:9.0%}" for x in LEVELS))
        least = share([bound(*system[:3], 1.0)], system[2]) * np.array(LEVELS)
        rows = [("Cramér-Rao bound", least, "k:")]
        for i, (name, method) in enumerate(METHODS.items()):
            for filtered in (False, True):
                errors = [error(system, method, level, filtered, int(draws)) for level in LEVELS]
                rows.append(
                    (name + ", filtered" * filtered, errors, f"C{i}o" + ("--" if filtered else "-"))
                )
        for name, errors, style in rows:
            print(f"  {name:50}" + "".join(f"{x:9.2f}" for x in errors))
            one.semilogy(100 * np.array(LEVELS[1:]), errors[1:], style, label=name)
        one.set(title=title, xlabel="noise [% of RMS]", ylabel="RMS error [%]")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(plot)


if __name__ == "__main__":
    main(*sys.argv[1:])
