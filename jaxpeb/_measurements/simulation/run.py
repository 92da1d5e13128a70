"""One ensemble for a user: its warnings, NaN for impossible input in a trace, and its derivative."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxpeb._base.inputs.choices import check_count
from jaxpeb._base.inputs.door import POSITIVE
from jaxpeb._base.inputs.measured import Quantity
from jaxpeb._base.inputs.params import STANDARD
from jaxpeb._base.physics.elementary import where
from jaxpeb._base.physics.point import Point, Real
from jaxpeb._base.runtime.arrays import as_arrays, is_traced
from jaxpeb._base.runtime.trees import first
from jaxpeb._engine.scheduler import Progress
from jaxpeb._flight.common.estimate import Estimate, only_if
from jaxpeb._flight.common.scales import Settings
from jaxpeb._flight.common.stopping import Goal
from jaxpeb._measurements.simulation import options
from jaxpeb._measurements.simulation.concerns import warn_of
from jaxpeb._measurements.simulation.ensemble import Estimator, Measurement, Setup, measure
from jaxpeb._measurements.simulation.gas import vet
from jaxpeb._measurements.simulation.slopes import changes_in, log_gradient


def run(
    setup: Setup,
    sampler: Estimator,
    n: Any,
    rtol: float | None,
    max_steps: float,
    floor: float,
    progress: Progress | None,
    atol: float = 0.0,
) -> Estimate:
    """Measure one ensemble with n pebbles, or to `rtol` if that is given, and warn of any concern."""
    if n is not None and not is_traced(n):
        n = check_count("n", n)
    if rtol is None:
        return _run_n(setup._replace(n=n), sampler, progress)
    return _run(setup, sampler, progress, options.checked_goal(rtol, max_steps, floor, n, atol))


def _defused(setup: Setup, quantity: Quantity) -> tuple[Real, Setup]:
    """Swap impossible input, which a trace cannot refuse, for a harmless run of no pebbles."""
    valid = options.runnable(setup.point, quantity) & POSITIVE.holds(setup.settings.miss_depth) & (setup.n > 0)
    valid &= options.INNER_CUTS.holds(setup.settings.inner_cut)
    harmless = as_arrays((Point(*STANDARD), Settings()))
    p, settings = jax.tree.map(lambda x, safe: where(valid, x, safe), (setup.point, setup.settings), harmless)
    return valid, setup._replace(point=p, settings=settings, n=where(valid, setup.n, 0).astype(np.int32))


def _reported(found: Measurement, valid: Real, sampler: Estimator, goal: Goal | None) -> Estimate:
    result = only_if(valid, found.reported)
    if is_traced(result):
        return result
    warn_of(found, sampler, goal)  # It warns here, because `jax.grad` without `jit` knows the values in here only.
    return jax.device_put(result)


def _run(setup: Setup, sampler: Estimator, progress: Progress | None, goal: Goal | None = None) -> Estimate:
    valid, setup = _defused(setup if goal is None else setup._replace(n=goal.max_n), sampler.quantity)
    found = first(measure([setup], sampler, goal, progress))
    return _reported(found, valid, sampler, goal)


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _run_n(setup: Setup, sampler: Estimator, progress: Progress | None) -> Estimate:
    return _run(setup, sampler, progress)


def _run_n_jvp(
    sampler: Estimator, progress: Progress | None, primals: tuple, tangents: tuple
) -> tuple[Estimate, Estimate]:
    (setup,), (moved,) = primals, tangents
    if not sampler.quantity.smooth:
        raise NotImplementedError(f"the {sampler.quantity.name} has no derivative; take differences of its values")
    if not all(isinstance(t, SymbolicZero) for t in moved.settings):
        raise NotImplementedError(
            "miss_depth, box_scale and step_scale are numerical settings, and cannot be differentiated"
        )
    vet(setup, sampler)  # Only now may `jax.grad` show the values.
    valid, setup = _defused(setup, sampler.quantity)
    changes = changes_in(moved)
    found, rough, gradient = log_gradient(setup, tuple(changes), sampler)
    result = _reported(found, valid, sampler, None)
    # Scaling by the value returned makes the gradient of its logarithm independent of its noise.
    scale = jnp.where(valid, jnp.where(result.hits > 0, result.value, rough), jnp.nan)
    change = sum(scale * gradient[name] * t for name, t in changes.items())
    constant = (
        jnp.zeros_like(x) if jnp.issubdtype(x.dtype, jnp.floating) else np.zeros(x.shape, jax.dtypes.float0)
        for x in result[1:]
    )
    return result, Estimate(change + jnp.zeros_like(scale), *constant)  # type: ignore[arg-type]


_run_n.defjvp(_run_n_jvp, symbolic_zeros=True)
