"""`trajectories`: every step of a few pebbles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._engine.sampler import Plan
from jaxpeb._inputs.choices import check_count
from jaxpeb._inputs.params import Params
from jaxpeb._integrator.arithmetic import sin_versin
from jaxpeb._integrator.pebble import Pebble, advance, vacant
from jaxpeb._integrator.state import FLYING, HIT, MISS
from jaxpeb._physics.elementary import where
from jaxpeb._physics.point import Real
from jaxpeb._runtime.cache import kept
from jaxpeb._runtime.trees import first
from jaxpeb._sampling.efficiency.launches import draw, launch
from jaxpeb._sampling.streams import plan_of
from jaxpeb._simulation import options
from jaxpeb._simulation.ensemble import Estimator, measure

_MOST_POINTS = 50_000_000  # about a gigabyte


class Trajectories(NamedTuple):
    """Paths with shape (n, steps), NaN after a pebble's end, and how each ended.

    Attributes:
        t: time since launch.
        x: outward from the planet.
        y: along its orbit.
        z: above it.
        radius: from the star.
        azimuth: round the star, from the planet's mean longitude.
        hit: the pebble settled, or struck the planet.
        unresolved: it neither hit nor missed within `steps` or within its own budget.
    """

    t: Array
    x: Array
    y: Array
    z: Array
    radius: Array
    azimuth: Array
    hit: Array
    unresolved: Array


@kept
def record(plan: Plan, *, sampler: Estimator, n: int, steps: int) -> Trajectories:
    """The flights of a plan's first n pebbles."""
    model = sampler.unpack(plan.model)

    def step(before: Pebble, _: None) -> tuple[Pebble, Array]:
        pebble = advance(model, before)[0]
        m, (outward, forward, z) = pebble.state.motion, pebble.seen.separation
        sine, versine = sin_versin(m.phi)
        x, y = outward * (1 - versine) - forward * sine, outward * sine + forward * (1 - versine)
        point = jnp.stack([pebble.state.age, x, y, z, 1 + m.x, m.phi])
        return pebble, jnp.where(before.state.fate == FLYING, point, jnp.nan)

    def follow(index: Array) -> Trajectories:
        drawn = draw(model, plan, index)[0]
        start = vacant(0 * drawn.phi, model.ladder)._replace(state=launch(model, drawn), seed=drawn.seed)
        end, path = jax.lax.scan(step, start, length=steps)
        fate = end.state.fate
        return Trajectories._make([*path.T, fate == HIT, (fate != HIT) & (fate != MISS)])

    return jax.vmap(follow)(jnp.arange(n, dtype=jnp.int32))


def trajectories(
    params: Params,
    key: Array,
    n: int = 32,
    *,
    steps: int = 4096,
    r_planet: Real = 0.0,
    inflow: Real = 0.0,
    method: str = "seom",
    miss_depth: float = 5.0,
    sampling: str = "importance",
) -> Trajectories:
    """Follow n pebbles with the kernel of `simulate`, recording up to `steps` steps of each.

    By default they are launched mostly towards the planet, so their share of hits is not epsilon.
    `sampling="plain"` spreads them evenly. The other arguments are those of `simulate`.
    """
    sampler = options.sampler_of(method)
    setup = options.checked_setup(params, key, r_planet, inflow, miss_depth, sampling, sampler)
    n, steps = check_count("n", n), check_count("steps", steps)
    if n * steps > _MOST_POINTS:
        raise ValueError(f"n * steps must be at most {_MOST_POINTS}, got {n * steps}; simulate takes large ensembles")
    valid = options.runnable(setup.point, sampler.quantity)
    setup = setup._replace(point=jax.tree.map(lambda x: where(valid, x, np.nan), setup.point))
    pilot = first(measure([setup], sampler))
    plan = plan_of(pilot.model, pilot.proposal, setup.words, 0, n)._replace(replicates=np.int32(1))
    return record(plan, sampler=sampler, n=n, steps=steps)
