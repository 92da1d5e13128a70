"""The rings' equation: flux = 2 pi R Sigma (D dc/dR - v c), for the pebbles' concentration c without a planet.

It is solved as an electric circuit. Without a flux, c is exp(U), where U is the integral of v / D. A unit flux raises
c exp(-U) across each ring by that ring's resistance. Both span many decades, so they are kept as logarithms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.disk import drift_velocity, radial_diffusivity
from jaxpeb._base.physics.point import Real
from jaxpeb._flight.common.arithmetic import TINY
from jaxpeb._flight.general.conditions import Conditions
from jaxpeb._flight.general.exponential import Coordinates, phi_functions
from jaxpeb._flight.general.layer import terminal
from jaxpeb._flight.general.motion import at_of_pebble, background

_AZIMUTHS = 16  # at which a ring is averaged
_NEWTON_STEPS = (
    1.0,
    0.5,
    0.5,
    0.5,
    0.5,
)  # towards the terminal velocity. The first is exact unless the drag has a slip.
# U may fall and rise by at most this much across one ring. More would say nothing new, and cost float32 its digits.
_STEEPEST_FALL, _STEEPEST_RISE = 10.0, 50.0
_LARGEST = 60.0  # logarithm of a concentration, which is far beyond that of a trap that holds the pebbles


class Means(NamedTuple):
    """The undisturbed pebbles of some rings."""

    sigma: Array  # the gas's surface density
    drift: Array  # their mean radial speed
    lag: Array  # and their mean speed along the orbit, from that of a circular one
    stokes: Array  # their Stokes number
    diffusivity: Array


def means_at(c: Conditions, x: Array) -> Means:
    """The means over the rings at the radii 1 + x. Speeds are weighted by the gas's density, as the pebbles are."""
    like, layer, round_star = c.like, c.layer, c.disk.gas.outer_radius is not None
    # A drag that falls with height makes the layer as a whole drift as looser pebbles would in the midplane.
    tau_s = c.disk.point.tau_s * like.tau_s / layer.tau_s[jnp.argmax(layer.share)]
    steady = c.disk._replace(point=c.disk.point._replace(tau_s=tau_s, gust_x=0.0, gust_y=0.0), planet=False, waves=0.0)
    height = layer.mean(layer.height)

    def local(x: Array, azimuth: Array) -> tuple[Array, ...]:
        m, omega = Coordinates((x, azimuth, height), (0 * x,) * 3), (1 + x) ** -1.5
        here = steady.geometry.bearings(0.0, steady.centre((0 * x, 0 * x)), m)
        sigma, h_gas = background(c.disk, at := at_of_pebble(steady, here, m), here)
        if round_star:
            (u, w, _), rates = terminal(steady, height, x, azimuth, _NEWTON_STEPS)
            density, stokes = steady.gas.density(at) if steady.gas.density else 1.0, omega / rates.drag
        else:  # far from the planet such a gas is the same at all radii
            density, stokes = 1.0, like.tau_s * omega
            u, w = (here.kepler_speed * v for v in drift_velocity(like._replace(tau_s=stokes)))
        diffusivity = radial_diffusivity(like._replace(tau_s=stokes, h_gas=h_gas)) * jnp.sqrt(1 + x)
        return sigma * density, u, w, stokes, diffusivity

    def ring(x: Array) -> Means:
        count = _AZIMUTHS if round_star else 1
        azimuths = 2 * jnp.pi * ((jnp.arange(float(count)) + 0.5) / count - 0.5)
        sigma, *others = jax.vmap(local, (None, 0))(x, azimuths)
        return Means(sigma.mean(), *((sigma * values).mean() / sigma.mean() for values in others))

    return jax.vmap(ring)(x)


def _between(values: Array) -> Array:
    return 0.5 * (values[1:] + values[:-1])


class Circuit:
    """The rings' equation on increasing nodes x. A ring lies between two nodes.

    Attributes:
        capacity: 2 pi R Sigma at each node.
        potential: U at each node, which is 0 at the planet's orbit.
        resistance: its logarithm, for each ring.
    """

    def __init__(self, x: Array, means: Means) -> None:
        self.x, self.means, self.capacity = x, means, 2 * jnp.pi * (1 + x) * means.sigma
        self.width, drift = jnp.maximum(jnp.diff(x), TINY), _between(means.drift)
        least = self.width * jnp.maximum(-drift / _STEEPEST_FALL, drift / _STEEPEST_RISE)
        diffusivity = jnp.maximum(_between(means.diffusivity), least) + TINY
        rise, outside = drift * self.width / diffusivity, x[1:] > 0
        outward, inward = (
            jnp.cumsum(jnp.where(outside, rise, 0)),
            jax.lax.cumsum(jnp.where(outside, 0, rise), reverse=True),
        )
        self.potential = jnp.append(0.0, outward) - jnp.append(inward, 0.0)
        # This is the mean of exp(-U) over a ring, which is largest at the end where U is lowest.
        mean = jnp.log(phi_functions(abs(rise))[1]) - jnp.minimum(self.potential[:-1], self.potential[1:])
        self.resistance = mean + jnp.log(self.width / _between(self.capacity)) - jnp.log(diffusivity)

    @property
    def beyond_edges(self) -> Array:
        """The logarithm of the resistance inside each node, if the concentration has no gradient there."""
        return -jnp.log(self.capacity * jnp.maximum(-self.means.drift, TINY)) - self.potential

    def outward_from(self, x: Real, resistance: Real = -jnp.inf) -> Array:
        """The logarithm of the resistance between x and each node outside it, with this much more inside x."""
        own = jnp.where(self.x[1:] > x, self.resistance, -jnp.inf)
        return jax.lax.cumlogsumexp(jnp.append(resistance, own))

    def inward_from(self, x: Real) -> Array:
        """The logarithm of the resistance between x and each node inside it."""
        own = jnp.where(self.x[:-1] < x, self.resistance, -jnp.inf)
        return jax.lax.cumlogsumexp(jnp.append(own, -jnp.inf), reverse=True)

    def at(self, x: Real, values: Array) -> Array:
        """A value at the first node that is not inside x."""
        return values[jnp.minimum((self.x < x).sum(), len(values) - 1)]

    def sigma(self, resistance: Real) -> Array:
        """The pebbles' surface density at each node, for a unit flux through this resistance."""
        return self.means.sigma * jnp.exp(jnp.minimum(self.potential + resistance, _LARGEST))

    def mass(self, sigma: Array, low: Real, high: Real) -> Array:
        """The mass of this surface density between two x."""
        overlap = jnp.clip(jnp.minimum(self.x[1:], high) - jnp.maximum(self.x[:-1], low), 0)
        return (overlap * _between(2 * jnp.pi * (1 + self.x) * sigma)).sum()
