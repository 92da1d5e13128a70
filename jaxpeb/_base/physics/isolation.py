"""Published recipes for the pebble isolation mass, in Earth masses. docs/emulator.md says how they were checked."""

import math

from jaxpeb._base.physics.elementary import log
from jaxpeb._base.physics.point import Real

# The recipes are scaled from a disk with this aspect ratio, viscosity and d ln P / d ln r.
REFERENCE_H_GAS, REFERENCE_ALPHA, REFERENCE_SLOPE = 0.05, 1e-3, -2.5
_LAMBRECHTS_MASS, _BITSCH_MASS = 20.0, 25.0  # Each recipe gives this mass in that disk, round the Sun.
_STEEPENING = 0.00476  # Each further Earth mass raises Bitsch's pressure gradient Pi by this much in that disk.


def _thermal_scaling(h_gas: Real, m_star: Real) -> Real:
    """The thermal mass over that in the reference disk. The gas knows only the planet's mass over the star's."""
    return m_star * (h_gas / REFERENCE_H_GAS) ** 3


def _bitsch_scaling(h_gas: Real, alpha: Real, pressure_slope: Real, m_star: Real) -> Real:
    """The factor f_fit of Bitsch et al. (2018), times the star's mass."""
    viscous = 0.34 * ((math.log(REFERENCE_ALPHA) / log(alpha)) ** 2) ** 2 + 0.66
    return _thermal_scaling(h_gas, m_star) * viscous * (1 - (pressure_slope - REFERENCE_SLOPE) / 6)


def lambrechts(h_gas: Real, m_star: Real) -> Real:
    """The mass that makes a pressure maximum, by Lambrechts, Johansen & Morbidelli (2014)."""
    return _LAMBRECHTS_MASS * _thermal_scaling(h_gas, m_star)


def bitsch(h_gas: Real, alpha: Real, pressure_slope: Real, m_star: Real) -> Real:
    """The mass that makes a pressure maximum, by Bitsch et al. (2018)."""
    return _BITSCH_MASS * _bitsch_scaling(h_gas, alpha, pressure_slope, m_star)


def bitsch_diffusion(h_gas: Real, alpha: Real, tau_s: Real, pressure_slope: Real, m_star: Real) -> Real:
    """The mass whose pressure maximum also holds pebbles against diffusion, by Bitsch et al. (2018)."""
    critical_gradient = alpha / (2 * tau_s)
    return (_BITSCH_MASS + critical_gradient / _STEEPENING) * _bitsch_scaling(h_gas, alpha, pressure_slope, m_star)
