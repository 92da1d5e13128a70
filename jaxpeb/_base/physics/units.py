"""Physical constants, and the quantities that connect them to our units."""

import math

from jaxpeb._base.physics.elementary import cbrt, sqrt
from jaxpeb._base.physics.point import Real

EARTH_MASS = 3.986004e14 / 1.3271244e20  # in solar masses: the nominal GM of IAU 2015 Resolution B3
_SUN_OVER_AU3 = 1.3271244e26 / 6.6743e-8 / 1.495978707e13**3  # g/cm^3, with G of CODATA 2018
_ORBIT = math.sqrt(1.3271244e26 / 1.495978707e13**3) * 365.25 * 86_400  # Omega at 1 au round the Sun, in 1 / year
_EARTH_OVER_AU2 = EARTH_MASS * _SUN_OVER_AU3 * 1.495978707e13  # g/cm^2


def mass_ratio(m_planet: Real, m_star: Real) -> Real:
    """Return q_p for a planet in Earth masses and a star in solar masses."""
    return m_planet * EARTH_MASS / m_star


def planet_radius(q_p: Real, density: Real, m_star: Real, r_au: Real) -> Real:
    """The radius over the semi-major axis of a sphere with a density in g/cm^3."""
    return cbrt(3 * q_p * m_star * _SUN_OVER_AU3 / (4 * math.pi * density)) / r_au


def earth_masses_a_year(rate: Real, sigma: Real, m_star: Real, r_au: Real) -> Real:
    """Multiply a rate by Sigma r^2 Omega, for a surface density in g/cm^2."""
    return rate * sigma * sqrt(m_star * r_au) * (_ORBIT / _EARTH_OVER_AU2)


def viscous_inflow(alpha_nu: Real, h_gas: Real) -> Real:
    """The gas's inward speed over the Kepler speed in a steady disk of viscosity alpha_nu c_s H."""
    return 1.5 * alpha_nu * h_gas**2
