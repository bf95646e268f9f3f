"""Prints results that must not depend on the devices. With PROCESSES=2 it starts two of itself."""

import json
import os
import subprocess
import sys

if "PROCESSES" in os.environ and "RANK" not in os.environ:
    runs = [
        subprocess.Popen(
            [sys.executable, __file__],
            env=os.environ | {"RANK": rank},
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    ]
    for run in runs:
        print(run.communicate(timeout=250)[0])
    sys.exit(any(run.returncode for run in runs))

import jax
import numpy as np
from normann_systems import twelve
from rigs.cases import DUFFING, FREE, decay_record, near

import jaxsid as sid

if "RANK" in os.environ:
    address = "127.0.0.1:5555"
    jax.distributed.initialize(
        address,
        2,
        int(os.environ["RANK"]),
        coordinator_bind_address=address,
        initialization_timeout=100,
    )

records = [decay_record(seed, samples=200) for seed in range(70)]
fits = sid.fit_many(FREE, records, near(DUFFING))
found = {
    "devices": jax.device_count(),
    "batch": [[fit.params["k"], fit.stderr["k"]] for fit in fits],
}
estimate = sid.estimator(FREE, records[:3], near(DUFFING), solver=sid.Solver(substeps=2))
k, slopes = jax.value_and_grad(lambda data: estimate(data).params["k"])(records[:3])
found["sharded"] = [float(k), *(float(np.linalg.norm(one.outputs["q"])) for one in slopes)]
if "RANK" not in os.environ:
    fit = sid.fit(FREE, records[0], near(DUFFING), starts=4)
    found["starts"] = [fit.params["k"], fit.stderr["k"]]
    found["chains"] = [np.mean(draws := fit.sample(chains=2).samples["k"]), np.std(draws)]
    model, record, truth, _ = twelve()  # enough unknowns that LAPACK would share out a batch
    many = [sid.signal.add_noise(record[:100], 0.02, seed=seed) for seed in range(64)]
    found["large"] = [fit.params["w1"] for fit in sid.fit_many(model, many, truth)]
    method = sid.Spectral({"f": sid.WhiteNoise("psd")}, spectrum="simulate", simulations=48)
    params = {"m": sid.Fixed(1), "c": 20.0, "k": 4000.0, "psd": 1e4}
    spectral = sid.fit(
        sid.elements.oscillator(), records[0], params, method=method, max_iterations=2
    )
    found["ensemble"] = list(spectral.params.values())
print(json.dumps(found))
