"""`impacts`: where and how fast pebbles strike the planet."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpeb._engine.scheduler import Progress
from jaxpeb._engine.tally import REPLICATES
from jaxpeb._gas.gas import Gas
from jaxpeb._inputs.choices import Turbulence, check_count
from jaxpeb._inputs.params import Params
from jaxpeb._inputs.warnings import warn
from jaxpeb._integrator.state import HIT
from jaxpeb._physics.point import Real
from jaxpeb._plain.records import Launched, Segment, record
from jaxpeb._runtime.arrays import as_arrays
from jaxpeb._runtime.trees import first
from jaxpeb._sampling.stopping import MAX_STEPS
from jaxpeb._sampling.streams import plan_of
from jaxpeb._simulation import options
from jaxpeb._simulation.ensemble import measure
from jaxpeb._simulation.gas import known_in_box
from jaxpeb._simulation.run import warn_of

_HITS, _MOST_HITS = 10_000, 10_000_000
_TRIAL_RTOL = 0.05  # of the run that aims the launches, and tells how many are needed
_STAGE = 2**20  # whose random stream the sample has, beyond any of that run


class Impacts(NamedTuple):
    """A weighted sample of the pebbles that strike the planet, in random order.

    Attributes:
        position: on the surface, from the centre: outward, forward and up. Its shape is (hits, 3).
        velocity: relative to the planet, along the same directions but in axes that do not turn.
        weight: the rate that each hit stands for. Their sum is the accretion rate.
        error: one standard deviation of that sum.
    """

    position: Array
    velocity: Array
    weight: Array
    error: Array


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
        max_steps: the cap on the integration steps of the sample.
        floor: if the rate is safely below this, return only the hits of a short run.
        progress: as in `simulate_rate`.
        box: likewise.
        gas: likewise.
    """
    setup, sampler = known_in_box("impacts", params, key, r_planet, inflow, turbulence, box, gas)
    if not setup.point.r_planet:
        raise ValueError("impacts needs the planet's radius: give r_planet, as a share of the semi-major axis")
    hits = check_count("n", n) if n is not None else _HITS if rtol is None else _MOST_HITS
    if hits > _MOST_HITS:
        raise ValueError(f"n must be at most {_MOST_HITS:,}, got {hits:,}")
    goal = options.checked_goal(_TRIAL_RTOL if rtol is None else rtol, max_steps, floor)
    setup = setup._replace(settings=setup.settings._replace(capture=as_arrays(0.0)))
    trial = first(measure([setup], sampler, goal._replace(rtol=_TRIAL_RTOL, max_steps=goal.max_steps / 4)))
    warn_of(trial, sampler, None)

    seen, growth = trial.result, 1.0
    if seen.hits and not goal.negligible(seen):
        growth = min(hits / int(seen.hits), math.inf if rtol is None else goal.excess(seen) ** 2)
        if growth > (affordable := min(goal.max_steps / trial.tally.steps.sum(), goal.max_n / int(seen.n))):
            warn(
                f"stopped by the cap on work, max_steps = {goal.max_steps:g}, at {affordable / growth:.0%} of the hits"
            )
            growth = affordable
    launches = REPLICATES * math.ceil(growth * int(seen.n) / REPLICATES)
    found = []

    def keep_hits(pebbles: Launched, steps: Segment) -> None:
        step, lane = np.nonzero((steps.fate == HIT) & (steps.h > 0))
        columns = (x[step, lane] for x in (*steps.end, *steps.velocity))
        found.append(np.column_stack([pebbles.index[lane], pebbles.rate[lane], *columns]))

    record(sampler, plan_of(trial.model, trial.proposal, setup.words, _STAGE, launches), keep_hits, progress)
    rows = np.concatenate(found)
    # Neighbours in the plan are neighbours at the launch, so the first few would be no fair sample.
    rows = np.random.default_rng(setup.words).permutation(rows[np.argsort(rows[:, 0])])
    (index, weight), position, velocity = rows[:, :2].T, rows[:, 2:5], rows[:, 5:]
    position *= setup.point.r_planet / np.linalg.norm(position, axis=1, keepdims=True)  # from a hair below
    rates = np.bincount(index.astype(int) % REPLICATES, weight, REPLICATES)
    error = np.hypot(rates.std(ddof=1) * REPLICATES**0.5, trial.gap) if len(rows) else seen.error
    return jax.device_put(as_arrays(Impacts._make([position, velocity, weight, error])))
