"""Extended Kalman filters for a forced Duffing oscillator that share no code with jaxsid."""

import jax
import jax.numpy as jnp
import numpy as np
from peers import stage_inputs

jax.config.update("jax_enable_x64", True)


def advance(x, inputs, p, dt):
    """Runge-Kutta steps through one sample. `inputs` has the force at every half step."""

    def rates(x, u):
        return jnp.stack([x[1], (u - p[1] * x[1] - p[2] * x[0] - p[3] * x[0] ** 3) / p[0]])

    def step(x, u):
        a = rates(x, u[0])
        b = rates(x + h / 2 * a, u[1])
        c = rates(x + h / 2 * b, u[1])
        return x + h / 6 * (a + 2 * b + 2 * c + rates(x + h * c, u[2])), None

    h = dt / (len(inputs) // 2)
    return jax.lax.scan(step, x, jnp.stack([inputs[:-1:2], inputs[1::2], inputs[2::2]], 1))[0]


def _innovations(logs, inputs, y, dt):
    """For the logarithms of m, c, k, k3 and two variances: a held force's, and the noise's."""
    p = jnp.exp(logs)

    def step(state, item):
        (x, covariance), (u, measured) = state, item
        error, variance = measured - x[0], covariance[0, 0] + p[5]
        gain = covariance[0] / variance
        x, covariance = x + gain * error, covariance - gain[:, None] * covariance[0]
        jacobian, push = jax.jacfwd(lambda x, w: advance(x, u + w, p, dt), (0, 1))(x, 0.0)
        covariance = (jacobian[:, None, :, None] * jacobian[:, None] * covariance).sum((2, 3))
        return (advance(x, u, p, dt), covariance + p[4] * push[:, None] * push), (error, variance)

    return jax.lax.scan(step, (jnp.zeros(2), jnp.zeros((2, 2))), (inputs, y))[1]


@jax.jit
def _scoring_step(logs, inputs, y, dt):
    (de, ds), (e, s) = jax.jacfwd(lambda z: (_innovations(z, inputs, y, dt),) * 2, has_aux=True)(
        logs
    )
    gradient = (e / s) @ de + ((1 - e**2 / s) / (2 * s)) @ ds
    fisher = (de.T / s) @ de + (ds.T / (2 * s**2)) @ ds
    step = -jnp.linalg.solve(fisher, gradient)
    return step, -gradient @ step


def plain_filter_fit(trial):
    """The relative errors of a fit from rest by Fisher scoring, which starts at the truth."""
    record, truth = trial.data, np.array(list(trial.truth.values()))
    inputs, y = stage_inputs(record.inputs["f"], 2), record.outputs["q"][:-1]
    logs = np.log([*truth, 0.3, (0.02 * y.std()) ** 2])
    for _ in range(30):
        step, distance = jax.device_get(_scoring_step(logs, inputs, y, record.dt))
        logs += step / max(1, np.abs(step).max() / 2)
        if distance < 1e-2:
            break
    return np.exp(logs[:4]) / truth - 1


def cuthbert_loss(u, y, dt, substeps):
    """The negative log likelihood by cuthbert's extended filter, with jaxsid's unknowns.

    Those are m, c, k, k3, an offset of the force, the initial state, a density and a noise level.
    """
    import cuthbert
    from cuthbert.gaussian import moments

    inputs = jnp.asarray(stage_inputs(u, substeps))
    halves = np.linspace(-1, 1, inputs.shape[1])
    shapes = np.array([np.ones(len(halves)), np.sqrt(3) * halves])  # white noise's mean and trend

    def loss(z):
        def dynamics(state, item):
            def moved(x, w):
                return advance(x, item[0] + z[4] + w @ shapes, z, dt)

            root = jax.jacfwd(moved, 1)(state.mean, jnp.zeros(2)) * jnp.sqrt(z[7] / (2 * dt))
            return lambda x: (moved(x, jnp.zeros(2)), root), state.mean

        def observation(state, item):
            return lambda x: (x[:1], z[8] * jnp.eye(1)), state.mean, item[1][None]

        kalman = moments.build_filter(z[5:7], 1e-12 * jnp.eye(2), dynamics, observation)
        states = cuthbert.filter(kalman, (inputs, jnp.asarray(y[1:])), kalman.init_prepare())
        first = ((y[0] - z[5]) / z[8]) ** 2 / 2 + jnp.log(z[8] * np.sqrt(2 * np.pi))
        return first - states.log_normalizing_constant[-1]

    return loss
