"""The kinds of random points at which the emulator is taught. Each list is the start of any longer one."""

import random
import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1]))
from common import random_points

from jaxpeb._formulas import emulator
from jaxpeb._physics import disk
from jaxpeb._physics.point import Point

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
