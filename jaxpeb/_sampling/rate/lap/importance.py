"""How likely a pebble in the lap is to hit, which steers splitting and roulette. It enters no score."""

import jax.numpy as jnp
from jax import Array

from jaxpeb._integrator.arithmetic import TINY, rough_cbrt
from jaxpeb._integrator.lap import HALF_LAP
from jaxpeb._integrator.state import Motion
from jaxpeb._physics.point import Real
from jaxpeb._sampling.rate.model import Model


def _chance(model: Model, x: Real, y: Real, aimed: bool = False) -> Array:
    """Up to a factor: 1 over the spread in x with which it will pass the planet, and over its speed then."""
    pebbles, band = model.frame.pebbles, model.source.band
    (u, w), way = pebbles.drift, jnp.maximum(jnp.abs(y) - 2 * model.point.e_p, 0)
    speed = jnp.abs(w - 1.5 * x) + band + rough_cbrt(pebbles.diffusivity * way + TINY) + jnp.sqrt(jnp.abs(u) * way)
    time, receding = way / speed, (w - 1.5 * x) * y > 0
    miss = 0.0 if aimed else jnp.where(receding, jnp.maximum(jnp.abs(x), jnp.abs(x - w / 1.5)), x + u * time)
    spread = jnp.sqrt(band**2 + pebbles.stirring[0] + 2 * pebbles.diffusivity * time + miss**2)
    return 1 / (spread * (jnp.abs(w) + spread))


def importance(model: Model, m: Motion) -> Array:
    """The chance of a hit from here, over that of a well-aimed pebble on the wall."""
    return _chance(model, m.x, m.phi) / _chance(model, 0.0, HALF_LAP, aimed=True)
