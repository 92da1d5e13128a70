"""`trajectories`: every step of a few pebbles."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._engine.sampler import Plan
from jaxpeb._gas.gas import Gas
from jaxpeb._inputs.choices import Turbulence, check_choice, check_count
from jaxpeb._inputs.measured import RATE
from jaxpeb._inputs.params import Params
from jaxpeb._integrator.arithmetic import Vector, sin_versin, wrap
from jaxpeb._integrator.orbit import planet_state
from jaxpeb._integrator.pebble import Pebble, advance, vacant
from jaxpeb._integrator.state import FLYING, HIT, MISS
from jaxpeb._physics.elementary import where
from jaxpeb._physics.point import Real
from jaxpeb._plain.flight import Flight, fly
from jaxpeb._plain.motion import planet_at
from jaxpeb._plain.sampler import PlainSampler
from jaxpeb._runtime.cache import kept
from jaxpeb._runtime.trees import first
from jaxpeb._sampling.efficiency.launches import draw, launch
from jaxpeb._sampling.streams import plan_of
from jaxpeb._simulation import options
from jaxpeb._simulation.ensemble import Estimator, measure
from jaxpeb._simulation.gas import PAPERS, in_gas
from jaxpeb._simulation.paths import Trajectories, whole

_MOST_POINTS = 50_000_000  # about two gigabytes

# A pebble at its launch, its weight, and step(pebble), which gives the pebble, its fate and its point on the path.
Start = tuple[Any, Array, Callable[[Any], tuple[Any, Array, Vector]]]


def _turned(angle: Array, outward: Array, forward: Array) -> tuple[Array, Array]:
    """From the axes at a pebble, which is so far ahead, to those at the planet."""
    sine, versine = sin_versin(angle)
    return outward * (1 - versine) - forward * sine, outward * sine + forward * (1 - versine)


def _tuned(sampler: Estimator, plan: Plan, index: Array) -> Start:
    model = sampler.unpack(plan.model)
    drawn, weight = draw(model, plan, index)[:2]

    def step(pebble: Pebble) -> tuple[Pebble, Array, Vector]:
        state, seen = (pebble := advance(model, pebble)[0]).state, pebble.seen
        (x, y), (v_x, v_y) = (_turned(state.motion.phi, *vector[:2]) for vector in (seen.separation, seen.velocity))
        place = x, y, seen.separation[2], 1 + state.motion.x, state.motion.phi
        return pebble, state.fate, (state.age, *place, v_x + y, v_y - x, seen.velocity[2])

    return vacant(0 * drawn.phi, model.ladder)._replace(state=launch(model, drawn), seed=drawn.seed), weight, step


def _plain(sampler: PlainSampler, plan: Plan, index: Array) -> Start:
    model = plan.model
    place, (start, weight, _) = sampler.place(model.point, model.gas), sampler.draw(model, plan, index)

    def step(flight: Flight) -> tuple[Flight, Array, Vector]:
        flight, (*_, end) = fly(place, model.rules, flight)
        planet, (x, y, z), (v_x, v_y, v_z) = planet_at(place, *flight.phases), end.separation, end.velocity
        radius, azimuth = 1 + flight.motion.position[0] + planet.position[0], y + planet.position[1]
        if place.curved:  # its azimuths count from the planet itself, which leads its mean longitude
            outward, forward, _ = planet_state(model.point.e_p, model.point.i_p, *flight.phases).position
            lead = jnp.arctan2(forward, 1 + outward)
            azimuth = wrap(flight.motion.position[1] + lead)
            (x, y), (v_x, v_y) = _turned(azimuth, x, y), _turned(azimuth, v_x + planet.rate[0], v_y)
            own_x, own_y = _turned(lead, planet.rate[0], 0 * lead)
            v_x, v_y = v_x - own_x - planet.rate[1] * y, v_y - own_y + planet.rate[1] * x
        return flight, flight.fate, (flight.age, x, y, z, radius, azimuth, v_x, v_y, v_z)

    return start, weight * (model.flux if sampler.quantity is RATE else 1), step


@kept
def record(plan: Plan, *, sampler: Any, n: int, steps: int) -> Trajectories:
    """The flights of a plan of n pebbles. Neighbours in it are neighbours at the launch, so they are shuffled."""

    def follow(index: Array) -> Trajectories:
        start, weight, step = (_plain if sampler.plain else _tuned)(sampler, plan, index)

        def onward(before: tuple[Any, Array], _: None) -> tuple[tuple[Any, Array], Array]:
            pebble, fate, point = step(before[0])
            return (pebble, fate), jnp.where(before[1] == FLYING, jnp.stack(point), jnp.nan)

        (_, fate), path = jax.lax.scan(onward, (start, 0 * index + FLYING), length=steps)
        return whole([*path.T[:6], fate == HIT, (fate != HIT) & (fate != MISS), *path.T[6:], weight / n])

    key = jax.random.wrap_key_data(plan.seed, impl="threefry2x32")
    return jax.vmap(follow)(jax.random.permutation(key, jnp.arange(n, dtype=jnp.int32)))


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
    quantity: str = "epsilon",
    turbulence: Turbulence = "vertical",
    box: str = "auto",
    gas: Gas | None = None,
) -> Trajectories:
    """Follow n pebbles of `simulate`, or with `quantity="rate"` of `simulate_rate`, for up to `steps` steps each.

    By default they are launched mostly towards the planet, so their share of hits is not epsilon: use their weights.
    `sampling="plain"` does not aim. They come in random order, so the first few are a fair sample of all.
    The other arguments are those of the two functions.
    """
    check_choice("quantity", quantity, ("epsilon", "rate"))
    sampler = options.sampler_of(method, quantity, miss_depth, box=box)
    setup = options.checked_setup(params, key, r_planet, inflow, miss_depth, sampling, sampler, turbulence, box)
    n, steps = check_count("n", n), check_count("steps", steps)
    if n * steps > _MOST_POINTS:
        raise ValueError(f"n * steps must be at most {_MOST_POINTS}, got {n * steps}; simulate takes large ensembles")
    # The tuned sampler of the rate splits its pebbles, so it has no whole paths to show.
    setup, sampler = in_gas(setup, sampler, gas or (PAPERS if sampler.quantity is RATE else None))
    valid = options.runnable(setup.point, sampler.quantity)
    setup = setup._replace(point=jax.tree.map(lambda x: where(valid, x, np.nan), setup.point))
    pilot = first(measure([setup], sampler))
    plan = plan_of(pilot.model, pilot.proposal, setup.words, 0, n)._replace(replicates=np.int32(1))
    return record(plan, sampler=sampler, n=n, steps=steps)
