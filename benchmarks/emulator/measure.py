"""Measure the emulator's tables, or add to them. python benchmarks/emulator/measure.py training|held-out POINTS

Each table is the start of one fixed sequence of random points, so a longer run keeps the rows of a shorter one.
"""

import random
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

import jaxpeb
from jaxpeb._kernels.scales import Settings, scales_of
from jaxpeb._physics.params import Point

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
DEAREST = 1e5  # steps a pebble, for training


def candidates(seed, count):
    """Random points at which epsilon may be above 1e-5, and the steps that a pebble takes at each."""
    stream = random.Random(seed)  # whose sequence Python guarantees

    def draw(low, high, zero):
        return (stream.random() >= zero) * float(f"{low * (high / low) ** stream.random():.3g}")

    points = np.array([[draw(*bounds) for bounds in RANGES.values()] for _ in range(count)])
    with jax.enable_x64(True):
        hopeful = np.asarray(jaxpeb.efficiency(jaxpeb.Params(*points.T), jaxpeb.Constants(a_set=0.025))) > HOPELESS
        steps = jax.vmap(lambda p: scales_of(Point(*p), Settings()).typical_steps)(points)
    return points[hopeful], np.asarray(steps)[hopeful]


def run(name, points, **options):
    with tqdm(total=len(points), mininterval=30) as bar:
        jaxpeb.sweep(
            jaxpeb.Params(*points.T), HERE / f"{name}.csv", progress=lambda done, _: bar.update(done - bar.n), **options
        )


def training(count):
    points, steps = candidates(1, 3 * count)
    run("training", points[steps < DEAREST][:count], rtol=0.04, max_steps=4e6, floor=3e-6)


def held_out(count):
    run("held-out", candidates(2, 3 * count)[0][:count], rtol=0.01, floor=1e-5, seed=1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxpeb.JaxpebWarning)
    {"training": training, "held-out": held_out}[sys.argv[1]](int(sys.argv[2]))
