"""How large the cube has to be for the planet's pull to be weak at its walls (see docs/boxes.md)."""

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Point
from jaxpeb._flight.common.arithmetic import TINY
from jaxpeb._flight.common.hill import Undisturbed
from jaxpeb._flight.common.scales import Scales
from jaxpeb._flight.influx import rough

# A wall is this many reaches away. A thin layer needs more, as the pull does change its surface density.
# benchmarks/boxes.py shows that twice as many give the same rates.
_IF_THICK, _IF_THIN = 4, 12
_RADII = 3  # This many radii of the planet are added to the half side.
_FEW = 0.005  # The cube may be too small for slow encounters if they carry less than this share of the rate.


def _slow_rate(p: Point, s: Scales, pebbles: Undisturbed) -> Array:
    """Return roughly the rate of the encounters that are slow enough to settle, where most are far too fast."""
    (u, w), slow = pebbles.drift, 2 * rough.settling_speed(p)
    # Gusts aside, this is the square of the least speed at which pebbles meet the planet.
    in_plane2 = (jnp.hypot(w, 0.5 * u) - 0.5 * p.e_p) ** 2
    slowest2 = in_plane2 + jnp.maximum(p.i_p**2 - (3 * s.height) ** 2, 0)
    share = jnp.exp(-0.5 * slowest2 / (slow**2 + s.stirring))
    for speed2, orbital in zip(pebbles.stirring, (p.e_p, 0.5 * p.e_p, 0.0), strict=True):
        share *= slow / jnp.sqrt(slow**2 + speed2 + orbital**2)
    return share * rough.swept_rate(p, s, rough.reach_at(p, slow)) * slow / rough.typical_speed(p, s)


def half_side(p: Point, s: Scales, pebbles: Undisturbed) -> Array:
    """Return the half side of a cube that suits the slowest encounters that matter, as those are the widest."""
    typical = rough.typical_speed(p, s)
    settling = _slow_rate(p, s, pebbles) > _FEW * rough.caught_rate(p, s)
    speed = jnp.minimum(typical, jnp.maximum(rough.settling_speed(p), jnp.where(settling, 0, 0.5 * typical)))
    width = rough.capture_width(p, speed)
    count = _IF_THICK + (_IF_THIN - _IF_THICK) * width / jnp.sqrt(width**2 + 4 * s.height**2 + p.i_p**2 + TINY)
    deflection = p.q_p / (speed**2 + TINY)  # A fast pebble's path is bent within this distance.
    return count * jnp.minimum(rough.reach_at(p, speed), count * deflection) + _RADII * p.r_planet
