"""The plain sampler, as the engine sees it: every pebble is flown once, and scores for itself."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._engine.sampler import Outcome, Plan
from jaxpeb._engine.tally import Sums, Tally, survey_of
from jaxpeb._gas.traced import Parts, functions_of
from jaxpeb._inputs.measured import EPSILON, RATE, TORQUE, Quantity, quantity_of
from jaxpeb._inputs.params import STANDARD
from jaxpeb._integrator.scales import Settings
from jaxpeb._integrator.state import FLYING, HIT, UNRESOLVED
from jaxpeb._physics.point import Point, Real
from jaxpeb._plain import torque
from jaxpeb._plain.exponential import Motion
from jaxpeb._plain.flight import Flight, Step, fly
from jaxpeb._plain.launch import launch
from jaxpeb._plain.model import Model, build_model
from jaxpeb._plain.motion import Disk
from jaxpeb._runtime import xla
from jaxpeb._runtime.arrays import as_arrays
from jaxpeb._runtime.trees import select
from jaxpeb._sampling.estimate import Result, estimate, only_if
from jaxpeb._sampling.proposal import DEFENSIVE, Proposal, blurred, concentrate, uniform
from jaxpeb._sampling.streams import plan_of

_NO_CODE = Parts()
_STEPS_PER_ROUND = 16
_HEAVIEST = 4  # roughly, of the launches that can hit, before a pilot has aimed them


class Tallied(NamedTuple):
    """A pebble, and what has been added up along its path."""

    pebble: Flight
    closest: Array  # the square of its least distance from the planet, in the plane
    impulse: Array


class History(NamedTuple):
    """One lane."""

    flight: Tallied


def planar_distance2(step: Step) -> Array:
    """At the end of a step."""
    return step.end.separation[0] ** 2 + step.end.separation[1] ** 2


@dataclass(frozen=True)
class PlainSampler:
    """Of epsilon, the rate or the torque, in the gas that has this code. See `Sampler` and `Estimator`."""

    name: str
    code: Parts = _NO_CODE

    pilot_rounds = 2
    plain = True

    @property
    def quantity(self) -> Quantity:
        return quantity_of(self.name)

    @property
    def fits_one_kernel(self) -> bool:
        return all(xla.fits_one_kernel(part.jaxpr) for part in self.code if part)

    def place(self, point: Point, numbers: Parts) -> Disk:
        return Disk(point, functions_of(self.code, numbers), curved=self.quantity is not RATE)

    def blank(self) -> tuple[Any, Plan]:
        numbers = Parts(*(part and tuple(map(np.ones, part.shapes)) for part in self.code))
        given = as_arrays((Point(*STANDARD), Settings(), numbers))
        model = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(self.build_model, given))
        return given, plan_of(model, uniform(), np.zeros(2, np.uint32), 0, 1)

    def build_model(self, given: tuple[Point, Settings, Parts]) -> Model:
        point, settings, numbers = given
        if self.quantity is TORQUE:
            return torque.build_model(self.place(point, numbers), numbers, settings)
        return build_model(self.place(point, numbers), numbers, settings, by_flux=self.quantity is EPSILON)

    def unpack(self, packed: Model, start: Array | None = None) -> Model:
        return packed

    def draw(self, model: Model, plan: Plan, index: Array, job: Array | None = None) -> tuple[Flight, Array, Array]:
        return launch(self.place(model.point, model.gas), model, plan, index, by_flux=self.quantity is EPSILON)

    def vacant(self, zero: Array, shared: bool) -> History:
        count, word, three = zero.astype(jnp.int32), zero.astype(jnp.uint32), (zero,) * 3
        pebble = Flight(Motion(three, three), three, (zero, zero), zero, count, count, (word, word))
        return History(Tallied(pebble, zero, zero))

    def start(self, model: Model, history: History, new: Array, launched: Flight) -> History:
        return select(new, History(Tallied(launched, jnp.inf, 0.0)), history)  # type: ignore[arg-type]

    def steps_per_round(self, model: Model) -> int:
        return _STEPS_PER_ROUND

    def step(self, model: Model, flight: Tallied) -> Tallied:
        pebble, step = fly(self.place(model.point, model.gas), model.rules, flight.pebble)
        closest = jnp.where(step.h > 0, jnp.minimum(flight.closest, planar_distance2(step)), flight.closest)
        impulse = flight.impulse + torque.impulse(model, step) if self.quantity is TORQUE else flight.impulse
        return Tallied(pebble, closest, impulse)

    def review(self, model: Model, history: History) -> tuple[History, Outcome]:
        pebble, closest, impulse = history.flight
        score = impulse if self.quantity is TORQUE else (pebble.fate == HIT).astype(float)
        held, steps = (pebble.fate == UNRESOLVED).astype(float), pebble.steps.astype(float)
        return history, Outcome(pebble.fate != FLYING, score, held, steps, jnp.sqrt(closest))

    def typical_steps(self, model: Model) -> Real:
        return model.typical_steps

    def proposal(self, model: Model, pilot: Sums | None = None) -> tuple[Proposal, Real]:
        if pilot is None:
            return uniform(), model.piloted > 0
        survey = survey_of(pilot)
        return concentrate(survey, model.target, False), blurred(survey, np.False_)

    def wake(self, model: Model) -> Real:
        return 0.0

    def result(self, model: Model, tally: Tally) -> Result:
        heaviest = 1 + (1 / DEFENSIVE - 1) * model.piloted
        if self.quantity is TORQUE:
            found = torque.result(model, tally)
        else:
            found = (
                estimate(tally, _HEAVIEST * heaviest, model.flux)
                if self.quantity is RATE
                else estimate(tally, heaviest)
            )
        return only_if(model.sound, found)
