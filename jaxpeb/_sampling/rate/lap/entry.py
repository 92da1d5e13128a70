"""Aiming pebbles into a long box, at the radii from which they can drift or diffuse to the planet."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._integrator.orbit import Planet
from jaxpeb._integrator.state import Motion
from jaxpeb._runtime.trees import select
from jaxpeb._runtime.xla import keep
from jaxpeb._sampling.rate import rough
from jaxpeb._sampling.rate.entry import TAILS, Dice, Entry, aim_on_wall
from jaxpeb._sampling.rate.model import Model

_ANY_HEIGHT = 0.25  # the share of the heights in a long box that is not aimed
_USUAL = 3  # turns the rough flux of a band into that of a pebble at the peak of its aim
_TINY = 1e-30


def _aimed_width(model: Model) -> Array:
    """Speed narrows the planet's reach. In a thick layer it does so less, as some pebbles linger at its height."""
    p, s = model.point, model.scales
    reach = rough.typical_reach(p, s)
    thickness = s.height**2 / (s.height**2 + 0.25 * p.i_p**2 + s.reach**2)
    return 2 * reach * jnp.maximum(s.reach / reach, 1) ** (0.5 * thickness) + p.r_planet


def _bands(model: Model) -> tuple[list[tuple[Array, Array]], Array]:
    """For each wall of a long box, the distances from corotation from which pebbles can hit; and corotation's x.

    Along a drifting path, the square of that distance changes in proportion to the azimuth.
    """
    p, box = model.point, model.frame
    u, w = box.drift
    corotation, band = w / 1.5, p.e_p + _aimed_width(model)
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
    unit = keep(dice.vertical[0] * jnp.where(dice.uniform.height_aim < _ANY_HEIGHT, 1, jnp.sqrt(narrowing2)))
    favour = jnp.exp(0.5 * unit**2 * (1 - 1 / narrowing2)) * jax.lax.rsqrt(narrowing2)
    return model.source.vertical[0][0] * unit, 1 / (_ANY_HEIGHT + (1 - _ANY_HEIGHT) * favour)


def through_ends(model: Model, dice: Dice, m: Motion, planet: Planet) -> Entry:
    """Into a long box."""
    box, (bands, corotation) = model.frame, _bands(model)
    farthest = jnp.maximum(bands[0][1], bands[1][1])
    time = jnp.minimum(box.half_side / (1.5 * farthest), box.turning_time)
    stray = jnp.sqrt(2 * box.diffusivity * time)
    half = farthest + TAILS * (stray + model.scales.reach)
    peaks, fluxes = [], []
    for side, (low, high) in zip((1, -1), bands, strict=True):
        centre = jnp.hypot(0.3 * low + 0.7 * high, stray)
        peaks.append(aim_on_wall(side * centre, 0.5 * (high - low) + 0.7 * stray, half))
        fluxes.append((high - low + stray) * centre)
    share = fluxes[0] / (fluxes[0] + fluxes[1])
    place = keep(select(dice.uniform.wall < share, *peaks).draw(dice.level))
    density = share * peaks[0].over_uniform(place) + (1 - share) * peaks[1].over_uniform(place)

    x = corotation + half * place
    inward = jnp.sign(m.w - 1.5 * x)
    z, by_height = _height_on_end(model, dice, time)
    separation = tuple(a - b for a, b in zip((x, -inward * box.half_side, z), planet.position, strict=True))
    usual_flux = _USUAL * (fluxes[0] + fluxes[1]) * by_height
    return Entry(separation, z, dice.latitude, 2 * half / density * by_height, (0 * x, inward, 0 * x), usual_flux)
