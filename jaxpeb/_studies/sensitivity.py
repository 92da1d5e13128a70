"""`sensitivity`: logarithmic slopes of the simulated efficiency, to a given error."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpeb._ensemble import devices, options, slopes
from jaxpeb._ensemble.ensemble import Progress, prepare
from jaxpeb._ensemble.estimate import Result
from jaxpeb._ensemble.precision import MAX_STEPS, Goal, run_to
from jaxpeb._ensemble.simulate import warn_of_setup
from jaxpeb._physics.params import Params, inside_jit, is_traced
from jaxpeb._physics.ranges import POSITIVE, checked_names, possible, warn

ALL_STEPS = 2 * MAX_STEPS
_BIAS = 0.01  # of the finite differences, in all but the worst cases with no steep slope
_STEEP = 1.5  # only f_set, an exponential, gives such a slope
_ROUGHEST = 0.05  # relative error of one ensemble, so that its logarithm is still linear


class Sensitivity(NamedTuple):
    """Slopes d ln(epsilon) / d ln(x) of the simulation.

    Attributes:
        slope: one for each parameter; NaN for those not asked for.
        error: one standard deviation of each slope. The slopes are nearly uncorrelated.
        n: pebbles followed in all.
        unresolved: those of them that neither hit nor missed.
    """

    slope: Params
    error: Params
    n: int
    unresolved: int


def sensitivity(
    params: Params,
    key: Array,
    atol: float = 0.03,
    *,
    wrt: Sequence[str] = Params._fields,
    method: str = "seom",
    miss_depth: float = 5.0,
    max_steps: float = ALL_STEPS,
    progress: Progress | None = None,
) -> Sensitivity:
    """Measure d ln(epsilon) / d ln(x) on trajectories, each with a standard error of at most `atol`.

    The slope of a parameter that is 0 is 0, as are those of h_gas and t_corr in a laminar disk.

    Args:
        wrt: the names of the parameters to differentiate by.
        max_steps: the cap on the integration steps of all ensembles together.
        progress: called with the ensembles done and the ensembles planned.
        params, key, method, miss_depth: as in `simulate`.
    """
    p, key = options.checked_params(params), options.checked_key(key)
    settings, hybrid = options.checked_settings(miss_depth), options.is_hybrid(method)
    POSITIVE.check("atol", atol)
    POSITIVE.check("max_steps", max_steps)
    wrt = checked_names("wrt", wrt, Params._fields)
    if is_traced(p, key) or inside_jit():
        raise TypeError("sensitivity needs known values: under jit or vmap, use jax.grad of simulate")
    warn_of_setup(p, hybrid)
    if atol < _BIAS:
        warn(f"atol = {atol:g} is below the bias of the finite differences, about {_BIAS}, which the errors leave out")

    slope = {name: 0.0 if name in wrt else math.nan for name in Params._fields}
    error = dict(slope)
    names = tuple(name for name in wrt if slopes.matters(p, name))
    if not names:
        return Sensitivity(Params(**slope), Params(**error), 0, 0)
    signs = slopes.design(len(names))
    rows = [slopes.moved(p, names, row) for row in signs]
    if not all(possible(row) for row in rows):
        raise ValueError(f"the parameters must stay possible when multiplied by {math.exp(slopes.SPAN):.2f}")
    goal = Goal(min(atol * slopes.SPAN * math.sqrt(len(rows)), _ROUGHEST), max_steps / len(rows))

    def measure(k: int) -> Result:
        return run_to(goal, prepare(rows[k], settings, jax.random.fold_in(key, k), hybrid, importance=True))

    results = []
    for result in devices.in_parallel(measure, range(len(rows))):
        results.append(result)
        if progress:
            progress(len(results), len(rows))
    runs = Result(*np.array(jax.device_get(results), float).T)

    spread = math.nan
    if runs.hits.all():
        spread = float(np.linalg.norm(runs.error / runs.epsilon)) / (len(rows) * slopes.SPAN)
    slope |= zip(names, slopes.contrasts(signs, runs.epsilon).tolist(), strict=True)
    error |= dict.fromkeys(names, spread)
    found = Sensitivity(Params(**slope), Params(**error), int(runs.n.sum()), int(runs.unresolved.sum()))
    if found.unresolved:
        warn(f"{found.unresolved} of {found.n} pebbles are unresolved, and count as neither hit nor miss")
    if any(abs(slope[name]) > _STEEP + 2 * spread for name in names):
        warn("epsilon is steep here: the finite differences may be off by up to 0.15, which the errors leave out")
    if not spread <= atol:
        outcome = "with no hits, so the slopes are NaN" if math.isnan(spread) else f"before reaching atol = {atol:g}"
        warn(f"stopped by the cap on work, max_steps = {max_steps:g}, {outcome}")
    return found
