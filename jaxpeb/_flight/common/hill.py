"""The planet and the undisturbed pebbles in Hill's equations, the limit of a small patch of the disk."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import Point
from jaxpeb._flight.common.arithmetic import TINY, Vector, sin_versin
from jaxpeb._flight.common.orbit import Planet
from jaxpeb._flight.common.state import Motion

HALF_LAP = math.pi
# A pebble that left a box and came back within one step would count twice. So near a wall a step is at most this share
# of the memory of its velocity, plus this share of the time in which gusts would take it to the wall.
_AT_WALL, _OFF_WALL = 0.1, 0.15
_LONGEST_MEMORY = 2.0  # After this time the Coriolis force has turned a velocity round.


def epicycle(p: Point, anomaly: Array, latitude: Array) -> Planet:
    """Return the planet's orbit. Its velocity is that in the turning axes."""
    (sin_m, vers_m), (sin_l, vers_l) = sin_versin(anomaly), sin_versin(latitude)
    x, y, z = p.e_p * (vers_m - 1), 2 * p.e_p * sin_m, p.i_p * sin_l
    return Planet((x, y, z), (0.5 * y, -2 * x, p.i_p * (1 - vers_l)), jnp.zeros_like(x))


def planets_travel(planet: Planet, time: Array) -> Vector:
    """Return how far the planet moves in a time of either sign, to full precision however short that is."""
    sine, versine = sin_versin(time)
    return tuple(v * sine - x * versine for x, v in zip(planet.position, planet.velocity, strict=True))


def relative_velocity(m: Motion, planet: Planet) -> Vector:
    """Return the rate of change of the separation."""
    return m.u - planet.velocity[0], m.w - 1.5 * m.x - planet.velocity[1], m.v_z - planet.velocity[2]


class Undisturbed(NamedTuple):
    """This describes how pebbles move in a disk without a planet."""

    drift: tuple[Array, Array]  # These are the means of u and w.
    stirring: Vector  # This is the mean-square random velocity on each axis.
    memory: Array  # A pebble keeps its random velocity for this time.
    diffusivity: Array  # This is the diffusivity in x.

    @property
    def turning_time(self) -> Array:
        """The time in which drift or diffusion across corotation takes a pebble back by half a lap."""
        by_drift, by_gusts = jnp.abs(self.drift[0]) / HALF_LAP, self.diffusivity / HALF_LAP**2
        return 1 / (jnp.sqrt(by_drift) + jnp.cbrt(by_gusts) + 1e-9)

    def wall_time(self, axis: int, distance: Array) -> Array:
        """Return the longest step that gusts allow at this distance from a wall across an axis."""
        return _AT_WALL * self.memory + _OFF_WALL * distance**2 / (self.stirring[axis] * self.memory + TINY)


def undisturbed_pebbles(p: Point) -> Undisturbed:
    """Return how pebbles move in the paper's gas without a planet."""
    stirring = (*disk.planar_variances(p), disk.vertical_variances(p)[0])
    memory = jnp.minimum(p.t_corr + p.tau_s, _LONGEST_MEMORY)
    return Undisturbed(disk.drift_velocity(p), stirring, memory, disk.radial_diffusivity(p))
