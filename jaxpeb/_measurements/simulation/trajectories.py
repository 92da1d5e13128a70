"""`trajectories`: every step of a few pebbles."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.inputs.choices import Turbulence, check_choice, check_count
from jaxpeb._base.inputs.measured import quantity_of
from jaxpeb._base.inputs.params import Params
from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.cache import kept
from jaxpeb._base.runtime.trees import first
from jaxpeb._engine.sampler import Plan, Shared
from jaxpeb._flight.common.proposal import uniform
from jaxpeb._flight.common.streams import plan_of
from jaxpeb._flight.gas.gas import Gas
from jaxpeb._flight.general import assembled
from jaxpeb._flight.general.assembled import in_whole_disk
from jaxpeb._measurements.simulation import options
from jaxpeb._measurements.simulation.ensemble import measure
from jaxpeb._measurements.simulation.gas import paths_in_gas
from jaxpeb._measurements.simulation.stepper import Pebble, flights_of, model_of, poisoned

_MOST_POINTS = 50_000_000  # about two gigabytes
_STEPS, _STEPS_IN_DISK = 2**12, 2**17  # by default. A drift through a whole disk takes hundreds of laps.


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
        v_x: the rate of change of x.
        v_y: of y.
        v_z: of z.
        weight: of each pebble. Over those that hit, it sums to an estimate of epsilon, or of the rate.
    """

    t: Array
    x: Array
    y: Array
    z: Array
    radius: Array
    azimuth: Array
    hit: Array
    unresolved: Array
    v_x: Array
    v_y: Array
    v_z: Array
    weight: Array


@kept
def record(plan: Plan, shared: Shared, *, sampler: Any, n: int, steps: int) -> Trajectories:
    """The flights of a plan of n pebbles. Neighbours in it are neighbours at the launch, so they are shuffled."""

    flights = flights_of(sampler, sampler.unpack(plan.model, shared))

    def onward(before: Pebble, _: None) -> tuple[Pebble, Array]:
        pebble = flights.step(before)
        point = jnp.hstack([pebble.t, pebble.position, pebble.radius, pebble.azimuth, pebble.velocity])
        return pebble, jnp.where(before.flying, point, jnp.nan)

    def follow(index: Array) -> Trajectories:
        start, weight = flights.launch(plan, index)
        end, path = jax.lax.scan(onward, start, length=steps)
        return Trajectories._make([*path.T[:6], end.hit, end.flying | end.unresolved, *path.T[6:], weight / n])

    key = jax.random.wrap_key_data(plan.seed, impl="threefry2x32")
    return jax.vmap(follow)(jax.random.permutation(key, jnp.arange(n, dtype=jnp.int32)))


def trajectories(
    params: Params,
    key: Array,
    n: int = 32,
    *,
    steps: int | None = None,
    r_planet: Real = 0.0,
    inflow: Real = 0.0,
    method: str = "seom",
    miss_depth: float = 5.0,
    sampling: str = "importance",
    quantity: str = "epsilon",
    turbulence: Turbulence | None = None,
    box: str = "auto",
    gas: Gas | None = None,
) -> Trajectories:
    """Follow n pebbles of `simulate`, or with `quantity="rate"` of `simulate_rate`, for up to `steps` steps each.

    By default they are launched mostly towards the planet, so their share of hits is not epsilon: use their weights.
    `sampling="plain"` does not aim. They come in random order, so the first few are a fair sample of all.
    `steps` is 4,096 by default, or up to 131,072 for pebbles that drift through the whole disk (see docs/isolation.md).
    The other arguments are those of the two functions.
    """
    check_choice("quantity", quantity, ("epsilon", "rate"))
    sampler = options.sampler_of(quantity_of(quantity), method=method, miss_depth=miss_depth, box=box)
    turbulence = options.turbulence_in(gas, turbulence)
    setup = options.checked_setup(params, key, r_planet, inflow, miss_depth, sampling, sampler, turbulence, box)
    n, steps = check_count("n", n), None if steps is None else check_count("steps", steps)
    if (points := n * (steps or _STEPS)) > _MOST_POINTS:  # refused here, as checking the gas compiles its model
        raise ValueError(f"n * steps must be at most {_MOST_POINTS}, got {points}; simulate takes large ensembles")
    if not sampler.quantity.drifting:  # the tuned sampler of the rate splits its pebbles, so it has no whole paths
        sampler = assembled.PATHS
    setup, sampler = paths_in_gas(setup, sampler, gas)
    in_disk = in_whole_disk(sampler)
    if steps is None:
        steps = max(_STEPS, min(_STEPS_IN_DISK, _MOST_POINTS // n)) if in_disk else _STEPS
    setup = poisoned(setup, sampler)
    if in_disk:  # no launch is aimed, as the gusts soon make a pebble forget it
        model, proposal = model_of(setup, sampler), uniform()
    else:
        pilot = first(measure([setup], sampler))
        model, proposal = pilot.model, pilot.proposal
    plan = plan_of(model, proposal, setup.words, 0, n)._replace(replicates=np.int32(1))
    return record(plan, setup.shared, sampler=sampler, n=n, steps=steps)
