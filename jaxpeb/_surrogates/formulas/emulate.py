"""`emulate`, `emulate_rate` and `accretion_rate`: the simulation's results at the cost of a formula."""

from typing import Any, NamedTuple

import numpy as np

from jaxpeb._base.inputs.choices import GAS_SPEEDS, Turbulence, gas_speeds
from jaxpeb._base.inputs.door import NOT_NEGATIVE, POSITIVE, WITH_GAPS, Admitted, Policy, admit
from jaxpeb._base.inputs.measured import Quantity, admit_turbulent, as_gusts
from jaxpeb._base.inputs.params import Params
from jaxpeb._base.inputs.ranges import DENSITY, point_of
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.physics import disk, units
from jaxpeb._base.physics.elementary import exp
from jaxpeb._base.physics.point import T_CORR, Point, Real
from jaxpeb._base.runtime.arrays import is_traced, on_host
from jaxpeb._surrogates.formulas import emulator
from jaxpeb._surrogates.formulas.correction import Correction, checked_correction
from jaxpeb._surrogates.formulas.emulator import FOR_EPSILON, FOR_RATE
from jaxpeb._surrogates.formulas.evaluation import Formula, in_kind
from jaxpeb._surrogates.formulas.unknown_slopes import watched

_POLICY = Policy(gaps=True, even=("i_p", "e_p"))  # a solver may step past 0
_PHYSICAL = dict.fromkeys(("m_planet", "r_au", "m_star"), POSITIVE) | {"sigma": NOT_NEGATIVE, "density": DENSITY}


class Emulation(NamedTuple):
    """The emulator's efficiency, in the shape of the parameters.

    Attributes:
        epsilon: the fraction of the drifting pebbles that the planet catches, from 0 to 1.
        error: one standard deviation of its distance from the simulation.
    """

    epsilon: Real
    error: Real


class RateEmulation(NamedTuple):
    """The emulator's accretion rate, in the shape of the parameters.

    Attributes:
        rate: over Sigma r^2 Omega.
        error: one standard deviation of its distance from the simulation.
    """

    rate: Real
    error: Real


def _known(given: Admitted) -> Point:
    """Return the point, with NaN for any value that cannot be seen, as under `jit`. Plain `grad` hides none."""
    seen = (x.to_concrete_value() if is_traced(x) else x for x in point_of(given.values))
    return Point(*(np.nan if x is None else on_host(x) for x in seen))


def _outside_tables(given: Admitted, correction: Correction) -> list[str]:
    excesses = zip(correction.spans, correction.excesses(_known(given)), strict=True)
    if not (causes := dict.fromkeys(span.meaning for span, excess in excesses if np.any(excess > 0))):
        return []
    return [f"the correction's tables do not cover this, and its error grows: {'; '.join(causes)}"]


def _uncovered(given: Admitted, quantity: Quantity) -> list[str]:
    covered = emulator.COVERED[quantity.name]
    causes = []
    for name in given.outside(covered):
        unit = " radians" if name == "i_p" else ""
        causes.append(f"{name} is outside {covered[name][0]:g} to {covered[name][1]:g}{unit}")
    p = _known(given)
    with np.errstate(all="ignore"):
        if np.any(p.r_planet > emulator.LARGEST_RADIUS * disk.hill_radius(p.q_p)):
            causes.append(f"r_planet is above {emulator.LARGEST_RADIUS} Hill radii")
        if quantity is FOR_EPSILON and np.any(emulator.resonance(p._replace(eta=np.float64(p.eta))) > 1):
            causes.append("resonances can trap the pebbles, so that epsilon has no meaning (a rate has)")
    if not causes:
        return []
    return [f"the emulator does not cover this, and its error grows: {'; '.join(causes)}"]


def emulated(formula: Formula, given: Admitted, quantity: Quantity, *correction: Any) -> tuple[Real, ...]:
    """Run a formula on values that are named as in `Point`, and warn once of all that needs care."""
    caveats = given.caveats + _uncovered(given, quantity)
    for learnt in filter(None, map(checked_correction, correction)):
        caveats += _outside_tables(given, learnt)
    if caveats:
        warn("; ".join(caveats))
    return in_kind(formula, given, dict(quantity.possible) | _PHYSICAL, *correction)


def _epsilon(values: dict[str, Real], correction: Correction | None) -> tuple[Real, Real]:
    return (correction or emulator).epsilon(point_of(values))


def _rate(values: dict[str, Real], correction: Correction | None) -> tuple[Real, Real]:
    return (correction or emulator).rate(point_of(values))


def emulate(
    params: Params,
    *,
    turbulence: Turbulence = "vertical",
    r_planet: Real = 0.0,
    inflow: Real = 0.0,
    correction: Correction | None = None,
) -> Emulation:
    """The efficiency that `simulate` would measure, from the rate of `emulate_rate` and a fitted correction.

    It takes values as that does. It also warns where resonances trap loose pebbles, and epsilon has no meaning.

    Args:
        params: scalars, or arrays that broadcast.
        turbulence: "vertical", "isotropic", or the gas's rms speeds (x, y, 1) over the vertical one.
        r_planet: the planet's radius over its semi-major axis.
        inflow: the gas's inward speed over the Kepler speed.
        correction: from `correction`, for your own gas.
    """
    given = admit_turbulent(params, {"r_planet": r_planet, "inflow": inflow}, turbulence, FOR_EPSILON, _POLICY)
    return Emulation(*emulated(_epsilon, watched(given, correction), FOR_EPSILON, correction))


def emulate_rate(
    params: Params, *, turbulence: Turbulence = "vertical", r_planet: Real = 0.0, correction: Correction | None = None
) -> RateEmulation:
    """The rate that `simulate_rate` would measure, from a small network that is fitted to it.

    Floats and NumPy arrays give NumPy's float64 without importing JAX. With any JAX value it gives JAX arrays, and
    works under `jit`, `vmap`, `grad` and `hessian`. `eta` may have either sign or be 0, and `i_p` and `e_p` count by
    their size. Outside the validated range it warns and `error` grows, except for tiny grains. Any orbit gets a value,
    with `i_p` up to pi and `e_p` of 1 and more.

    Args:
        params: scalars, or arrays that broadcast.
        turbulence: "vertical", "isotropic", or the gas's rms speeds (x, y, 1) over the vertical one.
        r_planet: the planet's radius over its semi-major axis.
        correction: from `correction`, for your own gas.
    """
    given = admit_turbulent(params, {"r_planet": r_planet}, turbulence, FOR_RATE, _POLICY)
    return RateEmulation(*emulated(_rate, watched(given, correction), FOR_RATE, correction))


def _accretion_rate(values: dict[str, Real], correction: Correction | None) -> tuple[Real]:
    (rate,) = emulator.bare_rate(p := point_of(values))
    if correction:
        rate = rate * exp(correction.log_factor(p)[0])
    return (units.earth_masses_a_year(rate, values["sigma"], values["m_star"], values["r_au"]),)


def accretion_rate(
    *,
    m_planet: Real,
    r_au: Real,
    sigma: Real,
    tau_s: Real,
    h_gas: Real,
    eta: Real,
    alpha_z: Real,
    m_star: Real = 1.0,
    t_corr: Real = T_CORR,
    i_p: Real = 0.0,
    e_p: Real = 0.0,
    turbulence: Turbulence = "vertical",
    density: Real = 3.0,
    correction: Correction | None = None,
) -> Real:
    """Earth masses a year that a planet accretes from each element, by `emulate_rate`. Sum over the pebbles' sizes.

    All arguments broadcast, and may have units and labels.

    Args:
        m_planet: in Earth masses.
        r_au: the planet's semi-major axis.
        sigma: the surface density of the pebbles in each size bin at the planet, in g/cm^2.
        tau_s: their Stokes numbers.
        h_gas: the gas's aspect ratio.
        eta: the headwind; 0 at a pressure maximum, and negative inside one.
        alpha_z: the vertical diffusivity.
        m_star: in solar masses.
        t_corr: the correlation time of the gusts, times Omega.
        i_p: the planet's inclination, in radians.
        e_p: the planet's eccentricity.
        turbulence: as in `emulate_rate`.
        density: the planet's, in g/cm^3, which gives its radius.
        correction: as in `emulate_rate`.
    """
    physical = {"m_planet": m_planet, "r_au": r_au, "m_star": m_star, "density": density}
    pebbles = {"sigma": sigma, "tau_s": tau_s, "h_gas": h_gas, "eta": eta, "alpha_z": alpha_z, "t_corr": t_corr}
    ranges = dict(FOR_RATE.possible) | _PHYSICAL
    given = admit(physical | pebbles | {"i_p": i_p, "e_p": e_p} | gas_speeds(turbulence), ranges, _POLICY)
    given = watched(as_gusts(given, GAS_SPEEDS), correction)
    m_planet, r_au, m_star, density = (given.values[name] for name in physical)
    q_p = units.mass_ratio(m_planet, m_star)
    planet = admit({"q_p": q_p, "r_planet": units.planet_radius(q_p, density, m_star, r_au)}, ranges, WITH_GAPS)
    given = given._replace(values=given.values | planet.values, extremes=given.extremes | planet.extremes)
    return emulated(_accretion_rate, given, FOR_RATE, correction)[0]
