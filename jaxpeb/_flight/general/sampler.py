"""The general sampler, as the engine sees it. A subclass says what its pebbles score."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.inputs.measured import EPSILON, RATE, Quantity
from jaxpeb._base.physics.point import Point
from jaxpeb._base.runtime import xla
from jaxpeb._base.runtime.trees import select
from jaxpeb._engine.sampler import Outcome, Packed, Plan, Shared
from jaxpeb._engine.totals import Sums, Totals, survey_of
from jaxpeb._flight.common import windows
from jaxpeb._flight.common.estimate import Estimate, Outlook, estimate, only_if
from jaxpeb._flight.common.noise import Seed
from jaxpeb._flight.common.packing import examples, packed
from jaxpeb._flight.common.proposal import Proposal, blurred, concentrate, uniform
from jaxpeb._flight.common.scales import Settings
from jaxpeb._flight.common.state import FLYING, HIT, UNRESOLVED
from jaxpeb._flight.gas.traced import Parts, apart, functions_of, joined
from jaxpeb._flight.general.exponential import Motion
from jaxpeb._flight.general.flight import Flight, Step, fly
from jaxpeb._flight.general.launch import launch
from jaxpeb._flight.general.layer import NODES, Source
from jaxpeb._flight.general.model import Model, build_model, structure_of
from jaxpeb._flight.general.motion import Disk
from jaxpeb._flight.influx.lap.importance import splits, target_weight

_NO_CODE = Parts()
_STEPS_PER_ROUND = 16


class Flier(NamedTuple):
    """A pebble, and what has been gathered along its path."""

    state: Flight
    closest: Array  # the square of its least distance from the planet, in the plane
    gathered: Any

    @property
    def seed(self) -> Seed:
        return self.state.seed

    def with_fate(self, fate: Array) -> "Flier":
        return self._replace(state=self.state._replace(fate=fate))

    def take_off(self, now: Array, state: Flight, seed: Seed) -> "Flier":
        return self._replace(state=select(now, state._replace(seed=seed), self.state))


class History(NamedTuple):
    """One lane, without copies."""

    flight: Flier


@dataclass(frozen=True)
class GeneralSampler:
    """Counts the hits in the gas that has this code. See `Sampler` and `Estimator` for the methods."""

    code: Parts = _NO_CODE

    quantity: ClassVar[Quantity] = RATE
    ledger: ClassVar[Any] = None
    spirals: ClassVar[bool] = False  # see `Disk`
    cube: ClassVar[bool] = True

    @property
    def fits_one_kernel(self) -> bool:
        return all(xla.fits_one_kernel(part.jaxpr) for part in self.code if part)

    def place(self, point: Point, numbers: Parts) -> Disk:
        return Disk(
            point, functions_of(self.code, numbers), self.quantity.drifting, spirals=self.spirals, cube=self.cube
        )

    @cached_property
    def _numbers(self) -> tuple[Parts, Shared]:
        """Examples of the gas's, which take no memory."""
        shapes = Parts(*(part and part.shapes for part in self.code))
        return apart(jax.tree.map(lambda x: np.broadcast_to(np.ones((), x.dtype), x.shape), shapes))

    @cached_property
    def _structure(self) -> Any:
        return structure_of(self._numbers[0], self.quantity.drifting, self.cube)

    def blank(self) -> tuple[Any, Shared, Plan]:
        given, _, plan = examples(self._structure, (4, NODES), uniform())
        return (*given, self._numbers[0]), self._numbers[1], plan

    def model_of(self, place: Disk, numbers: Parts, settings: Settings) -> Model:
        return build_model(place, numbers, settings)

    def build_model(self, given: tuple[Point, Settings, Parts], shared: Shared) -> Packed:
        point, settings, own = given
        model: Any = self.model_of(self.place(point, joined(own, shared))._replace(spirals=False), own, settings)
        return packed(model._replace(source=model.source.time), model.source.table)

    def unpack(self, packed: Packed, shared: Shared = (), start: Array | None = None) -> Model:
        model = jax.tree.unflatten(self._structure, packed.numbers)
        source = Source(model.source, packed.table, 0 if start is None else start)
        return model._replace(source=source, gas=joined(model.gas, shared) if shared else model.gas, shared=shared)

    def at_launch(self, index: Array) -> Any:
        """What pebble number `index` has gathered before its first step."""
        return ()

    def gather(self, model: Model, gathered: Any, step: Step) -> Any:
        """The same after a step."""
        return gathered

    def score(self, flier: Flier) -> Array:
        return (flier.state.fate == HIT).astype(float)

    def draw(self, model: Model, plan: Plan, index: Array, job: Array | None = None) -> tuple[Flier, Array, Array]:
        flight, weight, place = launch(self.place(model.point, model.gas), model, plan, index, job)
        return Flier(flight, jnp.full_like(weight, jnp.inf), self.at_launch(index)), weight, place

    def vacant(self, zero: Array, stacked: bool) -> Any:
        word, three = zero.astype(jnp.uint32), (zero,) * 3
        pebble = Flight.of(Motion(three, three), three, (zero, zero), (word, word))
        return History(Flier(pebble, zero, self.at_launch(zero.astype(jnp.int32))))

    def start(self, model: Model, history: Any, new: Array, launched: Flier) -> Any:
        return select(new, History(launched), history)

    def steps_per_round(self, model: Model) -> int:
        return _STEPS_PER_ROUND

    def step(self, model: Model, flier: Flier) -> Flier:
        state, step = fly(self.place(model.point, model.gas), model.rules, flier.state)
        x, y, _ = step.end.separation
        closest = jnp.where(step.time > 0, jnp.minimum(flier.closest, x**2 + y**2), flier.closest)
        return Flier(state, closest, self.gather(model, flier.gathered, step))

    def review(self, model: Model, history: Any) -> tuple[Any, Outcome]:
        state, closest, _ = flier = history.flight
        held, steps = (state.fate == UNRESOLVED).astype(float), state.steps.astype(float)
        return history, Outcome(state.fate != FLYING, self.score(flier), held, steps, jnp.sqrt(closest))

    def outlook(self, model: Model) -> Outlook:
        return model.outlook._replace(piloted=model.outlook.piloted > 0)

    def aim(self, model: Model, pilot: Sums) -> tuple[Proposal, Any]:
        survey = survey_of(pilot)
        return concentrate(survey, model.target, False), blurred(survey, np.False_)

    def result(self, model: Model, tally: Totals) -> Estimate:
        return only_if(model.sound, estimate(tally, model.heaviest, None if self.quantity.drifting else model.flux))


class GeneralEfficiency(GeneralSampler):
    """Pebbles that drift across the planet's orbit."""

    quantity = EPSILON

    def model_of(self, place: Disk, numbers: Parts, settings: Settings) -> Model:
        return build_model(place, numbers, settings, by_flux=True)


class GeneralRate(GeneralSampler):
    """Pebbles that flow into a box, and are split where gusts in the plane bring them towards the planet."""

    def vacant(self, zero: Array, stacked: bool) -> windows.History:
        return windows.vacant(super().vacant(zero, stacked).flight, zero)

    def start(self, model: Model, history: windows.History, new: Array, launched: Flier) -> windows.History:
        return windows.start(history, new, select(new, launched, history.flight), 1.0)

    def review(self, model: Model, history: windows.History) -> tuple[windows.History, Outcome]:
        x, y, _ = history.flight.state.motion.position
        target = xla.keep(target_weight(model.tuned, x, y, model.rules.wall, history.excess))
        history, end = windows.review(history, target, splits(model.tuned), Flier.take_off)
        return history, end._replace(closest=jnp.sqrt(history.flight.closest))
