"""How far a single ring of launches is from a fair band, and where that sets in. python benchmarks/launch.py [PART]"""

import itertools

import numpy as np
from common import SEOM, keys, label, main, offset_cells, per_cent, random_points, reference

from jaxpeb._base.physics import disk
from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._flight.common.annulus import unevenness
from jaxpeb._flight.common.scales import Settings
from jaxpeb._flight.common.stopping import Goal
from jaxpeb._flight.common.streams import words_of
from jaxpeb._measurements.simulation.ensemble import Setup, measure

RING, BAND = {"even_ring": np.inf}, {"even_ring": 0.0}
EDGES = (0, 3e-4, Settings().even_ring, 1e-2, 3e-2, 0.1, 0.3, np.inf)


def measured(points, seed, rtol=1e-3, **settings):
    """Epsilon, its error, and the steps that it took."""
    chosen = as_arrays(Settings(importance=1.0, **settings))
    setups = [
        Setup(as_arrays(p), chosen, words_of(key)) for p, key in zip(points, keys(len(points), seed), strict=True)
    ]
    found = measure(setups, SEOM, Goal(rtol, 1e7))
    return found.result.value, found.result.error, found.totals.steps.sum(-1)


@np.errstate(all="ignore")  # at points without hits, which are left out
def offsets(one, other):
    return np.column_stack([one[0] / other[0] - 1, np.hypot(one[1], other[1]) / other[0]])


def onset(report):
    """In laminar disks with a circular planet, where nothing blurs the waves."""
    flat = {"alpha_z": (1, 1, 1), "i_p": (1, 1, 1), "e_p": (1, 1, 1)}
    points = random_points("launch", 240, gusty=0, radius=False, q_p=(1e-8, 1e-4, 0), tau_s=(3e-3, 3, 0), **flat)
    uneven = np.array([unevenness(p, disk.launch_offset(p)) for p in points])
    ring, band, further = measured(points, 0, **RING), measured(points, 1, **BAND), measured(points, 2, boundary=1.5)
    columns = ("Points", "Ring, rms", "Ring, worst", "Further out, rms", "Further out, worst", "Steps, band over ring")
    report.table("Offsets from the band, in per cent", "Unevenness", *columns)
    for low, high in itertools.pairwise(EDGES):
        rows, cells = (low <= uneven) & (uneven < high) & (band[1] < 3e-3 * band[0]), []
        if not rows.any():
            continue
        for found in (offsets(ring, band)[rows], offsets(further, band)[rows]):
            cells += [f"{100 * np.sqrt(np.mean(found[:, 0] ** 2)):.2f}", offset_cells(found)[2]]
        report.row(f"{low:g} to {high:g}", rows.sum(), *cells, f"{np.median((band[2] / ring[2])[rows]):.2f}")


def heavy(report):
    points, _, *expected = zip(*reference("heavy.csv"), strict=True)
    ways = {"Default": {}, "Twice as far out": {"boundary": 2.0}, "Single ring": RING}
    report.table("Offsets from brute force, in per cent", "Point", *ways)
    found = np.array([offsets(measured(points, 3, **way), np.array(expected)) for way in ways.values()])
    for p, row in zip(points, found.swapaxes(0, 1), strict=True):
        report.row(label(p), *(per_cent(*x) for x in row), ok=(abs(row[:2, 0]) < 0.005 + 3 * row[:2, 1]).all())


if __name__ == "__main__":
    main({"heavy": heavy, "onset": onset})
