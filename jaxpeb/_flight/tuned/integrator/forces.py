"""The forces on a pebble (eq:eom-v), beyond those that `linear` solves exactly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Point, Real
from jaxpeb._base.runtime.xla import keep
from jaxpeb._flight.common.arithmetic import Vector, dot
from jaxpeb._flight.common.state import Motion

_RESOLVED = 0.5  # This is the longest step that follows an epicycle.


class Encounter(NamedTuple):
    """An encounter is the pebble as it is seen from the planet."""

    separation: Vector
    velocity: Vector  # It is measured in axes that do not turn.
    inverse_distance: Array
    pull: Vector  # This has both the direct and the indirect term.


class Remainder(NamedTuple):
    """These are the terms that `linear` does not solve exactly."""

    u: Array
    w: Array  # This is the rate of change of 2 w, the imaginary part of s.
    v_z: Array
    phi: Array  # This is the rate of change of the azimuth beyond w - 1.5 x.


def direct_pull(p: Point, inverse_distance: Array) -> Array:
    """Return the planet's pull over the distance."""
    return p.q_p * inverse_distance * inverse_distance**2


def planar_velocity(seen: Encounter) -> tuple[Array, Array]:
    """Return the rate of change of the separation in the plane, whose axes turn."""
    return seen.velocity[0] + seen.separation[1], seen.velocity[1] - seen.separation[0]


def bulge(p: Point, start: Encounter, end: Encounter, h: Array) -> Vector:
    """Return the mean direct pull over a step, less the mean of its two ends (Simpson's rule)."""
    a, b = start.separation, end.separation
    frame = (b[1] - a[1], a[0] - b[0], 0.0)  # The turning of the axes adds this to the change in velocity.
    # The path is an arc if the step resolves the velocity, and is taken as straight if not.
    arc = jnp.where(h < jnp.minimum(p.tau_s, _RESOLVED), h / 8, 0)
    middle = keep(tuple(0.5 * (a[k] + b[k]) - arc * (end.velocity[k] - start.velocity[k] + frame[k]) for k in range(3)))
    inverses = (start.inverse_distance, jax.lax.rsqrt(dot(middle, middle)), end.inverse_distance)
    at_start, at_middle, at_end = (direct_pull(p, inverse) for inverse in inverses)
    return tuple((at_start * a[k] + at_end * b[k] - 2 * at_middle * middle[k]) / 3 for k in range(3))


def remainder(p: Point, m: Motion, pull: Vector, curvature: Remainder, kepler_speed: Real) -> Remainder:
    """Return the accelerations on a pebble with the motion `m`, added to the frame's own terms."""
    outward = pull[0] - p.inflow / p.tau_s * kepler_speed
    forward = pull[1] - p.eta / p.tau_s * kepler_speed
    up = pull[2]
    return keep(Remainder(curvature.u + outward, curvature.w + 2 * forward, curvature.v_z + up, curvature.phi))
