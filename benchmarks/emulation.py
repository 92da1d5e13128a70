"""The emulator against points that it has never seen.

python benchmarks/emulation.py [rates efficiencies gusts corners slopes tracks compiling cost]

`emulator/measure.py` and `emulator/gusts.py` measure those points. `rates` also draws docs/emulator.png.
"""

import subprocess
import sys
import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import STANDARD, keys, main, simulate_rate
from emulator.tables import held_out_rates, load, with_gusts

import jaxpeb
from jaxpeb import ol18
from jaxpeb._base.inputs.params import params_of
from jaxpeb._base.physics import prescription, units
from jaxpeb._base.physics.point import Point
from jaxpeb._interface.plots import style
from jaxpeb._surrogates.export.c import C
from jaxpeb._surrogates.formulas import emulator
from jaxpeb._surrogates.formulas.symbols import Symbol, listing

HERE = Path(__file__).parent


def offsets(value, measured):
    """A point without a hit counts as wrong."""
    return np.where(measured > 0, value / np.where(measured > 0, measured, 1) - 1, np.inf)


def worst(offsets):
    return max(1 + offsets.max(), 1 / (1 + offsets.min()))


def accuracy(report, title, limits, groups, measured, error, emulated, prescribed):
    """The first group has the targets: 68% and 95% within the two limits. The worst is a factor, either way."""
    columns = [f"Within {100 * x:g}%" for x in limits]
    report.table(
        title, "Points", "Number", *columns, "Median", "Worst", "Prescription: median", "Worst", "`error` covers"
    )
    ours, theirs = (offsets(x, measured) for x in (emulated[0], prescribed))
    for number, (name, rows) in enumerate(groups.items()):
        shares = [np.mean(abs(ours[rows]) < x) for x in limits]
        covered = np.mean(abs(emulated[0] - measured)[rows] < np.hypot(emulated[1], error)[rows])
        spread = [f"{np.median(abs(x[rows])):.1%} | {worst(x[rows & (measured > 0)]):.3g}" for x in (ours, theirs)]
        met = shares[0] >= 0.68 and shares[1] >= 0.95 and 0.6 <= covered <= 0.8
        report.row(name, rows.sum(), *(f"{x:.0%}" for x in shares), *spread, f"{covered:.0%}", ok=met or number > 0)


def rates(report):
    p, rate, error, _ = simulated = held_out_rates()
    emulated, prescribed = emulator.rate(p), np.exp(prescription.log_rate(p, jaxpeb.PUBLISHED, (p.gust_x, p.gust_y, 1)))
    precise = ~simulated.rough
    groups = {
        "All": rate >= 0,
        "rings, η < 3e-4": p.eta < 3e-4,
        "light planets, q_p < 1e-8": p.q_p < 1e-8,
        "excited orbits, e_p or i_p > 0.01": np.maximum(p.e_p, p.i_p) > 0.01,
        "τ_s > 1": p.tau_s > 1,
        "measured to 1.5%": precise,
        f"the others ({np.sum(rate == 0)} without a hit)": ~precise,
    }
    accuracy(report, "The rate", (0.015, 0.05), groups, rate, error, emulated, prescribed)

    figure, axes = style.panels(1, 2, sharey=True)
    for ax, x, name in zip(axes, (emulated[0], prescribed), ("emulate_rate", "the prescription"), strict=True):
        ax.axhspan(0.95, 1.05, color="0.9", label="within 5%")
        for rows, colour, mark, label in (
            (~precise, style.ORANGE, "x", "rough simulation"),
            (precise, style.BLUE, ".", "simulated to 1.5%"),
        ):
            ax.plot(p.tau_s[rows], np.clip(1 + offsets(x, rate)[rows], 0.5, 2), mark, color=colour, ms=4, label=label)
        ax.set(xscale="log", yscale="log", xlabel=style.STOKES, title=name)
    axes[0].set_yticks([0.5, 0.7, 1, 1.4, 2], ["≤ 0.5", "0.7", "1", "1.4", "≥ 2"])
    axes[0].set_yticks([], minor=True)
    axes[0].set_ylabel("rate over the simulated one")
    axes[0].legend(loc="lower left")
    figure.savefig(HERE.parent / "docs" / "emulator.png")


def efficiencies(report):
    for name, title in {"held-out": "ε without a radius or inflow", "held-out-radius": "ε with both"}.items():
        p, epsilon, error, held = load(f"{name}.csv")
        resonant = emulator.resonance(p) > 1
        rows, precise = (epsilon > 1e-5) & ~resonant, error < 0.0101 * epsilon
        prescribed = prescription.capture_probability(np.exp(prescription.log_efficiency(p, jaxpeb.PUBLISHED)))
        groups = {"All": rows, "measured to 1%": rows & precise, "τ_s > 1": rows & (p.tau_s > 1)}
        groups = {name: rows for name, rows in groups.items() if rows.any()}
        accuracy(report, title, (0.02, 0.06), groups, epsilon, error, emulator.epsilon(p), prescribed)
        print(f"Left out: {resonant.sum()} that warn of resonances, where {np.sum(held[resonant] > 0.1)} trap over 10%")


def gusts(report):
    """The offsets are those of the rows that are simulated to 5%. A distance is in errors, of both combined."""
    title = "ε with gusts in the plane; target: no point is off by both 10% and three errors"
    columns = ("Simulated to 5%", "Mean", "Median", "Worst", "Median `error`", "`error` covers", "Largest distance")
    report.table(title, "Points", "Number", *columns)
    for name in ("seen", "held-out"):
        p, measured, error, _ = with_gusts(name)
        value, doubt = emulator.epsilon(p)
        off, distance = offsets(value, measured), abs(value - measured) / np.hypot(doubt, error)
        for group, rows in {"all": measured > 0, "ε > 0.25": value > 0.25, "τ_s > 0.5": p.tau_s > 0.5}.items():
            precise = rows & (error < 0.05 * measured)
            judged, stated = off[precise], np.median((doubt / value)[precise])
            spread = f"{judged.mean():+.1%}", f"{np.median(abs(judged)):.1%}", f"{worst(judged):.3g}", f"{stated:.1%}"
            cells = (len(judged), *spread, f"{np.mean(distance[rows] < 1):.0%}", f"{distance[rows].max():.1f}")
            report.row(f"{name}, {group}", rows.sum(), *cells, ok=not np.any(rows & (abs(off) > 0.1) & (distance > 3)))


def corners(report):
    """A point is wrong if it is off by both 20% and four errors, those of emulator and simulation combined."""
    title = "Searched corners; target: of 400 at most 2 are wrong, and none of those by a factor 2"
    columns = ("Number", "Simulated to 10%", "Of those: median", "Worst", "Median `error`", "Wrong", "Worst of them")
    report.table(title, "Points", *columns)
    for quantity in ("rate", "epsilon"):
        p, measured, error, _ = load(f"searched-{quantity}.csv")
        value, doubt = getattr(emulator, quantity)(p)
        off, precise = offsets(value, measured), error < 0.1 * measured
        wrong = (abs(off) > 0.2) & (abs(value - measured) > 4 * np.hypot(doubt, error))
        quarter = 4 * np.arange(len(value)) // len(value)
        groups = {"all": quarter >= 0, "as drawn": quarter < 2, "least error": quarter == 2, "boldest": quarter == 3}
        for name, rows in groups.items():
            judged, factor = off[rows & precise], worst(np.append(off[rows & wrong], 0))
            spread = f"{np.median(abs(judged)):.1%}", f"{worst(judged):.3g}", f"{np.median((doubt / value)[rows]):.1%}"
            cells = (rows.sum(), len(judged), *spread, np.sum(rows & wrong), f"{factor:.3g}")
            report.row(f"{quantity}, {name}", *cells, ok=np.sum(rows & wrong) <= len(value) / 200 and factor < 2)
        for row, factor in zip(np.transpose(p)[wrong].tolist(), 1 + off[wrong], strict=True):
            print(f"Wrong by a factor {factor:.3g}: {Point(*row)}")


def slopes(report):
    p, rate, error, _ = load("held-out-rate.csv")
    gradient = jax.jit(jax.grad(lambda p: jnp.log(emulator.rate(p)[0])))
    found = []
    for row, key in zip(np.transpose(p)[error < 0.0071 * rate][:30], keys(30), strict=True):
        point = Point(*row)
        beside = {"r_planet": point.r_planet, "turbulence": (point.gust_x, point.gust_y, 1)}
        s = jaxpeb.sensitivity(params_of(point), key, atol=0.03, max_steps=3e7, quantity="rate", **beside)
        found += [x for x in zip((row * gradient(point))[:8], *np.array(s[:2]), strict=True) if x[2] != 0]
    emulated, measured, error = np.transpose(found)
    apart = abs(emulated - measured)  # NaN where an ensemble had no hit, which counts as a miss
    title = "Slopes of the rate at the first thirty precise points; target: 90% within 0.05 beyond the error"
    report.table(title, "Slopes", "Within", "No hit", "Median distance", "Largest", "Median error of `sensitivity`")
    cells = (f"{x:.3f}" for x in (np.nanmedian(apart), np.nanmax(apart), np.nanmedian(error)))
    share = np.mean(apart < 0.05 + error)
    report.row(len(found), f"{share:.0%}", np.isnan(apart).sum(), *cells, ok=share >= 0.9)


def tracks(report):
    title = "Time to grow from 1e-4 to 10 Earth masses, over that by simulated rates; target: 2%"
    report.table(title, "Place", "Emulator", "Error of the simulation", "Prescription")
    masses, weights = np.geomspace(1e-4, 10, 17), np.r_[1, np.resize([4, 2], 15), 1]  # Simpson's rule in ln(mass)
    for name, r_au in {"1 au": 1, "5 au": 5, "30 au": 30, "a ring at 30 au": 30}.items():
        p = Point(*jaxpeb.physical_params(m_planet=masses, r_au=r_au, tau_s=0.03, alpha_z=1e-4), gust_x=1, gust_y=1)
        p = p._replace(r_planet=units.planet_radius(p.q_p, 3, 1, r_au), eta=p.eta * ("ring" not in name))
        rows = zip(np.transpose(np.broadcast_arrays(*p)), keys(17), weights * masses / emulator.rate(p)[0], strict=True)
        rows = list(rows)
        total = sum(t for *_, t in rows)  # a rate that takes little of the time need not be precise
        runs = [
            simulate_rate(Point(*x), key, rtol=min(0.004 / (t / total) ** 0.5, 0.1), max_steps=4e8)
            for x, key, t in rows
        ]
        rate, error = np.transpose([r[:2] for r in runs])
        times = weights * masses / rate
        theirs = np.sum(weights * masses / np.exp(prescription.log_rate(p, jaxpeb.PUBLISHED, (1, 1, 1))))
        doubt, ours = np.linalg.norm(times * error / rate) / times.sum(), total / times.sum()
        report.row(name, f"{ours:.3f}", f"{doubt:.3f}", f"{theirs / times.sum():.3f}", ok=abs(ours - 1) < 0.02)


TIMER = """
#include <stdio.h>
#include <time.h>
#include "jaxpeb.c"
static double softplus(double x) { return fmax(x, 0) + log1p(exp(-fabs(x))); }
static double logaddexp(double x, double y) { return y + softplus(x - y); }
static double where(int condition, double yes, double no) { return condition ? yes : no; }
static double recipe(ARGUMENTS) { BODY }
#define TIME(call) { \\
    clock_t start = clock(); \\
    for (int k = 0; k < 100000; k++) { double t = 0.01 + 1e-6 * k; sum += call; } \\
    printf("%g ", 10.0 * (clock() - start) / CLOCKS_PER_SEC); }
#define POINT x[0], t, x[1], x[2], x[3], x[4], x[5], x[6], x[7], x[8], x[9]
int main(void) {
    volatile double sum = 0, x[] = {3e-7, 1e-3, 0.03, 1e-3, 1, 1e-3, 2e-3, 2e-5, 1, 1};
    TIME(recipe(POINT)) TIME(jaxpeb_rate(POINT)) TIME(jaxpeb_epsilon(POINT, 1e-6))
}
"""


def in_c():
    """Microseconds for the prescription, printed as the emulator is, and for the two exported functions."""
    names = [name for name in Point._fields if name != "inflow"]
    p, printer = Point(**{name: Symbol("argument", name) for name in names}), C()
    body = listing(Symbol("exp", prescription.log_rate(p, jaxpeb.PUBLISHED, (p.gust_x, p.gust_y, 1.0))), set())
    lines = [f"double {x.name} = {printer.expression(x, defining=True)};" for x in body.assigned]
    source = TIMER.replace("BODY", "\n".join([*lines, f"return {printer.expression(body.result)};"]))
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [sys.executable, "-m", "jaxpeb", "export", "c", "--out", "jaxpeb.c"],
            cwd=folder,
            capture_output=True,
            check=True,
        )
        Path(folder, "main.c").write_text(source.replace("ARGUMENTS", ", ".join(f"double {x}" for x in names)))
        subprocess.run(["gcc", "-std=c99", "-O2", "main.c", "-lm"], cwd=folder, check=True)
        return np.min([np.array(subprocess.check_output([f"{folder}/a.out"]).split(), float) for _ in range(3)], axis=0)


def compiling(report):
    """In CPU seconds, with the tracing, and beside the prescription's gradient in the same run."""

    def rate(p):
        return jaxpeb.emulate_rate(p, r_planet=2e-5).rate

    def track(p):
        def midpoint_step(q_p, _):
            return q_p + 1e-4 * rate(p._replace(q_p=q_p + 5e-5 * rate(p._replace(q_p=q_p)))), None

        return jax.lax.scan(midpoint_step, p.q_p, length=100)[0]

    cases = {
        "`grad` of `efficiency`": jax.grad(jaxpeb.efficiency),
        "`grad` of `emulate`": jax.grad(lambda p: jaxpeb.emulate(p).epsilon),
        "`hessian` of `emulate_rate`": jax.hessian(rate),
        "`grad` of a track of 100 steps, two calls each": jax.grad(track),
    }
    report.table("Under `jit`; target: 3.3 for `emulate`", "What", "Compiling, s", "Ratio", "A call, ms")
    jax.jit(jnp.sin)(1.0)  # starts XLA
    times = []
    for name, function in cases.items():
        start, compiled = time.process_time(), jax.jit(function)
        compiled(STANDARD)
        times.append(time.process_time() - start)
        call = min(timeit.repeat(lambda f=compiled: jax.block_until_ready(f(STANDARD)), number=1, repeat=20))
        ratio = times[-1] / times[0]
        report.row(name, f"{times[-1]:.1f}", f"{ratio:.1f}", f"{1e3 * call:.2g}", ok=len(times) != 2 or ratio < 3.3)


def cost(report):
    report.table(
        "Microseconds a point; target: 10 in C", "Called", "Prescription", "Rate", "ε", "Rate over prescription"
    )
    found = {"from C, `gcc -O2`": in_c()}
    for size, name in ((1, "with floats"), (100, "with NumPy, 100 at a time"), (100_000, "with NumPy, 100,000")):
        p = STANDARD._replace(i_p=1e-3, e_p=2e-3)
        p = p if size == 1 else jaxpeb.Params(*(x * np.linspace(0.5, 2, size) for x in p))
        words = dict(zip(("qp", "tau", "eta", "hgas", "alphaz", "taucorr", "ip", "ep"), p, strict=True))
        calls = [
            partial(ol18.rate_R, Rp=2e-5, **words),
            *(partial(f, p, r_planet=2e-5) for f in (jaxpeb.emulate_rate, jaxpeb.emulate)),
        ]
        number = 1 + 20_000 // (size + 100)
        found[name] = [1e6 * min(timeit.repeat(call, number=number, repeat=5)) / number / size for call in calls]
    for name, times in found.items():
        report.row(
            name, *(f"{x:.3g}" for x in times), f"{times[1] / times[0]:.0f}", ok="C," not in name or max(times) <= 10
        )


if __name__ == "__main__":
    main({part.__name__: part for part in (rates, efficiencies, gusts, corners, slopes, tracks, compiling, cost)})
