"""Speed and memory, as ratios from one run. Needs the `benchmark` extra, and Linux for cores and memory.

python benchmarks/speed.py [PICTURE]
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import peer_diffrax
import peer_numba
from common import LAMINAR, STANDARD, Report, keys, label, timed

import jaxpeb
from jaxpeb._interface.plots import style

CASES = [STANDARD, STANDARD._replace(tau_s=0.01), STANDARD._replace(tau_s=1e-3, alpha_z=1e-2)]
RARE = jaxpeb.Params(q_p=3e-8, tau_s=0.01, eta=5e-3, h_gas=0.07, alpha_z=1e-2)
PEER_SECONDS = 10  # for each case; the time to 1% follows by the square-root law
KEY = keys(1)[0]


def time_to(p, rtol, repeats=7):
    """The median over keys, pilot included, and the mean result."""
    runs = [timed(jaxpeb.simulate, p, key, rtol=rtol) for key in keys(repeats)]
    epsilon, error = np.array([result[:2] for result, _ in runs]).T
    return np.median([seconds for _, seconds in runs]), epsilon.mean(), np.linalg.norm(error) / repeats


def compile_times(report):
    report.table("Compilation, left out of all that follows", "Code", "Seconds")
    report.row("jaxpeb", f"{timed(jaxpeb.simulate, STANDARD, KEY, rtol=0.1)[1]:.1f}")
    report.row("Diffrax", f"{timed(peer_diffrax.efficiency, LAMINAR, 256, peer_diffrax.CANDIDATES[0])[1]:.1f}")
    report.row("Numba", f"{timed(peer_numba.efficiency, STANDARD, 8)[1]:.1f}")


def against_diffrax(report):
    jaxpeb.simulate(LAMINAR, KEY, n=1000)
    ours, seconds = min((timed(jaxpeb.simulate, LAMINAR, KEY, n=10**6) for _ in range(3)), key=lambda run: run[1])
    rate, n, valid = 10**6 / seconds, 8192, {}
    report.table(
        "Laminar standard model, plain counting; target: 100 times", "Code", "ε", "Pebbles/s", "jaxpeb over it"
    )
    report.row("jaxpeb", f"{ours.epsilon:.5f}", f"{rate:,.0f}", "")
    for candidate in peer_diffrax.CANDIDATES:
        peer_diffrax.efficiency(LAMINAR, candidate[2], candidate)
        epsilon, seconds = timed(peer_diffrax.efficiency, LAMINAR, n, candidate)
        matches = abs(epsilon / ours.epsilon - 1) < 0.01
        valid |= {candidate: n / seconds} if matches else {}
        ratio = f"{rate * seconds / n:.0f}" if matches else "wrong ε"
        name = "Diffrax {}, tolerance {:g}, batch {}".format(*candidate)
        report.row(name, f"{epsilon:.5f}", f"{n / seconds:,.0f}", ratio, ok=not matches or rate * seconds / n >= 100)
    return max(valid, key=valid.get)


def against_numba(report):
    title = "Seconds to a 1% error; target: 30 times, at the same ε"
    report.table(title, "Model", "jaxpeb", "Numba hybrid", "Ratio", "ε, jaxpeb", "ε, Numba")
    curves = {}
    for p in [LAMINAR, *CASES]:
        seconds, epsilon, error = time_to(p, 0.01)
        n = int(PEER_SECONDS * 800 / timed(peer_numba.efficiency, p, 800)[1])
        (theirs, their_error), spent = timed(peer_numba.efficiency, p, n)
        needed = spent / (n * epsilon * 0.01**2)
        same = abs(theirs - epsilon) < 0.01 * epsilon + 3 * np.hypot(error, their_error)
        cells = (f"{seconds:.3f}", f"{needed:.1f}", f"{needed / seconds:.0f}", f"{epsilon:.5f} ± {error:.5f}")
        report.row(label(p), *cells, f"{theirs:.5f} ± {their_error:.5f}", ok=same and needed >= 30 * seconds)
        curves[p] = (spent, their_error / theirs)
    seconds, epsilon, error = time_to(RARE, 0.05, repeats=3)
    report.table("A rare case to 5%; target: 60 s", "Model", "ε", "Seconds")
    report.row(label(RARE), f"{epsilon:.3g}", f"{seconds:.2f}", ok=seconds < 60)
    return curves


class Process:
    """Timing on fewer cores, and peak memory, both need a process of their own. It evaluates lines."""

    SCRIPT = """
import os, sys
os.sched_setaffinity(0, {cores})
from common import jaxpeb, keys, timed
from jaxpeb import Params
def seconds(p, **options):
    return timed(jaxpeb.simulate, p, keys(1)[0], **options)[1]
def megabytes(p, n):
    seconds(p, n=n)
    return int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) / 1024
for line in sys.stdin:
    print(eval(line), flush=True)"""

    def __init__(self, cores):
        command, here = [sys.executable, "-c", self.SCRIPT.format(cores=cores)], Path(__file__).parent
        self.child = subprocess.Popen(command, cwd=here, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def evaluate(line, *processes):
    """The largest answer of processes that run at once."""
    for process in processes:
        print(line, file=process.child.stdin, flush=True)
    return max(float(process.child.stdout.readline()) for process in processes)


def cores_and_memory(report):
    cores = sorted(os.sched_getaffinity(0))
    first, second, both = Process(cores[:1]), Process(cores[1:2]), Process(cores[:2])
    evaluate(f"seconds({STANDARD}, rtol=0.1)", first, second, both)
    title = "Seconds on one core and on two, best of five in turn; target: 1.7 times"
    report.table(title, "Run", "One", "Two", "Ratio", "Two separate processes gain")
    for p, options in [(STANDARD, "n=300_000"), *((p, "rtol=0.01") for p in CASES)]:
        groups = ([first], [both], [first, second])
        one, two, pair = np.min([[evaluate(f"seconds({p}, {options})", *g) for g in groups] for _ in range(5)], axis=0)
        cells = (f"{one:.3f}", f"{two:.3f}", f"{one / two:.2f}", f"{2 * one / pair:.2f}")
        report.row(f"{label(p)}, {options}", *cells, ok=one >= 1.7 * two)

    small, large = (evaluate(f"megabytes({STANDARD}, {n})", Process(cores)) for n in (10**6, 10**7))
    report.table("Peak memory of the process; target: within 10%, under 1 GB", "1e6 pebbles", "1e7 pebbles", "Ratio")
    report.row(f"{small:.0f} MB", f"{large:.0f} MB", f"{large / small:.2f}", ok=large < min(1.1 * small, 1000))


def draw(numba_runs, diffrax_choice, path):
    figure, axes = style.panels(1, len(numba_runs), size=(3.4, 3.6), sharex=True, sharey=True)
    for ax, (p, (spent, error)) in zip(axes, numba_runs.items(), strict=True):
        runs = [timed(jaxpeb.simulate, p, KEY, n=n, sampling="importance") for n in 2 ** np.arange(10, 19, 2)]
        ax.plot(*np.transpose([(s, r.error / r.epsilon) for r, s in runs]), "o-", color=style.BLUE, label="jaxpeb")
        seconds = np.array([0.1, 1e4])
        ax.plot(seconds, error * np.sqrt(spent / seconds), "--", color=style.RED, label=r"Numba hybrid, as $t^{-1/2}$")
        ax.plot(spent, error, "s", color=style.RED)
        if not p.alpha_z:
            points = []
            for n in (512, 2048):
                runs = np.array([timed(peer_diffrax.efficiency, p, n, diffrax_choice, seed) for seed in range(10)])
                points.append((np.median(runs[:, 1]), runs[:, 0].std(ddof=1) / runs[:, 0].mean()))
            ax.plot(*np.transpose(points), "^-", color=style.BLACK, label="Diffrax, one stratified sample")
        ax.axhline(0.01, color=style.GREY, lw=0.6)
        ax.set(xscale="log", yscale="log", xlabel="seconds", ylim=(1e-4, 0.3))
        ax.set_title(rf"$\tau_s = {p.tau_s:g}$, $\alpha_z = {p.alpha_z:g}$")
    axes[0].set_ylabel(r"relative error of $\varepsilon$")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path)


if __name__ == "__main__":
    report = Report()
    compile_times(report)
    choice = against_diffrax(report)
    curves = against_numba(report)
    if hasattr(os, "sched_setaffinity") and len(os.sched_getaffinity(0)) > 1:
        cores_and_memory(report)
    draw(curves, choice, sys.argv[1] if len(sys.argv) > 1 else "speed.png")
    report.exit()
