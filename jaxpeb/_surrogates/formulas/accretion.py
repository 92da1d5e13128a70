"""`accretion_rate`: the emulator in Earth masses, au and years, from a surface density or from a flux."""

from collections.abc import Mapping

import numpy as np

from jaxpeb._base.inputs.choices import GAS_SPEEDS, Turbulence, gas_speeds
from jaxpeb._base.inputs.door import NOT_NEGATIVE, POSITIVE, WITH_GAPS, Admitted, admit
from jaxpeb._base.inputs.measured import as_gusts
from jaxpeb._base.inputs.ranges import DENSITY, point_of
from jaxpeb._base.physics import disk, units
from jaxpeb._base.physics.elementary import exp, minimum
from jaxpeb._base.physics.point import T_CORR, Real
from jaxpeb._surrogates.formulas import emulator
from jaxpeb._surrogates.formulas.correction import Correction
from jaxpeb._surrogates.formulas.emulate import POLICY, emulated
from jaxpeb._surrogates.formulas.emulator import FOR_EPSILON, FOR_RATE
from jaxpeb._surrogates.formulas.evaluation import visible
from jaxpeb._surrogates.formulas.unknown_slopes import watched

ROCKY = 3.0  # This is the default of the planet's density, in g/cm^3.
POSSIBLE_GROWTH = {
    **dict.fromkeys(("m_planet", "r_au", "m_star"), POSITIVE),
    "density": DENSITY,
    "sigma": NOT_NEGATIVE,
    "flux": NOT_NEGATIVE._replace(below="give its size, whichever way the pebbles drift"),
    **FOR_RATE.possible,
}
_OUTWARD = (
    "the pebbles drift outward, so flux is taken to arrive from inside the orbit. A flux from outside would be held "
    "at the pressure maximum; give sigma for the pebbles that get past it"
)
_STALLED = "the pebbles hardly drift, so that a steady flux would pile up; near a pressure maximum give sigma"


def planet_of(values: Mapping[str, Real]) -> dict[str, Real]:
    """Compute the planet's q_p and r_planet from its mass, orbit, star and density."""
    q_p = units.mass_ratio(values["m_planet"], values["m_star"])
    return {"q_p": q_p, "r_planet": units.planet_radius(q_p, values["density"], values["m_star"], values["r_au"])}


def from_sigma(values: Mapping[str, Real], correction: Correction | None) -> tuple[Real]:
    """The planet meets pebbles of this surface density, however many it takes."""
    (rate,) = emulator.bare_rate(p := point_of(values))
    if correction:
        rate = rate * exp(correction.log_factor(p)[0])
    return (units.earth_masses_a_year(rate, values["sigma"], values["m_star"], values["r_au"]),)


def from_flux(values: Mapping[str, Real], correction: Correction | None) -> tuple[Real]:
    """The planet takes the share epsilon of the flux. Not even rounding may lift that above 1."""
    p = point_of(values)
    (share,) = emulator.bare_epsilon(p, correction.log_factor(p)[0] if correction else 0.0)
    return (values["flux"] * minimum(share, 1.0),)


def _drift_caveats(given: Admitted) -> list[str]:
    """A flux has its usual meaning only where the pebbles drift inward."""
    p = point_of(visible(given))
    caveats = {_OUTWARD: disk.coupled_drift(p) < 0, _STALLED: emulator.stalling(p) > 1}
    return [caveat for caveat, applies in caveats.items() if np.any(applies)]


def accretion_rate(
    *,
    m_planet: Real,
    r_au: Real,
    sigma: Real = None,
    flux: Real = None,
    tau_s: Real,
    h_gas: Real,
    eta: Real,
    alpha_z: Real,
    m_star: Real = 1.0,
    t_corr: Real = T_CORR,
    i_p: Real = 0.0,
    e_p: Real = 0.0,
    turbulence: Turbulence = "vertical",
    density: Real = ROCKY,
    inflow: Real = 0.0,
    correction: Correction | None = None,
) -> Real:
    """Earth masses a year that a planet accretes from each element. Sum over the pebbles' sizes.

    Give `flux` if the pebbles drift past the planet: the result is then `emulate`'s share of it, and never more than
    all. Give `sigma` in a ring, or if your code removes what the planet takes: the result is then `emulate_rate`'s,
    which no supply limits. All arguments broadcast, and may have units and labels.

    Args:
        m_planet: in Earth masses.
        r_au: the planet's semi-major axis.
        sigma: the surface density of the pebbles in each size bin at the planet, in g/cm^2.
        flux: the Earth masses a year in each size bin that arrive at the planet's orbit. If the pebbles drift
            outward, these arrive from inside, and it warns.
        tau_s: the pebbles' Stokes numbers.
        h_gas: the gas's aspect ratio.
        eta: the headwind; 0 at a pressure maximum, and negative inside one.
        alpha_z: the vertical diffusivity.
        m_star: in solar masses.
        t_corr: the correlation time of the gusts, times Omega.
        i_p: the planet's inclination, in radians.
        e_p: the planet's eccentricity.
        turbulence: as in `emulate_rate`.
        density: the planet's, in g/cm^3, which gives its radius.
        inflow: the gas's inward speed over the Kepler speed. It carries small grains past the planet, and so
            lowers the share of a `flux` that is caught.
        correction: as in `emulate_rate`.
    """
    if (sigma is None) == (flux is None):
        raise TypeError("give either sigma (g/cm^2 at the planet) or flux (Earth masses a year), and not both")
    supply = {"sigma": sigma} if flux is None else {"flux": flux}
    planet = {"m_planet": m_planet, "r_au": r_au, "m_star": m_star, "density": density}
    gas = {"tau_s": tau_s, "h_gas": h_gas, "eta": eta, "alpha_z": alpha_z, "t_corr": t_corr, "inflow": inflow}
    given = admit(planet | supply | gas | {"i_p": i_p, "e_p": e_p} | gas_speeds(turbulence), POSSIBLE_GROWTH, POLICY)
    given = watched(as_gusts(given, GAS_SPEEDS), correction)
    scaled = admit(planet_of(given.values), POSSIBLE_GROWTH, WITH_GAPS)
    given = given._replace(values=given.values | scaled.values, extremes=given.extremes | scaled.extremes)
    if flux is None:
        return emulated(from_sigma, given, FOR_RATE._replace(possible=POSSIBLE_GROWTH), correction)[0]
    given = given._replace(caveats=given.caveats + _drift_caveats(given))
    return emulated(from_flux, given, FOR_EPSILON._replace(possible=POSSIBLE_GROWTH), correction)[0]
