"""Pebbles that enter a box, each with the weight of the flux that it stands for.

The velocities are the undisturbed ones, with slow ones favoured. The place on a wall is drawn mostly near where a
path to the planet would start, and the weight is the inward flux there over the density of those draws. So a poor aim
costs variance, and no bias.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.runtime.xla import either, keep
from jaxpeb._engine.sampler import Plan
from jaxpeb._flight.common.arithmetic import dot, wrap
from jaxpeb._flight.common.hill import epicycle, relative_velocity
from jaxpeb._flight.common.noise import Seed, fraction, normals, six_normals, threefry
from jaxpeb._flight.common.state import FLYING, MISS, State
from jaxpeb._flight.common.streams import stratified
from jaxpeb._flight.influx.cube.entry import into_cube
from jaxpeb._flight.influx.entry import Dice, Entry, Uniforms
from jaxpeb._flight.influx.infall import infall
from jaxpeb._flight.influx.influx import Influx
from jaxpeb._flight.influx.lap.entry import into_lap


class WallLaunch(NamedTuple):
    """This is a pebble on a wall of the box, ready to fly."""

    state: State
    seed: Seed
    excess: Array  # In the lap, this is its weight over that of a well-aimed pebble.


def _uniforms(seed: Seed) -> Uniforms:
    """Draw the uniform numbers of a launch from four random words. No bit is used twice."""
    a, b, c, d = keep((*threefry(seed, jnp.int32(-4)), *threefry(seed, jnp.int32(-5))))
    uniforms = Uniforms(
        wall=fraction(a, 0, 22),
        height_aim=fraction(b, 0, 22),
        on_lid=fraction(c, 0, 22),
        height=fraction(d, 0, 22),
        node=fraction(a, 31, 1),
        sense=fraction(b, 31, 1),
        meeting=fraction((c >> 22 << 10) | (d >> 22), 0, 20),
        slowing=fraction((a << 1 >> 23 << 9) | (b << 1 >> 23), 0, 18),
    )
    return keep(uniforms)


def dice_of(seed: Seed, level: Array, anomaly: Array, latitude: Array) -> Dice:
    """Draw all random numbers of a launch."""
    planar, vertical = keep((six_normals(seed, jnp.int32(-2))[:4], normals(seed, jnp.int32(0))))
    return Dice(level, _uniforms(seed), anomaly, latitude, planar, vertical)


def entering(influx: Influx, dice: Dice, entry: Entry) -> tuple[State, Array]:
    """Return the pebble with what the planet's pull has added, and the flux that it stands for.

    It has missed if that is 0.
    """
    m, planet = entry.motion, keep(epicycle(influx.point, dice.anomaly, entry.latitude))
    u, w, v_z = infall(influx.point, entry.separation, relative_velocity(m, planet))
    m = m._replace(u=m.u + u, w=m.w + w, v_z=m.v_z + v_z)
    flux = entry.area * jnp.maximum(dot(entry.normal, relative_velocity(m, planet)) - entry.wall_speed, 0)
    fate, zero = jnp.where(flux > 0, FLYING, MISS).astype(jnp.int32), jnp.zeros_like(flux)
    state = State(m, zero, dice.anomaly, wrap(entry.latitude), zero, 0 * fate, fate, entry.separation)
    return state, jnp.where(flux > 0, flux, 0)


def draw(influx: Influx, plan: Plan, index: Array, job: Array | None = None) -> tuple[WallLaunch, Array, Array]:
    """Return the launch and the weight of pebble number `index`, and its level."""
    seed, *levels = stratified(plan, index, job)
    dice = dice_of(seed, *levels)
    entry = keep(either(influx.in_lap > 0, lambda: into_lap(influx, dice), lambda: into_cube(influx, dice)))
    state, flux = entering(influx, dice, entry)
    return WallLaunch(state, seed, flux / entry.usual_flux), flux / influx.unit, dice.level
