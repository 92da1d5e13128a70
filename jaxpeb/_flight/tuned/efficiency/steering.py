"""Tilting a copy's noise, so that it is at the planet's height when it passes, and the weight that undoes the tilt.

(gust, v_z, z) is a linear Gaussian process, so given a step's three normals the height at the pass is
Gaussian too, and depends on one combination of them. That one is drawn from its distribution given
that the height comes out near the planet's. The forecast leaves the planet out: an error in it costs
variance, and no bias.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.runtime.xla import keep, when
from jaxpeb._flight.common import linear
from jaxpeb._flight.common.arithmetic import Vector, combine, dot
from jaxpeb._flight.tuned.integrator.ladder import Ladder, Upright

# A copy aims narrowly, widely or not at all. Its weight is that of the mixture, so it is at most 1 / _FREE.
_NARROW, _WIDE, _FREE = 11 / 16, 4 / 16, 1 / 16
_WIDER = 16  # The wide aim has this many times the variance of the narrow one.
_NO_LEVER2 = 1e-35  # This is below the squared effect of any step's noise on the height, unless the step has no length.


class Guide(NamedTuple):
    """A guide says where a copy is going."""

    shift: Array  # The copy's azimuth is shifted by this from the pebble's.
    arrival: Array  # This is the time of the pass, on the pebble's clock.
    height: Array
    tolerance2: Array  # This is the square of the narrow aim's width in z.
    choice: Array  # This uniform number from 0 to 1 picks the aim.
    # For each aim, this is ln of the density of the noise so far over its natural density.
    log_ratios: tuple[Array, Array]


UNSTEERED = Guide(0.0, 0.0, 0.0, 1.0, 0.0, (0.0, 0.0))  # type: ignore[arg-type]


def weight(guide: Guide) -> Array:
    """Return the likelihood ratio of a copy's path."""
    return 1 / (_NARROW * jnp.exp(guide.log_ratios[0]) + _WIDE * jnp.exp(guide.log_ratios[1]) + _FREE)


def forecast(ladder: Ladder, time: Array) -> tuple[Vector, Array]:
    """Return the response of z after this time to (gust, v_z, z) now, and a slight overestimate of its variance."""
    rung = keep(jnp.minimum(linear.rung_below(time), linear.RUNGS - 2))
    below, above = ladder.column(rung), ladder.column(rung + 1)
    share = keep(jnp.maximum(time - linear.step_of(rung), 0) / (linear.step_of(rung + 1) - linear.step_of(rung)))
    ends = (ladder.read(ladder.rows.vertical.z[:3], column) for column in (below, above))
    return keep(jax.tree.map(lambda a, b: a + share * (b - a), *ends)), ladder.read(ladder.rows.z_variance, above)


def _tilted(
    ladder: Ladder, guide: Guide, clock: Array, h: Array, drifted: Upright, noise: Upright, unit: Vector
) -> tuple[Vector, tuple[Array, Array]]:
    left = guide.arrival - clock
    response, variance = forecast(ladder, jnp.maximum(left, 0))
    lever = keep(tuple(jnp.where(left + h > 0, combine(column, response), 0) for column in zip(*noise, strict=True)))
    lever2, shortfall = keep((dot(lever, lever) + _NO_LEVER2, guide.height - dot(response, drifted)))
    inverse_lever = jax.lax.rsqrt(lever2)

    def aim(tolerance2: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of the normal along the lever."""
        total = lever2 + variance + tolerance2
        return lever2 * inverse_lever * shortfall / total, jnp.sqrt((variance + tolerance2) / total)

    narrow, wide = aim(guide.tolerance2), aim(_WIDER * guide.tolerance2)
    natural = keep(dot(lever, unit) * inverse_lever)
    tilted = jnp.where(guide.choice < _NARROW, narrow[0] + narrow[1] * natural, wide[0] + wide[1] * natural)
    tilted = keep(jnp.where(guide.choice < _NARROW + _WIDE, tilted, natural))

    def log_ratio(mean: Array, deviation: Array) -> Array:
        return 0.5 * (tilted**2 - ((tilted - mean) / deviation) ** 2) - jnp.log(deviation)

    shift = (tilted - natural) * inverse_lever
    return (
        tuple(x + shift * along for x, along in zip(unit, lever, strict=True)),
        (guide.log_ratios[0] + log_ratio(*narrow), guide.log_ratios[1] + log_ratio(*wide)),
    )


def steer(
    ladder: Ladder, on: Array, guide: Guide, clock: Array, h: Array, drifted: Upright, noise: Upright, unit: Vector
) -> tuple[Vector, tuple[Array, Array]]:
    """Tilt the noise of a step of length h that ends at `clock`.

    This is a `Tilt`, whose record is the new `log_ratios`.
    """
    return when(on, lambda: _tilted(ladder, guide, clock, h, drifted, noise, unit), (unit, guide.log_ratios))
