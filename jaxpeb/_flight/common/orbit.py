"""The planet's Keplerian orbit, as small offsets from a circular one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.runtime.xla import keep, repeat, when
from jaxpeb._flight.common.arithmetic import Vector, sin_versin

_ITERATIONS = 4  # This many iterations of Halley's method are enough for 1e-6 up to e = 0.99.


class Planet(NamedTuple):
    """This is the planet in axes that turn with its mean longitude (outward, forward, up)."""

    position: Vector  # It counts from (1, 0, 0).
    velocity: Vector  # This is the inertial velocity, less (0, 1, 0).
    inverse_cube: Array  # This is 1 / r^3, for its distance r from the star.


def _anomaly_lead(e: Array, mean_anomaly: Array) -> Array:
    """Solve Kepler's equation for E - M, the lead of the eccentric anomaly over the mean one."""
    sine, versine = sin_versin(mean_anomaly)
    guess = e * sine * jax.lax.rsqrt((1 - e) ** 2 + 2 * e * versine)  # It is off by e^4 / 6.

    def halley(lead: Array) -> Array:
        sine, versine = sin_versin(mean_anomaly + lead)
        excess, slope = lead - e * sine, 1 - e + e * versine
        return lead - excess * slope / (slope**2 - 0.5 * excess * e * sine)

    return repeat(jnp.where(e < 0.02, 0, jnp.where(e < 0.3, 1, _ITERATIONS)), _ITERATIONS, halley, guess)


def planet_state(e: Array, i: Array, mean_anomaly: Array, mean_latitude: Array) -> Planet:
    """Return where the planet is and how it moves. `mean_latitude` is its mean angle from the ascending node."""
    lead = _anomaly_lead(e, mean_anomaly)
    sin_lead, vers_lead = sin_versin(lead)
    sin_m, vers_m = sin_versin(mean_anomaly)
    cos_m = 1 - vers_m
    sin_e = keep(sin_m * (1 - vers_lead) + cos_m * sin_lead)
    cos_e = keep(cos_m * (1 - vers_lead) - sin_m * sin_lead)
    flattening = e**2 / (1 + jnp.sqrt(1 - e**2))
    rate = 1 / (1 - e * cos_e)
    x = -vers_lead - e * cos_m - flattening * sin_e * sin_m
    y = sin_lead + e * sin_m - flattening * sin_e * cos_m
    v_x = rate * (-sin_lead - flattening * cos_e * sin_m)
    v_y = rate * (e * cos_e - vers_lead - flattening * cos_e * cos_m)
    x, y, v_x, v_y = keep((x, y, v_x, v_y))

    zero = jnp.zeros_like(x)
    flat = Planet((x, y, zero), (v_x, v_y, zero), rate**3)
    return when(i > 0, lambda: _tilted(flat, i, mean_latitude), flat)


def _tilted(flat: Planet, i: Array, mean_latitude: Array) -> Planet:
    (x, y, _), (v_x, v_y, _) = flat.position, flat.velocity
    sin_l, vers_l = sin_versin(mean_latitude)
    cos_l = 1 - vers_l
    sin_i, vers_i = sin_versin(i)

    def tilt(x: Array, y: Array, from_nodes: Array) -> Vector:
        shortening = vers_i * from_nodes
        return x - shortening * sin_l, y - shortening * cos_l, sin_i * from_nodes

    return Planet(
        tilt(x, y, (1 + x) * sin_l + y * cos_l),
        tilt(v_x, v_y, v_x * sin_l + (1 + v_y) * cos_l),
        flat.inverse_cube,
    )
