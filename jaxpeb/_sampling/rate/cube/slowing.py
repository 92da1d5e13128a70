"""Drawing slow pebbles more often, where most pass too fast to settle.

The few slow ones then carry much of the rate. Drawn as they come, a short run would miss them, and be too low.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._integrator.arithmetic import Vector, dot
from jaxpeb._integrator.box import epicycle, relative_velocity
from jaxpeb._integrator.state import Motion
from jaxpeb._runtime.xla import keep
from jaxpeb._sampling.rate import rough
from jaxpeb._sampling.rate.model import Model

_MOST = 0.75  # of the launches are slowed,
_FAST = 3  # and half as many if the typical speed is this many v_*,
_UNLIKELY = 2  # or if it takes this many standard deviations to be slow
_SLOW = 3.5  # v_*: the rms speed at the wall, on each axis, of pebbles that settle in spite of their gusts


def _slow_normals(model: Model, anomaly: Array) -> tuple[Vector, Vector]:
    """The centres and widths of the normals that set (w, u, v_z), given that a pebble is slow."""
    p, (u, w), source = model.point, model.frame.drift, model.source
    planet, slow2 = epicycle(p, anomaly, anomaly), (_SLOW * rough.settling_speed(p)) ** 2
    zero = jnp.zeros_like(u)
    v_x, v_y, _ = relative_velocity(Motion(planet.position[0], zero, zero, u, w, zero, zero), planet)
    # The latitude may yet be drawn again, so the planet's speed in z only blurs the aim.
    means = (v_y, v_x, zero)
    allowed2 = (slow2, slow2, slow2 + 0.5 * p.i_p**2)
    spreads = (source.planar[0][0], source.planar[1][1], source.vertical[1][1])
    centres = tuple(-m * s / (a2 + s**2) for m, s, a2 in zip(means, spreads, allowed2, strict=True))
    return keep(centres), tuple(jax.lax.rsqrt(1 + s**2 / a2) for s, a2 in zip(spreads, allowed2, strict=True))


def slowed(model: Model, anomaly: Array, unit: Vector, uniform: Array) -> tuple[Vector, Array]:
    """The normals to use for (w, u, v_z) in place of `unit`, and their weight. A long box forgets them."""
    centres, widths = _slow_normals(model, anomaly)
    slowness = _FAST * rough.settling_speed(model.point) / rough.typical_speed(model.point, model.scales)
    share = _MOST / (1 + slowness**4) / (1 + (dot(centres, centres) / _UNLIKELY**2) ** 2)
    share = keep(jnp.where(model.frame.long > 0, 0, share))
    drawn = keep(tuple(jnp.where(uniform < share, c + w * n, n) for n, c, w in zip(unit, centres, widths, strict=True)))
    standard = tuple((n - c) / w for n, c, w in zip(drawn, centres, widths, strict=True))
    favour = jnp.exp(0.5 * (dot(drawn, drawn) - dot(standard, standard))) / math.prod(widths)
    return drawn, keep(1 / (1 - share + share * favour))
