"""The density with which launches and copies are aimed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._runtime.xla import keep

_FLOOR = 1 / 8  # the share that stays uniform, which bounds the weight by its inverse


class Peak(NamedTuple):
    """A density between -1 and 1 with a flat top and tails that fall as 1 / x^3, on a uniform floor."""

    centre: Array
    width: Array
    low: Array  # the cumulative distribution at -1, up to a scale
    span: Array  # and its rise from there to 1

    def draw(self, uniform: Array) -> Array:
        level = self.low + jnp.minimum(uniform / (1 - _FLOOR), 1) * self.span
        peaked = self.centre + self.width * level * jax.lax.rsqrt(1 - level**2)
        return jnp.where(uniform < 1 - _FLOOR, peaked, 1 - 2 / _FLOOR * (1 - uniform))

    def over_uniform(self, x: Array) -> Array:
        peaked = 2 * self.width**2 * jax.lax.rsqrt(self.width**2 + (x - self.centre) ** 2) ** 3 / self.span
        return _FLOOR + (1 - _FLOOR) * peaked


def peak_at(centre: Array, width: Array, narrowest: float = 1e-2) -> Peak:
    """A centre beyond the ends is moved to them."""
    centre, width = keep((jnp.clip(centre, -1, 1), jnp.clip(width, narrowest, 4)))
    low, high = (x * jax.lax.rsqrt(x**2 + width**2) for x in (-1 - centre, 1 - centre))
    return Peak(centre, width, low, high - low)
