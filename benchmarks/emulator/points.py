"""The kinds of random points at which the emulator is taught. Each list is the start of any longer one."""

import random
import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1]))
from common import random_points

from jaxpeb._base.inputs.measured import RATE
from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import GUSTS, Point
from jaxpeb._surrogates.formulas import emulator

BEYOND = {"q_p": (1e-13, 1e-5, 0), "tau_s": (1e-8, 0.1, 0)}  # cheap rows that pin the limits
RINGS = 0.25
SEEDS = {"q_p": (1e-10, 3e-8, 0), "tau_s": (2e-3, 0.3, 0), "eta": (1e-3, 0.015, 0), "alpha_z": (1e-5, 1e-2, 0)}


def columns(points):
    return Point(*np.transpose(points))


def with_inflow(points, seed, share):
    """From a hundredth of the drift by the headwind to thirty times that, and at most 1e-3."""
    stream = random.Random(f"inflow {seed}")
    inflows = [(stream.random() < share) * min(0.02 * p.eta * p.tau_s * 3000 ** stream.random(), 1e-3) for p in points]
    return [p._replace(inflow=float(f"{inflow:.3g}")) for p, inflow in zip(points, inflows, strict=True)]


def some_without_radius(points):
    return [p._replace(r_planet=0.0) if k % 6 == 5 else p for k, p in enumerate(points)]


def varied(seed, count):
    """Random points of the range. An eighth lie beyond it, a sixth have no radius, and a fifth have inflow."""
    inside, beyond = random_points(seed, count, RINGS), random_points(f"beyond {seed}", count, RINGS, **BEYOND)
    points = [(beyond if k % 8 == 7 else inside)[k] for k in range(count)]
    return with_inflow(some_without_radius(points), seed, 0.2)


def drifting(seed, count):
    """Random points at which epsilon can be simulated. A sixth have no radius, and most have inflow."""
    return with_inflow(some_without_radius(random_points(seed, count, gusty=0)), seed, 0.75)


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


def loose(seed, count):
    """Loosely coupled pebbles, whose rate has narrow features."""
    return with_inflow(random_points(seed, count, RINGS, tau_s=(0.3, 10, 0)), seed, 0.2)


# The two faces of the range, and between them the span from which a value is drawn, evenly in its logarithm.
# The radius is in Hill radii.
FACES = {name: (ends, ends) for name, ends in RATE.validated.items()} | {
    "eta": ((0, 0.04), (1e-5, 0.04)),
    "alpha_z": ((0, 0.1), (1e-9, 0.1)),
    "r_planet": ((0, emulator.LARGEST_RADIUS), (1e-4, emulator.LARGEST_RADIUS)),
    "inflow": ((0, 0), (1, 1)),
    **dict.fromkeys(("i_p", "e_p"), ((0, 0.1), (1e-5, 0.1))),
    **dict.fromkeys(GUSTS, ((0, 3), (0.1, 3))),
}
TINIEST = 1e-11  # the range has no smallest tau_s, but the simulation's shortest step sets one
DRIFTING = {"eta": ((3e-4, 0.04),) * 2, "inflow": ((0, 1e-3), (1e-8, 1e-3)), **dict.fromkeys(GUSTS, ((0, 0), (1, 1)))}


def corners(seed, count, tiniest=TINIEST, **faces):
    """Each point has its own chance, from 0.1 to 0.9, that a parameter is at a bound. A sixth have tiny grains."""
    stream, points = random.Random(f"corners {seed}"), []
    for k in range(count):
        chance, values = stream.uniform(0.1, 0.9), {}
        tiny = {"tau_s": ((tiniest, tiniest), (tiniest, 1e-5))} if k % 6 == 5 else {}
        for name, (ends, (low, high)) in (FACES | tiny | faces).items():
            inside, end = low * (high / low) ** stream.random(), ends[stream.random() < 0.5]
            values[name] = end if stream.random() < chance or not any(ends) else float(f"{inside:.3g}")
        points.append(with_radius(Point(**values), values["r_planet"]))
    return points


def with_radius(p, hill_radii):
    """To three digits, and inside the range."""
    return p._replace(
        r_planet=float(f"{min(hill_radii, 0.995 * emulator.LARGEST_RADIUS) * disk.hill_radius(p.q_p):.3g}")
    )


def enveloped(seed, count):
    """Random points with the radius of an envelope, which is far above that of a solid planet."""
    stream = random.Random(f"envelopes {seed}")
    points = random_points(seed, count, RINGS, tau_s=(1e-3, 10, 0))
    return [with_radius(p, emulator.LARGEST_RADIUS * 0.01 ** stream.random() ** 2) for p in points]


def drifting_corners(seed, count):
    """Those at which epsilon can be simulated."""
    return corners(seed, count, **DRIFTING)
