"""The prescription for users: the equations of `recipe`, with checks and broadcasting.

`turbulence` gives the gas rms speeds in x, y and z as multiples of sigma_z: three numbers, or
"vertical" (0, 0, 1), "isotropic" (1, 1, 1) or "laminar" (0, 0, 0). It does not change h_P.
Speeds are in units of v_K, heights in units of the semi-major axis.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._physics import disk, recipe
from jaxpeb._physics.arithmetic import safe_sqrt
from jaxpeb._physics.params import Params, Real, as_arrays
from jaxpeb._physics.ranges import (
    NOT_NEGATIVE,
    POSITIVE,
    POSSIBLE,
    POSSIBLE_FOR_RATES,
    Range,
    check_choice,
    check_params,
    possible,
)
from jaxpeb._physics.recipe import PUBLISHED, Constants, Layer, Limit, Triple
from jaxpeb._physics.units import EARTH_MASS

Turbulence = str | Sequence[Real]
DIRECTIONS = {"vertical": recipe.VERTICAL, "isotropic": (1.0, 1.0, 1.0), "laminar": (0.0, 0.0, 0.0)}
PLANET_RADIUS = Range(high=1, closed=True, above="it is the planet's radius over its semi-major axis")


def check_constants(constants: Constants) -> None:
    """Raise unless all eight constants are finite and not negative."""
    if not isinstance(constants, Constants):
        raise TypeError(f"constants must be a jaxpeb.Constants, got {type(constants).__name__}")
    for name, value in constants._asdict().items():
        (POSITIVE if name.startswith("A") else NOT_NEGATIVE).check(name, value)


def _inputs(params: Params, constants: Constants, turbulence: Turbulence) -> tuple[Params, Constants, Triple]:
    check_constants(constants)
    if isinstance(turbulence, str):
        check_choice("turbulence", turbulence, tuple(DIRECTIONS))
        turbulence = DIRECTIONS[turbulence]
    if not hasattr(turbulence, "__len__") or len(turbulence) != 3:
        raise ValueError(f"turbulence must be a name or three numbers, got {turbulence!r}")
    for speed in turbulence:
        NOT_NEGATIVE.check("turbulence", speed)
    return as_arrays((params, constants, tuple(turbulence)))


def _evaluate(
    function: Callable[..., Any],
    params: Params,
    constants: Constants = PUBLISHED,
    turbulence: Turbulence = "vertical",
    ranges: Mapping[str, Range] = POSSIBLE,
) -> Any:
    """function(p, c, layer), in the shape of the parameters; NaN for impossible values in a trace."""
    check_params(params, ranges)
    p, c, direction = _inputs(params, constants, turbulence)
    # A factor, not a choice of result, so that the gradient is NaN too.
    factor = jnp.where(possible(p, ranges), 1.0, jnp.nan)
    return jax.tree.map(lambda x: x * factor, function(p, c, recipe.pebble_layer(p, direction)))


def _radius(r_planet: Real) -> Real:
    PLANET_RADIUS.check("r_planet", r_planet)
    return as_arrays(r_planet)


@partial(jax.jit, static_argnames=("limit", "modulated"))
def _eta_epsilon(
    p: Params, c: Constants, layer: Layer, r_planet: Real = None, limit: Limit = "both", modulated: bool = True
) -> Array:
    settling = jnp.exp(recipe.log_settling(p, c, layer, limit, modulated))
    return settling if r_planet is None else settling + recipe.ballistic(p, c, layer, r_planet)


def _epsilon(params: Params, constants: Constants, turbulence: Turbulence, **choices: Any) -> Array:
    return _evaluate(lambda p, c, layer: _eta_epsilon(p, c, layer, **choices) / p.eta, params, constants, turbulence)


def efficiency(
    params: Params, constants: Constants = PUBLISHED, *, turbulence: Turbulence = "vertical", r_planet: Real = None
) -> Array:
    """The pebble accretion efficiency (Ormel & Liu 2018, sec:fit). It holds for tau_s <= 1, and can exceed 1.

    Args:
        params: scalars, or arrays that broadcast.
        constants: the fit constants.
        turbulence: "vertical", "isotropic", "laminar", or gas rms speeds (x, y, z) over sigma_z.
        r_planet: the planet's radius over its semi-major axis. If given, ballistic hits are added.
    """
    return _epsilon(params, constants, turbulence, r_planet=None if r_planet is None else _radius(r_planet))


def efficiency_2d(
    params: Params, constants: Constants = PUBLISHED, *, turbulence: Turbulence = "vertical", modulated: bool = True
) -> Array:
    """The settling efficiency in a thin layer (eq:eps-2D-2); without `modulated`, f_set is 1."""
    return _epsilon(params, constants, turbulence, limit="2d", modulated=modulated)


def efficiency_3d(
    params: Params, constants: Constants = PUBLISHED, *, turbulence: Turbulence = "vertical", modulated: bool = True
) -> Array:
    """The settling efficiency in a thick layer (eq:eps-3D-2); infinite if alpha_z and i_p are both 0."""
    return _epsilon(params, constants, turbulence, limit="3d", modulated=modulated)


def combine_limits(epsilon_2d: Real, epsilon_3d: Real) -> Array:
    """(epsilon_2d^-2 + epsilon_3d^-2)^(-1/2) (eq:eps-combine); either may be 0 or infinite."""
    lesser, greater = jnp.minimum(epsilon_2d, epsilon_3d), jnp.maximum(epsilon_2d, epsilon_3d)
    alone = (greater == 0) | jnp.isinf(greater)
    ratio = jnp.where(alone, 0, lesser) / jnp.where(alone, 1, greater)
    return lesser * jnp.exp(recipe.log_thickness_loss(ratio**2, 0.0))


def ballistic_efficiency(
    params: Params,
    r_planet: Real,
    constants: Constants = PUBLISHED,
    *,
    turbulence: Turbulence = "vertical",
    limit: Limit = "both",
) -> Array:
    """Hits on the surface without settling (Liu & Ormel 2018), in the "2d" or "3d" limit or with "both" combined."""
    check_choice("limit", limit, (*recipe.LIMITS, "both"))
    radius = _radius(r_planet)
    return _evaluate(
        lambda p, c, layer: recipe.ballistic(p, c, layer, radius, limit) / p.eta, params, constants, turbulence
    )


def settling_fraction(
    params: Params, constants: Constants = PUBLISHED, *, turbulence: Turbulence = "vertical"
) -> Array:
    """f_set (eq:fset), the share of encounters slow enough for settling."""
    return jnp.exp(_evaluate(recipe.log_settling_fraction, params, constants, turbulence, POSSIBLE_FOR_RATES))


def critical_velocity(params: Params) -> Array:
    """v_* (eq:vast), above which settling fails."""
    return _evaluate(lambda p, *_: recipe.critical_velocity(p), params, ranges=POSSIBLE_FOR_RATES)


def approach_velocity(params: Params, constants: Constants = PUBLISHED) -> Triple:
    """The laminar approach velocity (Delta v_x = 0, Delta v_y, Delta v_z) (eq:vy, eq:vz)."""
    return _evaluate(lambda p, c, _: recipe.approach_velocity(p, c), params, constants, ranges=POSSIBLE_FOR_RATES)


def pebble_rms_velocity(params: Params, *, turbulence: Turbulence = "vertical") -> Triple:
    """sigma_P in x, y and z (eq:sigmaP)."""
    speed2 = _evaluate(lambda p, c, layer: layer.speed2, params, turbulence=turbulence, ranges=POSSIBLE_FOR_RATES)
    return jax.tree.map(safe_sqrt, speed2)


def pebble_scale_height(params: Params) -> Array:
    """h_P (eq:hp-YL07)."""
    return safe_sqrt(_evaluate(lambda p, *_: disk.layer_variance(p), params, ranges=POSSIBLE_FOR_RATES))


def effective_scale_height(params: Params, *, exact: bool = False) -> Array:
    """h_eff by eq:hs-app, which the prescription uses, or if `exact` by eq:hs-Bessel."""
    form = recipe.exact_effective_height2 if exact else recipe.effective_height2
    return safe_sqrt(_evaluate(lambda p, c, layer: form(layer.height2, p.i_p), params, ranges=POSSIBLE_FOR_RATES))


def _rate(
    rate: Callable[[Params, Real], Real], params: Params, constants: Constants, turbulence: Turbulence, r_planet: Real
) -> Array:
    radius = None if r_planet is None else _radius(r_planet)
    return _evaluate(
        lambda p, c, layer: rate(p, _eta_epsilon(p, c, layer, radius)),
        params,
        constants,
        turbulence,
        POSSIBLE_FOR_RATES,
    )


def rate_R(
    params: Params, constants: Constants = PUBLISHED, *, turbulence: Turbulence = "vertical", r_planet: Real = None
) -> Array:
    """The accretion rate over r^2 Omega Sigma: 4 pi tau_s eta epsilon, which is finite at eta = 0."""
    return _rate(recipe.rate_R, params, constants, turbulence, r_planet)


def rate_P(
    params: Params, constants: Constants = PUBLISHED, *, turbulence: Turbulence = "vertical", r_planet: Real = None
) -> Array:
    """The accretion rate over r_Hill^2 Omega Sigma."""
    return _rate(recipe.rate_P, params, constants, turbulence, r_planet)


def k_abs(
    params: Params, constants: Constants = PUBLISHED, *, turbulence: Turbulence = "vertical", r_planet: Real = None
) -> Array:
    """The accretion rate over 3 r_Hill^2 Omega Sigma (eq:kabs)."""
    return _rate(recipe.k_abs, params, constants, turbulence, r_planet)


def growth_mass(q_p: Real, epsilon: Real, m_star: Real = 1.0) -> Array:
    """Earth masses of pebbles that e-fold the planet (eq:mP-grw), for a star of `m_star` solar masses."""
    POSSIBLE["q_p"].check("q_p", q_p)
    NOT_NEGATIVE.check("epsilon", epsilon)
    POSITIVE.check("m_star", m_star)
    return jnp.divide(q_p * m_star / EARTH_MASS, epsilon)


def capture_probability(epsilon: Real) -> Array:
    """1 - exp(-epsilon): the share of the flux that is caught, also where the recipe exceeds 1."""
    NOT_NEGATIVE.check("epsilon", epsilon)
    return -jnp.expm1(-jnp.asarray(epsilon, float))
