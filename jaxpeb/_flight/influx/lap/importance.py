"""How likely a pebble in the lap is to hit, which steers splitting and roulette. It enters no score."""

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Real
from jaxpeb._flight.common.arithmetic import TINY, rough_cbrt
from jaxpeb._flight.influx.influx import Influx

_LEAST_GAIN = 0.5  # The importance is at least this, which bounds the weight of a pebble that has strayed.
_EAGERNESS = 1.3  # A well-aimed pebble starts as this many copies, which was measured to be quickest.


def _chance(influx: Influx, x: Real, y: Real, aimed: bool = False) -> Array:
    """Return the chance of a hit, up to a factor.

    It is 1 over the spread in x with which the pebble will pass the planet, and over its speed then.
    """
    pebbles, band = influx.pebbles, influx.band
    (u, w), way = pebbles.drift, jnp.maximum(jnp.abs(y) - 2 * influx.point.e_p, 0)
    speed = jnp.abs(w - 1.5 * x) + band + rough_cbrt(pebbles.diffusivity * way + TINY) + jnp.sqrt(jnp.abs(u) * way)
    time, receding = way / speed, (w - 1.5 * x) * y > 0
    miss = 0.0 if aimed else jnp.where(receding, jnp.maximum(jnp.abs(x), jnp.abs(x - w / 1.5)), x + u * time)
    spread = jnp.sqrt(band**2 + pebbles.stirring[0] + 2 * pebbles.diffusivity * time + miss**2)
    return 1 / (spread * (jnp.abs(w) + spread))


def splits(influx: Influx) -> Array:
    """Tell whether pebbles are split at this point."""
    return (influx.in_lap > 0) & (influx.pebbles.diffusivity > 0)


def target_weight(influx: Influx, x: Array, y: Array, wall: Real, excess: Array) -> Array:
    """Return the inverse of the chance of a hit from here, over that of a well-aimed pebble on the wall.

    So all fliers add about the same to the score.
    """
    importance = _chance(influx, x, y) / _chance(influx, 0.0, wall, aimed=True)
    # A heavy launch should be split more. But it is also a poorly aimed one, whose chance is overrated: hence the root.
    gain = _EAGERNESS * importance * jnp.sqrt(excess)
    return 1 / jnp.where(splits(influx), jnp.maximum(gain, _LEAST_GAIN), 1)
