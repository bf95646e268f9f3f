"""The same least-squares fits in other tools, each set up as its documentation advises."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

GCC = ["gcc", "-O3", "-march=native", "-shared", "-fPIC"]


def inputs_at(u, shares):
    """The natural spline of `u` at these shares of each sample interval."""
    samples = np.arange(len(u))
    return CubicSpline(samples, u, bc_type="natural")(samples[:-1, None] + shares)


def stage_inputs(u, substeps):
    """At every half substep."""
    return inputs_at(u, np.linspace(0, 1, 2 * substeps + 1))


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


def c_jacobian(source, u, dt, substeps, z, shape):
    """A function that runs the loop in a C file. For each sample it gives an array of `shape`."""
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/loop.so"
        subprocess.run([*GCC, Path(__file__).with_name(source), "-o", library], check=True)
        loop = ctypes.CDLL(library).sensitivities
    staged, z = np.ascontiguousarray(stage_inputs(u, substeps)), np.array(z, float)
    found = np.empty((len(u), *shape))

    def run():
        arrays = (ctypes.c_void_p(array.ctypes.data) for array in (staged, z, found))
        loop(len(u), substeps, ctypes.c_double(dt), *arrays)
        return found

    return run
