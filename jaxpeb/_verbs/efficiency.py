"""The prescription for users: its equations, with checks and broadcasting.

`turbulence` gives the gas rms speeds in x, y and z as multiples of sigma_z: three numbers, or
"vertical" (0, 0, 1), "isotropic" (1, 1, 1) or "laminar" (0, 0, 0). It does not change h_P.
Speeds are in units of v_K, heights in units of the semi-major axis.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from jaxpeb._physics import disk, prescription
from jaxpeb._physics.elementary import exp, maximum, minimum, safe_sqrt, where
from jaxpeb._physics.params import Params, Point, Real
from jaxpeb._physics.prescription import PUBLISHED, Approach, Constants, Limit, Triple
from jaxpeb._physics.quantities import plain
from jaxpeb._physics.ranges import (
    NOT_NEGATIVE,
    POSITIVE,
    POSSIBLE,
    POSSIBLE_FOR_RATES,
    beyond_hill_sphere,
    check_choice,
    warn,
)
from jaxpeb._physics.units import EARTH_MASS
from jaxpeb._verbs.evaluation import evaluate, formula_point, where_possible

Turbulence = str | Sequence[Real]
DIRECTIONS = {"vertical": prescription.VERTICAL, "isotropic": (1.0, 1.0, 1.0), "laminar": (0.0, 0.0, 0.0)}


def checked_constants(constants: Constants) -> Constants:
    """Raise unless all eight constants are finite and not negative."""
    if not isinstance(constants, Constants):
        raise TypeError(f"constants must be a jaxpeb.Constants, got {type(constants).__name__}")
    named = constants._asdict().items()
    return Constants(*((POSITIVE if name.startswith("A") else NOT_NEGATIVE).check(name, x) for name, x in named))


def _direction(turbulence: Turbulence) -> tuple[Real, ...]:
    if isinstance(turbulence, str):
        check_choice("turbulence", turbulence, tuple(DIRECTIONS))
        return DIRECTIONS[turbulence]
    speeds = turbulence if isinstance(turbulence, list | tuple) else plain("turbulence", turbulence)
    if not hasattr(speeds, "__len__") or len(speeds) != 3:
        raise ValueError(f"turbulence must be a name or three numbers, got {turbulence!r}")
    return tuple(NOT_NEGATIVE.check("turbulence", speed) for speed in speeds)


def _of_approach(
    p: Point, c: Constants, direction: Triple, quantity: Callable[..., Any], modulated: bool, *choices: Any
) -> Any:
    a = prescription.approach(p, c, prescription.pebble_layer(p, direction), modulated)
    return where_possible(p, _ranges(quantity), quantity(p, c, a, *choices))


def _ranges(quantity: Callable[..., Any]) -> Any:
    return POSSIBLE if quantity is _epsilon else POSSIBLE_FOR_RATES


def _evaluate(
    quantity: Callable[..., Any],
    params: Params,
    constants: Constants = PUBLISHED,
    turbulence: Turbulence = "vertical",
    *choices: Any,
    modulated: bool = True,
    r_planet: Real = None,
    inflow: Real = 0.0,
    jax_only: bool = False,
) -> Any:
    """quantity(p, c, approach, *choices), in the shape of the parameters; NaN for impossible values in a trace."""
    p = formula_point(params, 0.0 if r_planet is None else r_planet, inflow, _ranges(quantity))
    if r_planet is not None and (problem := beyond_hill_sphere(p)):
        warn(problem)
    values = (p, checked_constants(constants), _direction(turbulence))
    return evaluate(_of_approach, values, quantity, modulated, *choices, jax_only=jax_only)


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
) -> Array:
    """The pebble accretion efficiency (Ormel & Liu 2018, Sect. 4.7). It holds for tau_s <= 1, and can exceed 1.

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
) -> Array:
    """The settling efficiency in a thin layer (eq:eps-2D-2); without `modulated`, f_set is 1."""
    return _evaluate(_epsilon, params, constants, turbulence, "2d", modulated=modulated)


def efficiency_3d(
    params: Params, constants: Constants = PUBLISHED, *, turbulence: Turbulence = "vertical", modulated: bool = True
) -> Array:
    """The settling efficiency in a thick layer (eq:eps-3D-2); infinite if alpha_z and i_p are both 0."""
    return _evaluate(_epsilon, params, constants, turbulence, "3d", modulated=modulated)


def _combined(epsilon_2d: Real, epsilon_3d: Real) -> Real:
    lesser, greater = minimum(epsilon_2d, epsilon_3d), maximum(epsilon_2d, epsilon_3d)
    alone = (greater == 0) | (greater == math.inf)
    ratio = where(alone, 0.0, lesser) / where(alone, 1.0, greater)
    return lesser * exp(prescription.log_thickness_loss(ratio**2, 0.0))


def combine_limits(epsilon_2d: Real, epsilon_3d: Real) -> Array:
    """(epsilon_2d^-2 + epsilon_3d^-2)^(-1/2) (eq:eps-combine); either may be 0 or infinite."""
    return evaluate(_combined, (plain("epsilon_2d", epsilon_2d), plain("epsilon_3d", epsilon_3d)))


def ballistic_efficiency(
    params: Params,
    r_planet: Real,
    constants: Constants = PUBLISHED,
    *,
    turbulence: Turbulence = "vertical",
    limit: Limit = "both",
) -> Array:
    """Hits on the surface without settling (Liu & Ormel 2018), in the "2d" or "3d" limit or with "both" combined."""
    check_choice("limit", limit, (*prescription.LIMITS, "both"))
    return _evaluate(_epsilon, params, constants, turbulence, limit, False, True, r_planet=r_planet)


def settling_fraction(
    params: Params, constants: Constants = PUBLISHED, *, turbulence: Turbulence = "vertical"
) -> Array:
    """f_set (eq:fset), the share of encounters slow enough for settling."""
    return _evaluate(_PARTS["f_set"], params, constants, turbulence)


def critical_velocity(params: Params) -> Array:
    """v_* (eq:vast), above which settling fails."""
    return _evaluate(_PARTS["v_*"], params)


def approach_velocity(params: Params, constants: Constants = PUBLISHED) -> Triple:
    """The laminar approach velocity (Delta v_x = 0, Delta v_y, Delta v_z) (eq:vy, eq:vz)."""
    return _evaluate(_PARTS["Delta v"], params, constants)


def pebble_rms_velocity(params: Params, *, turbulence: Turbulence = "vertical") -> Triple:
    """sigma_P in x, y and z (eq:sigmaP)."""
    return _evaluate(_PARTS["sigma_P"], params, turbulence=turbulence)


def pebble_scale_height(params: Params) -> Array:
    """h_P (eq:hp-YL07)."""
    return _evaluate(_PARTS["h_P"], params)


def effective_scale_height(params: Params, *, exact: bool = False) -> Array:
    """h_eff by eq:hs-app, which the prescription uses, or if `exact` by eq:hs-Bessel."""
    return _evaluate(_PARTS["exact h_eff" if exact else "h_eff"], params, jax_only=exact)


def rate_R(
    params: Params, constants: Constants = PUBLISHED, *, turbulence: Turbulence = "vertical", r_planet: Real = None
) -> Array:
    """The accretion rate over r^2 Omega Sigma: 4 pi tau_s eta epsilon, which is finite at eta = 0."""
    return _evaluate(_rate, params, constants, turbulence, prescription.rate_R, r_planet is not None, r_planet=r_planet)


def rate_P(
    params: Params, constants: Constants = PUBLISHED, *, turbulence: Turbulence = "vertical", r_planet: Real = None
) -> Array:
    """The accretion rate over r_Hill^2 Omega Sigma."""
    return _evaluate(_rate, params, constants, turbulence, prescription.rate_P, r_planet is not None, r_planet=r_planet)


def k_abs(
    params: Params, constants: Constants = PUBLISHED, *, turbulence: Turbulence = "vertical", r_planet: Real = None
) -> Array:
    """The accretion rate over 3 r_Hill^2 Omega Sigma (eq:kabs)."""
    return _evaluate(_rate, params, constants, turbulence, prescription.k_abs, r_planet is not None, r_planet=r_planet)


def _growth_mass(q_p: Real, epsilon: Real, m_star: Real) -> Real:
    return q_p * m_star / EARTH_MASS / epsilon


def growth_mass(q_p: Real, epsilon: Real, m_star: Real = 1.0) -> Array:
    """Earth masses of pebbles that e-fold the planet (eq:mP-grw), for a star of `m_star` solar masses."""
    q_p, m_star = POSSIBLE["q_p"].check("q_p", q_p, gaps=True), POSITIVE.check("m_star", m_star, gaps=True)
    return evaluate(_growth_mass, (q_p, NOT_NEGATIVE.check("epsilon", epsilon, gaps=True), m_star))


def capture_probability(epsilon: Real) -> Array:
    """1 - exp(-epsilon): the share of the flux that is caught, also where the prescription exceeds 1."""
    return evaluate(prescription.capture_probability, (NOT_NEGATIVE.check("epsilon", epsilon, gaps=True),))
