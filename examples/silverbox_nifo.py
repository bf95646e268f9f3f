"""Identify the Silverbox without any guess: NIFO, then a fit from its start.

Usage: python silverbox_nifo.py SNLS80mV.mat
The data are by T. Wigren and J. Schoukens (ECC 2013), published at nonlinearbenchmark.org.
"""

import sys

import jaxsid as sid
from jaxsid import elements as el


def main(path):
    data = sid.read(path, inputs={"f": "V1"}, outputs={"q": "V2"}, fs=1e7 / 2**14)
    result = sid.nifo(
        el.oscillator("duffing", bias="u0"), data[40650:105712], block=2048, band=(10, 150)
    )
    fit = result.fit()
    check = fit.validate(data[105712:127400], skip=50)
    print(result, fit, check, sep="\n\n")
    return result, check


if __name__ == "__main__":
    main(sys.argv[1])
