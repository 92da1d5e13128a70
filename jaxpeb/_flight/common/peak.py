"""The densities with which launches and copies are aimed."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.runtime.xla import keep

FLOOR = 1 / 8  # This share of the draws stays uniform, which bounds the weight by its inverse.
_ALMOST_ONE = 1 - 2**-22


class Bell(NamedTuple):
    """A bell is a density with a flat top, and tails that fall as 1 / x^3."""

    centre: Array
    width: Array

    def at_level(self, level: Array) -> Array:
        """Invert the bell's cumulative distribution, which is counted from -1 to 1."""
        return self.centre + self.width * level * jax.lax.rsqrt(1 - level**2)

    def draw(self, uniform: Array) -> Array:
        return self.at_level(jnp.clip(2 * uniform - 1, -_ALMOST_ONE, _ALMOST_ONE))

    def density(self, x: Array) -> Array:
        return 0.5 * self.width**2 * jax.lax.rsqrt(self.width**2 + (x - self.centre) ** 2) ** 3


class Peak(NamedTuple):
    """A peak is a `Bell` that is cut off at -1 and 1, on a uniform floor."""

    centre: Array
    width: Array
    low: Array  # This is the bell's cumulative distribution at -1, up to a scale.
    span: Array  # This is the rise of that distribution from -1 to 1.

    def draw(self, uniform: Array) -> Array:
        level = self.low + jnp.minimum(uniform / (1 - FLOOR), 1) * self.span
        peaked = Bell(self.centre, self.width).at_level(level)
        return jnp.where(uniform < 1 - FLOOR, peaked, 1 - 2 / FLOOR * (1 - uniform))

    def over_uniform(self, x: Array) -> Array:
        peaked = 4 * Bell(self.centre, self.width).density(x) / self.span
        return FLOOR + (1 - FLOOR) * peaked


def peak_at(centre: Array, width: Array, narrowest: float = 1e-2) -> Peak:
    """Return a peak of this centre and width. A centre beyond -1 or 1 is moved there."""
    centre, width = keep((jnp.clip(centre, -1, 1), jnp.clip(width, narrowest, 4)))
    low, high = (x * jax.lax.rsqrt(x**2 + width**2) for x in (-1 - centre, 1 - centre))
    return Peak(centre, width, low, high - low)


def latitude_near_node(peak: Peak, uniform: Array, coin: Array) -> tuple[Array, Array]:
    """Draw a latitude, and return it with its density over a uniform one.

    The peak counts in quarter turns from a node, which the coin picks.
    """
    quarter = keep(peak.draw(uniform))
    return 0.5 * math.pi * jnp.where(coin < 0.5, quarter, 2 - quarter), peak.over_uniform(quarter)
