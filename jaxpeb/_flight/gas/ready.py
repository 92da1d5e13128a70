"""Ready-made parts of a gas. They are written as a user would write them."""

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.inputs.quantities import as_numbers
from jaxpeb._base.physics.point import Real
from jaxpeb._flight.gas.gas import At


def sphere_flow(at: At, radius: Real = None) -> Array:
    """A `flow`: potential flow round a sphere, in the wind and the shear. An `extent` of five radii holds it.

    It is the gradient of a^3 W.r / 2r^3 - a^5 x y / 2r^5, where W is `at.wind`. No gas crosses the sphere.

    Args:
        at: the pebble.
        radius: a, which is the planet's own radius by default.
    """
    r, distance2 = at.position, jnp.sum(at.position**2)
    ratio2 = (at.r_planet if radius is None else as_numbers("radius", radius)) ** 2 / distance2
    in_wind = at.wind - 3 * jnp.sum(at.wind * r) / distance2 * r
    in_shear = 5 * r[0] * r[1] / distance2 * r - jnp.stack([r[1], r[0], 0 * r[2]])
    return 0.5 * ratio2 * jnp.sqrt(ratio2) * (in_wind + ratio2 * in_shear)


def epstein_drag(at: At) -> Array:
    """A `drag` that falls with height as the gas's density does. `tau_s` is then the midplane's."""
    return jnp.exp(-0.5 * (at.height / at.params.h_gas) ** 2)
