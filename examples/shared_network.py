"""Learn a friction law that many rigs share, through the fit of each rig's own parameters.

The law is a small network, and is fixed within each fit. Each rig has its own stiffness and
initial state. Training asks that a rig which is fitted to one ring-down should predict another.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsid as sid

TIMES, SOLVER = np.arange(80) / 20, sid.Solver(substeps=2)
STIFFNESSES, RELEASES = np.linspace(16, 24, 8), np.linspace(0.2, 1.2, 8)


def released(q):
    return sid.Record(t=TIMES, x0={"q": q, "v": 0.0})


def true_law(v):
    return 0.5 * jnp.tanh(v) + 0.02 * v * jnp.abs(v)


def network(weights, v):
    return (weights["out"] * jnp.tanh(weights["in"] * v)).sum()


def rig(law):
    return sid.Model(
        lambda t, x, u, p: (x[1], -p["k"] * x[0] - law(p, x[1])), states=["q", "v"], outputs=["q"]
    )


MODEL = rig(lambda p, v: network(p["net"], v))


def measure(seed):
    """A ring-down of each rig, as an array (rig, sample)."""
    truth = rig(lambda p, v: true_law(v))
    rigs = zip(STIFFNESSES, RELEASES, strict=True)
    runs = np.array([sid.simulate(truth, released(q), {"k": k}).outputs["q"] for k, q in rigs])
    return runs + 0.005 * np.random.default_rng(seed).standard_normal(runs.shape)


def main(steps=300):
    first, second = measure(0), measure(1)
    weights = {"in": np.array([0.1, 0.4, 0.8, 1.6]), "out": np.full(4, 0.1)}
    record = sid.Record(t=TIMES, outputs={"q": first[4]})
    estimate = sid.estimator(MODEL, record, {"k": 20.0, "net": sid.Fixed(weights)}, solver=SOLVER)

    def misfit(weights, release, fitted, predicted):
        fit = estimate(record.replace(outputs={"q": fitted}), {"net": weights})
        run = sid.simulate(MODEL, released(release), fit.params, solver=SOLVER)
        return jnp.mean((run.outputs["q"] - predicted) ** 2)

    def loss(weights):
        return jnp.log(jax.vmap(misfit, (None, 0, 0, 0))(weights, RELEASES, first, second).mean())

    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, steps))

    @jax.jit
    def step(weights, state):
        updates, state = optimizer.update(jax.grad(loss)(weights), state)
        return optax.apply_updates(weights, updates), state

    state = optimizer.init(weights)
    for _ in range(steps):
        weights, state = step(weights, state)
    speeds = np.linspace(0, 4, 41)
    errors = jax.vmap(network, (None, 0))(weights, speeds) - true_law(speeds)
    worst = float(np.abs(errors).max() / true_law(speeds).max())
    print(f"The learnt law is within {worst:.1%} of the true one.")
    return worst


if __name__ == "__main__":
    main()
