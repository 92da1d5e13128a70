"""A first look at the rings near the planet, on evenly spaced nodes, by which the zone of a transit is laid out."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Real
from jaxpeb._flight.common.arithmetic import TINY
from jaxpeb._flight.general.conditions import Conditions
from jaxpeb._flight.general.layer import NODES
from jaxpeb._flight.general.rings import Means, means_at

_INSIDE, _OUTSIDE = -0.2, 0.6  # the first and the last x
_SPACING = (_OUTSIDE - _INSIDE) / (NODES - 1)
# The drift is abrupt if it changes by this share of itself within a pebble's memory. The rings' equation takes a pebble
# to have none, and errs by about that share.
_ABRUPT = 0.025
_LARGEST_RISE = 100.0  # of the potential between two nodes, which has no bound of its own in a laminar disk
# A trap is deep if the potential falls by so much towards the outer wall, or from an inner trap towards the planet.
_DEEP_OUTSIDE, _DEEP_INSIDE = 3.0, 6.0


class RingSurvey:
    """The potential is the logarithm of the pebbles' concentration without a flux, as in rings.py."""

    def __init__(self, c: Conditions) -> None:
        self._x = jnp.linspace(_INSIDE, _OUTSIDE, NODES)
        self._means = means = means_at(c, self._x)
        rise = means.drift * _SPACING / (means.diffusivity + TINY)
        self._potential = jnp.cumsum(jnp.clip(rise, -_LARGEST_RISE, _LARGEST_RISE))

    def largest_within(self, distance: Real) -> Means:
        """The largest size of each mean within this distance of the planet's orbit."""
        near = abs(self._x) <= jnp.clip(distance, _SPACING, -_INSIDE)
        return jax.tree.map(lambda values: abs(values).max(where=near, initial=0), self._means)

    def abrupt(self, t_corr: Real) -> Array:
        """The outermost x at which the drift changes too abruptly for the rings' equation, or 0."""
        memory = t_corr + self._means.stokes * (1 + self._x) ** 1.5
        change = jnp.abs(jnp.asarray(jnp.gradient(self._means.drift, _SPACING)))
        return jnp.where(change * memory > _ABRUPT, self._x, 0).max()

    def _trap(self, low: Real, high: Real) -> tuple[Array, Array]:
        """The last node before the fullest trap between two x, and whether there is any."""
        drift = self._means.drift
        converging = (self._x > low) & (self._x < high) & (drift > 0) & (jnp.roll(drift, -1) <= 0)
        return jnp.argmax(jnp.where(converging, self._potential, -jnp.inf)), converging.any()

    def outer_trap(self, wall: Real, fall: Real) -> tuple[Array, Array, Array]:
        """The x of a trap before this wall, that at which the potential has fallen so much, and whether it is deep."""
        x, potential, (top, found) = self._x, self._potential, self._trap(0.0, wall)

        def fallen(by: Real) -> Array:
            return jnp.where((x > x[top]) & (potential < potential[top] - by), x, jnp.inf).min()

        return x[top], fallen(fall), found & (fallen(_DEEP_OUTSIDE) < wall)

    def inner_trap(self, wall: Real, mouth: Real) -> tuple[Array, Array]:
        """The x of a trap between this wall and the planet's mouth, and whether it is deep."""
        top, found = self._trap(wall - _SPACING, mouth)
        depth = self._potential[top] - jnp.interp(mouth, self._x, self._potential)
        return self._x[top] + _SPACING, found & (depth > _DEEP_INSIDE)
