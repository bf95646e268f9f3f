"""Chains of masses with links that their linear model lacks. NumPy makes the data.

A random force drives one mass from rest. Each hidden link is sized so that it alone changes the
accelerations by a drawn share of their RMS.
"""

from typing import NamedTuple

import numpy as np

import jaxsid as sid
from jaxsid import elements as el

RATE, SAMPLES, FINE = 25, 1500, 8  # a force has FINE values in each sample, and a step spans two
LEAST, MOST = 0.1, 0.4  # of the response, that a link changes
KINDS = ("Cubic", "Clearance", "Contact", "Drag", "Friction", "Elastoplastic")


class Link(NamedTuple):
    kind: str
    a: int
    b: int | None  # None is the ground
    shape: float = 1.0  # its gap, smoothing or limit
    side: float = 1.0  # that a contact is on

    @property
    def ends(self):
        return frozenset((f"x{self.a + 1}", None if self.b is None else f"x{self.b + 1}"))

    def row(self, masses):
        return self.side * (1.0 * (np.arange(masses) == self.a) - (np.arange(masses) == self.b))

    def force(self, d, w, z):
        """With a coefficient of 1. `z` is the elastic stretch of one that yields."""
        return {
            "Cubic": lambda: d**3,
            "Clearance": lambda: d - np.clip(d, -self.shape, self.shape),
            "Contact": lambda: np.maximum(d - self.shape, 0),
            "Drag": lambda: w * np.abs(w),
            "Friction": lambda: np.tanh(w / self.shape),
            "Elastoplastic": lambda: np.clip(z, -self.shape, self.shape),
        }[self.kind]()


class Chain(NamedTuple):
    masses: np.ndarray
    springs: np.ndarray
    dampers: np.ndarray
    driven: int
    force: np.ndarray  # by fine sample

    def motion(self, links=(), coefficients=((),)):
        """Displacements, velocities and accelerations (run, sample, mass), for each run's links."""
        count, coefficients = len(self.masses), np.array(coefficients, float)
        storeys = np.eye(count) - np.eye(count, k=-1)
        k, c = (storeys.T @ np.diag(x) @ storeys for x in (self.springs, self.dampers))
        rows = np.reshape([link.row(count) for link in links], (len(links), count))
        limits = np.array([link.shape for link in links])

        def rates(x, f):
            q, v, z = x[:, :count], x[:, count : 2 * count], x[:, 2 * count :]
            d, w = q @ rows.T, v @ rows.T
            load = f * (np.arange(count) == self.driven) - q @ k - v @ c
            for i, link in enumerate(links):
                load -= np.outer(
                    coefficients[:, i] * link.force(d[:, i], w[:, i], z[:, i]), rows[i]
                )
            return np.hstack([v, load / self.masses, w])

        x, h, found = np.zeros((len(coefficients), 2 * count + len(links))), 2 / (FINE * RATE), []
        for i in range(0, len(self.force), 2):
            first, middle, last = self.force.take([i, i + 1, i + 2], mode="wrap")
            a = rates(x, first)
            if i % FINE == 0:
                found.append(np.hstack([x[:, : 2 * count], a[:, count : 2 * count]]))
            b = rates(x + h / 2 * a, middle)
            c2 = rates(x + h / 2 * b, middle)
            x = x + h / 6 * (a + 2 * b + 2 * c2 + rates(x + h * c2, last))
            x[:, 2 * count :] = np.clip(x[:, 2 * count :], -limits, limits)
        return np.split(np.swapaxes(found, 0, 1), 3, axis=2)


class Rig(NamedTuple):
    chain: Chain
    links: list
    coefficients: list
    motion: list  # displacements, velocities and accelerations (sample, mass)

    @property
    def truth(self):
        return {(link.kind, link.ends) for link in self.links}


def _chain(draw, count):
    lines = np.fft.rfft(draw.standard_normal(SAMPLES))
    lines[np.fft.rfftfreq(SAMPLES, 1 / RATE) > 4] = 0  # above the highest mode
    force = np.fft.irfft(lines, FINE * SAMPLES)
    springs = 100 * draw.uniform(0.7, 1.3, count)
    dampers = 0.006 * springs * draw.uniform(0.6, 1.4, count)
    masses = draw.uniform(0.7, 1.3, count)
    return Chain(masses, springs, dampers, int(draw.integers(count)), force / force.std())


def _sized(draw, chain, link, linear):
    """The link with its shape, and the coefficient that changes the response by a drawn share."""
    row = link.row(len(chain.masses))
    d, w = (linear[i][0] @ row for i in (0, 1))
    shape = 0.1 * w.std() if link.kind == "Friction" else d.std() * draw.uniform(0.5, 1.5)
    link = link._replace(shape=shape * (0.5 if link.kind == "Elastoplastic" else 1))
    tried = np.geomspace(1e-3, 1, 16) * 100 * d.std() / link.force(d, w, d).std()
    with np.errstate(all="ignore"):
        changes = chain.motion([link], tried[:, None])[2] - linear[2]
        shares = np.nan_to_num(changes.std((1, 2)) / linear[2].std(), nan=np.inf)
    rising = np.log(np.maximum.accumulate(shares.clip(max=10)))
    return link, np.exp(np.interp(np.log(draw.uniform(LEAST, MOST)), rising, np.log(tried)))


def rig(seed, masses=None, hidden=None, kinds=KINDS):
    """By default with three to six masses, and with none, one or two links."""
    draw = np.random.default_rng([29, seed])
    chain = _chain(draw, masses or int(draw.integers(3, 7)))
    count, linear = len(chain.masses), chain.motion()
    places = [(i, None) for i in range(count)] + [(i, i - 1) for i in range(1, count)]
    hidden = int(draw.integers(3)) if hidden is None else hidden
    links, coefficients = [], []
    for i in draw.permutation(len(places))[:hidden]:
        link = Link(str(draw.choice(kinds)), *places[i], side=draw.choice([-1.0, 1.0]))
        link, coefficient = _sized(draw, chain, link, linear)
        links.append(link)
        coefficients.append(coefficient)
    return Rig(chain, links, coefficients, [x[0] for x in chain.motion(links, [coefficients])])


def noisy(seed, values, noise):
    draw = np.random.default_rng([30, seed])
    return values + noise * values.std(0) * draw.standard_normal(values.shape)


def problem(one, seed, every=1, noise=0.05, sensor=el.Acceleration):
    """The linear model, a record of every so many masses from the top, and a start 10% off."""
    chain, draw = one.chain, np.random.default_rng([31, seed])
    count = len(chain.masses)
    measured = range(count - 1, -1, -every)
    model = el.shear_building(
        [f"m[{i}]" for i in range(count)],
        [f"k[{i}]" for i in range(count)],
        dampers=[f"c[{i}]" for i in range(count)],
        more=[el.Force(f"x{i + 1}", "f", gain=f"driven[{i}]") for i in range(count)],
        sensors={f"y{i + 1}": sensor(f"x{i + 1}") for i in measured},
    )
    values = noisy(seed, one.motion[sensor.order], noise)
    outputs = {f"y{i + 1}": values[:, i] for i in measured}
    record = sid.Record(fs=RATE, inputs={"f": chain.force[::FINE]}, outputs=outputs, x0="rest")
    k, c = (x * draw.uniform(0.9, 1.1, count) for x in (chain.springs, chain.dampers))
    # As parameters, these let chains of one size share their compiled code.
    known = {"m": sid.Fixed(chain.masses), "driven": sid.Fixed(np.eye(count)[chain.driven])}
    return model, record, {"k": k, "c": c} | known
