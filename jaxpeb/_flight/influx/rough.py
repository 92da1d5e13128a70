"""Rough widths, speeds and rates of encounters. They size a box and aim its pebbles, and enter no score."""

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import Point
from jaxpeb._flight.common.arithmetic import TINY
from jaxpeb._flight.common.scales import Scales, surface_width


def typical_speed(p: Point, s: Scales) -> Array:
    """Return the typical speed of pebbles relative to the planet."""
    u, w = disk.drift_velocity(p)
    return jnp.sqrt(u**2 + w**2 + 0.6 * (p.e_p**2 + p.i_p**2) + s.stirring)


def settling_speed(p: Point) -> Array:
    """Return v_*, below which pebbles settle. For loose pebbles it stays at the shear across the Hill sphere."""
    return jnp.cbrt(p.q_p / jnp.minimum(p.tau_s, 1))


def reach_at(p: Point, speed: Array) -> Array:
    """Return the distance b within which the planet moves a pebble that passes at this speed by b."""
    coupling = p.q_p * jnp.minimum(p.tau_s, 1)
    return jnp.sqrt(coupling / (speed + jnp.cbrt(coupling)))


def typical_reach(p: Point, s: Scales) -> Array:
    """Return the planet's reach for a pebble that passes at the typical speed."""
    return reach_at(p, typical_speed(p, s))


def disturbed_width(p: Point, s: Scales) -> Array:
    """Return the widest typical pass that the planet ends or bends."""
    return 2 * typical_reach(p, s) + p.r_planet


def capture_width(p: Point, speed: Array) -> Array:
    """Return the widest pass at this speed that ends in a hit, by settling or on the surface."""
    widest, settling = 2 * reach_at(p, speed), jnp.exp(-0.2 * (speed / settling_speed(p)) ** 2)
    return widest * settling + surface_width(p, speed, widest)


def swept_rate(p: Point, s: Scales, width: Array) -> Array:
    """Return the rate at which pebbles pass within this distance."""
    thickness = jnp.hypot(s.height, p.i_p)
    return 2 * width * (typical_speed(p, s) + width) * width / jnp.hypot(width, 1.6 * thickness + TINY)


def caught_rate(p: Point, s: Scales) -> Array:
    """Return the rate of hits at the typical speed."""
    return swept_rate(p, s, capture_width(p, typical_speed(p, s)))
