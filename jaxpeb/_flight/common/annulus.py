"""The part of the curved disk that pebbles drift through, from where they are launched to where they have missed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import Point, Real
from jaxpeb._flight.common.arithmetic import wrap
from jaxpeb._flight.common.scales import Scales, Settings

# A pebble may fall behind by this many undisturbed crossing times before it is unresolved. Above
# tau_s = 1 a delay means a resonance, which lasts, and the patience drops to its least.
_PATIENCE = 4.5
_LEAST_PATIENCE = 0.5
_SPARE_STEPS = 10_000  # These are for the encounter itself: a hit takes a few hundred steps, and a slow one thousands.
_STEPS_PER_LAP = 100  # This is a rough forecast for a pebble that misses.
_MOST_STEPS = 2e8  # No pebble takes more, whatever the parameters. The dearest validated corner needs half of it.
EPICYCLE_STEP = 0.25  # A step of this length resolves a pebble's own epicycle.
# The band's width is at most this share of its distance from the planet, which binds only in a shrunken box.
_WIDEST_BAND = 0.5


class Kepler(NamedTuple):
    """This describes the circular orbit at the pebble's radius."""

    speed: Array  # v_K
    lag: Array  # v_K - 1
    shear: Array  # Omega - 1


def kepler(x: Array) -> Kepler:
    """Return v_K and Omega at R = 1 + x."""
    speed = jax.lax.rsqrt(1 + x)
    lag = -x * speed**2 / (1 + speed)
    return Kepler(speed, lag, lag * (speed**2 + speed + 1))


class Band(NamedTuple):
    """Pebbles are launched in this band of radii.

    The planet's distant pull makes their paths wavy, so the flux through a ring is not the same at all azimuths. But
    all paths spend about the same time in a band that is whole laps wide. A band with soft edges is fairer still.
    """

    middle: Array  # x = R - 1
    lap: Array  # The launches thin out over this drift of one lap on either side. With 0 the band is a single ring.
    winding: tuple[Array, Array]  # These are the first two derivatives of an undisturbed path's azimuth by x.

    def place(self, azimuth: Array, across: Array) -> tuple[Array, Array]:
        """Return x and the azimuth on the path that crosses the middle at this azimuth, for a uniform level `across`.

        So pebbles of one `azimuth` share their fate, and a pilot can aim them.
        """
        offset = self.lap * jnp.sign(across - 0.5) * (1 - jnp.sqrt(1 - jnp.abs(2 * across - 1)))
        return self.middle + offset, wrap(azimuth + offset * (self.winding[0] + 0.5 * offset * self.winding[1]))


def unevenness(p: Point, x: Array) -> Array:
    """Return the share by which the planet's pull changes the drift through the ring at x, beside the planet."""
    return p.q_p * jnp.minimum(p.tau_s, 1) / (-disk.drift_velocity(p)[0] * jnp.minimum(x - p.e_p, 0.5) ** 2)


def band_of(p: Point, middle: Array, even_ring: Real) -> Band:
    """Return the band round this x.

    A light planet keeps a single ring, on which its narrow range of hits is sharpest.
    """

    def winding(x: Array) -> Array:
        speed, _, shear = kepler(x)
        u, w = disk.drift_velocity(p._replace(tau_s=p.tau_s * (1 + shear)))  # The stopping time is the same at all R.
        return (shear / speed + w * speed**2) / u

    first, second = jax.jvp(winding, (middle,), (jnp.ones_like(middle),))
    lap = jnp.minimum(2 * jnp.pi / first, _WIDEST_BAND * (middle - p.e_p))
    return Band(middle, jnp.where(unevenness(p, middle) > even_ring, lap, 0), (first, second))


class Annulus(NamedTuple):
    """An annulus says where pebbles start, where they have missed, and when they are given up.

    `annulus_of` makes one.
    """

    launch: Band
    edge: Array  # A pebble inside this x has missed.
    no_return: Array  # From this x a pebble that is clear of the planet can only go on to the edge.
    drift_speed: Array
    max_delay: Array
    max_steps: Array
    # The rest are rough forecasts for a pebble that misses.
    laps: Array
    lingering_steps: Array  # These are taken beside the planet's epicycle.
    typical_steps: Array


def pull_back(p: Point) -> Array:
    """Return the distance from the planet's orbit at which a fly-by undoes a lap's drift."""
    return p.q_p * p.tau_s / (jnp.pi * disk.coupled_drift(p))


def pericentre(p: Point) -> Array:
    """Return the planet's least distance from the disk's axis."""
    return (1 - p.e_p) * jnp.cos(p.i_p)


def last_chance(p: Point, pull_backs: float) -> Array:
    """Return an x past corotation (2 eta / 3), twice the widest capture (2 b_shear), the planet and some pull-backs."""
    return pericentre(p) - 1 - (p.eta + 4 * disk.shear_impact_parameter(p) + p.r_planet + pull_backs * pull_back(p))


def annulus_of(p: Point, s: Scales, settings: Settings) -> Annulus:
    """Work out the launch, and the thresholds for a miss and for a pebble that neither hits nor misses."""
    launch = settings.boundary * disk.launch_offset(p)
    edge = jnp.maximum(pericentre(p) - settings.miss_depth * s.hill_radius, 0.2 * pericentre(p)) - 1
    no_return = last_chance(p, pull_backs=2 * jnp.pi)

    speed = -disk.drift_velocity(p)[0]
    laps = (launch**2 + jnp.maximum(edge, no_return) ** 2) * 0.75 / (2 * jnp.pi * speed)
    crossing = (launch - edge) / speed
    # Epicycles are resolved while a pebble lingers beside the planet's, and always if it is loosely coupled.
    lingering = (2 * jnp.sqrt((2 * p.e_p + p.i_p) / speed) + jnp.where(p.tau_s > 1, crossing, 0)) / EPICYCLE_STEP
    typical_steps = _STEPS_PER_LAP * laps + lingering
    band = band_of(p, launch, settings.even_ring)
    return Annulus(
        launch=band,
        edge=edge,
        no_return=no_return,
        drift_speed=speed,
        max_delay=jnp.clip(_PATIENCE / p.tau_s, _LEAST_PATIENCE, _PATIENCE) * crossing + band.lap / speed,
        max_steps=jnp.minimum((_SPARE_STEPS + _PATIENCE * typical_steps) / s.step, _MOST_STEPS),
        laps=laps,
        lingering_steps=lingering / s.step,
        typical_steps=typical_steps / s.step,
    )
