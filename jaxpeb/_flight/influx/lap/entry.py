"""Aiming pebbles into the lap, at the radii from which they can drift or diffuse to the planet."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.runtime.trees import select
from jaxpeb._base.runtime.xla import keep
from jaxpeb._flight.common.arithmetic import TINY
from jaxpeb._flight.common.hill import HALF_LAP, epicycle
from jaxpeb._flight.common.peak import FLOOR, Bell
from jaxpeb._flight.influx import rough
from jaxpeb._flight.influx.entry import Dice, Entry, placed, undisturbed
from jaxpeb._flight.influx.influx import Influx

_NARROWEST = 1e-6  # An aim is at least this share of its distance from corotation wide, as float32 cannot do better.
_ANY_HEIGHT = 0.25  # This share of the heights is not aimed.
_USUAL = 3  # This factor turns the rough flux of a band into that of a pebble at the peak of its aim.


def _aimed_width(influx: Influx) -> Array:
    """Return the width in x to aim at.

    Speed narrows the planet's reach, but less so in a thick layer, where some pebbles linger at its height.
    """
    p, s = influx.point, influx.scales
    reach = rough.typical_reach(p, s)
    thickness = s.height**2 / (s.height**2 + 0.25 * p.i_p**2 + s.reach**2)
    return 2 * reach * jnp.maximum(s.reach / reach, 1) ** (0.5 * thickness) + p.r_planet


def _bands(influx: Influx) -> tuple[list[tuple[Array, Array]], Array]:
    """Return the distances from corotation from which pebbles can hit, for each wall, and the x of corotation.

    Along a drifting path, the square of that distance changes in proportion to the azimuth.
    """
    p, (u, w) = influx.point, influx.pebbles.drift
    corotation, band = w / 1.5, p.e_p + _aimed_width(influx)
    lap, across = jnp.abs(u) * HALF_LAP / 0.75, jnp.abs(u) * (band + p.e_p) / 0.75
    least = jnp.maximum(jnp.abs(corotation) - band, 0) ** 2 - across
    bands = []
    for side in (1, -1):
        ahead, behind = (jnp.maximum(band - sign * side * corotation, 0) ** 2 for sign in (1, -1))
        turns = side * u < 0  # A pebble from this wall drifts towards corotation, and may hit on its way back.
        most = jnp.where(turns, jnp.maximum(ahead, jnp.minimum(behind, lap)) + lap, ahead - lap) + across
        low, high = (jnp.sqrt(jnp.maximum(x, 0)) for x in (least + jnp.where(turns, lap, -lap), most))
        bands.append((jnp.minimum(low, high), high))
    return bands, corotation


def _height_on_end(influx: Influx, dice: Dice, time: Array) -> tuple[Array, Array]:
    """Draw z and its weight.

    Heights near the planet's are favoured as far as a pebble remembers its own for this time.
    """
    p, s = influx.point, influx.scales
    target2 = (2 * s.reach) ** 2 + p.i_p**2 + influx.pebbles.stirring[2]
    narrowing2 = jnp.minimum(target2 / (s.height**2 + TINY) + 2 * (p.tau_s + p.alpha_z) * time, 1)
    unit = keep(dice.vertical[0] * jnp.where(dice.uniform.height_aim < _ANY_HEIGHT, 1, jnp.sqrt(narrowing2)))
    favour = jnp.exp(0.5 * unit**2 * (1 - 1 / narrowing2)) * jax.lax.rsqrt(narrowing2)
    return influx.vertical[0][0] * unit, 1 / (_ANY_HEIGHT + (1 - _ANY_HEIGHT) * favour)


def into_lap(influx: Influx, dice: Dice) -> Entry:
    """Draw x from an aim for each wall, or from a broad one that leaves no x out. The shear then decides the wall."""
    (bands, corotation), m = _bands(influx), undisturbed(influx, dice)
    farthest = jnp.maximum(bands[0][1], bands[1][1])
    time = jnp.minimum(HALF_LAP / (1.5 * farthest), influx.turning_time)
    stray = jnp.sqrt(2 * influx.pebbles.diffusivity * time)
    aims, fluxes = [], []
    for side, (low, high) in zip((1, -1), bands, strict=True):
        centre = jnp.hypot(0.3 * low + 0.7 * high, stray)  # More pebbles come from the far edge, where they are faster.
        aims.append(Bell(side * centre, 0.5 * (high - low) + 0.7 * stray + _NARROWEST * farthest))
        fluxes.append((high - low + stray) * centre)
    share, broad = fluxes[0] / (fluxes[0] + fluxes[1]), Bell(0 * stray, farthest + 3 * (stray + influx.scales.reach))
    aimed = select(dice.uniform.wall < share, *aims).draw(dice.level / (1 - FLOOR))
    offset = keep(jnp.where(dice.level < 1 - FLOOR, aimed, broad.draw((1 - dice.level) / FLOOR)))
    density = share * aims[0].density(offset) + (1 - share) * aims[1].density(offset)
    density = (1 - FLOOR) * density + FLOOR * broad.density(offset)

    x, (z, by_height) = corotation + offset, _height_on_end(influx, dice, time)
    inward, planet = jnp.sign(m.w - 1.5 * x), keep(epicycle(influx.point, dice.anomaly, dice.latitude))
    m = placed(influx, m, x, -inward * HALF_LAP, z)
    separation = tuple(a - b for a, b in zip((m.x, m.phi, m.z), planet.position, strict=True))
    normal, usual_flux = (0 * x, inward, 0 * x), _USUAL * (fluxes[0] + fluxes[1]) * by_height
    return Entry(m, separation, dice.latitude, by_height / density, normal, -inward * planet.velocity[1], usual_flux)
