"""Which box a point gets, and how large it is (see docs/method.md).

Pebbles enter undisturbed, and are lost when they leave. So a small box is right only if it holds all of the
planet's pull that matters, and if the planet does not meet its own wake.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxpeb._integrator.arithmetic import Vector
from jaxpeb._integrator.box import Box
from jaxpeb._integrator.scales import Scales, Settings
from jaxpeb._physics import disk
from jaxpeb._physics.point import Point, Real

HALF_LAP = math.pi  # the half-length of the box that defines the rate
# A cube's half side in reaches. In Gauss's limit the launch is exact at any wall, and the first is enough. The others
# are added away from that limit: in any direction, in a thin layer, and for pebbles with inertia.
_SIDE, _IF_UNEVEN, _IF_THIN, _IF_LOOSE = 3, 3, 6, 2
_UNEVEN = 0.3  # the departure from the limit at which that counts in full
_WAKE = 0.004  # the share of the rate that a neglected wake may have touched
_MET_AGAIN = 0.15  # of the holes in a wake, at most; measured by comparing the two boxes
_REPEATED = 0.1  # of the deflected pebbles that an eccentric planet meets again an orbit later
# From the chance that shear and diffusion bring a pebble back to where it was: the flux in which a wake is
# diluted, over D, over the square of the wind that it has to overcome, and over (D y)^(2/3) if it has gone as far as y.
_BY_GUSTS, _AGAINST_WIND, _FROM_AFAR = 8.0, 7.4, 5.5
_BALLISTIC = 10  # critical velocities, above which drag does not bend a path in the planet's field
_SLOW_SHARE = 0.005  # of the rate, which a wall that suits ballistic hits may count wrongly
_RADII = 250  # the energy that a pebble has gained outside a wall this far off changes its hits by under 0.4%
_UNBOUND = 20  # times q_p / v^2
_LONGEST_MEMORY = 2.0  # after which the Coriolis force has turned a velocity round
_MOST_STEPS = 20_000
_TINY = 1e-30


def reach_at(p: Point, speed: Array) -> Array:
    """The distance within which the planet moves a passing pebble by as much."""
    coupling = p.q_p * jnp.minimum(p.tau_s, 1)
    return jnp.sqrt(coupling / (speed + jnp.cbrt(coupling)))


def settling_speed(p: Point) -> Array:
    """v_*, which for loose pebbles stays at the shear across the Hill sphere."""
    return jnp.cbrt(p.q_p / jnp.minimum(p.tau_s, 1))


def _settling_share(p: Point, speed: Array) -> Array:
    return jnp.exp(-0.2 * (speed / settling_speed(p)) ** 2)


def capture_width(p: Point, speed: Array) -> Array:
    """Roughly the widest pass at this speed that ends in a hit, by settling or on the surface."""
    widest = 2 * reach_at(p, speed)
    focused = jnp.sqrt(p.r_planet**2 + 2 * p.q_p * p.r_planet / (speed**2 + _TINY))
    return widest * _settling_share(p, speed) + jnp.minimum(focused, p.r_planet + widest)


def typical_speed(p: Point, s: Scales) -> Array:
    """Of pebbles relative to the planet."""
    u, w = disk.drift_velocity(p)
    return jnp.sqrt(u**2 + w**2 + 0.6 * (p.e_p**2 + p.i_p**2) + s.stirring)


def swept_rate(p: Point, s: Scales, width: Array) -> Array:
    """Roughly the rate at which pebbles pass within this distance."""
    thickness = jnp.hypot(s.height, p.i_p)
    return 2 * width * (typical_speed(p, s) + width) * width / jnp.hypot(width, 1.6 * thickness)


def _slowest(p: Point, s: Scales) -> Array:
    """The least speed of an encounter, gusts aside."""
    u, w = disk.drift_velocity(p)
    planar = jnp.hypot(w, 0.5 * u) - 0.5 * p.e_p
    return jnp.hypot(planar, jnp.sqrt(jnp.maximum(p.i_p**2 - (3 * s.height) ** 2, 0)))


def _slow_rate(p: Point, s: Scales, stirring: Vector) -> Array:
    """Roughly the rate of the encounters that are slow enough to settle, where most are far too fast."""
    slow = 2 * settling_speed(p)
    share = jnp.exp(-0.5 * _slowest(p, s) ** 2 / (slow**2 + jnp.maximum(jnp.maximum(*stirring[:2]), stirring[2])))
    for speed2, orbital in zip(stirring, (p.e_p, 0.5 * p.e_p, 0.0), strict=True):
        share *= slow / jnp.sqrt(slow**2 + speed2 + orbital**2)
    return share * swept_rate(p, s, reach_at(p, slow)) * slow / typical_speed(p, s)


def _unevenness(p: Point, s: Scales) -> tuple[Array, Array]:
    """Thinness and inertia, from 0 to 1. With neither, the planet's pull leaves the density as it is."""
    speed = typical_speed(p, s)
    reach = reach_at(p, speed)
    return reach / jnp.hypot(reach, s.height), jnp.minimum(((speed + reach) / settling_speed(p)) ** 1.5, 1)


def _cube(p: Point, s: Scales, stirring: Vector) -> Array:
    """The half side of a small box."""
    typical, critical = typical_speed(p, s), settling_speed(p)
    least = jnp.maximum(_slowest(p, s) - 3 * jnp.sqrt(s.stirring), 0)
    thinness, inertia = _unevenness(p, s)
    departure = thinness + inertia + p.r_planet / reach_at(p, typical)
    reaches = _SIDE + _IF_UNEVEN * jnp.sqrt(jnp.minimum(departure / _UNEVEN, 1))
    reaches += jnp.maximum(_IF_THIN * thinness, _IF_LOOSE * inertia)
    side = reaches * reach_at(p, jnp.minimum(typical, jnp.maximum(critical, least)))
    # Where all that counts is fast and ballistic, the wall can be much nearer.
    settling = _slow_rate(p, s, stirring) > _SLOW_SHARE * swept_rate(p, s, capture_width(p, typical))
    deflection = p.q_p / jnp.maximum(least, 0.5 * typical) ** 2
    near = _UNBOUND * deflection + _RADII / (1 / (p.r_planet + _TINY) + 0.5 / deflection)
    return jnp.where((typical > _BALLISTIC * critical) & ~settling, jnp.minimum(side, near), side) + 2 * p.r_planet


def _turning_time(p: Point, length: Real) -> Array:
    drift, diffusivity = jnp.abs(disk.drift_velocity(p)[0]), disk.radial_diffusivity(p)
    return 1 / (jnp.sqrt(drift / length) + jnp.cbrt(diffusivity / length**2) + 1e-9)


def _wake(p: Point, s: Scales, stirring: Vector, margin: Array) -> tuple[Array, Array]:
    """Roughly the rate at which the planet disturbs pebbles that may come back, and the flux that dilutes them."""
    (u, w), speed, diffusivity = map(jnp.abs, disk.drift_velocity(p)), typical_speed(p, s), disk.radial_diffusivity(p)
    width = 2 * reach_at(p, speed) + p.r_planet
    band = p.e_p + width  # in x, within which pebbles are disturbed
    stray = 2 * jnp.sqrt(2 * diffusivity * jnp.minimum(2 * HALF_LAP / (w + _TINY), _turning_time(p, HALF_LAP)))
    # To come back, a pebble has to reach corotation, and to stay in the band for some of an orbit.
    near = margin * (p.e_p + 3 * reach_at(p, w) + p.r_planet + stray)
    returns = (w / 1.5 < near) & (u < near)

    # A deflection keeps the mean density. It matters if the planet comes back to the very same pebbles.
    moved2 = stirring[0] + stirring[1] + math.pi**2 * (u**2 + jnp.maximum(w - 1.5 * p.e_p, 0) ** 2)  # in half an orbit
    repeated = (width + _REPEATED * p.e_p) / band / (1 + moved2 / width**2)
    deflected = (1 - _settling_share(p, speed + 0.5 * width)) * swept_rate(p, s, width)
    disturbed = jnp.maximum(_MET_AGAIN * swept_rate(p, s, capture_width(p, speed)), repeated * deflected)
    passing = 1.5 * (band**2 + stirring[0]) + 2 * band * w + 2 * u * (band + p.e_p)
    passing += _BY_GUSTS * diffusivity + _AGAINST_WIND * jnp.maximum(w - 2 * band, 0) ** 2
    return jnp.where(returns, jnp.minimum(sum(_unevenness(p, s)), 1) * disturbed, 0), passing


def box_of(p: Point, s: Scales, settings: Settings, stirring: Vector) -> Box:
    """For pebbles with these mean-square velocities."""
    diffusivity, side = disk.radial_diffusivity(p), settings.boundary * _cube(p, s, stirring)
    disturbed, passing = _wake(p, s, stirring, settings.boundary)
    enough = disturbed * settings.boundary**2 / _WAKE  # a flux that makes the wake negligible
    long = (enough > passing) | (side > 0.5 * HALF_LAP)
    length = jnp.clip((enough / _FROM_AFAR) ** 1.5 / (diffusivity + _TINY), 2 * (side + p.e_p) + p.i_p, HALF_LAP)
    return Box(
        long=long,
        half_side=jnp.where(long, length, side),
        drift=disk.drift_velocity(p),
        stirring=stirring,
        memory=jnp.minimum(p.t_corr + p.tau_s, _LONGEST_MEMORY),
        diffusivity=diffusivity,
        turning_time=_turning_time(p, length),
        max_steps=_MOST_STEPS / s.step,
    )
