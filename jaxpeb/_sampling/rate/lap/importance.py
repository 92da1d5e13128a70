"""How likely a pebble in the lap is to hit, which steers splitting and roulette. It enters no score."""

import jax.numpy as jnp
from jax import Array

from jaxpeb._integrator.arithmetic import TINY, rough_cbrt
from jaxpeb._physics.point import Real
from jaxpeb._sampling.rate.model import Model

_LEAST_GAIN = 0.5  # the least importance, which bounds the weight of a pebble that has strayed
_EAGERNESS = 1.3  # the copies of a well-aimed pebble at its launch, as measured to be quickest


def _chance(model: Model, x: Real, y: Real, aimed: bool = False) -> Array:
    """Up to a factor: 1 over the spread in x with which it will pass the planet, and over its speed then."""
    pebbles, band = model.frame.pebbles, model.source.band
    (u, w), way = pebbles.drift, jnp.maximum(jnp.abs(y) - 2 * model.point.e_p, 0)
    speed = jnp.abs(w - 1.5 * x) + band + rough_cbrt(pebbles.diffusivity * way + TINY) + jnp.sqrt(jnp.abs(u) * way)
    time, receding = way / speed, (w - 1.5 * x) * y > 0
    miss = 0.0 if aimed else jnp.where(receding, jnp.maximum(jnp.abs(x), jnp.abs(x - w / 1.5)), x + u * time)
    spread = jnp.sqrt(band**2 + pebbles.stirring[0] + 2 * pebbles.diffusivity * time + miss**2)
    return 1 / (spread * (jnp.abs(w) + spread))


def splits(model: Model) -> Array:
    """Whether pebbles are split at this point."""
    return (model.frame.in_lap > 0) & (model.frame.pebbles.diffusivity > 0)


def target_weight(model: Model, x: Array, y: Array, wall: Real, excess: Array) -> Array:
    """The inverse of the chance of a hit from here, over that of a well-aimed pebble on the wall.

    So all fliers add about the same to the score.
    """
    importance = _chance(model, x, y) / _chance(model, 0.0, wall, aimed=True)
    # A heavy launch should be split more. But it is also a poorly aimed one, whose chance is overrated: hence the root.
    gain = _EAGERNESS * importance * jnp.sqrt(excess)
    return 1 / jnp.where(splits(model), jnp.maximum(gain, _LEAST_GAIN), 1)
