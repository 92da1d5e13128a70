"""Functions of the radius alone, as a pebble reads them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._flight.gas.fields import Fields, FlatFields

_NODES = 8192  # Every table has this many, so that all share one compilation.
_NEAREST = 1e-6  # The star's axis counts as this radius, which has a logarithm.


def log_of(radius: Array) -> Array:
    return jnp.log(jnp.maximum(radius, _NEAREST))


class Radial(NamedTuple):
    """A function of ln R. Beyond its ends it goes on with given slopes, so the logarithm of a power law stays one."""

    table: FlatFields
    slopes: tuple[float, float]

    @classmethod
    def of(
        cls, function: Callable[[np.ndarray], np.ndarray], log_r: np.ndarray, slopes: tuple[float, float] = (0.0, 0.0)
    ) -> "Radial":
        """Between the first and the last of these values of ln R."""
        nodes = np.linspace(log_r[0], log_r[-1], _NODES)
        return cls(Fields([nodes], function(nodes)[None]).flattened(spacings=["even"]), slopes)

    def at(self, log_r: Array) -> Array:
        inside, outside = (log_r - float(self.table.axes[0][end]) for end in (0, -1))
        beyond = self.slopes[0] * jnp.minimum(inside, 0) + self.slopes[1] * jnp.maximum(outside, 0)
        return self.table.at((log_r,), 0)[0][0] + beyond
