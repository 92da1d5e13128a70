"""Where pebbles are launched: stratified in azimuth, and weighted by a proposal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics import disk
from jaxpeb._base.runtime.xla import keep
from jaxpeb._engine.sampler import Plan
from jaxpeb._flight.common.annulus import kepler
from jaxpeb._flight.common.arithmetic import Vector, dot
from jaxpeb._flight.common.noise import Seed, normals
from jaxpeb._flight.common.proposal import drawn_turn
from jaxpeb._flight.common.state import FLYING, Motion, State
from jaxpeb._flight.common.streams import second_level, stratified
from jaxpeb._flight.tuned.efficiency.model import EfficiencyModel


class BandLaunch(NamedTuple):
    """This is what sets one pebble of an ensemble apart when it starts in the band outside the planet's orbit."""

    x: Array
    phi: Array
    anomaly: Array
    latitude: Array
    vertical: Vector  # These are the gust, v_z and z.
    seed: Seed


def launch(model: EfficiencyModel, start: BandLaunch) -> State:
    """Return the state of a pebble that drifts steadily, about r_ini (eq:rini) from the star."""
    zero, count = jnp.zeros_like(start.phi), jnp.zeros_like(start.phi, jnp.int32)
    u, w = (kepler(start.x).speed * v for v in disk.drift_velocity(model.point))
    gust, v_z, z = start.vertical
    motion = Motion(start.x, start.phi, z, u, w, v_z, gust)
    return State(motion, zero, start.anomaly, start.latitude, zero, count, count + FLYING)


def draw(model: EfficiencyModel, plan: Plan, index: Array, job: Array | None = None) -> tuple[BandLaunch, Array, Array]:
    """Draw pebble number `index`. Return its launch, its weight, and the azimuth that a pilot knows it by."""
    seed, level, anomaly, latitude = stratified(plan, index, job)
    unit = keep(normals(seed, jnp.int32(0)))
    gust, v_z, z = (dot(row, unit) for row in model.layer)

    turn, weight = drawn_turn(plan.proposal, level, job)
    azimuth = 2 * jnp.pi * (turn - 0.5)
    x, phi = keep(model.frame.launch.place(azimuth, second_level(plan, index, job)))
    return BandLaunch(x, phi, anomaly, latitude, (gust, v_z, z), seed), weight, azimuth
