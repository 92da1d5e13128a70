"""What the entries into both kinds of box share."""

from typing import NamedTuple

from jax import Array

from jaxpeb._base.runtime.xla import keep
from jaxpeb._flight.common.arithmetic import TINY, Vector, combine, dot
from jaxpeb._flight.common.state import Motion
from jaxpeb._flight.influx.influx import Influx


class Uniforms(NamedTuple):
    """These random numbers run from 0 to 1. Each is named for what it decides."""

    wall: Array
    height_aim: Array  # This picks the density from which the height is drawn.
    node: Array  # This single bit picks the ascending or the descending node.
    on_lid: Array  # This gives the second coordinate on a lid.
    height: Array
    meeting: Array
    sense: Array  # This single bit picks the sense in which a pebble enters, if both are open.
    slowing: Array


class Dice(NamedTuple):
    """The dice are all the random numbers of a launch."""

    level: Array  # This uniform number is stratified over the ensemble.
    uniform: Uniforms
    anomaly: Array
    latitude: Array
    planar: Vector  # These four unit normals give (w, u, gust_y, gust_x).
    vertical: Vector  # These three unit normals give (z, v_z, gust).


class Entry(NamedTuple):
    """An entry is an undisturbed pebble on a wall, with what it takes to work out its flux."""

    motion: Motion
    separation: Vector  # It counts from the planet.
    latitude: Array  # This is the planet's latitude.
    area: Array  # This is the area of wall that the pebble stands for, times the density over Sigma.
    normal: Vector  # The wall's normal points inward.
    wall_speed: Array  # This is the wall's speed along its normal, relative to the planet.
    usual_flux: Array  # A well-aimed pebble stands for this flux. It matters where pebbles are split.


def undisturbed(influx: Influx, dice: Dice) -> Motion:
    """Draw velocities and a height from their stationary distribution, at x = y = 0."""
    w, u, gust_y, gust_x = (combine(row, dice.planar) for row in influx.planar)
    z, v_z, gust = (dot(row, dice.vertical) for row in influx.vertical)
    drift = influx.pebbles.drift
    return keep(Motion(0 * z, 0 * z, z, drift[0] + u, drift[1] + w, v_z, gust, (gust_x, gust_y)))


def placed(influx: Influx, m: Motion, x: Array, y: Array, z: Array) -> Motion:
    """Move a pebble to another place. Its gust goes with its height, and its v_z is independent of that."""
    gust = m.gust + influx.vertical[2][0] * (z - m.z) / (influx.scales.height + TINY)
    return m._replace(x=x, phi=y, z=z, gust=gust)
