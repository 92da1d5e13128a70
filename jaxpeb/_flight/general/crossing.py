"""How long pebbles take to drift through a gas that goes round the star. It sets their patience, and no result."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Real
from jaxpeb._flight.general.layer import terminal
from jaxpeb._flight.general.motion import Disk

_RINGS, _AZIMUTHS = 128, 32
_STALLED = 1e-4  # of the undisturbed drift. Where pebbles are slower still, they are held, and no patience would help.


def crossing_time(disk: Disk, height: Array, start: Real, end: Real, undisturbed: Real) -> Array:
    """From one x to another, at each ring's mean terminal velocity. `undisturbed` is the drift outside the gas."""
    disk, azimuths = (
        disk._replace(planet=False),
        2 * jnp.pi * ((jnp.arange(float(_AZIMUTHS)) + 0.5) / _AZIMUTHS - 0.5),
    )

    def drift(x: Array) -> Array:
        return jax.vmap(lambda azimuth: terminal(disk, height, x, azimuth)[0][0])(azimuths).mean()

    speed = jnp.abs(jax.vmap(drift)(start + (end - start) * jnp.linspace(0, 1, _RINGS + 1)))
    speed = 0.5 * (speed[1:] + speed[:-1])  # so a trap, where the drift changes its sign, adds little
    return (start - end) * jnp.mean(1 / jnp.where(speed > _STALLED * undisturbed, speed, undisturbed))
