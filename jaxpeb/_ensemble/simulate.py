"""`simulate`: the efficiency of one parameter set, measured on trajectories."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxpeb._ensemble import options
from jaxpeb._ensemble.ensemble import Progress, prepare
from jaxpeb._ensemble.estimate import Result
from jaxpeb._ensemble.precision import MAX_STEPS, Goal, run_to, trapped
from jaxpeb._ensemble.slopes import log_gradient
from jaxpeb._kernels.model import Settings
from jaxpeb._physics.params import STANDARD, Params, Real, inside_jit, is_traced
from jaxpeb._physics.ranges import POSITIVE, ROUNDING, check_count, describe_validated, possible, unvalidated, warn

DEFAULT_RTOL = 0.01
_HYBRID_TAU_S = 0.1
HYBRID_CAVEAT = f"the hybrid method departs from the SEOM above tau_s = {_HYBRID_TAU_S}"


def simulate(
    params: Params,
    key: Array,
    n: int | None = None,
    *,
    rtol: float | None = None,
    method: str = "seom",
    miss_depth: float = 5.0,
    sampling: str | None = None,
    max_steps: float = MAX_STEPS,
    floor: float = 0.0,
    progress: Progress | None = None,
) -> Result:
    """Measure the fraction of drifting pebbles that settle on the planet (Ormel & Liu 2018, Sect. 4).

    With `n` alone it works under `jax.jit` and `jax.vmap`, where impossible input gives NaN, and
    `jax.grad` of `epsilon` is the estimator of `sensitivity`.

    Args:
        params: one parameter set.
        key: a `jax.random` key.
        n: the number of pebbles; together with `rtol`, the most to use.
        rtol: run until error <= rtol * epsilon. It is 0.01 if `n` is not given either.
        method: "seom", or "hybrid" for the SCA beyond two Hill radii.
        miss_depth: a pebble has missed this many Hill radii inside the pericentre (the paper: 1).
        sampling: "plain" counting, the default with `n`, or "importance", the default with `rtol`.
        max_steps: under `rtol`, the cap on the integration steps of all pebbles together.
        floor: under `rtol`, also stop once epsilon is safely below this.
        progress: called now and then with the pebbles done and the pebbles planned.
    """
    p, key = options.checked_params(params), options.checked_key(key)
    settings, hybrid = options.checked_settings(miss_depth), options.is_hybrid(method)
    rtol, sampling = options.stopping(n, rtol, sampling, DEFAULT_RTOL)
    if n is not None and not is_traced(n):
        n = check_count("n", n)
    importance = options.is_importance(sampling)
    goal = None if rtol is None else options.checked_goal(rtol, max_steps, floor)
    warn_of_setup(p, hybrid)

    if goal is None:
        return _run_n(p, settings, key, n, hybrid, importance, progress)
    if is_traced(p, settings, key, n) or inside_jit():
        raise TypeError("rtol needs known values: under jit, vmap or grad, give n alone")
    goal = goal if n is None else goal._replace(max_n=n)
    return _with_warnings(run_to(goal, prepare(p, settings, key, hybrid, importance), progress), goal)


def beyond_hybrid(p: Params) -> Real:
    """Where the hybrid method is not known to agree with the SEOM."""
    return p.tau_s > _HYBRID_TAU_S * ROUNDING


def warn_of_setup(p: Params, hybrid: bool) -> None:
    """Warn of values for which the engine, or its hybrid method, has not been validated."""
    for name in unvalidated(p):
        warn(f"{name} = {getattr(p, name):g} is {describe_validated(name)}")
    if hybrid and not is_traced(p.tau_s) and beyond_hybrid(p):
        warn(HYBRID_CAVEAT)


def _with_warnings(result: Result, goal: Goal | None = None) -> Result:
    """Say what a reader of this result has to know, unless it is traced."""
    if is_traced(result):
        return result
    r = jax.device_get(result)
    if r.unresolved:
        warn(
            f"{r.unresolved} of {r.n} pebbles are unresolved (trapped, or not finite) and count as "
            f"neither hit nor miss; they carry {r.unresolved_fraction:.2g} of the flux"
        )
    if r.n and not r.hits:
        warn(f"no hits: epsilon < {r.upper_limit:.2g} at 95% confidence")
    if goal is not None and trapped(r):
        warn(f"stopped before reaching rtol = {goal.rtol:g}, because most pebbles are trapped")
    elif goal is not None and not (goal.precise(r) or r.upper_limit < goal.floor):
        cap = f"n = {goal.max_n}" if r.n >= goal.max_n else f"max_steps = {goal.max_steps:g}"
        warn(f"stopped by the cap on work, {cap}, before reaching rtol = {goal.rtol:g}")
    return result


def _defused(p: Params, settings: Settings, n: Real) -> tuple[Array, Params, Settings, Array]:
    """Swap impossible input, which a trace cannot refuse, for a harmless run of no pebbles."""
    valid = possible(p) & POSITIVE.holds(settings.miss_depth) & (n > 0)
    p, settings = jax.tree.map(lambda x, safe: jnp.where(valid, x, safe), (p, settings), (STANDARD, Settings()))
    return valid, p, settings, jnp.where(valid, n, 0).astype(jnp.int32)


@partial(jax.custom_jvp, nondiff_argnums=(4, 5, 6))
def _run_n(
    p: Params, settings: Settings, key: Array, n: Real, hybrid: bool, importance: bool, progress: Progress | None
) -> Result:
    valid, p, settings, n = _defused(p, settings, n)
    ensemble = prepare(p, settings, key, hybrid, importance)
    result = ensemble.estimate(ensemble.run(n, progress=progress))
    result = Result(*(jnp.where(valid, x, jnp.nan) if jnp.issubdtype(x.dtype, jnp.floating) else x for x in result))
    return _with_warnings(result)  # here, because `jax.grad` without `jit` knows the values in here only


def _run_n_jvp(
    hybrid: bool, importance: bool, progress: Progress | None, primals: tuple, tangents: tuple
) -> tuple[Result, Result]:
    p, settings, key, n = primals
    if not isinstance(tangents[1].miss_depth, SymbolicZero):
        raise NotImplementedError("miss_depth is a numerical setting, and cannot be differentiated")
    result = _run_n(p, settings, key, n, hybrid, importance, progress)
    valid, p, settings, n = _defused(p, settings, n)
    rough, gradient = log_gradient(p, settings, key, n, hybrid)
    # Scaling by the value returned makes the gradient of ln(epsilon) independent of its noise.
    scale = jnp.where(valid, jnp.where(result.hits > 0, result.epsilon, rough), jnp.nan)
    change = sum(scale * g * t for g, t in zip(gradient, tangents[0], strict=True) if not isinstance(t, SymbolicZero))
    constant = (
        jnp.zeros_like(x) if jnp.issubdtype(x.dtype, jnp.floating) else np.zeros(x.shape, jax.dtypes.float0)
        for x in result[1:]
    )
    return result, Result(change + jnp.zeros_like(scale), *constant)  # type: ignore[arg-type]


_run_n.defjvp(_run_n_jvp, symbolic_zeros=True)
