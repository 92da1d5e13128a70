"""The emulator against points that it has never seen. python benchmarks/emulation.py [accuracy slopes cost]

`emulator/measure.py held-out` measures those points.
"""

import timeit
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import STANDARD, keys, main

import jaxpeb
from jaxpeb import ol18
from jaxpeb._formulas.emulate import LEAST


def held_out():
    """The rows that the emulator has to cover, and which of them are known to 1%."""
    table = jaxpeb.read_table(Path(__file__).parent / "emulator" / "held-out.csv")
    rows = table.epsilon > LEAST
    epsilon, error = table.epsilon[rows], table.epsilon_err[rows]
    return jaxpeb.Params(*(x[rows] for x in table.params)), epsilon, error, error <= 0.01 * (1 + 1e-6) * epsilon


def accuracy(report):
    p, epsilon, error, precise = held_out()
    emulated, prescribed = jaxpeb.emulate(p), np.asarray(jaxpeb.capture_probability(jaxpeb.efficiency(p)))
    off, their_off = (abs(x / epsilon - 1) for x in (emulated.epsilon, prescribed))
    groups = {
        "All at 1%": precise,
        "circular": precise & (p.e_p == 0) & (p.i_p == 0),
        "eccentric": precise & (p.e_p > 0),
        "inclined": precise & (p.i_p > 0),
        "f_set < 0.5": precise & (np.asarray(jaxpeb.settling_fraction(p)) < 0.5),
        f"Too dear for 1%; median error {100 * np.median((error / epsilon)[~precise]):.1f}%": ~precise,
        "Both": epsilon > 0,
    }
    columns = ("Number", "Within 2%", "Within 6%", "Median", "Worst", "Prescription: 2%", "6%", "Median", "Worst")
    report.table("Distance from the simulation; targets: 68% within 2%, and 95% within 6%", "Points", *columns)
    for name, rows in groups.items():
        cells = [
            cell
            for x in (off[rows], their_off[rows])
            for cell in (
                f"{np.mean(x < 0.02):.0%}",
                f"{np.mean(x < 0.06):.0%}",
                f"{np.median(x):.1%}",
                f"{x.max():.0%}",
            )
        ]
        met = np.mean(off[rows] < 0.02) >= 0.68 and np.mean(off[rows] < 0.06) >= 0.95
        report.row(name, rows.sum(), *cells, ok=met or rows is not precise)

    report.table("Share of the points at 1% that `error` covers; target: 60 to 80%", "Width", "One sigma", "Three")
    apart = abs(emulated.epsilon - epsilon)[precise]
    for name, width in {"`error`": emulated.error, "with the simulation's": np.hypot(emulated.error, error)}.items():
        one, three = (np.mean(apart < k * width[precise]) for k in (1, 3))
        report.row(name, f"{one:.0%}", f"{three:.1%}", ok=0.6 <= one <= 0.8)


def slopes(report):
    p, _, _, precise = held_out()
    gradient = jax.jit(jax.grad(lambda p: jnp.log(jaxpeb.emulate(p).epsilon)))
    found = []
    for row, key in zip(np.transpose(p)[precise][:30], keys(30), strict=True):
        point = jaxpeb.Params(*row)
        s = jaxpeb.sensitivity(point, key, atol=0.04, max_steps=1e8)
        found += [x for x in zip(row * gradient(point), *np.array(s[:2]), strict=True) if x[2] != 0]
    emulated, measured, error = np.transpose(found)
    share = np.mean(abs(emulated - measured) < 0.05 + error)
    title = "Slopes at the first thirty of them, against `sensitivity`; target: 90% within 0.05 beyond its error"
    report.table(title, "Slopes", "Within", "Median distance", "Largest", "Median error of `sensitivity`")
    apart = abs(emulated - measured)
    cells = (f"{x:.3f}" for x in (np.median(apart), apart.max(), np.median(error)))
    report.row(len(found), f"{share:.0%}", *cells, ok=share >= 0.9)


def cost(report):
    title = "Microseconds a call, the best of 15"
    report.table(title, "Elements", "`ol18.epsilon`", "`ol18.emulate`", "`emulate`", "Ratio", "`emulate` under `jit`")
    for size in (1, 100, 10_000, 1_000_000):
        p = STANDARD._replace(i_p=1e-3, e_p=2e-3)
        p = p if size == 1 else jaxpeb.Params(*(x * np.linspace(0.5, 2, size) for x in p))
        words = dict(zip(("qp", "tau", "eta", "hgas", "alphaz", "taucorr", "ip", "ep"), p, strict=True))
        jitted = partial(jax.jit(jaxpeb.emulate), jax.device_put(p))
        calls = (
            partial(ol18.epsilon, Rp=2e-5, **words),
            partial(ol18.emulate, **words),
            partial(jaxpeb.emulate, p),
            lambda jitted=jitted: jax.block_until_ready(jitted()),
        )
        number = 1 + 20_000 // (size + 100)
        times = np.min([[timeit.timeit(call, number=number) for call in calls] for _ in range(15)], axis=0)
        cells, ratio = [f"{1e6 * x / number:,.0f}" for x in times], times[1:3].max() / times[0]
        report.row(f"{size:,}", *cells[:3], f"{ratio:.1f}", cells[3])


if __name__ == "__main__":
    main({"accuracy": accuracy, "slopes": slopes, "cost": cost})
