"""`sensitivity`: logarithmic slopes of the simulated efficiency or rate, to a given error."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpeb._base.inputs.choices import Turbulence, check_choice, checked_names
from jaxpeb._base.inputs.door import POSITIVE
from jaxpeb._base.inputs.measured import quantity_of
from jaxpeb._base.inputs.params import Params
from jaxpeb._base.inputs.ranges import possible
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.arrays import inside_jit, is_traced
from jaxpeb._engine.scheduler import Progress
from jaxpeb._flight.common.estimate import Estimate
from jaxpeb._flight.common.stopping import MAX_STEPS, Goal
from jaxpeb._flight.gas.gas import Gas
from jaxpeb._measurements.simulation import options, slopes
from jaxpeb._measurements.simulation.ensemble import measure, measure_each, refined
from jaxpeb._measurements.simulation.gas import in_gas

ALL_STEPS = 2 * MAX_STEPS
_BIAS = 0.01  # The finite differences are off by less than this, in all but the worst cases with no steep slope.
_STEEP = 1.5  # Only f_set, an exponential, gives such a slope.
_ROUGHEST = 0.05  # One ensemble has at most this relative error, so that its logarithm is still linear.


class Sensitivity(NamedTuple):
    """Slopes d ln(epsilon) / d ln(x) of the simulation, or those of the rate or the time.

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
    r_planet: Real = 0.0,
    inflow: Real = 0.0,
    method: str = "seom",
    miss_depth: float = 5.0,
    max_steps: float = ALL_STEPS,
    progress: Progress | None = None,
    quantity: str = "epsilon",
    turbulence: Turbulence | None = None,
    box: str = "auto",
    gas: Gas | None = None,
    r_out: float = options.R_OUT,
) -> Sensitivity:
    """Measure d ln(epsilon) / d ln(x) on trajectories, each with a standard error of at most `atol`.

    The slope of a parameter that is 0 is 0, as are those of h_gas and t_corr in a laminar disk.

    Args:
        wrt: the names of the parameters to differentiate by.
        max_steps: the cap on the integration steps of all ensembles together.
        progress: called with the ensembles done and the ensembles planned.
        params: one parameter set.
        key: a `jax.random` key.
        r_planet: as in `simulate`, and held fixed; `jax.grad` gives its slope.
        inflow: as in `simulate`, and held fixed; `jax.grad` gives its slope.
        method: as in `simulate`.
        miss_depth: as in `simulate`.
        quantity: "epsilon"; "rate" for the slopes of `simulate_rate`, where eta may be 0 or negative; or "time" for
            those of the time of `simulate_transit`.
        turbulence: as in the function that measures the quantity, and held fixed.
        box: for a rate, as in `simulate_rate`.
        gas: as in `simulate`. Its own numbers are held fixed; `jax.grad` gives their slopes.
        r_out: for a time, as in `simulate_transit`.
    """
    check_choice("quantity", quantity, ("epsilon", "rate", "time"))
    sampler = options.sampler_of(quantity_of(quantity), method=method, miss_depth=miss_depth, box=box, r_out=r_out)
    turbulence = "isotropic" if quantity == "time" and turbulence is None else options.turbulence_in(gas, turbulence)
    setup = options.checked_setup(
        params, key, r_planet, inflow, miss_depth, "importance", sampler, turbulence, box, r_out=r_out
    )
    setup, sampler = in_gas(setup, sampler, gas)
    atol, max_steps = float(POSITIVE.check("atol", atol)), float(POSITIVE.check("max_steps", max_steps))
    wrt = checked_names("wrt", wrt, Params._fields)
    if is_traced(setup) or inside_jit():
        raise TypeError("sensitivity needs known values: under jit or vmap, use jax.grad of simulate")
    if atol < _BIAS:
        warn(f"atol = {atol:g} is below the bias of the finite differences, about {_BIAS}, which the errors leave out")

    slope = {name: 0.0 if name in wrt else math.nan for name in Params._fields}
    error = dict(slope)
    names = tuple(name for name in wrt if slopes.matters(setup, name))
    if not names:
        return Sensitivity(Params(**slope), Params(**error), 0, 0)
    signs = slopes.design(len(names))
    ensembles = len(signs) + 1 if setup.settings.check else len(signs)
    goal = Goal(min(atol * slopes.SPAN * math.sqrt(len(signs)), _ROUGHEST), max_steps / ensembles)
    revision = measure([setup], sampler, goal).revision[0] if setup.settings.check else 0.0
    if revision:
        setup = setup._replace(settings=refined(setup.settings))
    rows = [slopes.moved(setup, names, row) for row in signs]
    if not all(possible(row.point, sampler.quantity.possible) for row in rows):
        raise ValueError(f"the parameters must stay possible when multiplied by {math.exp(slopes.SPAN):.2f}")

    results, wake = {}, 0.0
    for k, measured in measure_each(enumerate(slopes.ensembles(rows)), goal, sampler):
        results[k], wake = measured.reported, max(wake, measured.wake)
        if progress:
            progress(len(results), len(rows))
    runs = Estimate(*np.array([results[k] for k in range(len(rows))], float).T)

    if np.isinf(runs.value).any():
        raise ValueError("the time has no slope here, as a trap holds the pebbles for more than 1e9 / Omega")
    spread = math.nan
    if runs.hits.all():
        spread = float(np.linalg.norm(runs.error / runs.value)) / (len(rows) * slopes.SPAN)
    slope |= zip(names, slopes.contrasts(signs, runs.value).tolist(), strict=True)
    error |= dict.fromkeys(names, spread)
    found = Sensitivity(Params(**slope), Params(**error), int(runs.n.sum()), int(runs.unresolved.sum()))
    if found.unresolved:
        warn(f"{found.unresolved} of {found.n} pebbles are unresolved, and count as neither hit nor miss")
    if any(abs(slope[name]) > _STEEP + 2 * spread for name in names):
        warn(f"{quantity} is steep here: the finite differences may be off by up to 0.15, which the errors leave out")
    if revision:
        warn(f"a larger box with shorter steps gives another {quantity}, so the slopes are measured with those")
    if wake:
        warn("the whole lap cannot be afforded, so the errors include what the planet's wake may change in a small box")
    elif not spread <= atol:
        outcome = "with no hits, so the slopes are NaN" if math.isnan(spread) else f"before reaching atol = {atol:g}"
        warn(f"stopped by the cap on work, max_steps = {max_steps:g}, {outcome}")
    return found
