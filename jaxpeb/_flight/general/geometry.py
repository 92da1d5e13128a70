"""The star's pull and the turning of the axes: in Hill's equations, and in the curved disk.

A pebble's position is its (radius, azimuth, height) less the planet's, so that float32 resolves any encounter. Its
velocity (u, w, v_z) is counted from the circular orbit at its own radius.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Point, Real
from jaxpeb._base.runtime.xla import keep
from jaxpeb._flight.common.annulus import kepler
from jaxpeb._flight.common.arithmetic import Vector, sin_versin, turned, wrap
from jaxpeb._flight.common.hill import epicycle
from jaxpeb._flight.common.orbit import planet_state
from jaxpeb._flight.general.exponential import Coordinates

Phases = tuple[Array, Array]  # the planet's mean anomaly, and its mean angle from the node


class Centre(NamedTuple):
    """The planet's centre, in the coordinates (radius - 1, azimuth, height) that turn with its mean longitude."""

    position: Vector  # the azimuth is left at 0 in the curved disk, which has no use for it
    rate: Vector
    inverse_cube: Real  # of its distance from the star


class Bearings(NamedTuple):
    """Where a pebble is. Vectors have the components outward, forward and up at the pebble."""

    separation: Vector  # from the planet
    velocity: Vector  # relative to the planet, in the turning axes
    radius: Real  # from the star's axis
    height: Array  # above the midplane
    kepler_speed: Real
    star: Vector  # the acceleration by the star and by the turning of the axes
    carried: Vector  # the rate of change of the position, beyond the pebble's own velocity


class View(NamedTuple):
    """A pebble as users see it, in the axes at the planet."""

    position: Vector
    velocity: Vector
    radius: Array
    azimuth: Array


class Geometry(Protocol):
    """The equations that hold in a frame."""

    def centre(self, p: Point, phases: Phases) -> Centre:
        """The planet at these phases of its orbit."""

    def bearings(self, q_p: Real, centre: Centre, m: Coordinates) -> Bearings:
        """Of a pebble beside a planet of this mass."""

    def wrapped(self, position: Vector) -> Vector:
        """The same position, with its azimuth in the range that the frame uses."""

    def view(self, p: Point, phases: Phases, centre: Centre, m: Coordinates) -> View:
        """The pebble in the axes at the planet."""


@dataclass(frozen=True)
class Hill:
    """Hill's equations, which hold in a small patch of the disk. The azimuth is a straight axis."""

    def centre(self, p: Point, phases: Phases) -> Centre:
        position, rate, _ = epicycle(p, *phases)
        return Centre(position, rate, jnp.ones_like(phases[0]))

    def bearings(self, q_p: Real, centre: Centre, m: Coordinates) -> Bearings:
        (x, _, z), (u, w, _) = map(jnp.add, m.position, centre.position), m.velocity
        carried = (-centre.rate[0], -1.5 * x - centre.rate[1], -centre.rate[2])
        velocity = tuple(map(jnp.add, m.velocity, carried))
        return Bearings(m.position, velocity, 1.0, z, 1.0, star=(2 * w, -0.5 * u, -z), carried=carried)

    def wrapped(self, position: Vector) -> Vector:
        return position

    def view(self, p: Point, phases: Phases, centre: Centre, m: Coordinates) -> View:
        x, y, _ = map(jnp.add, m.position, centre.position)
        return View(m.position, self.bearings(p.q_p, centre, m).velocity, 1 + x, y)


@dataclass(frozen=True)
class Curved:
    """The thin disk itself, all round the star."""

    def centre(self, p: Point, phases: Phases) -> Centre:
        (x, y, z), (v_x, v_y, v_z), inverse_cube = planet_state(p.e_p, p.i_p, *phases)
        radius = jnp.sqrt((1 + x) ** 2 + y**2)
        outward = ((1 + x) * v_x + y * (1 + v_y)) / radius
        forward = ((v_y - x) * (1 + x) - y * (v_x + y)) / radius**2
        return Centre(((x * (2 + x) + y**2) / (1 + radius), 0 * x, z), (outward, forward, v_z), inverse_cube)

    def bearings(self, q_p: Real, centre: Centre, m: Coordinates) -> Bearings:
        (x, _, z), (u, w, v_z) = map(jnp.add, m.position, centre.position), m.velocity
        (v_k, _, shear), radius, (sine, versine) = kepler(x), 1 + x, sin_versin(m.position[1])
        omega, turning, planets_radius = 1 + shear, w / radius, 1 + centre.position[0]
        separation = keep((m.position[0] + planets_radius * versine, planets_radius * sine, m.position[2]))
        indirect = q_p * centre.inverse_cube  # the planet also pulls the star, whose own mass is 1 - q_p
        star = (
            (2 * omega + turning) * w + q_p / radius**2 - indirect * (radius - separation[0]),
            -(0.5 * omega + turning) * u + indirect * separation[1],
            -(1 - q_p) * omega**2 * z - indirect * centre.position[2],
        )
        carried = (-centre.rate[0], shear - x * turning - centre.rate[1], -centre.rate[2])
        velocity = (u + carried[0], radius * (w + carried[1]), v_z + carried[2])
        return Bearings(separation, velocity, radius, z, v_k, star, carried)

    def wrapped(self, position: Vector) -> Vector:
        return position[0], wrap(position[1]), position[2]

    def view(self, p: Point, phases: Phases, centre: Centre, m: Coordinates) -> View:
        (x, y, z), (v_x, v_y, v_z), radius, *_ = self.bearings(p.q_p, centre, m)
        outward, forward, _ = planet_state(p.e_p, p.i_p, *phases).position
        lead = jnp.arctan2(forward, 1 + outward)  # of the planet over its mean longitude
        azimuth = wrap(m.position[1] + lead)
        (x, y), (v_x, v_y) = turned(azimuth, x, y), turned(azimuth, v_x + centre.rate[0], v_y)
        own_x, own_y = turned(lead, centre.rate[0], 0 * lead)
        velocity = (v_x - own_x - centre.rate[1] * y, v_y - own_y + centre.rate[1] * x, v_z)
        return View((x, y, z), velocity, radius, azimuth)


HILL, CURVED = Hill(), Curved()
