"""Aiming pebbles into the cube that travels with the planet: from a forecast of their paths."""

import math

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.runtime.trees import select
from jaxpeb._base.runtime.xla import keep
from jaxpeb._flight.common.arithmetic import TINY, dot
from jaxpeb._flight.common.hill import epicycle, relative_velocity
from jaxpeb._flight.common.orbit import Planet
from jaxpeb._flight.common.peak import Peak, latitude_near_node, peak_at
from jaxpeb._flight.common.state import Motion
from jaxpeb._flight.influx.cube import forecast
from jaxpeb._flight.influx.cube.slowing import slowed
from jaxpeb._flight.influx.cube.walls import NARROWEST, aim_on_wall, draw_spot
from jaxpeb._flight.influx.entry import Dice, Entry, placed, undisturbed
from jaxpeb._flight.influx.infall import most_infall
from jaxpeb._flight.influx.influx import Influx


def _inverse_density(influx: Influx, z: Array) -> Array:
    """Return Sigma over the density at this height, which is 0 within a laminar sheet."""
    height = influx.scales.height + TINY
    return math.sqrt(2 * math.pi) * height * jnp.exp(jnp.minimum(0.5 * (z / height) ** 2, 60))


def _inward(influx: Influx, dice: Dice, speed: Array, on_lid: Array | bool) -> tuple[Array, Array]:
    """Return the sense in which a pebble enters along an axis, and how many of its two walls it stands for.

    It comes from upstream, unless the planet's pull at the wall can beat its speed. At a node the planet is too fast.
    """
    strongest = most_infall(influx.point, influx.half_side, jnp.abs(speed))
    either = (jnp.abs(speed) < strongest) & (forecast.immersed(influx) | jnp.logical_not(on_lid))
    return jnp.where(jnp.where(either, dice.uniform.sense < 0.5, speed < 0), -1.0, 1.0), jnp.where(either, 2.0, 1.0)


def _at_lid(influx: Influx, dice: Dice, m: Motion) -> tuple[Array, Array, Array]:
    """Return the planet's latitude, the lid's side, and the mean density on it over Sigma and over that of the draw.

    In a thick layer the latitude is drawn, and gives the height. In a thin one the height gives the latitude.
    """
    p, lid, height = influx.point, influx.half_side, influx.scales.height
    thin = jnp.where(forecast.immersed(influx), 0, p.i_p**2 / (p.i_p**2 + 4 * height**2 + TINY))
    from_height, side = dice.uniform.height_aim < thin, jnp.where(dice.uniform.node < 0.5, 1.0, -1.0)
    sine = (m.z - side * lid) / (p.i_p + TINY)
    angle = jnp.arcsin(jnp.clip(sine, -1, 1))
    latitude = keep(jnp.where(from_height, jnp.where(side > 0, angle, math.pi - angle), dice.latitude))
    planet = epicycle(p, dice.anomaly, latitude)
    rising = planet.velocity[2]
    inflowing = -_inward(influx, dice, m.v_z - rising, True)[0]
    z = jnp.where(from_height, m.z, planet.position[2] + inflowing * lid)
    density = (1 - thin) * _inverse_density(influx, z) + thin * math.pi * jnp.maximum(inflowing * rising, 0)
    possible = ~from_height | ((jnp.abs(sine) < 1) & (side == inflowing))
    return latitude, z, jnp.where(possible, 1 / (density + TINY), 0)


def _near_node(influx: Influx, dice: Dice, time: Array, width: Array) -> tuple[Array, Array]:
    """Draw a latitude from which the planet is in the layer after this time, and return it with its weight."""
    peak = peak_at(0 * time, jnp.hypot(influx.scales.height, width) / (influx.point.i_p + TINY), NARROWEST)
    latitude, density = latitude_near_node(peak, dice.latitude / (2 * math.pi), dice.uniform.node)
    return latitude - time, 1 / density


def _height_on_side(influx: Influx, dice: Dice, m: Motion, planet: Planet, aim: Peak) -> tuple[Array, Array, Array]:
    """Draw z on a side wall. Also return it from the planet, and the density there over Sigma and that of the draw.

    It is drawn from the layer if that is thinner than the aim, and else from the aim.
    """
    side = influx.half_side
    thin = 1 / (1 + (influx.scales.height / (aim.width * side)) ** 2)
    from_layer = dice.uniform.height_aim < thin
    above = keep(jnp.where(from_layer, m.z - planet.position[2], side * aim.draw(dice.uniform.height)))
    z = jnp.where(from_layer, m.z, planet.position[2] + above)
    density = thin + (1 - thin) * aim.over_uniform(above / side) / (2 * side) * _inverse_density(influx, z)
    return z, above, jnp.where(jnp.abs(above) <= side, 1 / density, 0)


def into_cube(influx: Influx, dice: Dice) -> Entry:
    """Draw a velocity, then a wall and a place on it in the plane, and then a height."""
    p, side = influx.point, influx.half_side
    dice, by_speed = slowed(influx, dice)
    m = undisturbed(influx, dice)._replace(x=epicycle(p, dice.anomaly, dice.latitude).position[0])
    lid_latitude, lid_z, lid_density = keep(_at_lid(influx, dice, m))

    planet = keep(epicycle(p, dice.anomaly, lid_latitude))
    axis, (x, y), per_area, meeting = draw_spot(influx, dice, m, planet)
    v_x, v_y, v_z = relative_velocity(m, planet)
    # An immersed planet's latitude has decided the wall. Otherwise that for a side wall is chosen after the forecast.
    near_node = _near_node(influx, dice, meeting.time, meeting.width(2))
    latitude, by_latitude = select(forecast.immersed(influx), (dice.latitude, 1.0), near_node)
    planet = keep(epicycle(p, dice.anomaly, latitude))
    z_aim = aim_on_wall(-forecast.travel(influx, m, planet, meeting.time)[2], meeting.width(2), side)
    z, above, density = _height_on_side(influx, dice, m, planet, z_aim)

    inward, walls = _inward(influx, dice, dot(axis, (v_x, v_y - 1.5 * x, v_z)), axis[2] > 0)
    separation = tuple(jnp.where(on > 0, -inward * side, r) for on, r in zip(axis, (x, y, above), strict=True))
    z, latitude, density = select(axis[2] > 0, (lid_z, lid_latitude, lid_density), (z, latitude, density * by_latitude))
    m = placed(influx, m, planet.position[0] + separation[0], planet.position[1] + separation[1], z)
    area, normal = by_speed * walls * density / per_area, tuple(inward * on for on in axis)
    return Entry(m, separation, latitude, area, normal, wall_speed=0 * z, usual_flux=1 + 0 * z)
