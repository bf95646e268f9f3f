"""Least squares in CasADi: the same Runge-Kutta steps and their forward sensitivities, in C.

It gets what jaxsid gets: the processor's own instructions, no sensitivities for parameters that
never reach the states, a start on the first eighth of a long record, a like tolerance, and two
threads if asked, which share the directions.
"""

import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import numpy as np
from peers import GCC, inputs_at
from scipy.optimize import leastsq

LONG = 30_000  # measured values, from which jaxsid starts on the first eighth
LAST_STEP = 2  # standard errors; jaxsid may stop after a step of this length, and no longer one
# A Butcher tableau: the rows below its diagonal, and its weights.
RK4 = (((0.5,), (0, 0.5), (0, 0, 1)), (1 / 6, 1 / 3, 1 / 3, 1 / 6))


class System(NamedTuple):
    """`rates(x, u, p)` and `outputs(x, u, p)` return lists."""

    rates: object
    outputs: object
    states: int
    parameters: int
    from_rest: bool  # if not, the initial states follow the parameters among the unknowns


def _stage_times(tableau, substeps):
    """The distinct shares of a sample interval; and by substep and stage, which of them it is."""
    nodes = [0, *map(sum, tableau[0])]
    shares = np.round((np.arange(substeps)[:, None] + nodes) / substeps, 14)
    distinct, places = np.unique(shares, return_inverse=True)
    return distinct, places.reshape(shares.shape).tolist()


def _functions(system, dt, substeps, tableau, threads):
    """One sample's step; the same with each thread's sensitivities; and their directions."""
    x, p = ca.SX.sym("x", system.states), ca.SX.sym("p", system.parameters)
    times, places = _stage_times(tableau, substeps)
    u, h = ca.SX.sym("u", len(times)), dt / substeps

    def advanced(x, weights, stages):
        return x + sum(h * weight * k for weight, k in zip(weights, stages, strict=True) if weight)

    end, y = x, ca.vertcat(*system.outputs(x, u[0], p))
    for substep in places:
        stages = []
        for row, place in zip([(), *tableau[0]], substep, strict=True):
            stages.append(ca.vertcat(*system.rates(advanced(end, row, stages), u[place], p)))
        end = advanced(end, tableau[1], stages)
    moves = np.array(ca.which_depends(end, p, 1) + [True] * system.states * (not system.from_rest))
    functions, shares = [ca.Function("step", [x, u, p], [end, y])], []
    for i in range(threads):
        moving, still = (np.array_split(np.flatnonzero(m), threads)[i] for m in (moves, ~moves))
        seeds = ca.SX.eye(len(moves))[: system.parameters, :]
        sensitivities = ca.SX.sym("s", system.states, len(moving))
        along = ca.vertcat(sensitivities, seeds[:, moving.tolist()])
        moved = ca.jtimes(ca.vertcat(end, y), ca.vertcat(x, p), along)
        seen = ca.horzcat(moved[system.states :, :], ca.jacobian(y, p)[:, still.tolist()])
        carried = ca.vertcat(end, ca.vec(moved[: system.states, :]))
        arguments = [ca.vertcat(x, ca.vec(sensitivities)), u, p]
        functions.append(ca.Function(f"share{i}", arguments, [carried, ca.densify(seen.T)]))
        shares.append((moving, np.append(moving, still)))
    return functions, shares


def _compiled(function, folder):
    """A library that is already in `folder` is used again."""
    library = Path(folder) / f"{function.name()}.so"
    if not library.exists():
        generator = ca.CodeGenerator(function.name())
        generator.add(function)
        subprocess.run([*GCC, generator.generate(f"{folder}/"), "-o", library], check=True)
    return ca.external(function.name(), str(library))


def _along(function, staged):
    """Evaluates through CasADi's buffers, which skips its slow conversion of large arrays."""
    function = function.mapaccum(len(staged))
    results = [np.empty(function.numel_out(i)) for i in range(2)]
    buffer, evaluate = function.buffer()

    def call(first, values):
        arguments = [np.array(first, float), staged.ravel(), np.tile(values, len(staged))]
        for i, argument in enumerate(arguments):
            buffer.set_arg(i, memoryview(argument))
        for i, result in enumerate(results):
            buffer.set_res(i, memoryview(result))
        evaluate()
        return results[1]

    return call


def _remembered(function):
    """SciPy asks twice for the first point."""
    last = {}

    def call(z):
        if z.tobytes() not in last:
            last.clear()
            last[z.tobytes()] = function(z)
        return last[z.tobytes()]

    return call


def _solver(system, functions, shares, staged, y, levels):
    """Levenberg-Marquardt on these samples, as a function of the start."""
    simulate, *differentiate = (_along(function, staged) for function in functions)
    count, pool = system.parameters, ThreadPoolExecutor(len(shares))
    unknowns = sum(len(columns) for _, columns in shares)
    initial = np.eye(system.states, unknowns, count)

    def misfit(z):
        return ((simulate(initial @ z, z[:count]).reshape(y.shape) - y) / levels).ravel()

    def jacobian(z):
        whole = np.empty((unknowns, *y.shape))

        def fill(function, share):
            moving, columns = share
            found = function(np.append(initial @ z, initial[:, moving].T), z[:count])
            whole[columns] = found.reshape(*y.shape, -1).transpose(2, 0, 1) / levels

        list(pool.map(fill, differentiate, shares))
        return whole.reshape(unknowns, -1)

    def solve(start):
        tolerance = LAST_STEP**2 / y.size
        found = leastsq(
            _remembered(misfit), start, Dfun=_remembered(jacobian), col_deriv=True, ftol=tolerance
        )
        assert found[1] in (1, 2, 3, 4), "CasADi's fit has not converged"
        return found[0]

    return solve


def casadi_fit(
    system, u, y, dt, substeps, start, *, tableau=RK4, levels=1.0, threads=1, folder=None
):
    """A function that fits. `y` is (sample, channel); `folder` keeps the compiled libraries."""
    functions, shares = _functions(system, dt, substeps, tableau, threads)
    with tempfile.TemporaryDirectory() as temporary, ThreadPoolExecutor(2) as pool:
        functions = list(pool.map(lambda f: _compiled(f, folder or temporary), functions))
    staged = inputs_at(u, _stage_times(tableau, substeps)[0])
    staged = np.vstack([staged, np.full(staged.shape[1], u[-1])])
    lengths = [len(y) // 8] * (y.size >= LONG) + [len(y)]
    solvers = [_solver(system, functions, shares, staged[:n], y[:n], levels) for n in lengths]

    def fit():
        z = np.array(start, float)
        for solve in solvers:
            z = solve(z)
        return z

    return fit
