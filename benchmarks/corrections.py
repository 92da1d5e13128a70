"""How good is a learnt correction, and what does it cost from C? python benchmarks/corrections.py [PART ...]"""

import subprocess
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
from common import DATA, main, timed

import jaxpeb
from jaxpeb._base.physics.point import Point
from jaxpeb._surrogates.correction.cover import cover_of
from jaxpeb._surrogates.correction.holes import holes_of
from jaxpeb._surrogates.export.c import C

COLUMNS = "Median", "Worst", "Within one error", "Off by 20% and four errors", "Seconds"
LOOP = """#include <stdio.h>
#include <time.h>
#include "jaxpeb.c"
int main(void) {
    double sum = 0, start = clock();
    for (int k = 0; k < 100000; k++) sum += CALL(1e-6, 1e-3 + k * 1e-7, 3e-3, 0.05, 1e-4, 1, 0, 0, 0, 0, 0 MORE);
    printf("%g %g", (clock() - start) / CLOCKS_PER_SEC * 10, sum);
}
"""


def points(levels):
    """Over two decades of mass and three of the stopping time, from two rows of numbers between 0 and 1."""
    return jaxpeb.Params(10 ** (2 * levels[0] - 7), 10 ** (3 * levels[1] - 4), 3e-3, 0.05, 1e-4)


def dip(p):
    """By a factor 50, about a decade wide, at a stopping time that falls with the mass."""
    return 50 ** -np.exp(-0.5 * (np.log10(p.tau_s / 3e-3 * (p.q_p / 1e-6) ** 0.5) / 0.4) ** 2)


def table_of(columns):
    return jaxpeb.Table(columns[0], extra={"rate": columns[1], "rate_err": columns[2]})


def dipped(count, rng):
    """Rates at 2%."""
    rate = jaxpeb.emulate_rate(p := points(rng.random((2, count)))).rate * dip(p)
    return table_of((p, rate * (1 + 0.02 * rng.standard_normal(count)), 0.02 * rate))


def rows_of(table, rows):
    return jax.tree.map(lambda x: x[rows], (table.params, table.rate, table.rate_err))


def split(table, count, seed):
    """A table of so many random rows, and the other rows that lie within its ranges."""
    old, new = np.split(np.random.default_rng(seed).permutation(len(table.rate)), [count])
    points = np.transpose(table.params)
    within = ((points[new] >= points[old].min(axis=0)) & (points[new] <= points[old].max(axis=0))).all(axis=1)
    return table_of(rows_of(table, old)), *rows_of(table, new[within])


def compared(trials):
    """Of (table, new points, their rates, their errors): the offsets, those in errors, and which are known to 5%."""
    found = []
    for table, p, truth, noise in trials:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the correction's tables")  # a warning does not excuse a wrong error
            rate, error = jaxpeb.emulate_rate(p, correction=jaxpeb.correction(table))
        found.append(
            [abs(rate / (truth + 1e-300) - 1), abs(rate - truth) / np.hypot(error, noise), noise < 0.05 * truth]
        )
    off, pulls, firm = np.hstack(found)
    return off, pulls, firm > 0


def judged(report, name, trials, median=0.03, astray=0.0):
    (off, pulls, firm), seconds = timed(compared, trials)
    bad, off = (off > 0.2) & (pulls > 4), off[firm]
    cells = f"{np.median(off):.1%}", f"{off.max():.0%}", f"{np.mean(pulls[firm] < 1):.0%}", f"{bad.sum()} of {bad.size}"
    report.row(name, *cells, f"{seconds / len(trials):.1f}", ok=np.median(off) < median and bad.mean() <= astray)


def accuracy(report):
    report.table("From 200 rows, at new points", "Table", *COLUMNS)
    trials = []
    for rng in map(np.random.default_rng, range(10)):
        table, p = dipped(200, rng), points(rng.random((2, 1000)))
        trials.append((table, p, jaxpeb.emulate_rate(p).rate * dip(p), 0))
    judged(report, "dip, ten tables", trials)
    for name in ("recycling_sheet.csv", "recycling_layer.csv"):
        table, trials = jaxpeb.read_table(DATA / name), []
        for seed in range(5):
            rows = np.split(np.random.default_rng(seed).permutation(len(table.rate)), [200])
            old, new = (rows_of(table, k) for k in rows)
            trials.append((table_of(old), *new))
        judged(report, f"{name}, five splits", trials)


def few(report):
    """The constants in learn.py were chosen on the seeds below 30."""
    report.table("From few rows, at new points within their ranges; target: under 1% astray", "Table", *COLUMNS)
    for name in ("recycling_sheet.csv", "recycling_layer.csv"):
        for count in (12, 24, 48):
            trials = [split(jaxpeb.read_table(DATA / name), count, seed) for seed in range(100, 140)]
            judged(report, f"{name}, {count} rows, 40 splits", trials, median=0.2, astray=0.01)


SHAPES = {  # Each tells from two coordinates between 0 and 1 whether a row is kept.
    "L": lambda a, b: (a > 0.85) | (b < 0.15),
    "mirrored L": lambda a, b: (a < 0.15) | (b > 0.85),
    "cross": lambda a, b: (abs(a - 0.5) < 0.08) | (abs(b - 0.5) < 0.08),
    "ring": lambda a, b: np.maximum(abs(a - 0.5), abs(b - 0.5)) > 0.41,
    "two clusters": lambda a, b: (np.maximum(a, b) < 0.35) | (np.minimum(a, b) > 0.65),
    "rising band": lambda a, b: abs(a - b) < 0.15,
    "falling band": lambda a, b: abs(a + b - 1) < 0.15,
    "triangle": lambda a, b: b > a,
}


def shaped(table, shape):
    """A table of at most 150 rows that form this shape in mass and size, and the rows beyond the shape."""
    kept = SHAPES[shape](*((x - x.min()) / np.ptp(x) for x in np.log(table.params[:2])))
    return table_of(rows_of(table, np.flatnonzero(kept)[:150])), *rows_of(table, ~kept)


def holes(report):
    report.table("From rows that leave a hole, at the points in it; target: under 1% astray", "Table", *COLUMNS)
    for name in ("recycling_sheet.csv", "recycling_layer.csv"):
        for shape in SHAPES:
            judged(report, f"{name}, {shape}", [shaped(jaxpeb.read_table(DATA / name), shape)], np.inf, 0.01)
    report.table(
        "Rows at random leave no hole; target: under 2% of new points warn", "Rows", "1", "2", "3", "5 parameters"
    )
    for count in (12, 48, 200, 1000):
        shares = [np.mean([warned(count, size, seed) for seed in range(30)]) for size in (1, 2, 3, 5)]
        report.row(str(count), *(f"{x:.1%}" for x in shares), ok=max(shares) < 0.02)


def warned(count, size, seed):
    """The share of their ranges that counts as a hole, for random rows in `size` parameters."""
    rng, middle = np.random.default_rng(seed), [1e-6, 0.01, 3e-3, 0.05, 1e-4]
    columns = np.array(middle)[:, None] * 10 ** (rng.random((5, count)) * (np.arange(5) < size)[:, None])
    cover = cover_of(Point(*np.broadcast_arrays(*Point(*jaxpeb.Params(*columns)))))
    probes = rng.random((2000, size)) * cover.inside.max(axis=0)
    found = holes_of(cover, probes)
    return np.mean(found.excess(list(probes.T)) > 0) if found else 0.0


def microseconds(correction, call):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "jaxpeb.c").write_text("\n".join(C(correction).lines()))
        Path(folder, "main.c").write_text(LOOP.replace("CALL", call).replace("MORE", ", 0" * ("epsilon" in call)))
        subprocess.run(["gcc", "-O3", "-march=native", "main.c", "-lm"], cwd=folder, check=True)
        return min(float(subprocess.check_output([Path(folder, "a.out")]).split()[0]) for _ in range(3))


def cost(report):
    report.table("A call from C, over one without a correction; target: 2", "Function", "200 rows", "2,000 rows")
    learnt = [jaxpeb.correction(dipped(count, np.random.default_rng(0))) for count in (200, 2000)]
    for call in ("jaxpeb_rate", "jaxpeb_rate_error", "jaxpeb_epsilon"):
        ratios = np.array([microseconds(x, call) for x in learnt]) / microseconds(None, call)
        report.row(call, *(f"{x:.2f}" for x in ratios), ok=ratios.max() < 2)


if __name__ == "__main__":
    main({"accuracy": accuracy, "few": few, "holes": holes, "cost": cost})
