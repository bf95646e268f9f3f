"""NIFO on the two-mass system of Adams and Allemang (2000): its bias under noise, and the cure."""

import adams_systems as adams

import jaxsid as sid


def main():
    structure, clean = adams.structure(2, [adams.GROUND, adams.BETWEEN]), adams.record(adams.TWO)
    print("Without noise:", sid.nifo(structure, clean, **adams.SETTINGS), sep="\n")
    result = sid.nifo(structure, sid.signal.add_noise(clean, 0.08), **adams.SETTINGS)
    fit = result.fit()
    print("\nWith 8% noise on the outputs:", result, "", fit, "", sep="\n")
    errors = {}
    for name in result.params:
        errors[name] = [found.params[name] / adams.TWO[name] - 1 for found in (result, fit)]
        print(
            f"{name}: NIFO is off by {errors[name][0]:+.1%}, and the fit from it by {errors[name][1]:+.2%}"
        )
    return errors


if __name__ == "__main__":
    main()
