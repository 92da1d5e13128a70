"""The paper's hybrid method: far from the planet a pebble has no inertia and its gusts no memory, which is the SCA.

The same step then integrates eq:xt-strat in the place of eq:eom-all.
"""

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import Point
from jaxpeb._flight.common.arithmetic import Vector
from jaxpeb._flight.common.scales import SCA_BEYOND
from jaxpeb._flight.general.exponential import Rates
from jaxpeb._flight.general.gusts import Span
from jaxpeb._flight.general.motion import Felt

_QUICKER = 1e3  # the factor on all forces, which leaves the terminal velocity as it is and takes the inertia away


def is_far(p: Point, now: Felt) -> Array:
    """Whether the SCA holds for the next step."""
    x, y, _ = now.separation
    return x**2 + y**2 > (SCA_BEYOND * disk.hill_radius(p.q_p)) ** 2


def without_inertia(rates: Rates, far: Array) -> Rates:
    """The same terms, which where `far` bring a pebble to its terminal velocity at once."""
    factor = jnp.where(far, _QUICKER, 1)
    return rates._replace(acceleration=tuple(factor * a for a in rates.acceleration), drag=factor * rates.drag)


def white_span(p: Point, now: Felt, length: Array, normals: Vector) -> Span:
    """Gusts without memory. They are weaker by the xi of eq:xi, so that the layer is as thick as under the SEOM."""
    tau_s = 1 / now.rates.drag
    variance = 2 * (p.t_corr + tau_s) * disk.velocity_coupling(tau_s, p.t_corr) / length
    means = tuple(jnp.sqrt(variance) * x for x in normals[1::2])
    return Span(length, means, tuple(0 * x for x in means), normals[::2])
