"""Checks on the arguments that all ensemble functions share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb._ensemble.precision import Goal
from jaxpeb._kernels.model import Settings
from jaxpeb._physics.params import Params, as_arrays, is_traced
from jaxpeb._physics.ranges import POSITIVE, POSSIBLE, Range, check_choice, check_params

METHODS = ("seom", "hybrid")
SAMPLINGS = ("plain", "importance")


def checked_params(p: Params) -> Params:
    """One possible parameter set, in the working precision."""
    check_params(p)
    narrowed = as_arrays(p)
    for name, value in narrowed._asdict().items():
        if value.ndim:
            raise ValueError(f"{name} must be a single number, got shape {value.shape}; use jax.vmap or jaxpeb.sweep")
        if not is_traced(value) and not POSSIBLE[name].holds(value):
            raise ValueError(f"{name} = {getattr(p, name)} does not fit {value.dtype}; set jax_enable_x64")
    return narrowed


def checked_key(key: Any) -> jax.Array:
    """One typed random key, from either kind of key."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.ndim:
        raise TypeError(f"key must be a single jax.random.key(seed), got {key!r}")
    return key


def checked_settings(miss_depth: Any) -> Settings:
    """The default numerical settings with a user's miss_depth."""
    POSITIVE.check("miss_depth", miss_depth)
    return as_arrays(Settings(miss_depth=miss_depth))


def checked_goal(rtol: float, max_steps: float, floor: float) -> Goal:
    """A precision that can be aimed for."""
    Range(high=1, above="it is a fraction: 1% is 0.01").check("rtol", rtol)
    POSITIVE.check("max_steps", max_steps)
    Range(high=1, closed=True).check("floor", floor)
    return Goal(float(rtol), float(max_steps), float(floor))


def stopping(n: Any, rtol: float | None, sampling: str | None, default_rtol: float) -> tuple[float | None, str]:
    """rtol and sampling with their defaults: n alone means plain counting, anything else a precision."""
    rtol = default_rtol if rtol is None and n is None else rtol
    return rtol, sampling if sampling is not None else "plain" if rtol is None else "importance"


def is_hybrid(method: str) -> bool:
    """Whether `method` names the hybrid method, if it names one at all."""
    check_choice("method", method, METHODS)
    return method == "hybrid"


def is_importance(sampling: str) -> bool:
    """Whether `sampling` names importance sampling, if it names one at all."""
    check_choice("sampling", sampling, SAMPLINGS)
    return sampling == "importance"
