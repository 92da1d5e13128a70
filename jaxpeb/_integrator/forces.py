"""A pebble's motion as offsets from the planet's mean orbit, and the forces on it (eq:eom-v).

Nothing large is subtracted, so float32 resolves an encounter with the smallest planet.
Vectors are in the pebble's own axes: outward, forward, up.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._integrator.arithmetic import Vector, dot, sin_versin
from jaxpeb._integrator.orbit import Planet, planet_state
from jaxpeb._physics.point import Point
from jaxpeb._runtime.xla import keep, when

_RESOLVED = 0.5  # longest step that follows an epicycle


class Motion(NamedTuple):
    """The variables of eq:eom-all."""

    x: Array  # R - 1
    phi: Array  # azimuth ahead of the planet's mean longitude
    z: Array
    u: Array  # v_R
    w: Array  # v_phi - v_K(R)
    v_z: Array
    gust: Array  # sigma_z zeta


class Kepler(NamedTuple):
    """The circular orbit at the pebble's radius."""

    speed: Array  # v_K
    lag: Array  # v_K - 1
    shear: Array  # Omega - 1


class Encounter(NamedTuple):
    """The pebble as seen from the planet."""

    separation: Vector
    velocity: Vector  # in axes that do not turn
    inverse_distance: Array
    pull: Vector  # direct and indirect


class Remainder(NamedTuple):
    """The terms that `linear` does not solve exactly."""

    u: Array
    w: Array  # of 2 w, the imaginary part of s
    v_z: Array
    phi: Array  # beyond w - 1.5 x


def kepler(x: Array) -> Kepler:
    """v_K and Omega at R = 1 + x."""
    speed = jax.lax.rsqrt(1 + x)
    lag = -x * speed**2 / (1 + speed)
    return Kepler(speed, lag, lag * (speed**2 + speed + 1))


def planet_at(p: Point, anomaly: Array, latitude: Array) -> Planet:
    """`planet_state`, skipped for a circular orbit in the midplane."""
    zero = jnp.zeros_like(anomaly)
    at_rest = Planet((zero, zero, zero), (zero, zero, zero), zero + 1)
    return when((p.e_p > 0) | (p.i_p > 0), lambda: planet_state(p.e_p, p.i_p, anomaly, latitude), at_rest)


def _direct(p: Point, inverse_distance: Array) -> Array:
    return p.q_p * inverse_distance * inverse_distance**2


def encounter(p: Point, m: Motion, planet: Planet) -> Encounter:
    """Separation, relative velocity and the planet's pull."""
    sine, versine = sin_versin(m.phi)
    cosine = 1 - versine
    (x, y, z), (v_x, v_y, v_z) = planet.position, planet.velocity
    outward, forward, up = keep((m.x + versine - x * cosine - y * sine, (1 + x) * sine - y * cosine, m.z - z))
    separation = (outward, forward, up)
    velocity = (
        m.u - v_x * cosine - (1 + v_y) * sine,
        kepler(m.x).lag + m.w + versine + v_x * sine - v_y * cosine,
        m.v_z - v_z,
    )
    inverse_distance = jax.lax.rsqrt(dot(separation, separation))
    direct = _direct(p, inverse_distance)
    indirect = p.q_p * planet.inverse_cube
    pull = (
        -direct * outward - indirect * (1 + m.x - outward),
        (indirect - direct) * forward,
        -direct * up - indirect * z,
    )
    return Encounter(separation, keep(velocity), inverse_distance, pull)


def planar_velocity(seen: Encounter) -> tuple[Array, Array]:
    """The rate of change of the separation in the plane, whose axes turn."""
    return seen.velocity[0] + seen.separation[1], seen.velocity[1] - seen.separation[0]


def bulge(p: Point, start: Encounter, end: Encounter, h: Array) -> Vector:
    """The mean direct pull over a step, less the mean of its two ends (Simpson's rule)."""
    a, b = start.separation, end.separation
    frame = (b[1] - a[1], a[0] - b[0], 0.0)  # what the turning of the axes adds to the change in velocity
    # The path is an arc if the step resolves the velocity, and is taken as straight if not.
    arc = jnp.where(h < jnp.minimum(p.tau_s, _RESOLVED), h / 8, 0)
    middle = keep(tuple(0.5 * (a[k] + b[k]) - arc * (end.velocity[k] - start.velocity[k] + frame[k]) for k in range(3)))
    inverses = (start.inverse_distance, jax.lax.rsqrt(dot(middle, middle)), end.inverse_distance)
    at_start, at_middle, at_end = (_direct(p, inverse) for inverse in inverses)
    return tuple((at_start * a[k] + at_end * b[k] - 2 * at_middle * middle[k]) / 3 for k in range(3))


def remainder(p: Point, m: Motion, pull: Vector) -> Remainder:
    """Planet, headwind, inflow, curvature and the change of Omega with R, in a thin disk."""
    speed, _, shear = kepler(m.x)
    turning = m.w * speed**2  # w / R
    return keep(
        Remainder(
            u=(2 * shear + turning) * m.w + p.q_p * speed**4 + pull[0] - p.inflow / p.tau_s * speed,
            w=2 * (pull[1] - (0.5 * shear + turning) * m.u - p.eta / p.tau_s * speed),
            v_z=pull[2] - (shear * (2 + shear) - p.q_p * speed**6) * m.z,
            phi=shear + 1.5 * m.x + turning - m.w,
        )
    )
