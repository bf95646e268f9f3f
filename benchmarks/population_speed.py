"""How the time of a population grows with its size."""

import numpy as np
from measure import timed
from rigs import changing

import jaxsid as sid


def population_sizes():
    """A population of ring-downs, each with its own stiffness and initial state"""
    rows, times = [["records", "unknowns", "repeated [s]", "times that of 100"]], []
    for count in (100, 1000):
        draw = np.random.default_rng(count)
        records = changing.specimens(draw, changing.STIFFNESS + 20 * draw.standard_normal(count))
        records = [record.replace(x0={}) for record in records]
        start = {"k": sid.Population(390.0), "c": 0.8}
        times.append(timed(lambda x=records, p=start: sid.fit(changing.RINGING, x, p), 2)[2])
        rows.append(
            [f"{count:,}", f"{3 * count + 1:,}", f"{times[-1]:.2f}", f"{times[-1] / times[0]:.1f}"]
        )
    return rows
