"""Measure epsilon with gusts in the plane, which no network is fitted to.

python benchmarks/emulator/gusts.py seen|held-out POINTS

The law for gusts was chosen with the table `seen` at hand, and `held-out` judges it. A longer run keeps the rows of a
shorter one, and only adds the rest.
"""

import itertools
import random
import sys

import jax
import numpy as np
from measure import expected_hits
from points import columns, drifting_corners, with_inflow, with_radius
from tables import HERE
from tqdm import tqdm

from common import random_points, simulate  # isort: skip
import jaxpeb
from jaxpeb._base.physics.point import Point
from jaxpeb._surrogates.formulas import emulator

PRECISION = {"rtol": 0.02, "max_steps": 3e7}
HITS = (0.08, 30)  # x by the baseline. Below, epsilon is the rate over the flux, and above, it is nearly 1.
CANDIDATES = 60  # for each point that is chosen
USUAL = {"tau_s": (3e-3, 3, 0), "alpha_z": (1e-5, 0.1, 0), "i_p": (1e-4, 0.1, 0.8), "e_p": (1e-4, 0.1, 0.8)}
SMALL_GRAINS = {"tau_s": (1e-4, 3e-3, 0)}
# Each kind has its ranges, and the share of its points that have inflow.
KINDS = {
    "any": ({}, 0.5),
    "strong diffusion": ({"alpha_z": (3e-3, 0.1, 0), "tau_s": (3e-3, 0.1, 0)}, 0.2),
    "heavy": ({"q_p": (1e-5, 1e-4, 0)}, 0.2),
    "small grains": (SMALL_GRAINS, 0),
    "small grains with inflow": (SMALL_GRAINS, 1),
    "weak headwind": ({"eta": (3e-4, 1e-3, 0), "q_p": (1e-10, 3e-6, 0)}, 0),
    "eccentric": ({"e_p": (0.01, 0.1, 0)}, 0.2),
    "envelope": ({}, 0.2),
    "corner": ({}, 0),
}


def of_kind(kind, seed, count):
    """The points of one kind at which epsilon is not small. A corner may have unequal gusts."""
    seed, (ranges, inflowing) = f"gusts {seed} {kind}", KINDS[kind]
    stream, count = random.Random(seed), CANDIDATES * count
    if kind == "corner":
        speeds = (0.3, 1.0, 1.0, 3.0)
        points = [p for p in drifting_corners(seed, count) if p.alpha_z > 0]
        points = [p._replace(gust_x=stream.choice(speeds), gust_y=stream.choice(speeds)) for p in points]
    else:
        points = with_inflow(random_points(seed, count, gusty=0, **USUAL | ranges), seed, inflowing)
        points = [p._replace(gust_x=1.0, gust_y=1.0) for p in points]
    if kind == "envelope":
        points = [with_radius(p, emulator.LARGEST_RADIUS * 0.1 ** stream.random()) for p in points]
    x = expected_hits(p := columns(points))
    return itertools.compress(points, (x > HITS[0]) & (x < HITS[1]) & (emulator.resonance(p) < 1))


def drawn(seed, count):
    """The kinds take turns."""
    turns = zip(*(of_kind(kind, seed, count) for kind in KINDS), strict=False)
    return list(itertools.islice(itertools.chain.from_iterable(turns), count))


def extend(name, count):
    """Simulate the rows that the table lacks."""
    path = HERE / f"gusts-{name}.csv"
    if not path.exists():
        path.write_text(",".join([*Point._fields, "epsilon", "epsilon_err", "unresolved_fraction"]) + "\n")
    done, key = len(path.read_text().splitlines()) - 1, jax.random.key(("seen", "held-out").index(name))
    for number, p in enumerate(tqdm(drawn(name, count)[done:], mininterval=30), done):
        gusts = {"turbulence": (p.gust_x, p.gust_y, 1), "gas": jaxpeb.Gas(check=False)}
        r = simulate(p, jax.random.fold_in(key, number), **gusts, **PRECISION)
        with path.open("a") as file:
            np.savetxt(file, [[*p, r.epsilon, r.error, r.unresolved_fraction]], "%.4g", ",")


if __name__ == "__main__":
    extend(sys.argv[1], int(sys.argv[2]))
