"""`trajectories`: every step of a few pebbles."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.inputs.choices import Turbulence, check_choice, check_count
from jaxpeb._base.inputs.measured import quantity_of
from jaxpeb._base.inputs.params import Params
from jaxpeb._base.physics.elementary import where
from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._base.runtime.cache import kept
from jaxpeb._base.runtime.trees import first
from jaxpeb._engine.sampler import Plan, Shared
from jaxpeb._flight.common.arithmetic import Vector, sin_versin, wrap
from jaxpeb._flight.common.orbit import planet_state
from jaxpeb._flight.common.scales import LAP, LONG
from jaxpeb._flight.common.state import FLYING, HIT, MISS
from jaxpeb._flight.common.streams import plan_of
from jaxpeb._flight.gas.gas import Gas
from jaxpeb._flight.general.flight import Flight, fly
from jaxpeb._flight.general.motion import planet_at
from jaxpeb._flight.general.sampler import GeneralSampler
from jaxpeb._flight.tuned.efficiency.launches import draw, launch
from jaxpeb._flight.tuned.integrator.pebble import TunedPebble, advance, vacant
from jaxpeb._measurements.simulation import options
from jaxpeb._measurements.simulation.ensemble import Estimator, measure
from jaxpeb._measurements.simulation.gas import PAPERS, in_gas

_MOST_POINTS = 50_000_000  # about two gigabytes
_STEPS, _STEPS_ROUND_STAR = 2**12, 2**17  # by default. A drift through a whole disk takes hundreds of laps.

# A pebble at its launch, its weight, and step(pebble), which gives the pebble, its fate and its point on the path.
Start = tuple[Any, Array, Callable[[Any], tuple[Any, Array, Vector]]]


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


def _turned(angle: Array, outward: Array, forward: Array) -> tuple[Array, Array]:
    """From the axes at a pebble, which is so far ahead, to those at the planet."""
    sine, versine = sin_versin(angle)
    return outward * (1 - versine) - forward * sine, outward * sine + forward * (1 - versine)


def _tuned(_: Estimator, model: Any, plan: Plan, index: Array) -> Start:
    drawn, weight = draw(model, plan, index)[:2]

    def step(pebble: TunedPebble) -> tuple[TunedPebble, Array, Vector]:
        state, seen = (pebble := advance(model, pebble)[0]).state, pebble.seen
        (x, y), (v_x, v_y) = (_turned(state.motion.phi, *vector[:2]) for vector in (seen.separation, seen.velocity))
        place = x, y, seen.separation[2], 1 + state.motion.x, state.motion.phi
        return pebble, state.fate, (state.age, *place, v_x + y, v_y - x, seen.velocity[2])

    return vacant(0 * drawn.phi, model.ladder)._replace(state=launch(model, drawn), seed=drawn.seed), weight, step


def _general(sampler: GeneralSampler, model: Any, plan: Plan, index: Array) -> Start:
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

    return start.state, weight * (1 if place.curved else model.flux), step


@kept
def record(plan: Plan, shared: Shared, *, sampler: Any, n: int, steps: int) -> Trajectories:
    """The flights of a plan of n pebbles. Neighbours in it are neighbours at the launch, so they are shuffled."""

    def follow(index: Array) -> Trajectories:
        begin: Any = _general if isinstance(sampler, GeneralSampler) else _tuned
        start, weight, step = begin(sampler, sampler.unpack(plan.model, shared), plan, index)

        def onward(before: tuple[Any, Array], _: None) -> tuple[tuple[Any, Array], Array]:
            pebble, fate, point = step(before[0])
            return (pebble, fate), jnp.where(before[1] == FLYING, jnp.stack(point), jnp.nan)

        (_, fate), path = jax.lax.scan(onward, (start, 0 * index + FLYING), length=steps)
        return Trajectories._make([*path.T[:6], fate == HIT, (fate != HIT) & (fate != MISS), *path.T[6:], weight / n])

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
    turbulence: Turbulence = "vertical",
    box: str = "auto",
    gas: Gas | None = None,
) -> Trajectories:
    """Follow n pebbles of `simulate`, or with `quantity="rate"` of `simulate_rate`, for up to `steps` steps each.

    By default they are launched mostly towards the planet, so their share of hits is not epsilon: use their weights.
    `sampling="plain"` does not aim. They come in random order, so the first few are a fair sample of all.
    `steps` is 4,096 by default, or up to 131,072 in a gas that goes round the star.
    The other arguments are those of the two functions.
    """
    check_choice("quantity", quantity, ("epsilon", "rate"))
    sampler = options.sampler_of(quantity_of(quantity), method=method, miss_depth=miss_depth, box=box)
    setup = options.checked_setup(params, key, r_planet, inflow, miss_depth, sampling, sampler, turbulence, box)
    n, round_star = check_count("n", n), isinstance(gas, Gas) and gas.outer_radius
    if steps is None:
        steps = max(_STEPS, min(_STEPS_ROUND_STAR, _MOST_POINTS // n)) if round_star else _STEPS
    steps = check_count("steps", steps)
    if n * steps > _MOST_POINTS:
        raise ValueError(f"n * steps must be at most {_MOST_POINTS}, got {n * steps}; simulate takes large ensembles")
    # The tuned sampler of the rate splits its pebbles, so it has no whole paths to show; nor has the cube.
    setup = setup._replace(settings=setup.settings._replace(box=as_arrays(LAP if box == "lap" else LONG)))
    setup, sampler = in_gas(setup, sampler, gas or (None if sampler.quantity.drifting else PAPERS))
    valid = options.runnable(setup.point, sampler.quantity)
    setup = setup._replace(point=jax.tree.map(lambda x: where(valid, x, np.nan), setup.point))
    pilot = first(measure([setup], sampler))
    plan = plan_of(pilot.model, pilot.proposal, setup.words, 0, n)._replace(replicates=np.int32(1))
    return record(plan, setup.shared, sampler=sampler, n=n, steps=steps)
