"""Does the cube give the rate of the lap wherever it is used? python benchmarks/boxes.py [PART ...]

`measure` simulates random points in the cube, in a cube twice as large and in the lap, and writes boxes.csv. That takes
ten minutes on two cores. `wake` and `size` read that table, and judge the rule of docs/boxes.md as it is now.
"""

import itertools
import sys
from pathlib import Path

import jax
import numpy as np
from common import keys, main, mean_of, offset_cells, random_points

from jaxpeb._base.physics.point import Point
from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._flight.common.scales import CUBE, LAP, Settings
from jaxpeb._flight.common.stopping import Goal
from jaxpeb._flight.common.streams import substream, words_of
from jaxpeb._flight.influx.wake import NEGLIGIBLE
from jaxpeb._flight.tuned.rate.sampler import RateSampler
from jaxpeb._measurements.simulation.ensemble import Setup, measure_each

TABLE = Path(__file__).with_suffix(".csv")
SAMPLER = RateSampler()
BOXES = {"cube": {"box": CUBE}, "double": {"box": CUBE, "boundary": 2.0}, "lap": {"box": LAP}}


def points():
    """The whole range, and more of the kinds that have a wake."""
    excited = dict.fromkeys(("i_p", "e_p"), (1e-3, 0.1, 0.2))
    return [
        *random_points("boxes", 400, rings=0.25),
        *random_points("point masses", 200, rings=0.5, radius=False),
        *random_points("echo", 200, 0.25, 0, tau_s=(1e-3, 1, 0), alpha_z=(1e-3, 0.1, 0)),
        *random_points("holes", 150, 1, tau_s=(1e-5, 1e-3, 0)),
        *random_points("nodes", 250, 0.6, tau_s=(1e-3, 1, 0), alpha_z=(1e-7, 1e-3, 0.3), **excited),
    ]


def rates(chosen, box, stream, goal):
    settings, words = as_arrays(Settings(importance=1.0, **BOXES[box])), substream(words_of(keys(1)[0]), stream)
    setups = ((k, Setup(as_arrays(p), settings, substream(words, k))) for k, p in chosen.items())
    return {k: found.result[:2] for k, found in measure_each(setups, goal, SAMPLER)}


def measure(report):
    """A short trial, which is not counted, tells where the lap is affordable. Elsewhere its cells hold 0."""
    every = dict(enumerate(points()))
    trial = rates(every, "lap", 0, Goal(0.1, 5e5))
    affordable = {k: p for k, p in every.items() if trial[k][1] < 0.25 * trial[k][0]}
    found = [rates(every, box, n, Goal(0.005, 3e6)) for n, box in enumerate(("cube", "double"), 1)]
    found.append(rates(affordable, "lap", 3, Goal(0.005, 2e7)))
    rows = [[*p, *(x for column in found for x in column.get(k, (0, 0)))] for k, p in every.items()]
    names = [*Point._fields, *(box + end for box in BOXES for end in ("", "_err"))]
    np.savetxt(TABLE, rows, "%.5g", ",", header=",".join(names), comments="")


def offsets(box):
    """The estimated wake; and another box over the cube, less 1, with its error. Rough points are left out."""
    table = np.genfromtxt(TABLE, delimiter=",", names=True)
    table = table[(table["cube_err"] < 0.03 * table["cube"]) & (table[f"{box}_err"] < 0.05 * table[box])]
    p = as_arrays(Point(*(table[name] for name in Point._fields)))
    estimate = jax.jit(jax.vmap(lambda p: SAMPLER.unpack(SAMPLER.build_model((p, Settings()))).influx.wake))(p)
    ratio = table[box] / table["cube"]
    error = np.hypot(table[f"{box}_err"], ratio * table["cube_err"]) / table["cube"]
    return np.asarray(estimate), np.column_stack([ratio - 1, error])


def wake(report):
    estimate, found = offsets("lap")
    columns = "Points", "Mean", "χ² a point", "Largest, in its errors", "Beyond the estimate and three errors"
    report.table("The lap, in per cent from the cube", "Estimated wake, per cent", *columns)
    edges = [0, NEGLIGIBLE, 0.04, 0.1, 0.5, np.inf]
    for low, high in itertools.pairwise(edges):
        inside = (low <= estimate) & (estimate < high)
        beyond = abs(found[:, 0]) > np.maximum(estimate, NEGLIGIBLE) + 3 * found[:, 1]
        ok = high > NEGLIGIBLE or abs(mean_of(found[inside])[0]) < NEGLIGIBLE / 2
        report.row(
            f"{100 * low:g} to {100 * high:g}",
            inside.sum(),
            *offset_cells(found[inside]),
            (inside & beyond).sum(),
            ok=ok,
        )


def size(report):
    estimate, found = offsets("double")
    report.table("Twice the cube, in per cent, where used", "Points", "Mean", "χ² a point", "Largest, in its errors")
    used = found[estimate <= NEGLIGIBLE]
    report.row(len(used), *offset_cells(used), ok=abs(mean_of(used)[0]) < NEGLIGIBLE / 2)


if __name__ == "__main__":
    main({"wake": wake, "size": size} | ({"measure": measure} if sys.argv[1:] else {}))
