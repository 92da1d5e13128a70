"""Aiming pebbles into the cube that travels with the planet: from a forecast of their paths."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpeb._integrator.arithmetic import Vector, dot
from jaxpeb._integrator.box import epicycle, planets_travel, relative_velocity
from jaxpeb._integrator.orbit import Planet
from jaxpeb._integrator.state import Motion
from jaxpeb._runtime.trees import select
from jaxpeb._runtime.xla import keep
from jaxpeb._sampling.peak import Peak, peak_at
from jaxpeb._sampling.rate import boundary
from jaxpeb._sampling.rate.entry import NARROWEST, TAILS, Dice, Entry, aim_on_wall
from jaxpeb._sampling.rate.model import Model

_ANY_WALL = 0.02  # the least chance of each axis
_LONGEST = 12.0  # time of flight over which an aim means anything
_SLOWING = 1.5  # standard deviations by which gusts may slow a pebble on its way, which widens its target
_FORECASTS = 3  # improvements of the time of flight
_TINY = 1e-30


def _inverse_density(model: Model, z: Array) -> Array:
    """Sigma over the density at this height, which is 0 within a laminar sheet."""
    height = model.scales.height + _TINY
    return math.sqrt(2 * math.pi) * height * jnp.exp(jnp.minimum(0.5 * (z / height) ** 2, 60))


class _Forecast(NamedTuple):
    """Of a path from a wall of a small box to the planet, without the planet's pull."""

    time: Array
    start: Vector  # the separation
    doubt: Array  # for the curvature of the path


def _travel(model: Model, m: Motion, planet: Planet, time: Array) -> Vector:
    """The change of the separation for a pebble that meets the planet after this time."""
    (u, w), moved = model.frame.drift, planets_travel(planet, time)
    remembered = time * model.frame.memory / (model.frame.memory + 0.5 * time)
    shear = -1.5 * (planet.position[0] + moved[0] - 0.5 * u * time)
    own = (u * time + (m.u - u) * remembered, (w + shear) * time + (m.w - w) * remembered, m.v_z * remembered)
    return tuple(a - b for a, b in zip(own, moved, strict=True))


def _mean_velocity(model: Model, m: Motion, planet: Planet) -> tuple[Array, Array, Array]:
    """Roughly the time from any wall to the planet, and the mean velocity in the plane on that curved path."""
    side, upright2 = model.frame.half_side, m.v_z**2 + model.point.i_p**2
    v_x, v_y, _ = relative_velocity(m, planet)
    for _ in range(_FORECASTS):
        fastest = jnp.sqrt(jnp.maximum(jnp.maximum(v_x**2, v_y**2), upright2))
        time = keep(side / (fastest + side / _LONGEST))
        x, y, _ = _travel(model, m, planet, time)
        v_x, v_y = keep((0.5 * (v_x + x / time), 0.5 * (v_y + y / time)))  # damped, as it would swing
    return time, x / time, y / time


def _forecast(model: Model, m: Motion, planet: Planet, axis: Vector, time: Array) -> _Forecast:
    side = model.frame.half_side
    for _ in range(_FORECASTS):  # Newton's method
        near, far = (jnp.abs(dot(axis, _travel(model, m, planet, share * time))) for share in (1, 1.05))
        change = (side - near) / jnp.maximum(20 * (far - near), 0.5 * near + _TINY)
        time = keep(jnp.minimum(time * (1 + jnp.clip(change, -0.6, 2)), _LONGEST))
    travel = keep(_travel(model, m, planet, time))
    stretch = side / jnp.maximum(jnp.abs(dot(axis, travel)), 0.5 * side)
    # After a quarter of an orbit the path may have met the wall before.
    swing = (model.point.e_p + model.point.i_p) * jnp.clip(time - 1.5, 0, 1)
    doubt = jnp.abs(stretch - 1) * jnp.minimum((model.point.e_p + model.point.i_p) * time**2, side) + swing
    return _Forecast(time, tuple(-stretch * x for x in travel), doubt)


def _widths(model: Model, forecast: _Forecast, speed: Array) -> Vector:
    """Of the aim on each axis: the target, and what gusts and the planet's pull make of the forecast."""
    p, box, time = model.point, model.frame, forecast.time
    bent = jnp.minimum(p.q_p / (speed**2 + _TINY), boundary.reach_at(p, speed)) * jnp.minimum(time, 1)
    forgotten = jnp.minimum(time / box.memory, time**2 / (p.tau_s * p.t_corr) + time**2)
    slowed = jnp.maximum(speed - _SLOWING * jnp.sqrt(model.scales.stirring * jnp.minimum(forgotten, 1)), 0)
    target2 = keep(boundary.capture_width(p, slowed) ** 2 + 0.1 * bent**2 + forecast.doubt**2)
    wander = keep(time**2 * forgotten / (1.5 + 0.5 * forgotten**2))
    return tuple(jnp.sqrt(target2 + speed2 * wander) for speed2 in box.stirring)


def _axis(model: Model, velocity: Vector, uniform: Array) -> tuple[Vector, Array]:
    """The axis of a wall, as a unit vector, and its chance. A path to the planet enters along its fastest."""
    p, s, box = model.point, model.scales, model.frame
    speeds2 = (velocity[0] ** 2, velocity[1] ** 2 + s.reach**2, velocity[2] ** 2 + p.i_p**2)
    blur = jnp.minimum(box.half_side**2 / (sum(speeds2) * box.memory**2), 1)
    odds = [
        (speed2 + blur * stirring + _TINY) / (sum(speeds2) + blur * s.stirring)
        for speed2, stirring in zip(speeds2, box.stirring, strict=True)
    ]
    x, y, z = (odd**2 + _ANY_WALL for odd in odds)
    z = jnp.where(p.i_p + TAILS * s.height > box.half_side, z, 0)  # else no pebble is as high as the lid
    pick = uniform * (x + y + z)
    axis = keep(tuple(chosen.astype(float) for chosen in (pick < x, (pick >= x) & (pick < x + y), pick >= x + y)))
    return axis, dot(axis, (x, y, z)) / (x + y + z)


def _at_lid(model: Model, dice: Dice, m: Motion) -> tuple[Array, Array, Array]:
    """The planet's latitude, the lid's side, and the mean density on it over Sigma and over the density of the draw.

    In a thick layer the latitude is drawn, and gives the height. In a thin one the height gives the latitude.
    """
    p, lid, height = model.point, model.frame.half_side, model.scales.height
    thin = p.i_p**2 / (p.i_p**2 + 4 * height**2 + _TINY)
    from_height, side = dice.uniform[1] < thin, jnp.where(dice.uniform[2] < 0.5, 1.0, -1.0)
    sine = (m.z - side * lid) / (p.i_p + _TINY)
    angle = jnp.arcsin(jnp.clip(sine, -1, 1))
    latitude = keep(jnp.where(from_height, jnp.where(side > 0, angle, math.pi - angle), dice.latitude))
    planet = epicycle(p, dice.anomaly, latitude)
    rising = planet.velocity[2]
    inflowing = jnp.where(m.v_z < rising, 1.0, -1.0)
    z = jnp.where(from_height, m.z, planet.position[2] + inflowing * lid)
    density = (1 - thin) * _inverse_density(model, z) + thin * math.pi * jnp.maximum(inflowing * rising, 0)
    possible = ~from_height | ((jnp.abs(sine) < 1) & (side == inflowing))
    return latitude, z, jnp.where(possible, 1 / (density + _TINY), 0)


def _near_node(model: Model, dice: Dice, time: Array, width: Array) -> tuple[Array, Array]:
    """A latitude from which the planet is in the layer after this time, and its weight."""
    peak = peak_at(0 * time, jnp.hypot(model.scales.height, width) / (model.point.i_p + _TINY), NARROWEST)
    quarter = keep(peak.draw(dice.latitude / (2 * math.pi)))
    return 0.5 * math.pi * jnp.where(dice.uniform[2] < 0.5, quarter, 2 - quarter) - time, 1 / peak.over_uniform(quarter)


def _height_on_side(model: Model, dice: Dice, m: Motion, planet: Planet, aim: Peak) -> tuple[Array, Array, Array]:
    """z, the same from the planet, and the density there over Sigma and over the density of the draw.

    It is drawn from the layer if that is thinner than the aim, and else from the aim.
    """
    side = model.frame.half_side
    thin = 1 / (1 + (model.scales.height / (aim.width * side)) ** 2)
    from_layer = dice.uniform[1] < thin
    above = keep(jnp.where(from_layer, m.z - planet.position[2], side * aim.draw(dice.uniform[4])))
    z = jnp.where(from_layer, m.z, planet.position[2] + above)
    density = thin + (1 - thin) * aim.over_uniform(above / side) / (2 * side) * _inverse_density(model, z)
    return z, above, jnp.where(jnp.abs(above) <= side, 1 / density, 0)


def through_cube(model: Model, dice: Dice, m: Motion, planet: Planet) -> Entry:
    """Into a small box."""
    p, side = model.point, model.frame.half_side
    m = m._replace(x=planet.position[0])
    v_x, v_y, _ = relative_velocity(m, planet)
    time, mean_x, mean_y = _mean_velocity(model, m, planet)
    axis, chance = _axis(model, (mean_x, mean_y, m.v_z), dice.uniform[0])
    on_lid, (lid_latitude, lid_z, lid_density) = axis[2] > 0, keep(_at_lid(model, dice, m))

    # The latitude does not enter the forecast for a side wall, and is chosen after it.
    planet = keep(epicycle(p, dice.anomaly, lid_latitude))
    forecast = _forecast(model, m, planet, axis, time)
    v_z2 = jnp.where(
        on_lid, (m.v_z - planet.velocity[2]) ** 2, m.v_z**2 + jnp.maximum(p.i_p - model.scales.height, 0) ** 2
    )
    widths = keep(_widths(model, forecast, jnp.sqrt(v_x**2 + v_y**2 + v_z2)))
    latitude, by_latitude = _near_node(model, dice, forecast.time, widths[2])
    planet = keep(epicycle(p, dice.anomaly, latitude))
    z_aim = aim_on_wall(-_travel(model, m, planet, forecast.time)[2], widths[2], side)
    z, above, density = _height_on_side(model, dice, m, planet, z_aim)

    x_aim, y_aim = (aim_on_wall(forecast.start[k], widths[k], side) for k in range(2))
    x, y = keep((x_aim.draw(dice.level), y_aim.draw(jnp.where(on_lid, dice.uniform[3], dice.level))))
    area = jnp.where(axis[0] > 0, 1, 2 * side / x_aim.over_uniform(x)) * jnp.where(
        axis[1] > 0, 1, 2 * side / y_aim.over_uniform(y)
    )
    rising = epicycle(p, dice.anomaly, lid_latitude).velocity[2]
    inward = jnp.where(dot(axis, (v_x, v_y - 1.5 * side * x, m.v_z - rising)) < 0, -1.0, 1.0)
    separation = tuple(
        jnp.where(on > 0, -inward * side, r) for on, r in zip(axis, (side * x, side * y, above), strict=True)
    )
    z, latitude, density = select(on_lid, (lid_z, lid_latitude, lid_density), (z, latitude, density * by_latitude))
    return Entry(separation, z, latitude, area * density / chance, tuple(inward * on for on in axis), 1 + 0 * z)
