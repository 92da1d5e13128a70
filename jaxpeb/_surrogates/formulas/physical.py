"""From Earth masses, solar masses and au to `Params`."""

from jaxpeb._base.inputs.door import FINITE, POSITIVE, WITH_GAPS, Range, admit
from jaxpeb._base.inputs.params import Params
from jaxpeb._base.physics.point import T_CORR, Real
from jaxpeb._base.physics.units import mass_ratio

PRESSURE_SLOPE = Range(low=FINITE.low, high=0, above="it is dlnP/dlnr, negative where pebbles drift inward")
_RANGES = dict.fromkeys(("m_planet", "m_star", "r_au", "h_1au"), POSITIVE) | {
    "flaring": FINITE,
    "pressure_slope": PRESSURE_SLOPE,
}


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
    t_corr: Real = T_CORR,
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
    given = admit(
        dict(zip(_RANGES, (m_planet, m_star, r_au, h_1au, flaring, pressure_slope), strict=True)), _RANGES, WITH_GAPS
    )
    m_planet, m_star, r_au, h_1au, flaring, pressure_slope = given.values.values()
    h_gas = h_1au * r_au**flaring
    q_p, eta, h_gas = map(given.with_labels, (mass_ratio(m_planet, m_star), -0.5 * pressure_slope * h_gas**2, h_gas))
    return Params(q_p, tau_s, eta, h_gas, alpha_z, t_corr, i_p, e_p)
