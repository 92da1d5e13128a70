"""`impacts`: where and how fast pebbles strike the planet."""

import math
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpeb._base.inputs.choices import Turbulence, check_count
from jaxpeb._base.inputs.params import Params
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._base.runtime.trees import first
from jaxpeb._engine.scheduler import Progress
from jaxpeb._engine.totals import REPLICATES, totals_of
from jaxpeb._flight.common.stopping import MAX_STEPS
from jaxpeb._flight.common.streams import plan_of
from jaxpeb._flight.gas.gas import Gas
from jaxpeb._flight.general import assembled
from jaxpeb._flight.general.records import COLUMNS, ROWS
from jaxpeb._measurements.simulation import options
from jaxpeb._measurements.simulation.concerns import warn_of
from jaxpeb._measurements.simulation.ensemble import measure, sums_of
from jaxpeb._measurements.simulation.gas import check_measurable, known_in_gas

_HITS, _MOST_HITS = 10_000, 10_000_000
_TRIAL_RTOL = 0.05  # of the run that aims the launches, and tells how many are needed
_TRIAL_SHARE = 0.25  # of max_steps, which that run may use
_ROUNDING = 1.001
_STAGE = 2**20  # the first of the sample's random streams, beyond any of that run


class Impacts(NamedTuple):
    """A weighted sample of the pebbles that strike the planet, in random order.

    Attributes:
        position: on the surface, from the centre: outward, forward and up. Its shape is (hits, 3).
        velocity: relative to the planet, along the same directions but in axes that do not turn.
        weight: the rate that each hit stands for. Their sum is the accretion rate.
        error: one standard deviation of that sum.
        n: pebbles launched.
        unresolved: those that neither hit nor left within their budget.
    """

    position: Array
    velocity: Array
    weight: Array
    error: Array
    n: Array
    unresolved: Array


def impacts(
    params: Params,
    key: Array,
    n: int | None = None,
    *,
    r_planet: Real = 0.0,
    rtol: float | None = None,
    turbulence: Turbulence = "vertical",
    inflow: Real = 0.0,
    max_steps: float = MAX_STEPS,
    floor: float = 0.0,
    progress: Progress | None = None,
    box: str = "auto",
    gas: Gas | None = None,
) -> Impacts:
    """Follow the pebbles of `simulate_rate` down to the surface, bound or not (see docs/pebbles.md).

    Args:
        params: one parameter set.
        key: a `jax.random` key.
        n: about how many hits to return; 10,000 by default. Together with `rtol`, the most.
        r_planet: the planet's radius over its semi-major axis. It is required.
        rtol: return about as many as give the rate to this precision.
        turbulence: as in `simulate_rate`.
        inflow: likewise.
        max_steps: the cap on all integration steps, of the sample and of the short run that aims it.
        floor: if the rate is safely below this, return only the hits of a short run.
        progress: as in `simulate_rate`.
        box: likewise.
        gas: likewise.
    """
    sampler = assembled.IMPACTS
    setup = options.checked_setup(
        params, key, r_planet, inflow, options.MISS_DEPTH, "importance", sampler, turbulence, box
    )
    if gas is not None:
        check_measurable(sampler.quantity, gas)
    if not setup.point.r_planet:
        raise ValueError("impacts needs the planet's radius: give r_planet, as a share of the semi-major axis")
    if gas and (gas.inner_radius or 0) > _ROUNDING * setup.point.r_planet:
        raise ValueError(
            f"the gas is not known within {gas.inner_radius:.4g} of the planet, so the run cannot tell how pebbles "
            f"strike a core of {setup.point.r_planet:.4g}. With r_planet = gas.inner_radius you get their arrival there"
        )
    setup, sampler = known_in_gas("impacts", setup, sampler, gas)
    hits = check_count("n", n) if n is not None else _HITS if rtol is None else _MOST_HITS
    if hits > _MOST_HITS:
        raise ValueError(f"n must be at most {_MOST_HITS:,}, got {hits:,}")
    goal = options.checked_goal(_TRIAL_RTOL if rtol is None else rtol, max_steps, floor)
    trial = first(measure([setup], sampler, goal._replace(rtol=_TRIAL_RTOL).share(_TRIAL_SHARE)))

    seen, growth = trial.result, 1.0
    if not seen.n:
        raise ValueError(f"max_steps = {goal.max_steps:g} is too little for a single pebble")
    affordable = min(goal.after(trial.steps).max_steps / trial.totals.steps.sum(), goal.max_n / int(seen.n))
    if seen.hits and not goal.negligible(seen):
        growth = min(hits / int(seen.hits), math.inf if rtol is None else goal.excess(seen) ** 2)
        if growth > affordable:
            warn(
                f"stopped by the cap on work, max_steps = {goal.max_steps:g}, at {affordable / growth:.0%} of the hits"
            )
    launches = min(REPLICATES * math.ceil(growth * int(seen.n) / REPLICATES), math.ceil(affordable * int(seen.n)))
    model, rows, digits = sampler.unpack(trial.model), [], 0
    for done in range(0, launches, ROWS):
        count = min(launches - done, ROWS)
        report = progress and partial(lambda before, flown, _: progress(before + flown, launches), done)
        plan = plan_of(trial.model, trial.proposal, setup.words, _STAGE + done // ROWS, count)
        sums = sums_of(plan, setup, sampler, report)
        ledger, digits = sums.ledger[: count * COLUMNS].reshape(count, COLUMNS), digits + sums.digits
        rows.append(ledger[ledger[:, 0] > 0])
    found = trial._replace(result=sampler.result(model, totals_of(digits)))
    warn_of(found, sampler, None)

    # Neighbours in the plan are neighbours at the launch, so the first few would be no fair sample.
    sample = np.random.default_rng(setup.words).permutation(np.concatenate(rows))
    weight, position, velocity = sample[:, 0] * (model.delivery.flux / launches), sample[:, 1:4], sample[:, 4:]
    position *= setup.point.r_planet / np.linalg.norm(position, axis=1, keepdims=True)  # from a hair below
    r = found.reported
    return jax.device_put(Impacts._make([*as_arrays((position, velocity, weight, r.error)), r.n, r.unresolved]))
