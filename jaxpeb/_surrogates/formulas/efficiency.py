"""The prescription for users: its equations, with checks and broadcasting.

`turbulence` gives the gas rms speeds in x, y and z as multiples of sigma_z: three numbers, or
"vertical" (0, 0, 1), "isotropic" (1, 1, 1) or "laminar" (0, 0, 0). It does not change h_P.
Speeds are in units of v_K, heights in units of the semi-major axis.
"""

import math
from collections.abc import Callable
from typing import Any

from jaxpeb._base.inputs.choices import GAS_SPEEDS, Turbulence, check_choice, gas_speeds
from jaxpeb._base.inputs.door import NOT_NEGATIVE, POSITIVE, WITH_GAPS, Policy, admit
from jaxpeb._base.inputs.params import Params
from jaxpeb._base.inputs.ranges import (
    POSSIBLE,
    POSSIBLE_FOR_RATES,
    admit_params,
    beyond_hill_sphere,
    loose_pebbles,
    named_constants,
    point_of,
)
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.physics import disk, prescription
from jaxpeb._base.physics.elementary import exp, maximum, minimum, safe_sqrt, where
from jaxpeb._base.physics.point import Point, Real
from jaxpeb._base.physics.prescription import PUBLISHED, Approach, Constants, Limit, Triple
from jaxpeb._base.physics.units import EARTH_MASS
from jaxpeb._surrogates.formulas.evaluation import as_jax, on_jax

_POLICY = Policy(gaps=True, even_if_traced=("i_p", "e_p"))  # a solver may step past 0


def _of_approach(values: dict[str, Real], quantity: Callable[..., Any], modulated: bool, *choices: Any) -> tuple:
    p, c = point_of(values), Constants(*(values[name] for name in Constants._fields))
    x, y, z = (values[name] for name in GAS_SPEEDS)
    found = quantity(p, c, prescription.approach(p, c, prescription.pebble_layer(p, (x, y, z)), modulated), *choices)
    return found if isinstance(found, tuple) else (found,)


def _evaluate(
    quantity: Callable[..., Any],
    params: Params,
    constants: Constants = PUBLISHED,
    turbulence: Turbulence = "vertical",
    *choices: Any,
    modulated: bool = True,
    r_planet: Real = None,
    inflow: Real = 0.0,
    run: Callable[..., tuple] = as_jax,
) -> Any:
    """Call quantity(p, c, approach, *choices) on the checked parameters. In a trace, impossible values give NaN."""
    ranges = POSSIBLE if quantity is _epsilon else POSSIBLE_FOR_RATES
    beside = {"r_planet": 0.0 if r_planet is None else r_planet, "inflow": inflow}
    given = admit_params(params, beside | named_constants(constants) | gas_speeds(turbulence), ranges, _POLICY)
    caveats = loose_pebbles(given) if quantity in (_epsilon, _rate, _PARTS["f_set"]) else []
    if r_planet is not None and (problem := beyond_hill_sphere(point_of(given.values))):
        caveats.append(problem)
    if caveats:
        warn("; ".join(caveats))
    results = run(_of_approach, given, ranges, quantity, modulated, *choices)
    return results if len(results) > 1 else results[0]


def _eta_epsilon(p: Point, c: Constants, a: Approach, limit: Limit, settling: bool, ballistic: bool) -> Real:
    total = exp(prescription.log_settling(p, c, a, limit)) if settling else 0.0
    return total + prescription.ballistic(p, a, limit) if ballistic else total


def _epsilon(p: Point, c: Constants, a: Approach, limit: Limit, settling: bool = True, ballistic: bool = False) -> Real:
    return _eta_epsilon(p, c, a, limit, settling, ballistic) * prescription.flux_factor(p)


def _rate(p: Point, c: Constants, a: Approach, rate: Callable[[Point, Real], Real], ballistic: bool) -> Real:
    return rate(p, _eta_epsilon(p, c, a, "both", True, ballistic))


# The lesser quantities. They are named here, so that each is compiled once.
_PARTS: dict[str, Callable[[Point, Constants, Approach], Any]] = {
    "f_set": lambda p, c, a: exp(a.log_f_set),
    "v_*": lambda p, c, a: prescription.critical_velocity(p),
    "Delta v": lambda p, c, a: a.velocity,
    "sigma_P": lambda p, c, a: tuple(map(safe_sqrt, a.layer.speed2)),
    "h_P": lambda p, c, a: safe_sqrt(disk.layer_variance(p)),
    "h_eff": lambda p, c, a: safe_sqrt(a.height2),
    "exact h_eff": lambda p, c, a: safe_sqrt(prescription.exact_effective_height2(a.layer.height2, p.i_p)),
}


def efficiency(
    params: Params,
    constants: Constants = PUBLISHED,
    *,
    turbulence: Turbulence = "vertical",
    r_planet: Real = None,
    inflow: Real = 0.0,
) -> Real:
    """The pebble accretion efficiency (Ormel & Liu 2018, Sect. 4.7). It can exceed 1, and warns above tau_s = 1.

    Args:
        params: scalars, or arrays that broadcast.
        constants: the fit constants.
        turbulence: "vertical", "isotropic", "laminar", or gas rms speeds (x, y, z) over sigma_z.
        r_planet: the planet's radius over its semi-major axis. If given, ballistic hits are added.
        inflow: the gas's inward speed over the Kepler speed, which adds to the flux of pebbles.
    """
    choices = ("both", True, r_planet is not None)
    return _evaluate(_epsilon, params, constants, turbulence, *choices, r_planet=r_planet, inflow=inflow)


def efficiency_2d(
    params: Params, constants: Constants = PUBLISHED, *, turbulence: Turbulence = "vertical", modulated: bool = True
) -> Real:
    """The settling efficiency in a thin layer (eq:eps-2D-2); without `modulated`, f_set is 1."""
    return _evaluate(_epsilon, params, constants, turbulence, "2d", modulated=modulated)


def efficiency_3d(
    params: Params, constants: Constants = PUBLISHED, *, turbulence: Turbulence = "vertical", modulated: bool = True
) -> Real:
    """The settling efficiency in a thick layer (eq:eps-3D-2); infinite if alpha_z and i_p are both 0."""
    return _evaluate(_epsilon, params, constants, turbulence, "3d", modulated=modulated)


def _combined(values: dict[str, Real]) -> tuple[Real]:
    lesser, greater = minimum(*values.values()), maximum(*values.values())
    alone = (greater == 0) | (greater == math.inf)
    ratio = where(alone, 0.0, lesser) / where(alone, 1.0, greater)
    return (lesser * exp(prescription.log_thickness_loss(ratio**2, 0.0)),)


def combine_limits(epsilon_2d: Real, epsilon_3d: Real) -> Real:
    """(epsilon_2d^-2 + epsilon_3d^-2)^(-1/2) (eq:eps-combine); either may be 0 or infinite."""
    return as_jax(_combined, admit({"epsilon_2d": epsilon_2d, "epsilon_3d": epsilon_3d}, {}, WITH_GAPS), {})[0]


def ballistic_efficiency(
    params: Params,
    r_planet: Real,
    constants: Constants = PUBLISHED,
    *,
    turbulence: Turbulence = "vertical",
    limit: Limit = "both",
) -> Real:
    """Hits on the surface without settling (Liu & Ormel 2018), in the "2d" or "3d" limit or with "both" combined."""
    check_choice("limit", limit, (*prescription.LIMITS, "both"))
    return _evaluate(_epsilon, params, constants, turbulence, limit, False, True, r_planet=r_planet)


def settling_fraction(params: Params, constants: Constants = PUBLISHED, *, turbulence: Turbulence = "vertical") -> Real:
    """f_set (eq:fset), the share of encounters slow enough for settling."""
    return _evaluate(_PARTS["f_set"], params, constants, turbulence)


def critical_velocity(params: Params) -> Real:
    """v_* (eq:vast), above which settling fails."""
    return _evaluate(_PARTS["v_*"], params)


def approach_velocity(params: Params, constants: Constants = PUBLISHED) -> Triple:
    """The laminar approach velocity (Delta v_x = 0, Delta v_y, Delta v_z) (eq:vy, eq:vz)."""
    return _evaluate(_PARTS["Delta v"], params, constants)


def pebble_rms_velocity(params: Params, *, turbulence: Turbulence = "vertical") -> Triple:
    """The pebbles' rms speeds sigma_P in x, y and z (eq:sigmaP)."""
    return _evaluate(_PARTS["sigma_P"], params, turbulence=turbulence)


def pebble_scale_height(params: Params) -> Real:
    """The pebbles' scale height h_P (eq:hp-YL07)."""
    return _evaluate(_PARTS["h_P"], params)


def effective_scale_height(params: Params, *, exact: bool = False) -> Real:
    """h_eff by eq:hs-app, which the prescription uses, or if `exact` by eq:hs-Bessel."""
    return _evaluate(_PARTS["exact h_eff" if exact else "h_eff"], params, run=on_jax if exact else as_jax)


def rate_R(
    params: Params, constants: Constants = PUBLISHED, *, turbulence: Turbulence = "vertical", r_planet: Real = None
) -> Real:
    """The accretion rate over r^2 Omega Sigma: 4 pi tau_s eta epsilon, which is finite at eta = 0."""
    return _evaluate(_rate, params, constants, turbulence, prescription.rate_R, r_planet is not None, r_planet=r_planet)


def rate_P(
    params: Params, constants: Constants = PUBLISHED, *, turbulence: Turbulence = "vertical", r_planet: Real = None
) -> Real:
    """The accretion rate over r_Hill^2 Omega Sigma."""
    return _evaluate(_rate, params, constants, turbulence, prescription.rate_P, r_planet is not None, r_planet=r_planet)


def k_abs(
    params: Params, constants: Constants = PUBLISHED, *, turbulence: Turbulence = "vertical", r_planet: Real = None
) -> Real:
    """The accretion rate over 3 r_Hill^2 Omega Sigma (eq:kabs)."""
    return _evaluate(_rate, params, constants, turbulence, prescription.k_abs, r_planet is not None, r_planet=r_planet)


def _growth_mass(values: dict[str, Real]) -> tuple[Real]:
    return (values["q_p"] * values["m_star"] / EARTH_MASS / values["epsilon"],)


def growth_mass(q_p: Real, epsilon: Real, m_star: Real = 1.0) -> Real:
    """Earth masses of pebbles that e-fold the planet (eq:mP-grw), for a star of `m_star` solar masses."""
    ranges = {"q_p": POSSIBLE["q_p"], "m_star": POSITIVE, "epsilon": NOT_NEGATIVE}
    return as_jax(_growth_mass, admit({"q_p": q_p, "m_star": m_star, "epsilon": epsilon}, ranges, WITH_GAPS), {})[0]


def _capture_probability(values: dict[str, Real]) -> tuple[Real]:
    return (prescription.capture_probability(values["epsilon"]),)


def capture_probability(epsilon: Real) -> Real:
    """1 - exp(-epsilon): the share of the flux that is caught, also where the prescription exceeds 1."""
    return as_jax(_capture_probability, admit({"epsilon": epsilon}, {"epsilon": NOT_NEGATIVE}, WITH_GAPS), {})[0]
