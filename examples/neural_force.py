"""A small neural network learns an unknown restoring force, beside the physical damping."""

import jax.numpy as jnp
import numpy as np
import optax
from scipy.integrate import solve_ivp

import jaxsid as sid


def unknown_force(q):
    return q + 0.6 * np.tanh(4 * q)  # a spring with preload, which the model is not told of


def network(layers, q):
    return layers["out"] @ jnp.tanh(layers["in"] * q + layers["bias"])


def rhs(t, x, u, p):
    q, v = x
    return v, u[0] - p["c"] * v - q - network(p["net"], q)


def main(steps=3000):
    draw, t = np.random.default_rng(0), np.arange(600) / 10

    def force(t):
        return 0.5 * np.sin(0.6 * t) + 0.5 * np.sin(1.3 * t) + 0.4 * np.sin(2.1 * t)

    solved = solve_ivp(
        lambda t, x: (x[1], force(t) - 0.5 * x[1] - unknown_force(x[0])),
        (0, 60),
        (0, 0),
        t_eval=t,
        rtol=1e-9,
        atol=1e-9,
    )
    q = solved.y[0] + 0.005 * draw.standard_normal(len(t))
    record = sid.Record(t=t, inputs={"f": force(t)}, outputs={"q": q}, x0="rest")
    layers = {
        "in": 2 * draw.standard_normal(8),
        "bias": draw.standard_normal(8),
        "out": np.zeros(8),
    }
    model = sid.Model(rhs, states=["q", "v"], inputs=["f"], outputs=["q"])
    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, steps))
    fit = sid.fit(
        model, record, {"c": 0.3, "net": layers}, optimizer=optimizer, max_iterations=steps
    )

    # A network's weights are never determined one by one; judge it by the force that it gives.
    print(
        f"damping {fit.params['c']:.4f} (true 0.5), residual {fit.noise[0]['q']:.4f} (noise 0.005)"
    )
    errors = []
    for x in np.linspace(-1, 1, 9):
        learnt = x + network(fit.params["net"], x)
        errors.append(abs(learnt - unknown_force(x)))
        print(f"q = {x:5.2f}: force {learnt:7.3f}, true {unknown_force(x):7.3f}")
    return fit, max(errors)


if __name__ == "__main__":
    main()
