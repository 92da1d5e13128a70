"""The box of a rate at one point, and the undisturbed pebbles that flow into it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import Point, Real
from jaxpeb._flight.common import linear
from jaxpeb._flight.common.hill import HALF_LAP, Undisturbed, undisturbed_pebbles
from jaxpeb._flight.common.packing import blank
from jaxpeb._flight.common.scales import AUTO, LAP, Scales, Settings, scales_of
from jaxpeb._flight.influx import rough
from jaxpeb._flight.influx.cube.size import half_side
from jaxpeb._flight.influx.wake import NEGLIGIBLE, wake

_WALL_AREAS = 20  # The heaviest launch stands for about this many times the flux through a wall.
_STEPS_IN_CUBE, _STEPS_IN_LAP = 40, 80  # A typical history takes this many steps.


class Influx(NamedTuple):
    """This describes a point's box and the pebbles that enter it.

    It covers both kinds of box, so that one compiled program serves every point.
    """

    point: Point
    scales: Scales
    pebbles: Undisturbed
    in_lap: Real  # This is above 0 if pebbles fly in the lap, and not in the cube.
    half_side: Array  # The cube's walls are this far from the planet.
    turning_time: Array  # This is `pebbles.turning_time`, which is kept here so that no step has to work it out.
    # This turns three unit normals into (z, v_z, gust). z takes the first alone.
    vertical: tuple[tuple[Array, ...], ...]
    planar: tuple[tuple[Array, ...], ...]  # This turns four unit normals into (w, u, gust_y, gust_x).
    unit: Array  # Scores are counted in this generous rate, so that they fit the engine's sums.
    max_weight: Array  # This is roughly the weight of the heaviest launch, in that unit.
    typical_steps: Array
    band: Array  # Within this distance in x, a pebble's chance of a hit no longer grows.
    wake: Array  # The cube may be wrong by this share of the rate.


BLANK = blank(
    Influx,
    point=blank(Point),
    scales=blank(Scales),
    pebbles=blank(Undisturbed, drift=(0, 0), stirring=(0, 0, 0)),
    vertical=((0,) * 3,) * 3,
    planar=((0,) * 4,) * 4,
)


def influx_of(p: Point, settings: Settings, gusts: linear.Gusts, least_side: Real = 0.0) -> Influx:
    """Choose the box, and describe the pebbles that enter it."""
    sigma_z = disk.gas_speed(p.alpha_z, p.h_gas, p.t_corr)
    vertical = sigma_z * linear.noise_factor(disk.stationary_covariance(p.tau_s, p.alpha_z, p.t_corr)[::-1, ::-1])
    planar = sigma_z * linear.noise_factor(gusts.stationary[::-1, ::-1])
    pebbles = undisturbed_pebbles(p)
    s = scales_of(p, settings, planar_stirring=pebbles.stirring[0] + pebbles.stirring[1])
    side = settings.boundary * jnp.maximum(half_side(p, s, pebbles), least_side)
    at_stake = wake(p, s, pebbles, side)
    in_lap = jnp.where(settings.box == AUTO, at_stake > NEGLIGIBLE, settings.box == LAP)

    speed, reach = rough.typical_speed(p, s), rough.typical_reach(p, s)
    unit = rough.swept_rate(p, s, rough.disturbed_width(p, s))
    into_lap = (speed + s.hill_radius) ** 2 + (HALF_LAP / pebbles.turning_time) ** 2
    heaviest = _WALL_AREAS * jnp.where(in_lap, into_lap, rough.swept_rate(p, s, side))
    return Influx(
        point=p,
        scales=s,
        pebbles=pebbles,
        in_lap=in_lap,
        half_side=side,
        turning_time=pebbles.turning_time,
        vertical=tuple(map(tuple, vertical)),
        planar=tuple(map(tuple, planar)),
        unit=unit,
        max_weight=heaviest / unit,
        typical_steps=jnp.where(in_lap, _STEPS_IN_LAP, _STEPS_IN_CUBE) / s.step,
        band=0.5 * p.e_p + 1.4 * jnp.minimum(reach + p.r_planet, s.reach),
        wake=at_stake,
    )
