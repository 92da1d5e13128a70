"""What the entries into both kinds of box share."""

from typing import NamedTuple

from jax import Array

from jaxpeb._base.runtime.xla import keep
from jaxpeb._flight.common.arithmetic import TINY, Vector, combine, dot
from jaxpeb._flight.common.state import Motion
from jaxpeb._flight.influx.influx import Influx


class Uniforms(NamedTuple):
    """Numbers from 0 to 1, each named for what it decides."""

    wall: Array
    height_aim: Array  # which density the height is drawn from
    node: Array  # ascending or descending; a coin, of one bit
    on_lid: Array  # the second coordinate there
    height: Array
    meeting: Array
    sense: Array  # in which a pebble enters, if both are open; a coin too
    slowing: Array


class Dice(NamedTuple):
    """A launch's random numbers."""

    level: Array  # stratified
    uniform: Uniforms
    anomaly: Array
    latitude: Array
    planar: Vector  # four unit normals, for (w, u, gust_y, gust_x)
    vertical: Vector  # and three, for (z, v_z, gust)


class Entry(NamedTuple):
    """A pebble on a wall."""

    motion: Motion
    separation: Vector  # from the planet
    latitude: Array  # the planet's
    area: Array  # of wall that it stands for, times the density over Sigma
    normal: Vector  # of the wall, inward
    wall_speed: Array  # along that normal, over the planet's
    usual_flux: Array  # that a well-aimed pebble stands for, where pebbles are split


def undisturbed(influx: Influx, dice: Dice) -> Motion:
    """Stationary velocities and a height, at x = y = 0."""
    w, u, gust_y, gust_x = (combine(row, dice.planar) for row in influx.planar)
    z, v_z, gust = (dot(row, dice.vertical) for row in influx.vertical)
    drift = influx.pebbles.drift
    return keep(Motion(0 * z, 0 * z, z, drift[0] + u, drift[1] + w, v_z, gust, (gust_x, gust_y)))


def placed(influx: Influx, m: Motion, x: Array, y: Array, z: Array) -> Motion:
    """The same pebble elsewhere. Its gust goes with its height, and its v_z is independent of that."""
    gust = m.gust + influx.vertical[2][0] * (z - m.z) / (influx.scales.height + TINY)
    return m._replace(x=x, phi=y, z=z, gust=gust)
