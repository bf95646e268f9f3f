"""Three storeys, whose bounds say more than their frequencies do."""

import numpy as np

import jaxsid as sid
from jaxsid import elements as el

STOREYS = el.shear_building([1.0] * 3, ["k[0]", "k[1]", "k[2]"])
VAGUE = {"k": sid.Param(np.full(3, 1000.0), lower=[500, 950, 950], upper=[1500, 1050, 1050])}


def vague_modes(draw, truth):
    hertz = sid.modes(STOREYS, {"k": truth}).frequencies
    return sid.Modes(hertz * (1 + 0.02 * draw.normal(size=3)), frequency_sigma=0.02 * hertz)


def covered(tests):
    """For each factor, the share of tests whose 95% interval holds it. It is anywhere in range."""
    draw, hits = np.random.default_rng(0), []
    for _ in range(tests):
        truth = draw.uniform(VAGUE["k"].lower, VAGUE["k"].upper)
        low, high = sid.fit(STOREYS, vague_modes(draw, truth), VAGUE).interval("k")
        hits.append((low <= truth) & (truth <= high))
    return np.mean(hits, axis=0)
