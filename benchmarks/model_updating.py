"""Updating finite-element models: the footbridge beside SciPy, and frames of growing size."""

import resource
import warnings

import bridge
import numpy as np
from first_calls import released, with_package
from measure import DATA, ROOT, in_process, timed
from rigs.large_frames import Grid
from rigs.sparse_peer import bridge_residuals, lowest_modes
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

import jaxsid as sid

FOLDER = DATA / "bridge"


def bridge_by(tool):
    """Seconds at first and repeated, and half the sum of squares that the estimates leave."""
    matrices = sid.read_matrices(FOLDER / "SteelPedestrianBridgeExp.mat")
    modes = bridge.measured_modes(FOLDER)
    residuals = bridge_residuals(matrices, modes)

    def ours(fit=sid.fit):  # as for SciPy, importing is not timed
        fit = fit(bridge.structure(matrices, matrices.dofs), modes, bridge.START)
        return np.array(list(fit.params.values()))

    def scipy():
        bounds = np.transpose(list(bridge.RANGES.values()))
        with threadpool_limits(1):
            return least_squares(residuals, np.ones(17), bounds=bounds, ftol=1e-6).x

    factors, first, again = timed({"jaxsid": ours, "SciPy": scipy}[tool])
    return first, again, (residuals(factors) ** 2).sum() / 2


def bridge_posterior():
    matrices = sid.read_matrices(FOLDER / "SteelPedestrianBridgeExp.mat")
    model = bridge.structure(matrices, matrices.dofs)
    fit = sid.fit(model, bridge.measured_modes(FOLDER), bridge.START)
    with warnings.catch_warnings(action="ignore"):
        draws, seconds, _ = timed(fit.sample, 0)
    return seconds, max(draws.r_hat.values()), min(draws.ess.values()), draws.divergences


def footbridge():
    """Footbridge: 946 degrees of freedom, 17 factors and five modes; medians of five"""
    calls = [f"bridge_by({tool!r})" for tool in ("jaxsid", "SciPy")]
    runs = np.median([[in_process(__name__, call)[0] for call in calls] for _ in range(5)], axis=0)
    seconds, r_hat, worth, divergent = in_process(__name__, "bridge_posterior()")[0]
    tools = ("jaxsid", "SciPy: `eigsh` and finite differences")
    mixing = f"R-hat {r_hat:.3f}; {worth:.0f} effective draws or more; {divergent} of 4,000 diverge"
    return [
        ["tool", "first run [s]", "repeated [s]", "times jaxsid's", "result"],
        *(
            [tool, f"{a:.1f}", f"{b:.2f}", f"{b / runs[0][1]:.1f}", f"half sum of squares {c:.2f}"]
            for tool, (a, b, c) in zip(tools, runs, strict=True)
        ),
        ["jaxsid, `fit.sample()`", f"{seconds:.0f}", "", "", mixing],
    ]


def frame_of(storeys, bays, kind):
    grid, draw = Grid(storeys, bays, cuts=4, groups=50), np.random.default_rng(0)
    truth = draw.uniform(0.8, 1.2, 50)
    sensors = [f"{grid.corner(0, j)}.x" for j in range(1, storeys + 1)]
    modes = grid.measured_modes(truth, 10, sensors, draw, shape_sigma=0.001)
    stiffness = grid.stiffness(truth)
    one = timed(lambda: lowest_modes(stiffness, grid.mass, 10))[2]
    start = {"e": sid.Param(np.ones(50), lower=0.3, upper=3)}
    fit, seconds, _ = timed(lambda: sid.fit(sid.Structure(getattr(grid, kind)()), modes, start), 0)
    worst = np.abs((fit.params["e"] - truth) / fit.stderr["e"]).max()
    codes = ", ".join(one.code for one in fit.diagnostics if one.level == "warning") or "none"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return len(grid.dofs), seconds, one, peak, worst, codes


def frame_sizes():
    """Frames with 50 stiffness factors, updated from ten modes; building and compiling included"""
    rows = [["degrees of freedom", "given as", "update [s]", "of release 0.2.0's time"]]
    rows[0] += ["one eigensolution [s]", "peak [GiB]", "worst estimate [errors]", "warnings"]
    with released() as folder:
        for storeys, bays, kind in ((50, 9, "beams"), (50, 9, "matrices"), (150, 32, "matrices")):
            call = f"frame_of({storeys}, {bays}, 'as_{kind}')"
            ours, theirs = (with_package(one, __name__, call) for one in (ROOT, folder))
            dofs, seconds, one, peak, worst, codes = ours
            rows.append([f"{dofs:,}", kind, f"{seconds:.0f}", f"{seconds / theirs[1]:.2f}"])
            rows[-1] += [f"{one:.2f}", f"{peak:.1f}", f"{worst:.1f}", codes]
    return rows
