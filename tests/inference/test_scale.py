import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from rigs.cases import (
    DUFFING,
    FORCED,
    FREE,
    T,
    assert_close,
    codes,
    decay_record,
    near,
    noisy,
    response,
)

import jaxsid as sid

ROOT = Path(__file__).parents[2]
SCRIPT = ROOT / "tests" / "support" / "on_devices.py"
FOLDERS = os.pathsep.join(str(ROOT / name) for name in ("benchmarks", "examples"))


@pytest.mark.long
def test_a_batch_gives_what_a_loop_gives_and_a_bad_record_spoils_nothing():
    records = [
        decay_record(seed, share=0.05 / (1 + seed), samples=400 - seed) for seed in range(40)
    ]
    records[3] = decay_record(3, ar=0.9, samples=400)
    records[5] = sid.Record(fs=500, outputs={"q": np.full(400, np.nan)})
    records[7] = sid.Record(fs=500, outputs={"q": np.random.default_rng(0).standard_normal(400)})
    records[9] = decay_record(9, samples=400, sigma={"q": 0.01}, x0={"q": 1.0})
    start = near(DUFFING, 1.05)
    fits = sid.fit_many(FREE, records, start)
    assert (
        codes(fits[5]) == {"failed", "not_converged"}
        and np.isnan(fits[5].params["k"])
        and "all NaN" in str(fits[5])
    )
    assert "poor_fit" in codes(fits[7])
    for i in set(range(40)) - {5, 7}:
        alone = sid.fit(FREE, records[i], start)
        assert_close(fits[i], alone.params, 1e-5)
        np.testing.assert_allclose(fits[i].covariance, alone.covariance, rtol=1e-3)
        assert codes(fits[i]) == codes(alone) and fits[i].aic == pytest.approx(alone.aic, abs=0.01)
        assert fits[i].noise[0] == pytest.approx(alone.noise[0], rel=1e-4)
        assert fits[i].x0_stderr[0] == pytest.approx(alone.x0_stderr[0], rel=1e-3)
    assert fits[0].profile("k", points=3).mismatch < 0.01 and fits[0].history[0].params == start
    with pytest.raises(sid.InputError, match="no entry 'k3'"):
        sid.fit_many(FREE, records, {"c": 1.0, "k": 1.0})


@pytest.mark.long
def test_a_batch_with_inputs_and_bounds():
    records = []
    for w in (40, 55, 70, 85):
        q = response(DUFFING, T[:300], (0, 0), lambda t, w=w: 2000 * np.sin(w * t))[0]
        records.append(
            sid.Record(
                fs=500,
                inputs={"f": 2000 * np.sin(w * T[:300])},
                outputs={"q": noisy(q, 0.02, w)},
                x0="rest",
            )
        )
    start = near(DUFFING) | {"c": sid.Param(1.0, upper=1.26)}
    for fit, record in zip(sid.fit_many(FORCED, records, start), records, strict=True):
        alone = sid.fit(FORCED, record, start)
        assert_close(fit, alone.params, 1e-5)
        assert codes(fit) == codes(alone)


def results(*command, **variables):
    run = subprocess.run(
        [*command, sys.executable, SCRIPT],
        env=os.environ | variables | {"PYTHONPATH": FOLDERS},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert run.returncode == 0, run.stderr
    return [json.loads(line) for line in run.stdout.splitlines() if line.startswith("{")]


@pytest.fixture(scope="module")
def on_one_device():
    return results()[0]


def assert_same(found, expected):
    for name in found.keys() - {"devices"}:
        np.testing.assert_allclose(
            found[name], expected[name], rtol=0.05 if name == "chains" else 1e-7, err_msg=name
        )


@pytest.mark.long
def test_two_devices_without_the_one_kernel_give_the_same(on_one_device):
    [found] = results(JAX_NUM_CPU_DEVICES="2", JAXSID_ONE_KERNEL="0")
    assert found["devices"] == 2 and found.keys() == on_one_device.keys()
    assert_same(found, on_one_device)


@pytest.mark.long
def test_two_processes_give_the_same(on_one_device):
    """They run in a network namespace of their own, which has only loopback."""
    isolate = [
        "unshare",
        "--net",
        "--map-root-user",
        "sh",
        "-c",
        'ip link set lo up && exec "$@"',
        "sh",
    ]
    if (
        not shutil.which("unshare")
        or subprocess.run([*isolate, "true"], capture_output=True).returncode
    ):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(
            "no network namespace can be made"
        )
    found = results(*isolate, PROCESSES="2")
    assert [item["devices"] for item in found] == [2, 2]
    for item in found:
        assert_same(item, on_one_device)
