"""From Earth masses, solar masses and au to `Params`."""

import math

from jaxpeb._physics.elementary import cbrt
from jaxpeb._physics.params import Params, Real
from jaxpeb._physics.ranges import FINITE, POSITIVE, Range

EARTH_MASS = 3.986004e14 / 1.3271244e20  # in solar masses: the nominal GM of IAU 2015 Resolution B3
_SUN_OVER_AU3 = 1.3271244e26 / 6.6743e-8 / 1.495978707e13**3  # g/cm^3, with G of CODATA 2018
_FALLING = Range(low=FINITE.low, high=0, above="it is dlnP/dlnr, negative where pebbles drift inward")


def physical_params(
    *,
    m_planet: Real,
    tau_s: Real,
    alpha_z: Real,
    m_star: Real = 1.0,
    r_au: Real = 1.0,
    h_1au: Real = 0.03,
    flaring: Real = 0.25,
    pressure_slope: Real = -2.75,
    t_corr: Real = 1.0,
    i_p: Real = 0.0,
    e_p: Real = 0.0,
) -> Params:
    """`Params` for a planet in a power-law disk. Differentiable in every argument, and takes astropy quantities.

    Args:
        m_planet: in Earth masses.
        m_star: in solar masses.
        r_au: the planet's semi-major axis.
        h_1au: the gas aspect ratio at 1 au.
        flaring: d ln(h_gas) / d ln(r).
        pressure_slope: d ln(P) / d ln(r) in the midplane, which sets eta (eq:eta). The default
            goes with the default flaring and a surface density proportional to 1 / r.

    The other arguments are as in `Params`.
    """
    positive = {"m_planet": m_planet, "m_star": m_star, "r_au": r_au, "h_1au": h_1au}
    m_planet, m_star, r_au, h_1au = (POSITIVE.check(name, value, gaps=True) for name, value in positive.items())
    flaring = FINITE.check("flaring", flaring, gaps=True)
    slope = _FALLING.check("pressure_slope", pressure_slope, gaps=True)
    h_gas = h_1au * r_au**flaring
    return Params(m_planet * EARTH_MASS / m_star, tau_s, -0.5 * slope * h_gas**2, h_gas, alpha_z, t_corr, i_p, e_p)


def planet_radius(q_p: Real, density: Real, m_star: Real, r_au: Real) -> Real:
    """The radius over the semi-major axis of a sphere with a density in g/cm^3."""
    return cbrt(3 * q_p * m_star * _SUN_OVER_AU3 / (4 * math.pi * density)) / r_au


def viscous_inflow(alpha_nu: Real, h_gas: Real) -> Real:
    """The gas's inward speed over the Kepler speed in a steady disk of viscosity alpha_nu c_s H."""
    return 1.5 * alpha_nu * h_gas**2
