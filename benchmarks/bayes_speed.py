"""Sampling, and the spectral method."""

import time

import jax
import numpy as np
import peers
import scipy.linalg
import scipy.optimize
import yuen_beck
from measure import compared, timed
from rigs import cases

import jaxsid as sid


def sampling_peers():
    """The posterior of a Duffing decay of 2,000 samples, compilation included"""
    import numpyro
    from numpyro import diagnostics, distributions, infer

    record = cases.decay_record(samples=2000)
    fit, fitting, _ = timed(lambda: sid.fit(cases.FREE, record, cases.near(cases.DUFFING)), 0)
    posterior, sampling, _ = timed(fit.sample, 0)
    simulate = peers.diffrax_simulator(
        lambda x, u, p: [x[1], -p[0] * x[1] - p[1] * x[0] - p[2] * x[0] ** 3], record.t
    )
    centre, level = fit._estimate.z, fit.noise[0]["q"]

    def model():
        z = numpyro.sample("z", distributions.Normal(centre, np.array([1, 1000, 1000, 1, 10.0])))
        noise = numpyro.sample("noise", distributions.HalfNormal(0.1))
        q = distributions.Normal(simulate(z[:3], z[3:]), noise)
        numpyro.sample("q", q, obs=record.outputs["q"])

    def sample(warmup, draws, **options):
        start = infer.init_to_value(values={"z": centre, "noise": level})
        kernel = infer.NUTS(
            model,
            dense_mass=True,
            forward_mode_differentiation=True,
            init_strategy=start,
            **options,
        )
        sampler = infer.MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)
        sampler.run(jax.random.key(0))
        found = np.asarray(sampler.get_samples(True)["z"])
        return diagnostics.effective_sample_size(found)[:3].min()

    covariance = scipy.linalg.block_diag(0.5 / len(record), fit._estimate.plain)
    plain = timed(lambda: sample(150, 150, max_tree_depth=6), 0)
    helped = timed(
        lambda: sample(50, 200, inverse_mass_matrix=covariance, adapt_mass_matrix=False), 0
    )
    runs = [
        ("jaxsid, fit included", "4 x 1000", min(posterior.ess.values()), fitting + sampling),
        ("NumPyro over stock Diffrax, from our estimate", "1 x 150", *plain[:2]),
        ("the same, given our covariance too", "1 x 200", *helped[:2]),
    ]
    return [
        ["tool", "draws", "least effective draws", "seconds", "per second"],
        *(
            [name, draws, f"{n:.0f}", f"{s:.1f}", f"{n / s:.1f}" if n > s / 10 else "< 0.1"]
            for name, draws, n, s in runs
        ),
    ]


def spectral_recipe():
    """Yuen and Beck's Example 3, over the same simulator"""
    structure, [data], _, start, options = yuen_beck.building(1)
    method = sid.Spectral(**options)
    fit, *ours = timed(lambda: sid.fit(structure, data, start, method=method), 1)
    problem = fit._fitted.solved().problem
    loss = jax.jit(lambda x: problem.loss(x * problem.start))
    began = time.perf_counter()
    found = scipy.optimize.minimize(
        loss, np.ones(8), method="Nelder-Mead", options={"xatol": 1e-3, "fatol": 0.05}
    )
    for a, b in zip(
        *np.triu_indices(8), strict=True
    ):  # the values that a Hessian by differences needs
        for sign in (1, -1):
            float(loss(found.x + sign * 0.01 * (np.eye(8)[a] + np.eye(8)[b] * (a != b))))
    theirs = time.perf_counter() - began

    def row(name, fit, *seconds):
        return name, *seconds, f"{float(loss(fit._estimate.z / problem.start)):.1f}"

    def stopped(steps):
        return sid.fit(structure, data, start, method=method, max_iterations=steps)

    steps = next((n for n in range(4, 30) if stopped(n).loss <= found.fun), 30)
    rows = compared(
        "loss",
        row(
            f"jaxsid, stopped at the simplex's loss ({steps} steps)",
            *timed(lambda: stopped(steps), 1),
        ),
        ("simplex and differences", theirs, theirs, f"{found.fun:.1f}"),
        row("jaxsid, to its optimum", fit, *ours),
    )
    rows[-1][3] = ""  # the simplex never gets there
    return rows
