"""What the entries into both kinds of box share."""

from typing import NamedTuple

from jax import Array

from jaxpeb._integrator.arithmetic import Vector
from jaxpeb._sampling.peak import Peak, peak_at

NARROWEST = 1e-6  # of an aim, over the size of the wall: float32 cannot do better
TAILS = 6  # standard deviations or bands beyond which no pebble can hit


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
    vertical: Vector  # three unit normals


class Entry(NamedTuple):
    """Where a pebble enters."""

    separation: Vector
    z: Array
    latitude: Array
    area: Array  # of wall that it stands for, times the density over Sigma
    normal: Vector  # of the wall, inward
    usual_flux: Array  # that a well-aimed pebble stands for, in a long box


def aim_on_wall(centre: Array, width: Array, half_side: Array) -> Peak:
    """A density on one axis of a wall, in units of its half side."""
    return peak_at(centre / half_side, width / half_side, NARROWEST)
