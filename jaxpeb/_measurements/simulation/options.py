"""Checks on the arguments that all ensemble functions share."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb._base.inputs.choices import Turbulence, check_choice
from jaxpeb._base.inputs.door import NOT_NEGATIVE, POSITIVE, Admitted, Range
from jaxpeb._base.inputs.measured import QUANTITIES, TORQUE, Quantity, admit_turbulent
from jaxpeb._base.inputs.params import Params
from jaxpeb._base.inputs.ranges import (
    check_radius,
    fits_hill_sphere,
    point_of,
    possible,
)
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.physics.point import Point, Real
from jaxpeb._base.runtime.arrays import as_arrays, is_traced
from jaxpeb._base.runtime.forks import check_not_stranded
from jaxpeb._flight.common.scales import AUTO, LAP, Settings
from jaxpeb._flight.common.stopping import Goal
from jaxpeb._flight.common.streams import words_of
from jaxpeb._flight.gas.gas import Gas
from jaxpeb._flight.general import assembled
from jaxpeb._flight.tuned.efficiency.sampler import EfficiencySampler
from jaxpeb._flight.tuned.rate.sampler import RateSampler
from jaxpeb._measurements.simulation.ensemble import Estimator, Setup

METHODS = ("seom", "hybrid")
SAMPLINGS = ("plain", "importance")
BOXES = {"auto": AUTO, "lap": LAP}
MISS_DEPTH, INNER_CUT, R_OUT = Settings().miss_depth, Settings().inner_cut, Settings().r_out
R_OUTS = Range(1, 100, unit="in units of the planet's semi-major axis")
INNER_CUTS = Range(1e-3, 1, closed=True, unit="in Hill radii")
DEFAULTS = {"method": "seom", "miss_depth": MISS_DEPTH, "sampling": "importance", "box": "auto", "inner_cut": INNER_CUT}
DEFAULTS |= {"atol": 0, "floor": 0, "r_out": R_OUT}
_HYBRID_TAU_S = 0.1


def single_point(given: Admitted, quantity: Quantity) -> Point:
    """One possible point, in the working precision."""
    narrowed = as_arrays(p := point_of(given.values))
    for name, value in narrowed._asdict().items():
        if value.ndim:
            raise ValueError(f"{name} must be a single number, got shape {value.shape}; use jax.vmap or jaxpeb.sweep")
        if not is_traced(value) and not quantity.possible[name].holds(value):
            raise ValueError(f"{name} = {getattr(p, name)} does not fit {value.dtype}; set jax_enable_x64")
    check_radius(narrowed)
    return narrowed


def runnable(p: Point, quantity: Quantity) -> Real:
    """What `single_point` checks, as a value, for use under tracing."""
    return possible(p, quantity.possible) & fits_hill_sphere(p)


def checked_setup(
    params: Params,
    key: Any,
    r_planet: Real,
    inflow: Real,
    miss_depth: Real,
    sampling: str,
    sampler: Estimator,
    turbulence: Turbulence = "vertical",
    box: str = "auto",
    inner_cut: Real = INNER_CUT,
    r_out: Real = R_OUT,
) -> Setup:
    """An ensemble of no pebbles yet, from a user's arguments, with a warning for what is not validated."""
    check_not_stranded()
    quantity = sampler.quantity
    given = admit_turbulent(params, {"r_planet": r_planet, "inflow": inflow}, turbulence, quantity)
    settings = checked_settings(miss_depth, sampling, box, inner_cut, r_out)
    setup = Setup(single_point(given, quantity), settings, words_of(checked_key(key)))
    check_gusts(setup.point, quantity)
    for name in given.outside(quantity.validated):
        warn(f"{name} = {given.extremes[name][0]:g} is {quantity.beyond_validated(name)}")
    if sampler == EfficiencySampler(hybrid=True):
        warn_of_hybrid(given)
    return setup


def turbulence_in(gas: Gas | None, turbulence: Turbulence | None) -> Turbulence:
    """By default, gusts are isotropic in a gas that goes round the star, and else vertical as in the paper."""
    if turbulence is not None:
        return turbulence
    return "isotropic" if isinstance(gas, Gas) and gas.outer_radius is not None else "vertical"


def gusty(p: Point) -> bool:
    """Whether there may be gusts in the plane."""
    return bool(is_traced(p.gust_x, p.gust_y) or np.any(p.gust_x) or np.any(p.gust_y))


def check_gusts(p: Point, quantity: Quantity) -> None:
    """Raise for a torque with gusts in the plane."""
    if quantity == TORQUE and gusty(p):
        raise ValueError("the torque is simulated with vertical turbulence only")


def checked_key(key: Any) -> jax.Array:
    """One typed random key, from either kind of key."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.ndim:
        raise TypeError(f"key must be a single jax.random.key(seed), got {key!r}")
    return key


def checked_settings(
    miss_depth: Any, sampling: str, box: str = "auto", inner_cut: Real = INNER_CUT, r_out: Real = R_OUT
) -> Settings:
    """The default numerical settings with a user's choices."""
    check_choice("sampling", sampling, SAMPLINGS)
    check_choice("box", box, tuple(BOXES))
    miss_depth = POSITIVE.check("miss_depth", miss_depth)
    settings = Settings(miss_depth, importance=float(sampling == "importance"), box=BOXES[box])
    inner_cut, r_out = INNER_CUTS.check("inner_cut", inner_cut), R_OUTS.check("r_out", r_out)
    return as_arrays(settings._replace(inner_cut=inner_cut, r_out=r_out))


def checked_goal(rtol: float, max_steps: float, floor: float, n: int | None = None, atol: float = 0.0) -> Goal:
    """A precision that can be aimed for, with at most n pebbles."""
    atol = float(NOT_NEGATIVE.check("atol", atol))
    goal = Goal(
        float(Range(high=1, closed=atol > 0, above="it is a fraction: 1% is 0.01").check("rtol", rtol)),
        float(POSITIVE.check("max_steps", max_steps)),
        float(Range(high=1, closed=True).check("floor", floor)),
        atol=atol,
    )
    return goal if n is None else goal._replace(max_n=n)


def stopping(
    n: Any, rtol: float | None, sampling: str | None, default_rtol: float, atol: float = 0.0
) -> tuple[float | None, str]:
    """rtol and sampling with their defaults: n alone means plain counting, anything else a precision."""
    if rtol is None:
        rtol = 0.0 if NOT_NEGATIVE.check("atol", atol) else default_rtol if n is None else None
    return rtol, sampling if sampling is not None else "plain" if rtol is None else "importance"


def sampler_of(quantity: Quantity, **settings: Any) -> Estimator:
    """The sampler of a quantity, if it has those of these settings that are not at their defaults."""
    check_choice("method", method := settings.get("method", "seom"), METHODS)
    for name, value in settings.items():
        if name not in quantity.settings and (is_traced(value) or np.any(value != DEFAULTS[name])):
            owners = " and of ".join(other.name for other in QUANTITIES.values() if name in other.settings)
            raise ValueError(f"{name} is a setting of {owners}, and not of {quantity.name}")
    samplers: dict[str, Any] = {"epsilon": EfficiencySampler(method == "hybrid"), "rate": RateSampler()}
    samplers["torque"] = assembled.TORQUE
    return samplers.get(quantity.name, replace(assembled.TRANSIT, measures=quantity.name))


def warn_of_hybrid(given: Admitted) -> None:
    """Where the hybrid method is not known to agree with the SEOM."""
    if given.outside({"tau_s": (0, _HYBRID_TAU_S)}):
        warn(f"the hybrid method departs from the SEOM above tau_s = {_HYBRID_TAU_S}")
