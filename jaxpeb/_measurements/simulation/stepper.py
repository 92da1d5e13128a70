"""`stepper`: the launch and the step of one pebble, for a user's own loop. They are the samplers' own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.inputs.choices import Turbulence
from jaxpeb._base.inputs.measured import EPSILON
from jaxpeb._base.inputs.params import Params
from jaxpeb._base.physics.elementary import where
from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.arrays import is_traced
from jaxpeb._engine import traced
from jaxpeb._engine.sampler import Packed, Plan
from jaxpeb._flight.common.arithmetic import turned
from jaxpeb._flight.common.proposal import uniform
from jaxpeb._flight.common.state import FLYING, HIT, MISS
from jaxpeb._flight.common.streams import plan_of, words_of
from jaxpeb._flight.gas.gas import Gas
from jaxpeb._flight.general.flight import Flight
from jaxpeb._flight.general.geometry import View
from jaxpeb._flight.general.parts import Model
from jaxpeb._flight.general.sampler import GeneralSampler
from jaxpeb._flight.tuned.efficiency import launches
from jaxpeb._flight.tuned.efficiency.model import EfficiencyModel
from jaxpeb._flight.tuned.integrator.pebble import TunedPebble, advance, vacant
from jaxpeb._measurements.simulation import options
from jaxpeb._measurements.simulation.ensemble import Estimator, Setup, models_of
from jaxpeb._measurements.simulation.gas import paths_in_gas


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pebble:
    """One pebble of a `stepper`. Its fields are there to be read: changing one does not move the pebble.

    Attributes:
        t: the time since its launch.
        position: relative to the planet, in axes that turn with the planet's mean longitude: outward, forward and up.
        velocity: the rate of change of that position.
        radius: its distance from the star's axis.
        azimuth: round the star, from the planet's mean longitude.
        flying: whether a step still moves it.
        hit: whether it has settled, or struck the planet.
        unresolved: whether it was given up, as it neither hit nor missed within its budget.
    """

    t: Array
    position: Array
    velocity: Array
    radius: Array
    azimuth: Array
    flying: Array
    hit: Array
    unresolved: Array
    _state: Any  # the integrator's own


class Stepper(NamedTuple):
    """Two pure functions, which work under `jax.jit`, `jax.vmap` and `jax.lax.while_loop`.

    Attributes:
        launch: launch(key) gives a `Pebble` that is a fair sample of the flux.
        step: step(pebble) gives it one step later. One that is no longer flying stays as it is.
    """

    launch: Callable[[Array], Pebble]
    step: Callable[[Pebble], Pebble]


def _pebble(state: Any, age: Array, fate: Array, view: View) -> Pebble:
    flying, hit = fate == FLYING, fate == HIT
    position, velocity = jnp.stack(view.position), jnp.stack(view.velocity)
    return Pebble(
        age, position, velocity, view.radius, view.azimuth, flying, hit, ~flying & ~hit & (fate != MISS), state
    )


class TunedFlights(NamedTuple):
    """The pebbles of the tuned sampler of epsilon, without its copies."""

    model: EfficiencyModel

    def _shown(self, pebble: TunedPebble) -> Pebble:
        state, seen = pebble.state, pebble.seen
        (x, y), (v_x, v_y) = (turned(state.motion.phi, *vector[:2]) for vector in (seen.separation, seen.velocity))
        position, velocity = (x, y, seen.separation[2]), (v_x + y, v_y - x, seen.velocity[2])
        return _pebble(pebble, state.age, state.fate, View(position, velocity, 1 + state.motion.x, state.motion.phi))

    def launch(self, plan: Plan, index: Array) -> tuple[Pebble, Array]:
        """Pebble number `index` of a plan, and its weight."""
        model, (drawn, weight, _) = self.model, launches.draw(self.model, plan, index)
        state, planet = model.frame.move_planet(model.point, launches.launch(model, drawn), 0 * weight)
        seen = model.frame.encounter(model.point, state, planet)
        return self._shown(vacant(0 * weight, model.ladder)._replace(state=state, seen=seen, seed=drawn.seed)), weight

    def step(self, pebble: Pebble) -> Pebble:
        return self._shown(advance(self.model, pebble._state)[0])


class GeneralFlights(NamedTuple):
    """The pebbles of a general sampler, without its weight windows."""

    sampler: GeneralSampler
    model: Model

    def _shown(self, flight: Flight) -> Pebble:
        disk = self.sampler.disk(self.model.point, self.model.gas)
        view = disk.geometry.view(disk.point, flight.phases, disk.centre(flight.phases), flight.motion)
        return _pebble(flight, flight.age, flight.fate, view)

    def launch(self, plan: Plan, index: Array) -> tuple[Pebble, Array]:
        """Pebble number `index` of a plan, and its weight, which for a rate has the unit of that."""
        (flight, _), weight, _ = self.sampler.draw(self.model, plan, index)
        return self._shown(flight), weight if self.sampler.quantity.drifting else weight * self.model.delivery.flux

    def step(self, pebble: Pebble) -> Pebble:
        return self._shown(self.sampler.fly(self.model, pebble._state)[0])


def flights_of(sampler: Estimator, model: Any) -> TunedFlights | GeneralFlights:
    """The launch and the step of a sampler at one point."""
    return GeneralFlights(sampler, model) if isinstance(sampler, GeneralSampler) else TunedFlights(model)


def poisoned(setup: Setup, sampler: Estimator) -> Setup:
    """With NaN in the place of an impossible point, which a trace cannot refuse. Its pebbles end as unresolved."""
    valid = options.runnable(setup.point, sampler.quantity)
    return setup._replace(point=jax.tree.map(lambda x: where(valid, x, np.nan), setup.point))


def model_of(setup: Setup, sampler: Estimator) -> Packed:
    """The model of one point, whose values may be traced."""
    if is_traced(setup.given, setup.shared):
        return traced.build_model(setup.given, setup.shared, sampler)
    return models_of(sampler, [setup])[0]


def stepper(
    params: Params,
    *,
    r_planet: Real = 0.0,
    inflow: Real = 0.0,
    method: str = "seom",
    miss_depth: float = 5.0,
    gas: Gas | None = None,
    turbulence: Turbulence | None = None,
) -> Stepper:
    """The launch and the step of the pebbles of `simulate`, as two pure functions (see docs/step.md).

    The share of the launched pebbles that hit is epsilon. The arguments are those of `simulate`, and may be traced.
    """
    sampler, turbulence = options.sampler_of(EPSILON, method=method), options.turbulence_in(gas, turbulence)
    setup = options.checked_setup(params, jax.random.key(0), r_planet, inflow, miss_depth, "plain", sampler, turbulence)
    setup, sampler = paths_in_gas(setup, sampler, gas)
    setup = poisoned(setup, sampler)
    packed, shared, proposal = jax.tree.map(jnp.asarray, (model_of(setup, sampler), setup.shared, uniform()))
    flights = flights_of(sampler, sampler.unpack(packed, shared))

    def launch(key: Array) -> Pebble:
        plan = plan_of(packed, proposal, words_of(options.checked_key(key)), 0, 1)._replace(replicates=np.int32(1))
        return flights.launch(plan, jnp.int32(0))[0]

    return Stepper(jax.jit(launch), jax.jit(flights.step))
