"""Measure the emulator's tables.

python benchmarks/emulator/measure.py rate|seeds|broad|epsilon ROUND POINTS
python benchmarks/emulator/measure.py calibration|held-out-rate|held-out-epsilon POINTS

Each table is the start of a sequence of random points, so a longer run keeps the rows of a shorter one. A round of
training rows goes where the weights are unsure, so start a new one once they have changed.
"""

import random
import sys
from functools import partial
from pathlib import Path

import numpy as np
from tqdm import tqdm

sys.path.append(str(Path(__file__).parents[1]))
from common import random_points

import jaxpeb
from jaxpeb._fit.table import admit_table
from jaxpeb._formulas import emulator
from jaxpeb._formulas.features import features
from jaxpeb._inputs.measured import EPSILON, RATE
from jaxpeb._inputs.params import params_of
from jaxpeb._inputs.ranges import point_of
from jaxpeb._physics import disk
from jaxpeb._physics.point import Point

HERE = Path(__file__).parent
BEYOND = {"q_p": (1e-13, 1e-5, 0), "tau_s": (1e-8, 0.1, 0)}  # cheap rows that pin the limits
RINGS = 0.25
SEEDS = {"q_p": (1e-10, 3e-8, 0), "tau_s": (2e-3, 0.3, 0), "eta": (1e-3, 0.015, 0), "alpha_z": (1e-5, 1e-2, 0)}
ROUGH = {"rtol": 0.035, "max_steps": 2e6}  # many such rows teach more than a few precise ones
CANDIDATES = 8  # for each point that is chosen
AFFORDABLE = 1e-4  # the least epsilon, by the baseline


def columns(points):
    return Point(*np.transpose(points))


def with_inflow(points, seed, share):
    """From a hundredth of the drift by the headwind to thirty times that, and at most 1e-3."""
    stream = random.Random(f"inflow {seed}")
    inflows = [(stream.random() < share) * min(0.02 * p.eta * p.tau_s * 3000 ** stream.random(), 1e-3) for p in points]
    return [p._replace(inflow=float(f"{inflow:.3g}")) for p, inflow in zip(points, inflows, strict=True)]


def varied(seed, count):
    """Random points of the range. An eighth lie beyond it, a sixth have no radius, and a fifth have inflow."""
    inside, beyond = random_points(seed, count, RINGS), random_points(f"beyond {seed}", count, RINGS, **BEYOND)
    points = [(beyond if k % 8 == 7 else inside)[k] for k in range(count)]
    points = [p._replace(r_planet=0.0) if k % 6 == 5 else p for k, p in enumerate(points)]
    return with_inflow(points, seed, 0.2)


def drifting(seed, count):
    """Random points at which epsilon can be simulated. A sixth have no radius, and most have inflow."""
    points = random_points(seed, count, gusty=0)
    return with_inflow([p._replace(r_planet=0.0) if k % 6 == 5 else p for k, p in enumerate(points)], seed, 0.75)


def thinned(points, chances, seed, count):
    stream = random.Random(f"thinning {seed}")
    return [p for p, chance in zip(points, chances, strict=True) if stream.random() < chance][:count]


def run(path, points, **options):
    p = columns(points)
    beside = {"r_planet": p.r_planet, "inflow": p.inflow, "turbulence": (p.gust_x, p.gust_y, 1)}
    with tqdm(total=len(points), mininterval=30) as bar:
        jaxpeb.sweep(params_of(p), path, progress=lambda done, _: bar.update(done - bar.n), **beside, **options)


def unsure(emulated):
    """A chance that is highest for errors of 3 to 8%. Beyond that hits are rare, and a row teaches less."""
    doubt = emulated[1] / (emulated[0] + 1e-300) + 1e-6
    return np.minimum(doubt / 0.03, 1) ** 2 * np.minimum(0.08 / doubt, 1)


def condense(sweep, table, quantity):
    """Copy only the columns and digits that the fit needs, which takes less than half the room."""
    found = jaxpeb.read_table(sweep)
    value, error = quantity.name, f"{quantity.name}_err"
    measured = getattr(found, value), getattr(found, error), found.extra[quantity.held]
    rows = np.column_stack(np.broadcast_arrays(*point_of(admit_table(found, quantity).values), *measured))
    header = ",".join([*Point._fields, value, error, quantity.held])
    np.savetxt(table, rows, ["%.6g"] * len(Point._fields) + ["%.4g", "%.3g", "%.2g"], ",", header=header, comments="")


def add_round(quantity, number, points):
    """Its sweep stays in sweeps/, so that it can be resumed."""
    sweep, table = (HERE / folder / f"{quantity.name}-{number}.csv" for folder in ("sweeps", "training"))
    if table.exists() and not sweep.exists():
        raise SystemExit(f"{table.name} exists already; give a new round")
    sweep.parent.mkdir(exist_ok=True)
    run(sweep, points, quantity=quantity.name, **ROUGH)
    condense(sweep, table, quantity)


def seeds(seed, count):
    """Light planets on circular orbits. Settling sets in steeply there, and a growth track spends most of its time."""
    points = [p._replace(t_corr=1.0, i_p=0.0, e_p=0.0) for p in random_points(seed, count, **SEEDS)]
    return [p._replace(gust_x=1.0, gust_y=1.0) if p.gust_x else p for p in points]


def broad(seed, count):
    """Tiny grains, and planets so large that the shear across them can outrun the wind."""
    points = random_points(seed, count, 0.6, q_p=(1e-7, 1e-4, 0), tau_s=(1e-9, 1e-3, 0))
    radii = (
        np.resize(np.geomspace(0.02, 1, 37), count) * emulator.LARGEST_RADIUS * disk.hill_radius(columns(points).q_p)
    )
    return [p._replace(r_planet=float(f"{radius:.3g}")) for p, radius in zip(points, radii, strict=True)]


def rates(draw, number, count):
    points = draw(f"rate {number}", CANDIDATES * count)
    add_round(RATE, number, thinned(points, unsure(emulator.rate(columns(points))), number, count))


def expected_hits(p):
    """x, by the baseline."""
    f = features(p)
    return (f.settling + f.ballistic) * f.scaled.length**2 / (2 * np.pi * abs(disk.drift_velocity(p)[0]))


def efficiencies(number, count):
    """Fewer have a small x, where the rate says it all, or tiny grains, whose many laps are dear."""
    points = drifting(f"epsilon {number}", 2 * CANDIDATES * count)
    p = columns(points)
    x = expected_hits(p)
    chances = np.minimum(x / 0.01, 1) ** 0.5 * np.minimum(p.tau_s / 2e-3, 1) ** 0.7
    chances *= (x > AFFORDABLE) * (emulator.resonance(p) < 1)
    add_round(EPSILON, number, thinned(points, chances * unsure(emulator.epsilon(p)), number, count))


def precise_rates(name, seed, max_steps, count):
    run(HERE / name, random_points(seed, count, RINGS), quantity="rate", rtol=0.007, max_steps=max_steps, seed=1)


def held_out_efficiencies(count):
    points = with_inflow(random_points("held out, radius and inflow 5", 4 * count, gusty=0), "held out", 1)
    points = thinned(points, expected_hits(columns(points)) > AFFORDABLE, "held out", count)
    run(HERE / "held-out-radius.csv", points, rtol=0.01, max_steps=5e7, seed=1)


if __name__ == "__main__":
    parts = {
        "rate": partial(rates, varied),
        "seeds": partial(rates, seeds),
        "broad": partial(rates, broad),
        "epsilon": efficiencies,
        "calibration": partial(precise_rates, "calibration.csv", "held out, rates", 1.2e7),
        "held-out-rate": partial(precise_rates, "held-out-rate.csv", "held out, rates 7", 1.5e8),
        "held-out-epsilon": held_out_efficiencies,
    }
    parts[sys.argv[1]](*map(int, sys.argv[2:]))
