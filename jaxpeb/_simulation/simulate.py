"""`simulate`: the efficiency of one parameter set, measured on trajectories."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxpeb._engine.scheduler import Progress
from jaxpeb._inputs.choices import check_count
from jaxpeb._inputs.door import POSITIVE
from jaxpeb._inputs.params import STANDARD, Params
from jaxpeb._inputs.warnings import warn
from jaxpeb._integrator.scales import Settings
from jaxpeb._physics.elementary import where
from jaxpeb._physics.point import Point, Real
from jaxpeb._runtime.arrays import as_arrays, is_traced
from jaxpeb._runtime.trees import first
from jaxpeb._sampling.efficiency.sampler import EfficiencySampler
from jaxpeb._sampling.estimate import Result
from jaxpeb._sampling.stopping import MAX_STEPS, Goal, trapped
from jaxpeb._simulation import options
from jaxpeb._simulation.ensemble import Setup, measure
from jaxpeb._simulation.slopes import log_gradient

DEFAULT_RTOL = 0.01


def simulate(
    params: Params,
    key: Array,
    n: int | None = None,
    *,
    rtol: float | None = None,
    r_planet: Real = 0.0,
    inflow: Real = 0.0,
    method: str = "seom",
    miss_depth: float = 5.0,
    sampling: str | None = None,
    max_steps: float = MAX_STEPS,
    floor: float = 0.0,
    progress: Progress | None = None,
) -> Result:
    """Measure the fraction of drifting pebbles that the planet catches (Ormel & Liu 2018, Sect. 4).

    With `n` alone it works under `jax.jit` and `jax.vmap`, where impossible input gives NaN, and
    `jax.grad` of `epsilon` is the estimator of `sensitivity`, for `r_planet` and `inflow` too.

    Args:
        params: one parameter set.
        key: a `jax.random` key.
        n: the number of pebbles; together with `rtol`, the most to use.
        rtol: run until error <= rtol * epsilon. It is 0.01 if `n` is not given either.
        r_planet: the planet's radius over its semi-major axis. A pebble that comes this close has hit.
        inflow: the gas's inward speed over the local Kepler speed.
        method: "seom", or "hybrid" for the SCA beyond two Hill radii.
        miss_depth: a pebble has missed this many Hill radii inside the pericentre (the paper: 1).
        sampling: "plain" counting, the default with `n`, or "importance", the default with `rtol`.
        max_steps: under `rtol`, the cap on the integration steps of all pebbles together.
        floor: under `rtol`, also stop once epsilon is safely below this.
        progress: called now and then with the pebbles done and the pebbles planned.
    """
    rtol, sampling = options.stopping(n, rtol, sampling, DEFAULT_RTOL)
    sampler = options.sampler_of(method)
    setup = options.checked_setup(params, key, r_planet, inflow, miss_depth, sampling, sampler)
    if n is not None and not is_traced(n):
        n = check_count("n", n)
    goal = None if rtol is None else options.checked_goal(rtol, max_steps, floor, n)
    setup = setup._replace(n=0 if n is None else n)
    return _run_n(setup, sampler, progress) if goal is None else _run(setup, sampler, progress, goal)


def _warn_of(r: Result, goal: Goal | None) -> None:
    """Say what a reader of this result has to know."""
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


def _defused(setup: Setup) -> tuple[Real, Setup]:
    """Swap impossible input, which a trace cannot refuse, for a harmless run of no pebbles."""
    valid = options.runnable(setup.point) & POSITIVE.holds(setup.settings.miss_depth) & (setup.n > 0)
    harmless = as_arrays((Point(*STANDARD), Settings()))
    p, settings = jax.tree.map(lambda x, safe: where(valid, x, safe), (setup.point, setup.settings), harmless)
    return valid, Setup(p, settings, setup.words, where(valid, setup.n, 0).astype(np.int32))


def _reported(result: Result, valid: Real, goal: Goal | None) -> Result:
    result = Result(*(where(valid, x, np.nan) if jnp.issubdtype(x.dtype, jnp.floating) else x for x in result))
    if is_traced(result):
        return result
    _warn_of(result, goal)  # here, because `jax.grad` without `jit` knows the values in here only
    return jax.device_put(result)


def _run(setup: Setup, sampler: EfficiencySampler, progress: Progress | None, goal: Goal | None = None) -> Result:
    valid, setup = _defused(setup if goal is None else setup._replace(n=goal.max_n))
    return _reported(first(measure([setup], sampler, goal, progress).result), valid, goal)


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _run_n(setup: Setup, sampler: EfficiencySampler, progress: Progress | None) -> Result:
    return _run(setup, sampler, progress)


def _run_n_jvp(
    sampler: EfficiencySampler, progress: Progress | None, primals: tuple, tangents: tuple
) -> tuple[Result, Result]:
    (setup,), (moved,) = primals, tangents
    if not isinstance(moved.settings.miss_depth, SymbolicZero):
        raise NotImplementedError("miss_depth is a numerical setting, and cannot be differentiated")
    valid, setup = _defused(setup)
    changes = {name: t for name, t in moved.point._asdict().items() if not isinstance(t, SymbolicZero)}
    result, rough, gradient = log_gradient(setup, tuple(changes), sampler)
    result = _reported(result, valid, None)
    # Scaling by the value returned makes the gradient of ln(epsilon) independent of its noise.
    scale = jnp.where(valid, jnp.where(result.hits > 0, result.epsilon, rough), jnp.nan)
    change = sum(scale * gradient[name] * t for name, t in changes.items())
    constant = (
        jnp.zeros_like(x) if jnp.issubdtype(x.dtype, jnp.floating) else np.zeros(x.shape, jax.dtypes.float0)
        for x in result[1:]
    )
    return result, Result(change + jnp.zeros_like(scale), *constant)  # type: ignore[arg-type]


_run_n.defjvp(_run_n_jvp, symbolic_zeros=True)
