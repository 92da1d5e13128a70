"""The general sampler, as the engine sees it. It only puts its parts together (see parts.py)."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.inputs.measured import Quantity, quantity_of
from jaxpeb._base.physics.point import Point
from jaxpeb._base.runtime import xla
from jaxpeb._base.runtime.trees import select
from jaxpeb._engine.lanes import Ticket
from jaxpeb._engine.sampler import Ledger, Notes, Outcome, Packed, Plan, Shared
from jaxpeb._engine.totals import Sums, Totals, survey_of
from jaxpeb._flight.common import windows
from jaxpeb._flight.common.estimate import Outlook, TransitEstimate, only_if
from jaxpeb._flight.common.noise import Seed
from jaxpeb._flight.common.packing import examples, packed
from jaxpeb._flight.common.proposal import Proposal, blurred, concentrate, drawn_turn, uniform
from jaxpeb._flight.common.scales import Settings
from jaxpeb._flight.common.streams import second_level, stratified
from jaxpeb._flight.common.windows import History
from jaxpeb._flight.gas.traced import Parts, apart, functions_of, joined
from jaxpeb._flight.general.flight import Flight, Method, Step, fly
from jaxpeb._flight.general.layer import NODES, Columns
from jaxpeb._flight.general.model import build_model, structure_of
from jaxpeb._flight.general.motion import Disk
from jaxpeb._flight.general.parts import Frame, Importance, Lot, Model, Posting, Source, Tally

_PAPERS = Parts()


class Flier(NamedTuple):
    """A pebble or a copy, and what it has gathered along its path."""

    state: Flight
    closest: Array  # the square of its history's least distance from the planet, in the plane
    gathered: tuple[Any, ...]  # for each tally

    @property
    def seed(self) -> Seed:
        return self.state.seed

    def with_fate(self, fate: Array) -> "Flier":
        return self._replace(state=self.state._replace(fate=fate))

    def take_off(self, now: Array, state: Flight, seed: Seed) -> "Flier":
        return self._replace(state=select(now, state._replace(seed=seed), self.state))


@dataclass(frozen=True)
class GeneralSampler:
    """A sampler for the gas that has this `code`. See `Sampler` and `Estimator` for the methods.

    The first tally gives the result, and its first score is the one that the engine calls so.
    """

    measures: str = field(compare=False, repr=False)  # the name of its quantity, which changes no program
    frame: Frame
    source: Source
    importance: Importance
    tallies: tuple[Tally, ...]
    hybrid: bool = False
    code: Parts = _PAPERS

    @property
    def quantity(self) -> Quantity:
        return quantity_of(self.measures)

    @property
    def fits_one_kernel(self) -> bool:
        return all(xla.fits_one_kernel(part.jaxpr) for part in self.code if part)

    @property
    def ledger(self) -> Ledger | None:
        """Those of the tallies, one after another."""
        size = sum(tally.ledger for tally in self.tallies)
        return Ledger(size, self._notes) if size else None

    @cached_property
    def further_scores(self) -> int:
        return len(self._scores(jax.eval_shape(self._books, np.int32(0)))) - 1

    @cached_property
    def _numbers(self) -> tuple[Parts, Shared]:
        """Examples of the numbers of the gas, which take no memory."""
        shapes = Parts(*(None if part is None else part.shapes for part in self.code))
        return apart(jax.tree.map(lambda x: np.broadcast_to(np.ones((), x.dtype), x.shape), shapes))

    @cached_property
    def _structure(self) -> Any:
        return structure_of(self._numbers[0], self.frame, self.source, self.importance)

    def disk(self, point: Point, numbers: Parts) -> Disk:
        """All that acts on a pebble at this point."""
        return Disk(point, functions_of(self.code, numbers), self.frame.geometry)

    def blank(self) -> tuple[Any, Shared, Plan]:
        given, _, plan = examples(self._structure, (self.source.rows, NODES), uniform())
        own, shared = self._numbers
        return (*given, own), (*shared, *chain(*(tally.arrays() for tally in self.tallies))), plan

    def build_model(self, given: tuple[Point, Settings, Parts], shared: Shared) -> Packed:
        point, settings, own = given
        disk = self.disk(point, joined(own, shared))
        model: Any = build_model(disk, own, settings, self.frame, self.source, self.importance, self.tallies)
        return packed(model._replace(table=None), model.table.values)

    def unpack(self, packed: Packed, shared: Shared = (), start: Array | None = None) -> Model:
        model = jax.tree.unflatten(self._structure, packed.numbers)
        table = Columns(packed.table, 0 if start is None else start)
        return model._replace(table=table, gas=joined(model.gas, shared) if shared else model.gas, shared=shared)

    def draw(self, model: Model, plan: Plan, index: Array, job: Array | None = None) -> tuple[Any, Array, Array]:
        seed, level, anomaly, latitude = stratified(plan, index, job)
        level, weight = drawn_turn(plan.proposal, level, job)
        lot = Lot(index, seed, level, second_level(plan, index, job), (anomaly, latitude))
        flight, flux = self.source.draw(self.disk(model.point, model.gas), model, lot)
        return (flight, index), weight * flux / model.delivery.flux, 2 * jnp.pi * (level - 0.5)

    def _nothing(self, zero: Array) -> tuple[Any, ...]:
        return tuple(tally.nothing(zero) for tally in self.tallies)

    def _books(self, index: Array) -> tuple[Any, ...]:
        return tuple(tally.books(index) for tally in self.tallies)

    def _scores(self, books: tuple[Any, ...]) -> list[Array]:
        return [score for tally, own in zip(self.tallies, books, strict=True) for score in tally.scores(own)]

    def vacant(self, zero: Array, stacked: bool) -> History:
        flier = Flier(Flight.vacant(zero), zero, self._nothing(zero))
        return windows.vacant(flier, zero, self.importance.window, self._books(zero.astype(jnp.int32)))

    def start(self, model: Model, history: History, new: Array, launch: tuple[Flight, Array]) -> History:
        flight, index = launch
        flier = Flier(flight, jnp.full_like(flight.age, jnp.inf), self._nothing(jnp.zeros_like(flight.age)))
        history = windows.start(history, new, select(new, flier, history.flight), 1.0)
        return history._replace(books=select(new, self._books(index), history.books))

    def steps_per_round(self, model: Model) -> int:
        return 1 if self.ledger else self.importance.window.steps

    def fly(self, model: Model, flight: Flight) -> tuple[Flight, Step]:
        """One step of one pebble."""
        method = Method(self.hybrid, spirals=any(tally.spirals for tally in self.tallies))
        room = partial(self.frame.room, model.walls)
        disk = self.source.for_pebble(self.disk(model.point, model.gas), model, flight.seed)
        moved, step = fly(disk, model.rules, flight, room, method)
        return self.frame.after_step(disk, model, flight, moved), step

    def step(self, model: Model, flier: Flier) -> Flier:
        state, step = self.fly(model, flier.state)
        x, y, _ = step.end.separation
        closest = jnp.where(step.time > 0, jnp.minimum(flier.closest, x**2 + y**2), flier.closest)
        gathered = (tally.gather(model, own, step) for tally, own in zip(self.tallies, flier.gathered, strict=True))
        return Flier(state, closest, tuple(gathered))

    def _postings(self, history: History) -> Any:
        """Each tally, with its books and its next posting."""
        postings = (Posting(own, history.flight.state, history.weight) for own in history.flight.gathered)
        return zip(self.tallies, history.books, postings, strict=True)

    def _notes(self, model: Model, history: History, ticket: Ticket) -> Notes:
        notes, first, size = [], 0, sum(tally.ledger for tally in self.tallies)
        for tally, books, posting in self._postings(history):
            for slot, amount in tally.notes(model, books, posting, ticket, windows.ends_now(history)):
                notes.append((jnp.where(slot < tally.ledger, first + slot, size), amount))
            first += tally.ledger
        return notes

    def review(self, model: Model, history: History) -> tuple[History, Outcome]:
        books = tuple(tally.enter(model, own, posting) for tally, own, posting in self._postings(history))
        flier = history.flight._replace(gathered=self._nothing(jnp.zeros_like(history.flight.closest)))
        target, splits = self.importance.target(model, flier.state), self.importance.splits(model)
        history = history._replace(flight=flier, books=books)
        history, end = windows.review(history, target, splits, Flier.take_off, self.importance.window)
        score, *further = self._scores(books)
        return history, end._replace(score=score, closest=jnp.sqrt(flier.closest), further=tuple(further))

    def outlook(self, model: Model) -> Outlook:
        return model.delivery.outlook._replace(piloted=model.delivery.outlook.piloted > 0)

    def aim(self, model: Model, pilot: Sums) -> tuple[Proposal, Any]:
        survey = survey_of(pilot)
        return concentrate(survey, model.delivery.near_miss, False), blurred(survey, np.False_)

    def result(self, model: Model, totals: Totals) -> Any:
        found = only_if(model.sound, self.tallies[0].result(model, totals))
        if isinstance(found, TransitEstimate):  # its pebbles tell all three quantities
            return {"epsilon": found.of_epsilon, "time": found.of_time}.get(self.measures, found)
        return found
