"""The gap that a planet opens, by Duffell (2020), and the headwind of any radial profile."""

import math

import jax
import jax.numpy as jnp

from jaxpeb._base.physics.point import Real

# Duffell's fitted constants.
_TORQUE = 0.45
_NARROWNESS = 7.0
_NONLINEAR = 1.04  # The wake is no longer linear above so many thermal masses,
_STEEP = 34.0  # and the gap deepens faster above this many times that mass, times sqrt(alpha / h).


def duffell_gap(log_radius: Real, q_p: Real, h_gas: Real, alpha: Real) -> tuple[Real, Real]:
    """The surface density over the undisturbed one, and its derivative d ln / d ln R."""
    offset = jnp.expm1(log_radius / 6)
    narrowness = (_NARROWNESS * h_gas**-1.5 * alpha**-0.25) ** 3
    remoteness = 1 + narrowness * offset**6
    # This is Duffell's q~ in thermal masses, whose powers fit float32.
    mass = q_p / h_gas**3 * jnp.exp(-jnp.log(remoteness) / 3)
    mass_slope = -narrowness * offset**5 * (1 + offset) / (3 * remoteness)

    saturation = jax.lax.rsqrt(jnp.maximum(mass / _NONLINEAR, 1.0))
    steepening = (mass / (_STEEP * _NONLINEAR * jnp.sqrt(alpha / h_gas))) ** 3
    linear = _TORQUE / (3 * math.pi) * mass**2 * h_gas / alpha
    share = 1 / (1 + linear * (saturation + steepening))
    growth = linear * (jnp.where(mass > _NONLINEAR, 1.5, 2.0) * saturation + 5 * steepening)  # by ln(mass)
    return share, -share * growth * mass_slope


def headwind(h: Real, sigma_slope: Real, flaring: Real) -> Real:
    """eta, from the aspect ratio and the slopes d ln / d ln R of Sigma and of that ratio.

    The pressure in the midplane is in proportion to Sigma h / R^2.
    """
    return -0.5 * h**2 * (sigma_slope + flaring - 2)
