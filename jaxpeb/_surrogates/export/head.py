"""The opening comment of an exported file, which tells its reader how to call the functions."""

import textwrap

from jaxpeb._surrogates.export.functions import growth_arguments, isolation_name
from jaxpeb._surrogates.formulas import emulator, network
from jaxpeb._surrogates.formulas.correction import Correction
from jaxpeb._surrogates.formulas.isolation import ARGUMENTS
from jaxpeb._version import __version__

SIGNATURE = "Written by `jaxpeb export`"
_MEANINGS = {
    "q_p": "planet mass over stellar mass",
    "tau_s": "Stokes number",
    "eta": "the gas orbits at (1 - eta) times the Kepler speed",
    "h_gas": "gas aspect ratio",
    "alpha_z": "vertical diffusivity over H^2 Omega",
    "t_corr": "correlation time of the gusts times Omega; usually 1",
    "i_p": "inclination in radians; its sign is dropped",
    "e_p": "eccentricity; its sign is dropped",
    "r_planet": "planet radius over semi-major axis",
    "gust_x": "radial rms gust over the vertical one; 1 if isotropic",
    "gust_y": "the same along the orbit",
    "inflow": "inward gas speed over the Kepler speed; not for rate",
}


def _about_correction(correction: Correction) -> list[str]:
    return [
        "",
        "The rates and epsilon include a correction for another gas. A point is in range only if its tables",
        "cover it too, which they do not where:",
        *(f"    {meaning}" for meaning in correction.meanings),
        f"It predicts 68% of the rows of those tables to {correction.scatter:.1%}, each from the others.",
    ]


def _about_growth(prefix: str) -> list[str]:
    recipes = [f"    {prefix}{isolation_name(recipe)}({', '.join(names)})" for recipe, names in ARGUMENTS.items()]
    return [
        f"{prefix}accretion_rate_from_flux   Earth masses a year that the planet takes of a flux in the same unit.",
        "    Use it where pebbles drift past. It never exceeds the flux. In an outward drift, that comes from inside.",
        f"{prefix}accretion_rate_from_sigma  Earth masses a year from a surface density in g/cm^2.",
        "    Use it in a ring, or if your code removes what the planet takes. No supply limits it.",
        "Both take the planet's mass in Earth masses, the star's in solar masses, and a density in g/cm^3:",
        *textwrap.wrap(", ".join(growth_arguments("flux or sigma")), initial_indent="    ", subsequent_indent="    "),
        "",
        "The pebble isolation mass is in Earth masses. The recipes are those of Bitsch et al. (2018, A&A 612, A30),",
        "with and without its term for diffusion, and of Lambrechts et al. (2014, A&A 572, A35):",
        *recipes,
        "Here alpha is the viscosity over H^2 Omega, and pressure_slope is d ln P / d ln r, which is negative.",
        "Each of these five functions has a twin whose name ends in _in_range, and which takes the same arguments.",
    ]


def head(prefix: str, correction: Correction | None) -> list[str]:
    """The lines of the opening comment. `prefix` is that of the functions' names."""
    ranges = {name: f"{low:g} to {high:g}" for name, (low, high) in emulator.COVERED["rate"].items()}
    ranges |= {
        "r_planet": f"0 to {emulator.LARGEST_RADIUS} r_Hill",
        "inflow": f"0 to {emulator.COVERED['epsilon']['inflow'][1]:g}",
    }
    return [
        f"Pebble accretion by the emulator of jaxpeb {__version__}, {network.document()['about']}.",
        f"{SIGNATURE}: export it again rather than edit it. It reads no file and keeps no state.",
        "Please cite Ormel & Liu (2018, A&A 615, A178) and Liu & Ormel (2018, A&A 615, A138), and give the version.",
        "",
        f"{prefix}rate     the accretion rate over Sigma r^2 Omega, for the pebbles' surface density Sigma and the",
        "    planet's semi-major axis r and orbital frequency Omega, in any units",
        f"{prefix}epsilon  the share of the drifting pebbles that the planet catches",
        f"{prefix}rate_error, {prefix}epsilon_error        one standard deviation of each, in the same units",
        f"{prefix}rate_in_range, {prefix}epsilon_in_range  whether the point is in the range below",
        "",
        "The arguments are pure numbers, in this order:",
        *(f"    {name:<10}{ranges[name]:<18}{meaning}" for name, meaning in _MEANINGS.items()),
        f"For epsilon, eta starts at {emulator.COVERED['epsilon']['eta'][0]:g}, and no resonance may trap pebbles.",
        "Outside the range the error grows. Any orbit gets a value, with i_p up to pi and e_p of 1 and more.",
        "Impossible input gives NaN, in every function.",
        "",
        "Accuracy against simulations in the paper's gas:",
        *(f"    {line}" for line in emulator.ACCURACY),
        "",
        *_about_growth(prefix),
        *(_about_correction(correction) if correction else []),
    ]
