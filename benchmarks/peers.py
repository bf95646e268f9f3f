"""The same least-squares fits in other tools, each set up as its documentation advises."""

import contextlib
import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares


def stage_inputs(u, substeps):
    """The natural spline of `u` at every half substep of each sample interval."""
    samples = np.arange(len(u))
    return CubicSpline(samples, u, bc_type="natural")(
        samples[:-1, None] + np.linspace(0, 1, 2 * substeps + 1)
    )


def casadi_fit(rhs, states, observed, u, y, dt, substeps, start, x0=None):
    """A function that fits with RK4 and its forward sensitivities, compiled by gcc -O3.

    `rhs(x, u, p)` returns a list. Without `x0`, the last entries of `start` are the initial state.
    """
    import casadi as ca

    count = len(start) - states * (x0 is None)
    x, p, inputs = ca.SX.sym("x", states), ca.SX.sym("p", count), ca.SX.sym("u", 2 * substeps + 1)
    slopes, end, h = ca.SX.sym("s", states, len(start)), x, dt / substeps
    for i in range(substeps):
        k1 = ca.vertcat(*rhs(end, inputs[2 * i], p))
        k2 = ca.vertcat(*rhs(end + h / 2 * k1, inputs[2 * i + 1], p))
        k3 = ca.vertcat(*rhs(end + h / 2 * k2, inputs[2 * i + 1], p))
        k4 = ca.vertcat(*rhs(end + h * k3, inputs[2 * i + 2], p))
        end = end + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    seeds = ca.vertcat(slopes, ca.SX.eye(len(start))[:count, :])
    moved = ca.jtimes(end, ca.vertcat(x, p), seeds)
    with tempfile.TemporaryDirectory() as folder:
        options = {
            "jit": True,
            "compiler": "shell",
            "jit_cleanup": False,
            "jit_options": {"flags": ["-O3"], "directory": folder + "/", "cleanup": False},
        }
        with contextlib.chdir(folder):
            step = ca.Function("step", [x, inputs, p], [end, end[observed]], options)
            whole = ca.vertcat(x, ca.vec(slopes))
            outputs = [ca.vertcat(end, ca.vec(moved)), ca.densify(moved[observed, :].T)]
            sensitive = ca.Function("sensitive", [whole, inputs, p], outputs, options)
    staged = np.ascontiguousarray(stage_inputs(u, substeps))

    def buffered(function):
        """Evaluates through CasADi's buffers, which skips its slow conversion of large arrays."""
        function = function.mapaccum(len(y) - 1)
        results = [np.empty(function.numel_out(i)) for i in range(2)]
        buffer, evaluate = function.buffer()

        def call(first, values):
            arguments = [np.array(first, float), staged.ravel(), np.tile(values, len(y) - 1)]
            for i, argument in enumerate(arguments):
                buffer.set_arg(i, memoryview(argument))
            for i, result in enumerate(results):
                buffer.set_res(i, memoryview(result))
            evaluate()
            return results[1]

        return call

    simulate, differentiate = buffered(step), buffered(sensitive)
    initial = np.eye(states, len(start), count) * (x0 is None)

    def first(z):
        return z[count:] if x0 is None else np.array(x0)

    def misfit(z):
        return np.append(first(z)[observed], simulate(first(z), z[:count])) - y.ravel()

    def jacobian(z):
        found = differentiate(np.append(first(z), initial.T), z[:count])
        return np.vstack([initial[observed], found.reshape(-1, len(start))])

    return lambda: least_squares(misfit, start, jacobian, x_scale="jac", method="lm").x


def diffrax_simulator(rhs, t, u=None, steps=1):
    """`simulate(p, x0)` by stock Diffrax: Tsit5 at a constant step, in forward mode by default."""
    import diffrax

    control = (
        None
        if u is None
        else diffrax.CubicInterpolation(t, tuple(CubicSpline(t, u, bc_type="natural").c))
    )

    def simulate(p, x0, adjoint=diffrax.ForwardMode()):  # noqa: B008
        def field(t, x, p):
            return tuple(rhs(x, 0.0 if control is None else control.evaluate(t), p))

        return diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            t[0],
            t[-1],
            (t[1] - t[0]) / steps,
            tuple(x0),
            p,
            saveat=diffrax.SaveAt(ts=t),
            adjoint=adjoint,
            max_steps=steps * len(t) + 1,
            throw=False,
        ).ys[0]

    return simulate


def diffrax_fit(rhs, u, y, dt, start, scale):
    """Stock Diffrax under Optimistix, on unknowns scaled by hand, since it does not scale them."""
    import jax
    import optimistix

    simulate = diffrax_simulator(rhs, dt * np.arange(len(y)), u)

    @jax.jit
    def solve(z):
        def misfit(z, _):
            return simulate((z * scale)[:-2], (z * scale)[-2:]) - y

        return optimistix.least_squares(
            misfit, optimistix.LevenbergMarquardt(1e-4, 1e-6), z, throw=False
        ).value

    return lambda: np.asarray(solve(start / scale)) * scale


def c_jacobian(u, dt, substeps, z):
    """A function that gives the Silverbox model's Jacobian by the loop in duffing.c."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_name("duffing.c")
        subprocess.run(
            [
                "gcc",
                "-O3",
                "-march=native",
                "-shared",
                "-fPIC",
                source,
                "-o",
                f"{folder}/duffing.so",
            ],
            check=True,
        )
        loop = ctypes.CDLL(f"{folder}/duffing.so").sensitivities
    staged, z = np.ascontiguousarray(stage_inputs(u, substeps)), np.array(z, float)

    def run():
        found = np.empty((len(u), 8))
        loop(
            len(u),
            substeps,
            ctypes.c_double(dt),
            *(ctypes.c_void_p(a.ctypes.data) for a in (staged, z, found)),
        )
        return found

    return run
