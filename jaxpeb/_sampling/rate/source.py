"""Pebbles that enter a box, each with the weight of the flux that it stands for.

The velocities are the undisturbed ones. The place on a wall is drawn mostly near where a path to the planet
would start, and the weight is the inward flux there over the density of that draw. So a poor aim costs
variance, and no bias.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._engine.sampler import Plan
from jaxpeb._integrator.arithmetic import Vector, dot, wrap
from jaxpeb._integrator.box import epicycle, planets_travel, relative_velocity
from jaxpeb._integrator.ladder import combine
from jaxpeb._integrator.noise import Seed, fraction, normals, six_normals, threefry
from jaxpeb._integrator.orbit import Planet
from jaxpeb._integrator.state import FLYING, MISS, Motion, State
from jaxpeb._runtime.trees import select
from jaxpeb._runtime.xla import keep, when
from jaxpeb._sampling.peak import Peak, peak_at
from jaxpeb._sampling.rate import boundary
from jaxpeb._sampling.rate.model import Model
from jaxpeb._sampling.streams import stratified

_NARROWEST = 1e-6  # of an aim, over the size of the wall: float32 cannot do better
_ANY_WALL = 0.02  # the least chance of each axis
_ANY_HEIGHT = 0.25  # the share of the heights in a long box that is not aimed
_USUAL = 3  # turns the rough flux of a band into that of a pebble at the peak of its aim
_LONGEST = 12.0  # time of flight over which an aim means anything
_SLOWING = 1.5  # standard deviations by which gusts may slow a pebble on its way, which widens its target
_FORECASTS = 2  # improvements of the time of flight
_TAILS = 6  # standard deviations or bands beyond which no pebble can hit
_TINY = 1e-30


class Dice(NamedTuple):
    """A launch's random numbers."""

    level: Array  # stratified
    uniform: Vector  # five more
    anomaly: Array
    latitude: Array
    vertical: Vector  # three unit normals


class Entry(NamedTuple):
    """Where a pebble enters."""

    separation: Vector
    z: Array
    latitude: Array
    area: Array  # of wall that it stands for, times the density over Sigma
    normal: Vector  # of the wall, inward
    usual_flux: Array  # that a well-aimed pebble stands for, in a long box


class Launch(NamedTuple):
    """A pebble on a wall."""

    state: State
    seed: Seed
    excess: Array  # its weight over that of a well-aimed one, in a long box


def _aim(centre: Array, width: Array, half_side: Array) -> Peak:
    return peak_at(centre / half_side, width / half_side, _NARROWEST)


def _inverse_density(model: Model, z: Array) -> Array:
    """Sigma over the density at this height, which is 0 within a laminar sheet."""
    height = model.scales.height + _TINY
    return math.sqrt(2 * math.pi) * height * jnp.exp(jnp.minimum(0.5 * (z / height) ** 2, 60))


def _bands(model: Model) -> tuple[list[tuple[Array, Array]], Array]:
    """For each wall of a long box, the distances from corotation from which pebbles can hit; and corotation's x.

    Along a drifting path, the square of that distance changes in proportion to the azimuth.
    """
    p, box = model.point, model.frame
    (u, w), width = box.drift, 2 * boundary.reach_at(p, boundary.typical_speed(p, model.scales)) + p.r_planet
    corotation, band = w / 1.5, p.e_p + width
    lap, across = jnp.abs(u) * model.frame.half_side / 0.75, jnp.abs(u) * (band + p.e_p) / 0.75
    least = jnp.maximum(jnp.abs(corotation) - band, 0) ** 2 - across
    bands = []
    for side in (1, -1):
        ahead, behind = (jnp.maximum(band - sign * side * corotation, 0) ** 2 for sign in (1, -1))
        turns = side * u < 0  # a pebble from this wall drifts towards corotation, and may hit on its way back
        most = jnp.where(turns, jnp.maximum(ahead, jnp.minimum(behind, lap)) + lap, ahead - lap) + across
        low, high = (jnp.sqrt(jnp.maximum(x, 0)) for x in (least + jnp.where(turns, lap, -lap), most))
        bands.append((jnp.minimum(low, high), high))
    return bands, corotation


def _height_on_end(model: Model, dice: Dice, time: Array) -> tuple[Array, Array]:
    """z and its weight. Heights near the planet's are favoured as far as a pebble remembers its own for this time."""
    p, s = model.point, model.scales
    target2 = (2 * s.reach) ** 2 + p.i_p**2 + model.frame.stirring[2]
    narrowing2 = jnp.minimum(target2 / (s.height**2 + _TINY) + 2 * (p.tau_s + p.alpha_z) * time, 1)
    unit = keep(dice.vertical[0] * jnp.where(dice.uniform[1] < _ANY_HEIGHT, 1, jnp.sqrt(narrowing2)))
    favour = jnp.exp(0.5 * unit**2 * (1 - 1 / narrowing2)) * jax.lax.rsqrt(narrowing2)
    return model.source.vertical[0][0] * unit, 1 / (_ANY_HEIGHT + (1 - _ANY_HEIGHT) * favour)


def _through_ends(model: Model, dice: Dice, m: Motion, planet: Planet) -> Entry:
    """Into a long box."""
    box, (bands, corotation) = model.frame, _bands(model)
    farthest = jnp.maximum(bands[0][1], bands[1][1])
    time = jnp.minimum(box.half_side / (1.5 * farthest), box.turning_time)
    stray = jnp.sqrt(2 * box.diffusivity * time)
    half = farthest + _TAILS * (stray + model.scales.reach)
    peaks, fluxes = [], []
    for side, (low, high) in zip((1, -1), bands, strict=True):
        centre = jnp.hypot(0.3 * low + 0.7 * high, stray)
        peaks.append(_aim(side * centre, 0.5 * (high - low) + 0.7 * stray, half))
        fluxes.append((high - low + stray) * centre)
    share = fluxes[0] / (fluxes[0] + fluxes[1])
    place = keep(select(dice.uniform[0] < share, *peaks).draw(dice.level))
    density = share * peaks[0].over_uniform(place) + (1 - share) * peaks[1].over_uniform(place)

    x = corotation + half * place
    inward = jnp.sign(m.w - 1.5 * x)
    z, by_height = _height_on_end(model, dice, time)
    separation = tuple(a - b for a, b in zip((x, -inward * box.half_side, z), planet.position, strict=True))
    usual_flux = _USUAL * (fluxes[0] + fluxes[1]) * by_height
    return Entry(separation, z, dice.latitude, 2 * half / density * by_height, (0 * x, inward, 0 * x), usual_flux)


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


def _forecast(model: Model, m: Motion, planet: Planet, axis: Vector) -> _Forecast:
    side, floor = model.frame.half_side, model.frame.half_side / _LONGEST
    time = side / (jnp.abs(dot(axis, relative_velocity(m, planet))) + floor)
    for _ in range(_FORECASTS):
        time = keep(time * side / jnp.maximum(jnp.abs(dot(axis, _travel(model, m, planet, time))), floor * time))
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
    z = jnp.where(p.i_p + _TAILS * s.height > box.half_side, z, 0)  # else no pebble is as high as the lid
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
    peak = peak_at(0 * time, jnp.hypot(model.scales.height, width) / (model.point.i_p + _TINY), _NARROWEST)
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


def _through_cube(model: Model, dice: Dice, m: Motion, planet: Planet) -> Entry:
    """Into a small box."""
    p, side = model.point, model.frame.half_side
    m = m._replace(x=planet.position[0])
    v_x, v_y, _ = relative_velocity(m, planet)
    axis, chance = _axis(model, (v_x, v_y, m.v_z), dice.uniform[0])
    on_lid, (lid_latitude, lid_z, lid_density) = axis[2] > 0, keep(_at_lid(model, dice, m))

    # The latitude does not enter the forecast for a side wall, and is chosen after it.
    planet = keep(epicycle(p, dice.anomaly, lid_latitude))
    forecast = _forecast(model, m, planet, axis)
    v_z2 = jnp.where(
        on_lid, (m.v_z - planet.velocity[2]) ** 2, m.v_z**2 + jnp.maximum(p.i_p - model.scales.height, 0) ** 2
    )
    widths = keep(_widths(model, forecast, jnp.sqrt(v_x**2 + v_y**2 + v_z2)))
    latitude, by_latitude = _near_node(model, dice, forecast.time, widths[2])
    planet = keep(epicycle(p, dice.anomaly, latitude))
    z_aim = _aim(-_travel(model, m, planet, forecast.time)[2], widths[2], side)
    z, above, density = _height_on_side(model, dice, m, planet, z_aim)

    x_aim, y_aim = (_aim(forecast.start[k], widths[k], side) for k in range(2))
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


def _infall(model: Model, separation: Vector, velocity: Vector) -> Vector:
    """The terminal velocity in the planet's field, as far as a pebble has had time to reach it."""
    p, inverse2 = model.point, 1 / dot(separation, separation)
    inertia = 1 + p.tau_s**2 * (4 + dot(velocity, velocity) * inverse2)
    return tuple(-p.q_p * p.tau_s * inverse2 * jnp.sqrt(inverse2) / inertia * x for x in separation)


def _undisturbed(model: Model, seed: Seed, vertical: Vector) -> Motion:
    """Stationary velocities and a height, at x = y = 0."""
    unit = six_normals(seed, jnp.int32(-2))[:4]
    gust_x, gust_y, u, w = (combine(row, unit) for row in model.source.planar)
    z, v_z, gust = (dot(row, vertical) for row in model.source.vertical)
    return keep(
        Motion(0 * z, 0 * z, z, model.frame.drift[0] + u, model.frame.drift[1] + w, v_z, gust, (gust_x, gust_y))
    )


def draw(model: Model, plan: Plan, index: Array, job: Array | None = None) -> tuple[Launch, Array, Array]:
    """The launch and the weight of pebble number `index`, and its level."""
    seed, level, anomaly, latitude = stratified(plan, index, job)
    words = keep((*threefry(seed, jnp.int32(-4)), *threefry(seed, jnp.int32(-5))))
    uniform = (
        fraction(words[0], 0, 22),
        fraction(words[1], 0, 22),
        fraction(words[0], 31, 1),
        *(fraction(word, 0, 22) for word in words[2:]),
    )
    dice = Dice(level, keep(uniform), anomaly, latitude, keep(normals(seed, jnp.int32(0))))
    m, planet = _undisturbed(model, seed, dice.vertical), keep(epicycle(model.point, anomaly, latitude))
    long = _through_ends(model, dice, m, planet)
    entry = keep(
        select(
            model.frame.long > 0, long, when(model.frame.long <= 0, lambda: _through_cube(model, dice, m, planet), long)
        )
    )

    # The gust goes with the height; v_z is independent of it.
    gust = m.gust + model.source.vertical[2][0] * (entry.z - m.z) / (model.scales.height + _TINY)
    planet = keep(epicycle(model.point, anomaly, entry.latitude))
    x, y, _ = (a + b for a, b in zip(entry.separation, planet.position, strict=True))
    m = m._replace(
        x=x, phi=jnp.where(model.frame.long > 0, -entry.normal[1] * model.frame.half_side, y), z=entry.z, gust=gust
    )
    u, w, v_z = _infall(model, entry.separation, relative_velocity(m, planet))
    m = m._replace(u=m.u + u, w=m.w + w, v_z=m.v_z + v_z)
    wall = select(model.frame.long > 0, planet._replace(velocity=(0.0,) * 3), planet)  # type: ignore[arg-type]
    weight = entry.area * jnp.maximum(dot(entry.normal, relative_velocity(m, wall)), 0) / model.source.unit

    fate, zero = jnp.where(weight > 0, FLYING, MISS).astype(jnp.int32), jnp.zeros_like(level)
    state = State(m, zero, anomaly, wrap(entry.latitude), zero, 0 * fate, fate, entry.separation)
    return Launch(state, seed, weight * model.source.unit / entry.usual_flux), jnp.where(weight > 0, weight, 0), level
