"""A loose pebble that is bound may circle the planet a million times before the drag has brought it down.

Only the mean effect of each orbit matters then. So all but the planet's pull is made to act faster, and one orbit
stands for many. This is the slow-down method of Mikkola & Aarseth (1996, Celest. Mech. Dyn. Astron. 64, 197).
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Point, Real
from jaxpeb._flight.common.arithmetic import TINY, dot
from jaxpeb._flight.general.motion import Felt, energy, inertial

_CHANGE = 0.05  # the share by which an orbit may change in one turn
_GRAZING = 0.01  # and the share of that which is left when its pericentre has come down to the surface


def pace(p: Point, now: Felt, drag: Real, wind: Real, surface: Real) -> Array:
    """The orbits that one stands for, in a gas with at most this drag and this wind. It is the same all round one."""
    velocity, axis = inertial(now), 0.5 * p.q_p / jnp.maximum(-energy(p, now), p.q_p)
    latus = (dot(now.separation, now.separation) * dot(velocity, velocity) - dot(now.separation, velocity) ** 2) / p.q_p
    latus = jnp.clip(latus, TINY, axis)
    pericentre, speed = latus / (1 + jnp.sqrt(jnp.abs(1 - latus / axis))), jnp.sqrt(p.q_p / axis)
    # The axes turn, the drag shrinks the orbit, and the wind changes its angular momentum.
    change = 2 * jnp.pi * axis / speed * (1 + drag * (1 + wind / speed * jax.lax.rsqrt(latus / axis)))
    return jnp.maximum(_CHANGE * jnp.maximum(1 - surface / pericentre, _GRAZING) / change, 1)
