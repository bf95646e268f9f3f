"""NIFO on the two-mass system of Adams and Allemang (2000): its bias under noise, and the cure."""

import adams_systems as adams

import jaxsid as sid


def main():
    structure, clean = adams.structure(2, [adams.GROUND, adams.BETWEEN]), adams.record(adams.TWO)
    print("Without noise:", sid.nifo(structure, clean, **adams.SETTINGS), sep="\n")
    result = sid.nifo(structure, sid.signal.add_noise(clean, 0.08), **adams.SETTINGS)
    fit = result.fit()
    print("\nWith 8% noise on the outputs:", result, "", fit, "", sep="\n")
    errors = []
    for name, lines in result.spectra.items():
        found = lines.real.mean(), result.params[name], fit.params[name]
        errors.append([value / adams.TWO[name] - 1 for value in found])
        print(
            "{}: the paper's mean is off by {:+.1%}, ours by {:+.1%}, the fit by {:+.2%}".format(
                name, *errors[-1]
            )
        )
    return errors


if __name__ == "__main__":
    main()
