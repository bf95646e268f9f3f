"""This code beside the last release, each in fresh processes that take turns."""

import os
import subprocess
import tempfile

import numpy as np
from measure import FOLDERS, ROOT, in_process, timed

RELEASE = "a38f7c3"  # 0.2.0
ROUNDS = 3


def silverbox_seconds():
    from silverbox_speed import _ours

    fit, *seconds = timed(_ours(), 15)
    return {"Silverbox, all defaults": [*seconds, fit.params["k3"], fit.stderr["k3"]]}


def method_seconds(names=()):
    import jax
    from rigs.every_method import CASES

    found = {}
    for name in names or CASES:
        jax.clear_caches()
        fit, *seconds = timed(lambda name=name: CASES[name].fit(solver=None), 7)
        found[name] = [*seconds, fit.params["k"], fit.stderr["k"]]
    return found


def _by_turns(call, folders):
    """By folder and case, the least first and repeated seconds, an estimate and its error."""
    runs = [[], []]
    # Both get their byte code kept, as an installed package has.
    variables = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": f"{folders[1]}/byte_code"}
    for _ in range(ROUNDS):
        for own, folder in zip(runs, folders, strict=True):
            path = os.pathsep.join([str(folder), *FOLDERS])
            own.append(
                in_process("release_speed", call, PYTHONPATH=path, PYTHONSAFEPATH="1", **variables)[
                    0
                ]
            )
    return [{name: np.min([run[name] for run in own], axis=0) for name in own[0]} for own in runs]


def beside_release():
    """Fits beside release 0.2.0: its time over ours, so more than 1 is faster"""
    header = ["fit", "first call [s]", "gain", "repeated [ms]", "gain", "move, in standard errors"]
    rows = [header]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxsid"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for call in ("silverbox_seconds()", "method_seconds()"):
            ours, released = _by_turns(call, [ROOT, folder])
            for name, (first, again, value, error) in ours.items():
                old_first, old_again, old_value, _ = released[name]
                times = [f"{first:.1f}", f"{old_first / first:.2f}"]
                times += [f"{1e3 * again:.0f}", f"{old_again / again:.2f}"]
                rows.append([name, *times, f"{abs(value - old_value) / error:.3f}"])
    return rows
