"""One point as the sampler of the rate sees it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._engine.sampler import Packed
from jaxpeb._integrator import ladder, linear
from jaxpeb._integrator.box import Box
from jaxpeb._integrator.cube import Cube
from jaxpeb._integrator.hill import Undisturbed, undisturbed_pebbles
from jaxpeb._integrator.lap import HALF_LAP, Lap
from jaxpeb._integrator.scales import AUTO, LAP, Scales, Settings, scales_of
from jaxpeb._physics import disk
from jaxpeb._physics.point import Point, Real
from jaxpeb._sampling.packing import blank, packed
from jaxpeb._sampling.rate import rough
from jaxpeb._sampling.rate.cube.size import half_side
from jaxpeb._sampling.rate.wake import NEGLIGIBLE, wake

_WALL_AREAS = 20  # the heaviest launch stands for about this many times the flux through a wall
_STEPS_IN_CUBE, _STEPS_IN_LAP = 40, 80  # of a typical history


class Source(NamedTuple):
    """The undisturbed pebbles."""

    vertical: tuple[tuple[Array, ...], ...]  # turns three unit normals into (z, v_z, gust); z takes the first alone
    planar: tuple[tuple[Array, ...], ...]  # and four into (w, u, gust_y, gust_x)
    unit: Array  # a generous rate, in which scores are counted so that they fit the engine's sums
    max_weight: Array  # roughly, in that unit
    typical_steps: Array
    band: Array  # in x, within which a pebble's chance of a hit no longer grows
    wake: Array  # the share of the rate by which the cube may be wrong


class Model(NamedTuple):
    """Coefficients and thresholds."""

    point: Point
    scales: Scales
    frame: Box
    source: Source
    ladder: Any = None  # a `Ladder`, which only the tuned integrator needs


BLANK = Model(
    blank(Point),
    blank(Scales),
    blank(Box, cube=blank(Cube), lap=blank(Lap), pebbles=blank(Undisturbed, drift=(0, 0), stirring=(0, 0, 0))),
    blank(Source, vertical=((0,) * 3,) * 3, planar=((0,) * 4,) * 4),
)
NUMBERS: Any = jax.tree.structure(BLANK)


def boxed(p: Point, settings: Settings, gusts: linear.Gusts, least_side: Real = 0.0) -> Model:
    """Choose the box, and describe the pebbles that enter it."""
    sigma_z = disk.gas_speed(p.alpha_z, p.h_gas, p.t_corr)
    vertical = sigma_z * linear.noise_factor(disk.stationary_covariance(p.tau_s, p.alpha_z, p.t_corr)[::-1, ::-1])
    planar = sigma_z * linear.noise_factor(gusts.stationary[::-1, ::-1])
    pebbles = undisturbed_pebbles(p)
    s = scales_of(p, settings, planar_stirring=pebbles.stirring[0] + pebbles.stirring[1])
    cube, lap = Cube(settings.boundary * jnp.maximum(half_side(p, s, pebbles), least_side)), Lap.of(pebbles)
    at_stake = wake(p, s, pebbles, cube.half_side)
    in_lap = jnp.where(settings.box == AUTO, at_stake > NEGLIGIBLE, settings.box == LAP)

    speed, reach = rough.typical_speed(p, s), rough.typical_reach(p, s)
    unit = rough.swept_rate(p, s, rough.disturbed_width(p, s))
    into_lap = (speed + s.hill_radius) ** 2 + (HALF_LAP / lap.turning_time) ** 2
    inflow = _WALL_AREAS * jnp.where(in_lap, into_lap, rough.swept_rate(p, s, cube.half_side))
    steps = jnp.where(in_lap, _STEPS_IN_LAP, _STEPS_IN_CUBE) / s.step
    band = 0.5 * p.e_p + 1.4 * jnp.minimum(reach + p.r_planet, s.reach)
    factors = (tuple(map(tuple, factor)) for factor in (vertical, planar))
    source = Source._make([*factors, unit, inflow / unit, steps, band, at_stake])
    return Model(p, s, Box(in_lap, cube, lap, pebbles), source)


def build_model(p: Point, settings: Settings) -> Packed:
    """With the tables of the linear parts."""
    sigma_z = disk.gas_speed(p.alpha_z, p.h_gas, p.t_corr)
    gusts = linear.gust_ladder(p.tau_s, p.t_corr, p.gust_x, p.gust_y)
    table = jnp.concatenate([ladder.tabulate(p, sigma_z, False), ladder.gust_table(gusts, sigma_z)])
    return packed(boxed(p, settings, gusts), table)
