"""Speed where growth codes go, against release 0.1.0 on the same cores. It needs the git history.

python benchmarks/survey.py [points slopes easy start]

The unit U is the time that 0.1.0 takes for a million plain pebbles of the standard model.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
from common import LAMINAR, STANDARD, keys, label, main, reference, simulate, timed

import jaxpeb

RELEASE = "fd036ad"
HERE = Path(__file__).parents[1]
SERVER = """
import sys, time, jax, jaxpeb
from jaxpeb import Params
for line in sys.stdin:
    start = time.perf_counter()
    jax.device_get(eval(line))
    print(time.perf_counter() - start, flush=True)"""


@cache
def release():
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", RELEASE, "jaxpeb"], cwd=HERE)
    tarfile.open(fileobj=io.BytesIO(archive)).extractall(folder.name, filter="data")  # noqa: SIM115
    return folder


def folders():
    return release().name, HERE


class Version:
    """A process that times calls of the jaxpeb in a folder."""

    def __init__(self, folder, **environment):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.child = subprocess.Popen([sys.executable, "-c", SERVER], cwd=folder, env=os.environ | environment, **pipes)
        self.seconds("0")

    def seconds(self, line):
        print(line, file=self.child.stdin, flush=True)
        return float(self.child.stdout.readline())

    def simulate(self, p, options, seed=0):
        return self.seconds(f"jaxpeb.simulate({p}, jax.random.key({seed}), {options})")


@cache
def warm(folder):
    version = Version(folder)
    version.simulate(STANDARD, "rtol=0.1")
    return version


def unit():
    return warm(release().name).simulate(STANDARD, "n=10**6")


def points(report):
    survey = reference("survey.csv")
    simulate(survey[0][0], keys(1)[0], rtol=0.1)
    runs, units = [], []
    for row, ((p, *_), key) in enumerate(zip(survey, keys(len(survey)), strict=True)):
        units += [unit()] if row % 8 == 0 else []  # in between, as a shared machine changes its pace
        runs.append(timed(simulate, p, key, rtol=0.02))
    u, seconds = np.median(units), np.array([seconds for _, seconds in runs])
    report.table(f"To 2%, with U = {u:.2f} s; targets: 2 U each, and 10 U in all", "Row", "ε", "Seconds", "U")
    for row, (r, spent) in enumerate(runs, 1):
        report.row(
            row,
            f"{r.epsilon:.3g}",
            f"{spent:.3f}",
            f"{spent / u:.3f}",
            ok=spent < 2 * u and r.error <= 0.02 * r.epsilon,
        )
    for name, spent in {"Median": np.median(seconds), "Worst": seconds.max(), "All": seconds.sum()}.items():
        report.row(name, "", f"{spent:.2f}", f"{spent / u:.2f}", ok=spent < 10 * u)


def slopes(report):
    p = jaxpeb.Params(q_p=3e-7, tau_s=3e-4, eta=2e-3, h_gas=0.05, alpha_z=1e-3)
    jaxpeb.simulate(p, keys(1)[0], rtol=0.1)
    seconds, u = [timed(jaxpeb.sensitivity, p, key, atol=0.03)[1] for key in keys(3)], unit()
    report.table("All slopes to ±0.03, the worst of three keys; target: 5 U", "Model", "Seconds", "U")
    report.row(label(p), f"{max(seconds):.1f}", f"{max(seconds) / u:.2f}", ok=max(seconds) < 5 * u)


def easy(report):
    report.table("Median seconds over 11 keys; target: no slower", "Run", "0.1.0", "Now", "Ratio")
    runs = [(STANDARD, "n=200_000"), (LAMINAR, "n=200_000"), (STANDARD._replace(e_p=0.01, i_p=0.005), "n=30_000")]
    for p, options in runs + [
        (p, "rtol=0.01") for p in (STANDARD, LAMINAR, STANDARD._replace(tau_s=1), STANDARD._replace(q_p=3e-5))
    ]:
        old, new = np.median(
            [[warm(folder).simulate(p, options, seed) for folder in folders()] for seed in range(11)], axis=0
        )
        report.row(f"{label(p)}, {options}", f"{old:.3f}", f"{new:.3f}", f"{new / old:.2f}", ok=new < 1.05 * old)


def start(report):
    def first_call(folder, _):
        version = Version(folder, JAX_ENABLE_COMPILATION_CACHE="false")
        seconds = version.simulate(STANDARD, "rtol=0.01")
        version.child.communicate()
        return seconds

    def command(folder, cache):
        def seconds(*words):
            started, environment = time.perf_counter(), os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
            subprocess.run([sys.executable, *words], cwd=folder, env=environment, capture_output=True, check=True)
            return time.perf_counter() - started

        return seconds("-m", "jaxpeb", "simulate") - seconds("-c", "import jaxpeb._cli.main")

    report.table("Seconds to a first answer, past the import, best of four; aim: half", "Case", "0.1.0", "Now", "Ratio")
    with tempfile.TemporaryDirectory() as cache:
        for name, wait in {"`simulate`, no cache": first_call, "`jaxpeb simulate`, warm cache": command}.items():
            old, new = np.min([[wait(folder, cache) for folder in folders()] for _ in range(4)], axis=0)
            report.row(name, f"{old:.1f}", f"{new:.1f}", f"{new / old:.2f}", ok=new < 0.5 * old)


if __name__ == "__main__":
    main({"points": points, "slopes": slopes, "easy": easy, "start": start})
