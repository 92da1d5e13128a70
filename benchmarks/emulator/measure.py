"""Measure the emulator's tables.

python benchmarks/emulator/measure.py rate|seeds|broad|loose|corners|envelopes|epsilon|epsilon-corners ROUND POINTS
python benchmarks/emulator/measure.py calibration|held-out-rate|held-out-epsilon POINTS
python benchmarks/emulator/measure.py held-out-dear
python benchmarks/emulator/measure.py search rate|epsilon ROUND POINTS

Each table is the start of a sequence of random points, so a longer run keeps the rows of a shorter one. A round of
training rows goes where the weights are unsure, and a search where they are surest and boldest. So once the weights
have changed, delete the search's table and give a new round.
"""

import itertools
import random
import sys
from functools import partial

import numpy as np
from points import (
    RINGS,
    broad,
    columns,
    corners,
    drifting,
    drifting_corners,
    enveloped,
    loose,
    random_points,
    seeds,
    varied,
    with_inflow,
)
from search import climbed, largest_correction, least_error
from tables import COMPRESSED, HERE, load, save
from tqdm import tqdm

import jaxpeb
from jaxpeb._base.inputs.measured import EPSILON, RATE
from jaxpeb._base.inputs.params import params_of
from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import Point
from jaxpeb._engine import compiled
from jaxpeb._flight.common.scales import Settings
from jaxpeb._flight.tuned.efficiency.sampler import EfficiencySampler
from jaxpeb._surrogates.formulas import emulator
from jaxpeb._surrogates.formulas.features import features

ROUGH = {"rtol": 0.035, "max_steps": 2e6}  # many such rows teach more than a few precise ones
FINE = {"rtol": 0.02, "max_steps": 1e6}  # where hits are common
CANDIDATES = 8  # for each point that is chosen
AFFORDABLE = 1e-4  # the least epsilon, by the baseline
LONGEST = 1e4  # steps of a pebble, at a corner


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


def add_round(quantity, number, points, precision=ROUGH):
    """Its sweep stays in sweeps/, so that it can be resumed."""
    name = f"{quantity.name}-{number}"
    sweep, table = HERE / "sweeps" / f"{name}.csv", HERE / "training" / f"{name}{COMPRESSED}"
    if table.exists() and not sweep.exists():
        raise SystemExit(f"{table.name} exists already; give a new round")
    sweep.parent.mkdir(exist_ok=True)
    run(sweep, points, quantity=quantity.name, **precision)
    save(load(sweep), table, quantity)


def rates(draw, number, count):
    points = draw(f"rate {number}", CANDIDATES * count)
    add_round(RATE, number, thinned(points, unsure(emulator.rate(columns(points))), number, count))


def loose_rates(number, count):
    """Those that are cheap, which is where the weights are fairly sure."""
    points = loose(f"rate {number}", CANDIDATES * count)
    rate, error = emulator.rate(columns(points))
    add_round(RATE, number, thinned(points, (error > 0.008 * rate) & (error < 0.04 * rate), number, count), FINE)


def expected_hits(p):
    """x, by the baseline."""
    f = features(p)
    return (f.settling + f.tail + f.ballistic) * f.scaled.length**2 / (2 * np.pi * abs(disk.drift_velocity(p)[0]))


def efficiencies(number, count):
    """Fewer have a small x, where the rate says it all, or tiny grains, whose many laps are dear."""
    points = drifting(f"epsilon {number}", 2 * CANDIDATES * count)
    p = columns(points)
    x = expected_hits(p)
    chances = np.minimum(x / 0.01, 1) ** 0.5 * np.minimum(p.tau_s / 2e-3, 1) ** 0.7
    chances *= has_epsilon(p)
    add_round(EPSILON, number, thinned(points, chances * unsure(emulator.epsilon(p)), number, count))


def rates_as_drawn(draw, number, count):
    """Where the weights cannot be trusted to know how unsure they are."""
    add_round(RATE, number, draw(f"rate {number}", count), FINE)


def has_epsilon(p):
    """Where it has a meaning, and hits are not too rare."""
    return (expected_hits(p) > AFFORDABLE) & (emulator.resonance(p) < 1)


def affordable(points):
    """Those that have an epsilon, and at which a pebble's flight is not too long."""
    sampler, chosen = EfficiencySampler(), itertools.compress(points, has_epsilon(columns(points)))

    def steps(point):
        (packed,) = compiled.models(sampler, [(point, Settings())])
        return sampler.outlook(sampler.unpack(packed)).steps

    return [point for point in chosen if steps(point) < LONGEST]


def efficiency_corners(number, count):
    add_round(EPSILON, number, affordable(drifting_corners(f"epsilon {number}", CANDIDATES * count))[:count], FINE)


def precise_rates(name, seed, max_steps, count):
    run(HERE / name, random_points(seed, count, RINGS), quantity="rate", rtol=0.007, max_steps=max_steps, seed=1)


def dear_rates():
    """The held-out rates that came out rough, anew and for longer. The emulator has no say in which."""
    first = load("held-out-rate.csv")
    points = [Point(*row) for row in np.transpose(first.point)[first.rough]]
    run(HERE / "held-out-dear.csv", points, quantity="rate", rtol=0.014, max_steps=4e9, seed=2)


def held_out_efficiencies(count):
    points = with_inflow(random_points("held out, radius and inflow 6", 4 * count, gusty=0), "held out", 1)
    points = thinned(points, expected_hits(columns(points)) > AFFORDABLE, "held out", count)
    run(HERE / "held-out-radius.csv", points, rtol=0.01, max_steps=3e8, seed=1)


def search(quantity, number, count):
    """Half are corners as drawn. A quarter have then climbed to the least error, and a quarter to the boldest value."""
    draw, keep = (corners, list) if quantity == "rate" else (drifting_corners, affordable)
    drawn = keep(draw(f"search {quantity} {number}", 2 * CANDIDATES * count))
    points, starts = drawn[: count // 2], drawn[count // 2 :]
    for k, goal in enumerate((least_error, largest_correction)):

        def score(p, goal=goal):
            return np.where(quantity == "rate" or has_epsilon(p), goal(p, quantity), -np.inf)

        points += keep(climbed(starts[k::2][:count], drawn, score))[: count // 4]
    run(HERE / f"searched-{quantity}.csv", points, quantity=quantity, rtol=0.02, max_steps=4e7, seed=1)


if __name__ == "__main__":
    parts = {
        "rate": partial(rates, varied),
        "seeds": partial(rates, seeds),
        "broad": partial(rates, broad),
        "loose": loose_rates,
        "corners": partial(rates_as_drawn, corners),
        "envelopes": partial(rates_as_drawn, enveloped),
        "epsilon": efficiencies,
        "epsilon-corners": efficiency_corners,
        "calibration": partial(precise_rates, "calibration.csv", "held out, rates", 1.2e7),
        "held-out-rate": partial(precise_rates, "held-out-rate.csv", "held out, rates 8", 3e8),
        "held-out-dear": dear_rates,
        "held-out-epsilon": held_out_efficiencies,
        "search": search,
    }
    parts[sys.argv[1]](*(int(x) if x.isdigit() else x for x in sys.argv[2:]))
