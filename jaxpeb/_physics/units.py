"""From Earth masses, solar masses and au to `Params`."""

from jaxpeb._physics.params import Params, Real, floats
from jaxpeb._physics.ranges import FINITE, POSITIVE, Range

EARTH_MASS = 3.986004e14 / 1.3271244e20  # in solar masses: the nominal GM of IAU 2015 Resolution B3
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
    """`Params` for a planet in a power-law disk. Differentiable in every argument.

    Args:
        m_planet: in Earth masses.
        m_star: in solar masses.
        r_au: the planet's semi-major axis.
        h_1au: the gas aspect ratio at 1 au.
        flaring: d ln(h_gas) / d ln(r).
        pressure_slope: d ln(P) / d ln(r) in the midplane, which sets eta (eq:eta). The default
            goes with the default flaring and a surface density proportional to 1 / r.
        tau_s, alpha_z, t_corr, i_p, e_p: as in `Params`.
    """
    for name, value in {"m_planet": m_planet, "m_star": m_star, "r_au": r_au, "h_1au": h_1au}.items():
        POSITIVE.check(name, value)
    FINITE.check("flaring", flaring)
    _FALLING.check("pressure_slope", pressure_slope)
    m_planet, m_star, r_au, h_1au, flaring, slope = floats((m_planet, m_star, r_au, h_1au, flaring, pressure_slope))
    h_gas = h_1au * r_au**flaring
    return Params(m_planet * EARTH_MASS / m_star, tau_s, -0.5 * slope * h_gas**2, h_gas, alpha_z, t_corr, i_p, e_p)
