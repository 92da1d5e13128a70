"""Drawing slow pebbles more often, where most pass too fast to settle.

The few slow ones then carry much of the rate. Drawn as they come, a short run would miss them, and be too low.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.runtime.xla import keep
from jaxpeb._flight.common.arithmetic import Vector, dot
from jaxpeb._flight.common.hill import epicycle, relative_velocity
from jaxpeb._flight.common.state import Motion
from jaxpeb._flight.influx import rough
from jaxpeb._flight.influx.entry import Dice
from jaxpeb._flight.influx.influx import Influx

_MOST = 0.75  # At most this share of the launches is slowed.
_FAST = 3  # `_MOST` is halved where the typical speed is only this many v_*, as many are then slow anyway.
# It is also halved where it takes a gust of this many standard deviations to be slow, as few then matter.
_UNLIKELY = 2
_SLOW = 3.5  # Pebbles that settle in spite of their gusts have an rms speed of this many v_* on each axis at the wall.


def _slow_normals(influx: Influx, anomaly: Array) -> tuple[Vector, Vector]:
    """Return the centres and widths of the normals that set (w, u, v_z), given that a pebble is slow."""
    p, (u, w) = influx.point, influx.pebbles.drift
    planet, slow2 = epicycle(p, anomaly, anomaly), (_SLOW * rough.settling_speed(p)) ** 2
    zero = jnp.zeros_like(u)
    v_x, v_y, _ = relative_velocity(Motion(planet.position[0], zero, zero, u, w, zero, zero), planet)
    # The latitude may yet be drawn again, so the planet's speed in z only blurs the aim.
    means = (v_y, v_x, zero)
    allowed2 = (slow2, slow2, slow2 + 0.5 * p.i_p**2)
    spreads = (influx.planar[0][0], influx.planar[1][1], influx.vertical[1][1])
    centres = tuple(-m * s / (a2 + s**2) for m, s, a2 in zip(means, spreads, allowed2, strict=True))
    return keep(centres), tuple(jax.lax.rsqrt(1 + s**2 / a2) for s, a2 in zip(spreads, allowed2, strict=True))


def slowed(influx: Influx, dice: Dice) -> tuple[Dice, Array]:
    """Return the dice with normals for (w, u, v_z) that favour slow pebbles, and the weight that undoes this."""
    (centres, widths), unit = _slow_normals(influx, dice.anomaly), (*dice.planar[:2], dice.vertical[1])
    slowness = _FAST * rough.settling_speed(influx.point) / rough.typical_speed(influx.point, influx.scales)
    share = keep(_MOST / (1 + slowness**4) / (1 + (dot(centres, centres) / _UNLIKELY**2) ** 2))
    slow = dice.uniform.slowing < share
    drawn = keep(tuple(jnp.where(slow, c + w * n, n) for n, c, w in zip(unit, centres, widths, strict=True)))
    standard = tuple((n - c) / w for n, c, w in zip(drawn, centres, widths, strict=True))
    favour = jnp.exp(0.5 * (dot(drawn, drawn) - dot(standard, standard))) / math.prod(widths)
    planar, vertical = (*drawn[:2], *dice.planar[2:]), (dice.vertical[0], drawn[2], dice.vertical[2])
    return dice._replace(planar=planar, vertical=vertical), keep(1 / (1 - share + share * favour))
