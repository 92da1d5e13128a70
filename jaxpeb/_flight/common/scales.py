"""The lengths and speeds of an encounter."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import Point, Real
from jaxpeb._flight.common.arithmetic import TINY
from jaxpeb._flight.common.linear import NO_LENGTH

# A pull that beats the drag at radius d holds anything bound within 0.41 d (the Stark
# problem's barrier), and the tide leaves about half the Hill sphere alone. Both act at once.
_CAPTURE = 0.25
_TURN = 1e-3  # This deep, an orbit is a parabola, and leaves the way it came.
# Steps can still follow a free fall of this duration. False captures set in near a tenth of it.
_RESOLVED = 1000 * NO_LENGTH
_GUST = 3  # A captured pebble has to withstand a gust of this many standard deviations.

SCA_BEYOND = 2  # Hill radii in the plane, within which the hybrid method uses the SEOM
AUTO, LAP, CUBE = 0.0, 1.0, 2.0  # the choices of a box


class Settings(NamedTuple):
    """These are the numerical choices. They are traced, like the parameters."""

    miss_depth: Real = 5.0  # A pebble has missed this many Hill radii inside the planet's pericentre.
    step: Real = 1.0  # This scales every step.
    capture: Real = 1.0  # This scales the capture radius.
    importance: Real = 0.0  # 0 is plain counting.
    boundary: Real = 1.0  # This scales the box, which is the distance to the launch or to the walls.
    even_ring: Real = 2e-3  # A single ring of launches serves if the flux through it varies by less than this share.
    box: Real = AUTO  # This chooses the box of a rate.
    # The rest is for the general sampler.
    check: Real = 0.0  # 1 measures again with a larger box and shorter steps.
    inner_cut: Real = 0.1  # The torque leaves out pebbles within this many Hill radii.
    band: Real = 0.0  # A map needs pebbles within this distance in x.
    window: Real = 0.0  # A map needs pebbles within this distance along the orbit.
    cell: Real = 1.0  # A bound pebble is followed at least until it keeps within this distance.
    r_out: Real = 1.4  # A transit's time is counted out to this radius.


class Scales(NamedTuple):
    """These are the lengths and speeds of an encounter at one point. `scales_of` works them out."""

    step: Array
    stirring: Array  # This is the mean-square random velocity of the pebbles.
    height: Array  # This is the rms z of the pebbles.
    hill_radius: Array
    reach: Array
    capture_radius: Array
    turn_radius: Array  # A plunge is not followed inside it.


def _wind(p: Point) -> Array:
    return jnp.abs(p.eta) + jnp.abs(p.inflow)


def reach(p: Point, wind: Real = 0.0) -> Array:
    """Return how far out the planet's pull balances the tide, or the drag of headwind, shear and a further wind."""
    speed = _wind(p) + disk.shear_impact_parameter(p) + wind
    return jnp.minimum(disk.hill_radius(p.q_p), jnp.sqrt(p.q_p * p.tau_s / speed))


def surface_width(p: Point, speed: Array, settling_width: Array) -> Array:
    """Return the widest pass that hits the surface.

    Gravitational focusing widens it, but by no more than settling could.
    """
    focused = jnp.sqrt(p.r_planet**2 + 2 * p.q_p * p.r_planet / (speed**2 + TINY))
    return jnp.minimum(focused, p.r_planet + settling_width)


def scales_of(p: Point, settings: Settings, planar_stirring: Real = 0.0) -> Scales:
    """Work out the scales of a point. `planar_stirring` is the pebbles' mean-square random velocity in the plane."""
    variance = disk.gas_variance(p.alpha_z, p.h_gas, p.t_corr)
    covariance = variance * disk.stationary_covariance(p.tau_s, p.alpha_z, p.t_corr)
    hill = disk.hill_radius(p.q_p)

    # A loose pebble carries the error of its epicycle into the encounter, and its steps are shorter by up to 2.5.
    step = settings.step / (1 + (jnp.clip(p.tau_s, 1, 10) - 1) / 6)
    wind = _GUST * jnp.sqrt(variance * (1 + p.gust_x**2 + p.gust_y**2)) + p.e_p + p.i_p
    turn_radius = settings.capture * _TURN * jnp.minimum(reach(p, wind), p.q_p / (_wind(p) + wind) ** 2)
    # Deeper than that, the error of a fast pebble's plunge onto a light planet would count as a capture.
    turn_radius = jnp.maximum(turn_radius, jnp.minimum(jnp.cbrt(p.q_p * _RESOLVED**2), _TURN * reach(p, wind)))
    return Scales(
        step=step,
        stirring=covariance[1, 1] + planar_stirring,
        height=jnp.sqrt(covariance[2, 2]),
        hill_radius=hill,
        reach=jnp.maximum(reach(p), p.r_planet),
        capture_radius=settings.capture * _CAPTURE * reach(p, wind),
        turn_radius=turn_radius,
    )
