"""Measure the emulator's tables.

python benchmarks/emulator/measure.py rate|epsilon ROUND POINTS
python benchmarks/emulator/measure.py calibration|held-out-rate|held-out-epsilon POINTS

Each table is the start of a sequence of random points, so a longer run keeps the rows of a shorter one. From round 3
of the rates and 8 of epsilon, the weights choose the points, so start a new round once they have changed.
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
from jaxpeb._formulas import emulator
from jaxpeb._formulas.features import features
from jaxpeb._inputs.params import params_of
from jaxpeb._physics import disk
from jaxpeb._physics.point import Point

HERE = Path(__file__).parent
BEYOND = {"q_p": (1e-13, 1e-5, 0), "tau_s": (1e-8, 0.1, 0)}  # cheap rows that pin the limits
RINGS = 0.25
PRECISE = {"rtol": 0.02, "max_steps": 8e6}
LOOSE = {"inflow": 0.5, "gusty": 0.35, "tau_s": (0.05, 5, 0), "q_p": (1e-9, 1e-4, 0), "eta": (3e-4, 0.02, 0)}
SEEDS = {"q_p": (1e-10, 3e-8, 0), "tau_s": (1e-3, 1, 0), "i_p": (1e-5, 1e-3, 0.7), "e_p": (1e-5, 1e-3, 0.7)}


def columns(points):
    return Point(*np.transpose(points))


def with_inflow(points, seed, share):
    """From a hundredth of the drift by the headwind to thirty times that, and at most 1e-3."""
    stream = random.Random(f"inflow {seed}")
    inflows = [(stream.random() < share) * min(0.02 * p.eta * p.tau_s * 3000 ** stream.random(), 1e-3) for p in points]
    return [p._replace(inflow=float(f"{inflow:.3g}")) for p, inflow in zip(points, inflows, strict=True)]


def varied(seed, count, inflow=0.2, **ranges):
    """Random points of the range. An eighth lie beyond it, a sixth have no radius, and some have inflow."""
    inside, beyond = (
        random_points(seed, count, RINGS, **ranges),
        random_points(f"beyond {seed}", count, RINGS, **BEYOND),
    )
    points = [(beyond if k % 8 == 7 else inside)[k] for k in range(count)]
    points = [p._replace(r_planet=0.0) if k % 6 == 5 else p for k, p in enumerate(points)]
    return with_inflow(points, seed, inflow)


def thinned(points, chances, seed, count):
    stream = random.Random(f"thinning {seed}")
    return [p for p, chance in zip(points, chances, strict=True) if stream.random() < chance][:count]


def run(path, points, **options):
    p = columns(points)
    beside = {"r_planet": p.r_planet, "inflow": p.inflow, "turbulence": (p.gust_x, p.gust_y, 1)}
    with tqdm(total=len(points), mininterval=30) as bar:
        jaxpeb.sweep(params_of(p), path, progress=lambda done, _: bar.update(done - bar.n), **beside, **options)


def unsure(emulated, rare=False):
    """A chance that is highest for errors above 3%. Beyond 15% hits are `rare`, and a row teaches less."""
    doubt = emulated[1] / (emulated[0] + 1e-300) + 1e-6
    return np.minimum(doubt / 0.03, 1) ** 2 * (1 if rare else np.minimum(0.15 / doubt, 1))


def rates(number, count):
    """Fewer points near Gauss's limit, and none that cannot be hit.

    Round 2 has loose pebbles that settle, whose wake has fine structure. Later ones go where the emulator is unsure.
    Rounds 5 and 7 have seeds in a headwind, where settling sets in steeply and a growth track spends most of its time.
    From round 6 the planets are solid, and points with rare hits are taken too.
    """
    points = varied(f"rate {number}", 12 * count, **{2: LOOSE, 5: SEEDS, 7: SEEDS}.get(number, {}))
    p, solid = columns(points), number > 5
    f = features(p)
    hittable = (p.r_planet > 0) | ((f.scaled.orbital2 < 16 * f.scaled.critical2) & (not solid))
    chances = np.clip((f.freedom - 0.6) / 0.35, 0.3, 1) ** 2 * hittable
    if number == 2:
        chances *= (p.tau_s >= 0.05) * (f.scaled.speed2 < 1.5 * f.scaled.critical2)
    if number == 7:
        chances *= p.tau_s < 0.3
    if number > 2:
        chances *= unsure(emulator.rate(p), rare=solid)
    options = {"rtol": 0.03, "max_steps": 8e5 if number < 3 else 2e6} if number < 4 else PRECISE
    run(HERE / "training" / f"rate-{number}.csv", thinned(points, chances, number, count), quantity="rate", **options)


def affordable(points):
    """Those at which the baseline promises an epsilon above 1e-4."""
    p = columns(points)
    f = features(p)
    return (f.settling + f.ballistic) * f.scaled.length**2 > 2e-4 * np.pi * abs(disk.drift_velocity(p)[0])


def efficiencies(number, count):
    """With a radius and inflow, and half of them above tau_s = 0.5. Rounds 1 to 5 have neither, and end at 1."""
    wide, loose = (random_points(f"epsilon {number}", 6 * count, gusty=0, tau_s=(low, 10, 0)) for low in (1e-5, 0.5))
    points = with_inflow([(wide, loose)[k % 2][k] for k in range(6 * count)], number, 0.6)
    p = columns(points)
    f = features(p)
    x = (f.settling + f.ballistic) * f.scaled.length**2 / (2 * np.pi * abs(disk.drift_velocity(p)[0]))
    chances = np.clip(x / 0.05, 0, 1) ** 0.5 * affordable(points)  # where x is small, the rate says it all
    options = {"rtol": 0.03, "max_steps": 2e6}
    if number > 7:
        chances, options = chances * unsure(emulator.epsilon(p)) * (emulator.resonance(p) < 1), PRECISE
    run(HERE / "training" / f"{number}.csv", thinned(points, chances, number, count), **options)


def precise_rates(name, seed, max_steps, count):
    run(HERE / name, random_points(seed, count, RINGS), quantity="rate", rtol=0.007, max_steps=max_steps, seed=1)


def held_out_efficiencies(count):
    points = with_inflow(random_points("held out, radius and inflow 4", 4 * count, gusty=0), "held out", 1)
    points = thinned(points, affordable(points), "held out", count)
    run(HERE / "held-out-radius.csv", points, rtol=0.01, max_steps=5e7, seed=1)


if __name__ == "__main__":
    parts = {
        "rate": rates,
        "epsilon": efficiencies,
        "calibration": partial(precise_rates, "calibration.csv", "held out, rates", 1.2e7),
        "held-out-rate": partial(precise_rates, "held-out-rate.csv", "held out, rates 6", 1.5e8),
        "held-out-epsilon": held_out_efficiencies,
    }
    parts[sys.argv[1]](*map(int, sys.argv[2:]))
