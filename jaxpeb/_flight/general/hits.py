"""The plainest importance and the plainest tally."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpeb._engine.totals import Totals
from jaxpeb._flight.common.estimate import Estimate, estimate
from jaxpeb._flight.common.state import HIT
from jaxpeb._flight.common.windows import Window
from jaxpeb._flight.general.conditions import Conditions
from jaxpeb._flight.general.flight import Flight
from jaxpeb._flight.general.parts import Model, Posting, Tally


@dataclass(frozen=True)
class Even:
    """An `Importance` that is the same everywhere, so that no pebble is split or dropped."""

    blank, window = (), Window(depth=0)

    def guidance(self, conditions: Conditions, walls: Any) -> tuple[()]:
        return ()

    def splits(self, model: Model) -> Array:
        return jnp.bool(False)

    def target(self, model: Model, flight: Flight) -> Array:
        return jnp.ones_like(flight.age)


@dataclass(frozen=True)
class Hits(Tally):
    """The weight that hits the planet: as a share of the source's flux, or as a rate."""

    as_share: bool

    def enter(self, model: Model, books: Array, posting: Posting) -> Array:
        return books + jnp.where(posting.flight.fate == HIT, posting.weight, 0)

    def scores(self, books: Array) -> tuple[Array]:
        return (books,)

    def result(self, model: Model, totals: Totals) -> Estimate:
        return estimate(totals, model.delivery.heaviest, None if self.as_share else model.delivery.flux)
