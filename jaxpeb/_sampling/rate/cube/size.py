"""Which box a point gets, and how large it is (see docs/method.md).

Pebbles enter undisturbed but for their `infall`, and are lost when they leave. So a small box is right only if the
planet's pull is weak at its walls, and if the planet does not meet its own wake.
"""

import jax.numpy as jnp
from jax import Array

from jaxpeb._integrator.arithmetic import Vector
from jaxpeb._integrator.box import Box
from jaxpeb._integrator.scales import Scales, Settings
from jaxpeb._physics import disk
from jaxpeb._physics.point import Point
from jaxpeb._sampling.rate import rough, wake
from jaxpeb._sampling.rate.wake import HALF_LAP

# A cube's half side is the smaller of so many reaches, and so many times q_p / v^2. It needs more of them in a thin
# layer, whose surface density the pull does change, and for loose pebbles, whose paths are not straight.
_REACHES, _IF_THIN, _IF_LOOSE = 2.5, 9.5, 2
_DEFLECTIONS, _IF_FLAT = 18, 130
_RADII = 3  # which are added
_SLOW_SHARE = 0.005  # of the rate, which a wall that suits fast encounters may count wrongly
_NEGLIGIBLE = 0.004  # the share of the rate that a neglected wake may have touched
_SLIGHT_THINNING = 0.001  # which a cube may miss. It falls about as the square of the side
_MOST_WIDENING = 3  # the estimate is too high where it asks for more
_SHORTEST = 30  # reaches to the ends of a long box
_LONGEST_MEMORY = 2.0  # after which the Coriolis force has turned a velocity round
_MOST_STEPS = 20_000
_TINY = 1e-30


def _slowest(p: Point, s: Scales) -> Array:
    """The least speed of an encounter, gusts aside."""
    u, w = disk.drift_velocity(p)
    planar = jnp.hypot(w, 0.5 * u) - 0.5 * p.e_p
    return jnp.hypot(planar, jnp.sqrt(jnp.maximum(p.i_p**2 - (3 * s.height) ** 2, 0)))


def _slow_rate(p: Point, s: Scales, stirring: Vector) -> Array:
    """Roughly the rate of the encounters that are slow enough to settle, where most are far too fast."""
    slow = 2 * rough.settling_speed(p)
    share = jnp.exp(-0.5 * _slowest(p, s) ** 2 / (slow**2 + jnp.maximum(jnp.maximum(*stirring[:2]), stirring[2])))
    for speed2, orbital in zip(stirring, (p.e_p, 0.5 * p.e_p, 0.0), strict=True):
        share *= slow / jnp.sqrt(slow**2 + speed2 + orbital**2)
    return share * rough.swept_rate(p, s, rough.reach_at(p, slow)) * slow / rough.typical_speed(p, s)


def _cube(p: Point, s: Scales, stirring: Vector) -> Array:
    """The half side of a small box, for the slowest encounters that matter."""
    typical, slowest, gusts = rough.typical_speed(p, s), _slowest(p, s), jnp.sqrt(s.stirring)
    settling = _slow_rate(p, s, stirring) > _SLOW_SHARE * rough.swept_rate(p, s, rough.capture_width(p, typical))
    least = jnp.where(settling, slowest - 5 * gusts, jnp.maximum(slowest - 3 * gusts, 0.5 * typical))
    speed = jnp.minimum(typical, jnp.maximum(rough.settling_speed(p), least))
    width = rough.capture_width(p, speed)
    thinness2 = width**2 / (width**2 + 4 * s.height**2 + p.i_p**2 + _TINY)
    reaches = _REACHES + jnp.maximum(_IF_THIN * jnp.sqrt(thinness2), _IF_LOOSE * jnp.minimum(p.tau_s, 1))
    deflections = _DEFLECTIONS + _IF_FLAT * thinness2
    side = jnp.minimum(reaches * rough.reach_at(p, speed), deflections * p.q_p / (speed**2 + _TINY))
    return side + _RADII * p.r_planet


def box_of(p: Point, s: Scales, settings: Settings, stirring: Vector) -> Box:
    """For pebbles with these mean-square velocities."""
    margin, memory = settings.boundary, jnp.minimum(p.t_corr + p.tau_s, _LONGEST_MEMORY)
    side, negligible = margin * _cube(p, s, stirring), _NEGLIGIBLE / margin**2
    returning, thinning, diluting = wake.wake_of(p, s, stirring, memory, margin)
    enough = returning / negligible  # a flux in which the wake is lost
    cube = side * jnp.clip(jnp.sqrt(thinning / (_SLIGHT_THINNING * diluting)), 1, _MOST_WIDENING)
    long = (enough > diluting) | (wake.echo(p, s, stirring, memory) > negligible) | (cube > 0.5 * HALF_LAP)

    least = jnp.maximum(2 * side, _SHORTEST * margin * rough.typical_reach(p, s)) + 2 * p.e_p + p.i_p
    length = jnp.clip(jnp.where(enough > diluting, wake.length_of(p, enough, margin), 0), least, HALF_LAP)
    long, length = long | (settings.whole_lap > 0), jnp.where(settings.whole_lap > 0, HALF_LAP, length)
    return Box(
        long=long,
        half_side=jnp.where(long, length, cube),
        drift=disk.drift_velocity(p),
        stirring=stirring,
        memory=memory,
        diffusivity=disk.radial_diffusivity(p),
        turning_time=wake.turning_time(p, length),
        max_steps=_MOST_STEPS / s.step,
    )
