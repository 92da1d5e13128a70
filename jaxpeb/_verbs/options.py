"""Checks on the arguments that all ensemble functions share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb._engine.ensemble import Setup
from jaxpeb._engine.launches import words_of
from jaxpeb._engine.stopping import Goal
from jaxpeb._kernels.scales import Settings
from jaxpeb._physics.params import Params, Point, Real, as_arrays, is_traced
from jaxpeb._physics.ranges import (
    POSITIVE,
    POSSIBLE,
    ROUNDING,
    Range,
    check_choice,
    check_radius,
    checked_point,
    describe_validated,
    fits_hill_sphere,
    possible,
    unvalidated,
    warn,
)
from jaxpeb._runtime.forks import check_not_stranded

METHODS = ("seom", "hybrid")
SAMPLINGS = ("plain", "importance")
_HYBRID_TAU_S = 0.1
HYBRID_CAVEAT = f"the hybrid method departs from the SEOM above tau_s = {_HYBRID_TAU_S}"


def single_point(params: Params, r_planet: Real, inflow: Real) -> Point:
    """One possible point, in the working precision."""
    p = checked_point(params, r_planet, inflow)
    narrowed = as_arrays(p)
    for name, value in narrowed._asdict().items():
        if value.ndim:
            raise ValueError(f"{name} must be a single number, got shape {value.shape}; use jax.vmap or jaxpeb.sweep")
        if not is_traced(value) and not POSSIBLE[name].holds(value):
            raise ValueError(f"{name} = {getattr(p, name)} does not fit {value.dtype}; set jax_enable_x64")
    check_radius(narrowed)
    return narrowed


def runnable(p: Point) -> Real:
    """What `single_point` checks, as a value, for use under tracing."""
    return possible(p) & fits_hill_sphere(p)


def checked_setup(params: Params, key: Any, r_planet: Real, inflow: Real, miss_depth: Real, sampling: str) -> Setup:
    """An ensemble of no pebbles yet, from a user's arguments."""
    check_not_stranded()
    p, key = single_point(params, r_planet, inflow), checked_key(key)
    return Setup(p, checked_settings(miss_depth, sampling), words_of(key))


def checked_key(key: Any) -> jax.Array:
    """One typed random key, from either kind of key."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.ndim:
        raise TypeError(f"key must be a single jax.random.key(seed), got {key!r}")
    return key


def checked_settings(miss_depth: Any, sampling: str) -> Settings:
    """The default numerical settings with a user's choices."""
    check_choice("sampling", sampling, SAMPLINGS)
    return as_arrays(Settings(POSITIVE.check("miss_depth", miss_depth), importance=float(sampling == "importance")))


def checked_goal(rtol: float, max_steps: float, floor: float, n: int | None = None) -> Goal:
    """A precision that can be aimed for, with at most n pebbles."""
    goal = Goal(
        float(Range(high=1, above="it is a fraction: 1% is 0.01").check("rtol", rtol)),
        float(POSITIVE.check("max_steps", max_steps)),
        float(Range(high=1, closed=True).check("floor", floor)),
    )
    return goal if n is None else goal._replace(max_n=n)


def stopping(n: Any, rtol: float | None, sampling: str | None, default_rtol: float) -> tuple[float | None, str]:
    """rtol and sampling with their defaults: n alone means plain counting, anything else a precision."""
    rtol = default_rtol if rtol is None and n is None else rtol
    return rtol, sampling if sampling is not None else "plain" if rtol is None else "importance"


def is_hybrid(method: str) -> bool:
    """Whether `method` names the hybrid method, if it names one at all."""
    check_choice("method", method, METHODS)
    return method == "hybrid"


def beyond_hybrid(p: Point) -> Real:
    """Where the hybrid method is not known to agree with the SEOM."""
    return p.tau_s > _HYBRID_TAU_S * ROUNDING


def warn_of_setup(p: Point, hybrid: bool) -> None:
    """Warn of values for which the engine, or its hybrid method, has not been validated."""
    for name in unvalidated(p):
        warn(f"{name} = {getattr(p, name):g} is {describe_validated(name)}")
    if hybrid and not is_traced(p.tau_s) and beyond_hybrid(p):
        warn(HYBRID_CAVEAT)
