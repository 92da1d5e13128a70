"""Measure the emulator's tables.

python benchmarks/emulator/measure.py training ROUND POINTS
python benchmarks/emulator/measure.py held-out POINTS

Each table is the start of a sequence of random points, so a longer run keeps the rows of a shorter one.
The weights choose the points of a round, so start a new round once they have changed.
"""

import random
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

import jaxpeb
from jaxpeb._formulas.emulate import LEAST
from jaxpeb._integrator.scales import Settings, scales_of
from jaxpeb._physics.point import Point

HERE = Path(__file__).parent
# Log-uniform between the ends, and 0 with the chance that follows them.
RANGES = {
    "q_p": (1e-10, 1e-4, 0),
    "tau_s": (1e-5, 1, 0),
    "eta": (3e-4, 0.04, 0),
    "h_gas": (0.01, 0.15, 0),
    "alpha_z": (1e-7, 0.1, 0.15),
    "t_corr": (0.1, 10, 0),
    "i_p": (1e-4, 0.1, 0.45),
    "e_p": (1e-4, 0.1, 0.45),
}
HOPELESS = 1e-6  # by the prescription, with a twentieth of f_set's exponent, as it falls too fast on excited orbits
DEAR = 1e4  # steps a pebble; for training, points are thinned by their excess
UNSURE = 0.06  # a relative error of the emulator; for training, points are thinned below it


def hope(points):
    with jax.enable_x64(True):
        return np.asarray(jaxpeb.efficiency(jaxpeb.Params(*points.T), jaxpeb.Constants(a_set=0.025)))


def candidates(seed, count):
    """Random points at which epsilon may be above 1e-5."""
    stream = random.Random(seed)  # whose sequence Python guarantees

    def draw(low, high, zero):
        return (stream.random() >= zero) * float(f"{low * (high / low) ** stream.random():.3g}")

    points = np.array([[draw(*bounds) for bounds in RANGES.values()] for _ in range(count)])
    return points[hope(points) > HOPELESS]


def run(path, points, **options):
    with tqdm(total=len(points), mininterval=30) as bar:
        jaxpeb.sweep(jaxpeb.Params(*points.T), path, progress=lambda done, _: bar.update(done - bar.n), **options)


def training(number, count):
    """More of the points that teach most: affordable ones above the floor, of which the emulator is unsure."""
    points, stream = candidates(number, 20 * count), random.Random(f"thinning {number}")
    steps = np.asarray(jax.vmap(lambda p: scales_of(Point(*p), Settings()).typical_steps)(points))
    chance = np.minimum(DEAR / steps, 1)
    epsilon, error = jaxpeb.emulate(jaxpeb.Params(*points.T))
    chance *= np.clip(epsilon / LEAST, 0.05, 1) * np.minimum(error / (UNSURE * epsilon + 1e-30), 1) ** 1.5
    kept = [stream.random() < x for x in chance]
    run(HERE / "training" / f"{number}.csv", points[kept][:count], rtol=0.025, max_steps=5e6, floor=5e-6)


def held_out(count):
    run(
        HERE / "held-out.csv",
        candidates("held out of rounds 1 to 5", 3 * count)[:count],
        rtol=0.01,
        floor=LEAST,
        max_steps=1.5e8,
        seed=1,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxpeb.JaxpebWarning)
    {"training": training, "held-out": held_out}[sys.argv[1]](*map(int, sys.argv[2:]))
