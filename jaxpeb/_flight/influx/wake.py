"""The wake: the share of the rate that may depend on pebbles which the planet has met before.

A cube takes them for undisturbed, so it is used only where this share is negligible. docs/boxes.md explains the
estimate, and benchmarks/boxes.py checks it.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Point, Real
from jaxpeb._flight.common.arithmetic import TINY
from jaxpeb._flight.common.hill import HALF_LAP, Undisturbed
from jaxpeb._flight.common.scales import Scales
from jaxpeb._flight.influx import rough

NEGLIGIBLE = 0.01
# An inclined planet draws pebbles towards the column through which it will come down again, so that each return counts
# more. This is the one fitted number. It is set so that the estimate lies above the wakes in benchmarks/boxes.csv.
_GATHERING = 8
_ORBIT = 2 * math.pi


def _within(width: Array, shift2: Array) -> Array:
    """Return roughly the chance that a shift of this mean square is smaller than the width."""
    return width / jnp.sqrt(width**2 + shift2)


def _returns(chance: Array) -> Array:
    """Return how often a pebble comes back on average, if each pass has this chance of being followed by another."""
    return chance / (1 - chance + TINY)


def _trace(p: Point, s: Scales) -> Array:
    """Return how much a pass changes the density.

    In Gauss's limit it does not: that takes a surface, an edge or inertia.
    """
    width, speed = rough.disturbed_width(p, s), rough.typical_speed(p, s)
    return jnp.minimum((p.r_planet + jnp.minimum(p.tau_s, 1) * speed) / width + width / (width + s.height), 1)


def _meets_corotation(p: Point, pebbles: Undisturbed) -> Array:
    """Tell whether pebbles that have passed the planet can get to the radius at which the shear turns them back."""
    wind = jnp.abs(pebbles.drift[1])
    time = jnp.minimum(2 * HALF_LAP / (wind + TINY), pebbles.turning_time)
    # The way there or the way back is against the drift u, and a share exp(-u x / D) of the pebbles diffuses so far.
    against = -math.log(NEGLIGIBLE) * pebbles.diffusivity / (jnp.abs(pebbles.drift[0]) + TINY)
    stray = jnp.minimum(2 * jnp.sqrt(2 * pebbles.diffusivity * time), against)
    return wind / 1.5 < p.e_p + p.r_planet + 4 * rough.reach_at(p, wind) + stray


def _holes(p: Point, s: Scales, pebbles: Undisturbed) -> Array:
    """Return the share that is missing from the band which the planet sweeps: the rate over the flux that renews it."""
    (u, w), band = map(jnp.abs, pebbles.drift), p.e_p + rough.disturbed_width(p, s)
    flux = 1.5 * (band**2 + pebbles.stirring[0]) + 2 * band * (u + jnp.maximum(w - 1.5 * p.e_p, 0))
    flux += _ORBIT**2 * pebbles.diffusivity
    staying = _within(band, (_ORBIT * u) ** 2) ** 2  # Drift takes a hole away before it can turn back.
    return rough.caught_rate(p, s) / flux * staying


def _crowding(p: Point, s: Scales, pebbles: Undisturbed) -> Array:
    """Return how often a pebble is still in place when the planet retraces its path, an orbit later."""
    (u, w), width = pebbles.drift, rough.disturbed_width(p, s)
    x2 = (_ORBIT * u) ** 2 + 2 * _ORBIT * pebbles.diffusivity
    y2 = _ORBIT**2 * (w**2 + p.e_p**2 + 0.75**2 * x2)
    z2 = jnp.minimum(s.height**2, 2 * _ORBIT * pebbles.stirring[2] * pebbles.memory)
    # The planet's path is upright over this height.
    column = jnp.hypot(width / 2, p.i_p * _within(width / 2, p.e_p**2))
    steepness = p.i_p**2 / (p.i_p**2 + 4 * p.e_p**2 + width**2)
    in_place = _within(width / 2, x2) * _within(width / 2, y2) * _within(column, z2)
    return (1 + _GATHERING * steepness) * _returns(in_place)


def _echo(p: Point, s: Scales, pebbles: Undisturbed, half_side: Array) -> Array:
    """Return how often vertical gusts take a pebble out of the cube and back, before it has moved on in the plane."""
    (u, w), (x2, y2, z2), time2 = pebbles.drift, pebbles.stirring, pebbles.memory**2
    chance = (1 - _within(half_side, z2 * time2) ** 2) ** 2
    for speed2 in (u**2 + p.e_p**2 + x2, w**2 + p.e_p**2 + y2, p.i_p**2):
        chance *= _within(rough.disturbed_width(p, s), speed2 * time2)
    return _returns(chance)


def wake(p: Point, s: Scales, pebbles: Undisturbed, half_side: Real) -> Array:
    """Return the share of the rate by which a cube of this size may be wrong. It is at most 1."""
    by_shear = _meets_corotation(p, pebbles).astype(float) * jnp.maximum(
        _holes(p, s, pebbles), _crowding(p, s, pebbles)
    )
    return jnp.minimum(_trace(p, s) * jnp.maximum(by_shear, _echo(p, s, pebbles, half_side)), 1)


def wake_length(p: Point, s: Scales, pebbles: Undisturbed) -> Array:
    """Return the distance along the orbit beyond which gusts in the plane dilute the wake. Without them it is endless.

    Diffusion and shear spread a hole over the area pi sqrt(3) D t^2. So the holes that are older than t lower the
    density at the planet by the rate over pi sqrt(3) D t.
    """
    diffusivity = pebbles.diffusivity + TINY
    age = _ORBIT + jnp.minimum(rough.caught_rate(p, s) / (math.pi * 3**0.5 * diffusivity * NEGLIGIBLE), 1e12)
    speed = jnp.abs(pebbles.drift[1]) + 1.5 * (p.e_p + rough.disturbed_width(p, s)) + jnp.sqrt(1.5 * diffusivity * age)
    return speed * age
