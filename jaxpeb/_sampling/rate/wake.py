"""How much of the rate depends on pebbles that the planet has met before, and how far away they have been since.

A box takes them for undisturbed. The share is the rate at which the planet disturbs pebbles, over the flux that
dilutes them. The constants are set by comparing the two kinds of box: see docs/validation.md.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpeb._integrator.arithmetic import Vector
from jaxpeb._integrator.scales import Scales
from jaxpeb._physics import disk
from jaxpeb._physics.point import Point, Real
from jaxpeb._sampling.rate import rough

HALF_LAP = math.pi  # the half-length of the box that defines the rate
_HOLES = 0.5  # the change in the rate for each pebble that is missing
_CROWDING = 0.4  # and for each that was drawn in but not caught
_AT_NODE = 16  # the same where an inclined planet comes down on them again
_DISPERSING = 30  # 1 over the tau_s at which epicycles halve that
_WIDE_ORBIT = 12  # the e_p, in widths of a pass, beyond which it falls only as the share of nodes near corotation
_SWEPT, _SHUFFLED = 16, 40  # how quickly a crowd leaves the planet's path by moves in x, and in z if that path slants
_THINNING = 0.75  # the change in the rate for each pebble that gusts may have brought down from a scale height
_THIN = 2  # reaches: the height up to which a layer keeps the holes of Gauss's limit
_BENDING, _GATHERING = 0.6, 0.9  # v_* over the speeds at which paths cross behind the planet, and crowd at a node
_NEXT_TRY, _SAME_HOLE = 0.15, 0.06  # the change in the rate if each that slipped past, or each hole, comes back once
_SLIPPING = 0.55  # the gusts, over v_*, at which that counts half
# From the chance that shear and diffusion bring a pebble back to where it was: the flux in which a wake is
# diluted, over D, over the square of the wind that it has to overcome, and over (D y)^(2/3) if it has gone as far as y.
_BY_GUSTS, _AGAINST_WIND, _FROM_AFAR = 45.0, 20.0, 30.0
_RINGING = 2.5  # the tau_s above which a pebble's epicycle carries the wake further than it has drifted
_UPSTREAM = 10  # times D / |u|, beyond which gusts do not take a pebble against its drift
_TINY = 1e-30


class Wake(NamedTuple):
    """Rates of pebbles times what each does to the rate, and the flux that dilutes them."""

    returning: Array  # holes or crowds, which take a long box
    thinning: Array  # pebbles come from the layer's thin edges, which takes a larger cube
    diluting: Array


def turning_time(p: Point, length: Real) -> Array:
    """In which drift or diffusion across corotation takes a pebble back by this length."""
    drift, diffusivity = jnp.abs(disk.drift_velocity(p)[0]), disk.radial_diffusivity(p)
    return 1 / (jnp.sqrt(drift / length) + jnp.cbrt(diffusivity / length**2) + 1e-9)


def _at_node(p: Point, width: Array, mixed: Array) -> Array:
    """What a crowd adds where an inclined planet crosses the layer again, unless it has moved on within that orbit."""
    steepness = p.i_p**2 / (p.i_p**2 + width**2 + 2 * p.e_p**2)
    in_x2 = (2 * math.pi * disk.drift_velocity(p)[0]) ** 2 + 4 * math.pi * disk.radial_diffusivity(p)
    # For a circular orbit, the diluting flux has those moves already.
    moved2 = p.e_p**2 * (_SWEPT * in_x2 / (p.e_p**2 + 4 * width**2) + _SHUFFLED * (mixed / (p.i_p + width)) ** 2)
    remaining = width * jnp.hypot(1, p.e_p / (_WIDE_ORBIT * width)) / jnp.sqrt(width**2 + moved2)
    return _AT_NODE / (1 + _DISPERSING * jnp.minimum(p.tau_s, 1)) * steepness * remaining


def _disturbed(p: Point, s: Scales, stirring: Vector, mixed: Array) -> tuple[Array, Array]:
    """The returning and the thinning. Gauss's limit has neither: it takes a thin layer, a surface or inertia.

    A thick layer hides a wake only over the height that is `mixed` within an orbit.
    """
    speed, reach, width = rough.typical_speed(p, s), rough.typical_reach(p, s), rough.disturbed_width(p, s)
    slowness = rough.settling_speed(p) / (speed + reach)
    inertia, gathering = (1 / (1 + (slowness / onset) ** 3) for onset in (_BENDING, _GATHERING))
    shadow = jnp.minimum((reach / jnp.hypot(reach, s.height / _THIN)) ** 2 + (p.r_planet / width) ** 2 + inertia, 1)
    caught = rough.swept_rate(p, s._replace(height=mixed), rough.capture_width(p, speed))
    drawn_in = rough.swept_rate(p, s._replace(height=jnp.hypot(mixed, p.e_p)), 2 * reach)
    crowding = (_CROWDING * inertia + gathering * _at_node(p, width, mixed)) * drawn_in
    wandering = (mixed / (s.height + _TINY)) ** 2 * (stirring[0] + stirring[1]) / (speed**2 + _TINY)
    return jnp.maximum(_HOLES * shadow * caught, crowding), _THINNING * (1 - shadow) * wandering * caught


def wake_of(p: Point, s: Scales, stirring: Vector, memory: Array, margin: Array) -> Wake:
    """For pebbles with these mean-square velocities, which they keep for this time. `margin` scales all distances."""
    (u, w), diffusivity = map(jnp.abs, disk.drift_velocity(p)), disk.radial_diffusivity(p)
    reach, band = rough.typical_reach(p, s), p.e_p + rough.disturbed_width(p, s)  # the band is in x

    # To come back, a pebble has to reach corotation, and to stay in the band for half an orbit.
    stray = 2 * jnp.sqrt(2 * diffusivity * jnp.minimum(2 * HALF_LAP / (w + _TINY), turning_time(p, HALF_LAP)))
    horseshoe = (3 + 1.5 * reach / jnp.hypot(reach, s.height)) * rough.reach_at(p, w)  # wider in a thin layer
    reaches_corotation = w / 1.5 < margin * (p.e_p + horseshoe + p.r_planet + stray)
    drift2 = (math.pi * u / margin) ** 2 / (1 + (p.tau_s / _RINGING) ** 2)
    stays = (1 + drift2 / (band**2 + stirring[0] + stirring[1])) ** -4

    diluting = 1.5 * (band**2 + stirring[0]) + 2 * band * jnp.maximum(w - 1.5 * p.e_p, 0) + 2 * u * (band + p.e_p)
    diluting += _BY_GUSTS * diffusivity + _AGAINST_WIND * jnp.maximum(w - 2 * band, 0) ** 2
    mixed = jnp.minimum(s.height, jnp.sqrt(2 * math.pi * stirring[2] * memory))
    returning, thinning = (jnp.where(reaches_corotation, stays, 0) * x for x in _disturbed(p, s, stirring, mixed))
    return Wake(returning, thinning, diluting)


def echo(p: Point, s: Scales, stirring: Vector, memory: Array) -> Array:
    """The share that is owed to gusts which bring a pebble, or its hole, straight back. Radial ones undo that."""
    (u, w), width, gusts = disk.drift_velocity(p), rough.disturbed_width(p, s), jnp.sqrt(s.stirring)
    steady2 = (u**2 + 0.5 * p.e_p**2, w**2 + 0.125 * p.e_p**2 + 0.25 * width**2, 0.5 * p.i_p**2)
    chance = gusts * memory / width * (1 - stirring[0] / (s.stirring + _TINY)) ** 4
    for speed2 in map(jnp.add, steady2, stirring):  # on each axis it has to be within that width again
        chance /= 1 + jnp.sqrt(speed2) * memory / width
    haste4 = (gusts / (_SLIPPING * rough.settling_speed(p))) ** 4
    each = jnp.maximum(_NEXT_TRY * haste4 / (1 + haste4), _SAME_HOLE * (p.r_planet / width) ** 2)
    return each * chance / (1 - chance)


def length_of(p: Point, diluting: Array, margin: Array) -> Array:
    """Along the orbit, beyond which pebbles come back diluted in this flux, or not at all because they drift."""
    (u, w), diffusivity = map(jnp.abs, disk.drift_velocity(p)), disk.radial_diffusivity(p)
    upstream = p.e_p + 2 * rough.reach_at(p, w) + p.r_planet + _UPSTREAM * diffusivity / (u + _TINY)
    turning = 0.75 * jnp.minimum(margin * upstream + w / 1.5, 1) ** 2 / (u + _TINY)
    return jnp.minimum(turning, (diluting / _FROM_AFAR) ** 1.5 / (diffusivity + _TINY))
