"""One ensemble for a user: its warnings, NaN for impossible input in a trace, and its derivative."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxpeb._engine.scheduler import Progress
from jaxpeb._inputs.choices import check_count
from jaxpeb._inputs.door import POSITIVE
from jaxpeb._inputs.measured import EPSILON, RATE, TORQUE, Quantity
from jaxpeb._inputs.params import STANDARD
from jaxpeb._inputs.warnings import warn
from jaxpeb._integrator.scales import Settings
from jaxpeb._physics.elementary import where
from jaxpeb._physics.point import Point, Real
from jaxpeb._runtime.arrays import as_arrays, is_traced
from jaxpeb._runtime.trees import first
from jaxpeb._sampling.estimate import Result, only_if
from jaxpeb._sampling.stopping import Goal, trapped
from jaxpeb._simulation import options
from jaxpeb._simulation.ensemble import Estimator, Measurement, Setup, measure
from jaxpeb._simulation.slopes import changes_in, log_gradient


def run(
    setup: Setup,
    sampler: Estimator,
    n: Any,
    rtol: float | None,
    max_steps: float,
    floor: float,
    progress: Progress | None,
    atol: float = 0.0,
) -> Result:
    """With n pebbles, or to `rtol` if that is given."""
    if n is not None and not is_traced(n):
        n = check_count("n", n)
    if rtol is None:
        return _run_n(setup._replace(n=n), sampler, progress)
    return _run(setup, sampler, progress, options.checked_goal(rtol, max_steps, floor, n, atol))


def warn_of(found: Measurement, sampler: Estimator, goal: Goal | None) -> None:
    """Say what a reader of this result has to know."""
    r, quantity = found.result, sampler.quantity
    if found.gap:
        warn(
            f"a larger box with shorter steps gives another {quantity.name}, {r.epsilon + found.gap:.3g} for "
            f"{r.epsilon:.3g}, which is included in the error; raise the gas's extent or box_scale, or lower step_scale"
        )
    if found.doubt:
        warn(
            "the whole lap cannot be afforded within max_steps, so this is the rate in a small box. The planet's wake "
            f'may change it by {found.doubt:.1%}, which is included in the error; box="lap" insists on the lap'
        )
    if r.unresolved:
        amount = "{:.2g} of the flux" if quantity is not RATE else "a rate of {:.2g}"
        cause = (
            "stalled or trapped, or in gas that is not finite or has no drag"
            if sampler.plain
            else "trapped, or not finite"
        )
        warn(
            f"{r.unresolved} of {r.n} pebbles are unresolved ({cause}) and count as "
            f"neither hit nor miss; they carry {amount.format(r.unresolved_fraction)}"
        )
    if r.n and not r.hits:
        warn(f"no hits: {quantity.name} < {r.upper_limit:.2g} at 95% confidence")
    if goal is not None and trapped(r):
        warn(f"stopped before reaching rtol = {goal.rtol:g}, because most pebbles are trapped")
    elif goal is not None and not (goal.precise(r) or r.upper_limit < goal.floor):
        cap = f"n = {goal.max_n}" if r.n >= goal.max_n else f"max_steps = {goal.max_steps:g}"
        advice = "; where hits are rare, simulate_rate is much quicker" * (quantity is EPSILON)
        advice += "; near a change of sign, give atol" * (quantity is TORQUE and not goal.atol)
        wanted = f"rtol = {goal.rtol:g}" if goal.rtol else f"atol = {goal.atol:g}"
        warn(f"stopped by the cap on work, {cap}, before reaching {wanted}{advice}")


def _defused(setup: Setup, quantity: Quantity) -> tuple[Real, Setup]:
    """Swap impossible input, which a trace cannot refuse, for a harmless run of no pebbles."""
    valid = options.runnable(setup.point, quantity) & POSITIVE.holds(setup.settings.miss_depth) & (setup.n > 0)
    valid &= options.INNER_CUTS.holds(setup.settings.inner_cut)
    harmless = as_arrays((Point(*STANDARD), Settings()))
    p, settings = jax.tree.map(lambda x, safe: where(valid, x, safe), (setup.point, setup.settings), harmless)
    return valid, Setup(p, settings, setup.words, where(valid, setup.n, 0).astype(np.int32), setup.gas)


def _reported(found: Measurement, valid: Real, sampler: Estimator, goal: Goal | None) -> Result:
    result = only_if(valid, found.reported)
    if is_traced(result):
        return result
    warn_of(found, sampler, goal)  # here, because `jax.grad` without `jit` knows the values in here only
    return jax.device_put(result)


def _run(setup: Setup, sampler: Estimator, progress: Progress | None, goal: Goal | None = None) -> Result:
    valid, setup = _defused(setup if goal is None else setup._replace(n=goal.max_n), sampler.quantity)
    found = first(measure([setup], sampler, goal, progress))
    return _reported(found, valid, sampler, goal)


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _run_n(setup: Setup, sampler: Estimator, progress: Progress | None) -> Result:
    return _run(setup, sampler, progress)


def _run_n_jvp(sampler: Estimator, progress: Progress | None, primals: tuple, tangents: tuple) -> tuple[Result, Result]:
    (setup,), (moved,) = primals, tangents
    if sampler.quantity is TORQUE:
        raise NotImplementedError("the torque has no derivative; take differences of simulate_torque")
    if not all(isinstance(t, SymbolicZero) for t in moved.settings):
        raise NotImplementedError(
            "miss_depth, box_scale and step_scale are numerical settings, and cannot be differentiated"
        )
    valid, setup = _defused(setup, sampler.quantity)
    changes = changes_in(moved)
    found, rough, gradient = log_gradient(setup, tuple(changes), sampler)
    result = _reported(Measurement(found), valid, sampler, None)
    # Scaling by the value returned makes the gradient of ln(epsilon) independent of its noise.
    scale = jnp.where(valid, jnp.where(result.hits > 0, result.epsilon, rough), jnp.nan)
    change = sum(scale * gradient[name] * t for name, t in changes.items())
    constant = (
        jnp.zeros_like(x) if jnp.issubdtype(x.dtype, jnp.floating) else np.zeros(x.shape, jax.dtypes.float0)
        for x in result[1:]
    )
    return result, Result(change + jnp.zeros_like(scale), *constant)  # type: ignore[arg-type]


_run_n.defjvp(_run_n_jvp, symbolic_zeros=True)
