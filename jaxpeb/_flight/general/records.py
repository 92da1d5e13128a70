"""Tallies of very many numbers, in the engine's ledger: the impacts, and a map of the pebbles."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._base.runtime.trees import select
from jaxpeb._engine.lanes import Ticket
from jaxpeb._engine.sampler import Notes, Shared
from jaxpeb._engine.totals import CELLS, REPLICATES
from jaxpeb._flight.common.arithmetic import Vector, bracket
from jaxpeb._flight.common.noise import fraction, threefry
from jaxpeb._flight.common.scales import Settings
from jaxpeb._flight.common.state import HIT
from jaxpeb._flight.general.flight import Step
from jaxpeb._flight.general.motion import inertial
from jaxpeb._flight.general.parts import Model, Posting, Tally

_ROOM = 2**21  # numbers in a ledger. One size serves all runs, so that none is compiled anew.
COLUMNS = 7  # of an impact: its weight, position and velocity
ROWS = _ROOM // (COLUMNS + 1)
_CHOICE = -6  # the counter of the random number by which a history chooses among its hits
_POINTS = 8  # along one step, at which its time is put on the map
_GOLDEN = (5**0.5 - 1) / 2
_FEWEST_EDGES = 256


class Struck(NamedTuple):
    """The books of `Strikes`."""

    row: Array
    weight: Array  # of all the history's hits
    impact: Vector  # the position and the velocity of one of them


@dataclass(frozen=True)
class Strikes(Tally):
    """Its ledger has a row for each of ROWS histories, which stays 0 unless that hits.

    If several copies hit, one of them is drawn by its weight, and stands for all.
    """

    ledger, spirals = _ROOM, True

    def settings(self, settings: Settings) -> Settings:
        return settings._replace(capture=0.0)  # a pebble is followed to the surface, bound or not

    def nothing(self, zero: Array) -> Vector:
        return (zero,) * (COLUMNS - 1)

    def gather(self, model: Model, gathered: Vector, step: Step) -> Vector:
        return *step.end.separation, *inertial(step.end)

    def books(self, index: Array) -> Struck:
        zero = jnp.zeros_like(index, float)
        return Struck(index & (ROWS - 1), zero, self.nothing(zero))

    def enter(self, model: Model, books: Struck, posting: Posting) -> Struck:
        added = jnp.where(posting.flight.fate == HIT, posting.weight, 0)
        chance = fraction(threefry(posting.flight.seed, jnp.int32(_CHOICE))[0], 0, 22)
        chosen = chance * (books.weight + added) < added
        return Struck(books.row, books.weight + added, select(chosen, posting.gathered, books.impact))

    def notes(self, model: Model, books: Struck, posting: Posting, ticket: Ticket, last: Array) -> Notes:
        row, weight, impact = self.enter(model, books, posting)
        first = jnp.where(last & (weight > 0), row * COLUMNS, _ROOM)
        return [(first + k, x) for k, x in enumerate((ticket.weight * weight, *impact))]


@dataclass(frozen=True)
class Map(Tally):
    """Its ledger holds weight times time: by CELLS origins in the source, and then by group of replicates, x and y."""

    edges: int = _FEWEST_EDGES  # that either axis has room for

    ledger, spirals = CELLS + _ROOM, True

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray) -> tuple["Map", Shared]:
        """For cells with these edges; and the arrays that it needs. The last has the map's shape and its groups."""
        room, shape = max(_FEWEST_EDGES, 2 ** max(len(x), len(y)).bit_length()), (len(x) - 1, len(y) - 1)
        groups = min(REPLICATES, _ROOM >> (shape[0] * shape[1] - 1).bit_length())
        edges = (as_arrays(np.pad(axis, (0, room - len(axis)), constant_values=np.inf)) for axis in (x, y))
        return cls(edges=room), (*edges, np.array([*shape, groups], np.int32))

    def arrays(self) -> Shared:
        edges = as_arrays(np.zeros(self.edges))
        return edges, edges, np.zeros(3, np.int32)

    def nothing(self, zero: Array) -> Any:
        return zero, *[(zero, zero)] * 3

    def gather(self, model: Model, gathered: Any, step: Step) -> Any:
        """Only the last step is kept, as a sampler with a ledger takes one step in a round."""
        return step.time, *(felt.separation[:2] for felt in (step.start, step.middle, step.end))

    def notes(self, model: Model, books: Any, posting: Posting, ticket: Ticket, last: Array) -> Notes:
        """The points are evenly spaced on the parabola through the last step, with an offset for each pebble."""
        (time, *nodes), (*edges, sizes) = posting.gathered, model.shared[-3:]
        mass, offset = ticket.weight * posting.weight * time / _POINTS, (_GOLDEN * ticket.label.astype(float)) % 1
        notes, total = [], 0 * mass
        for k in range(_POINTS):
            share, cell, inside = (k + offset) / _POINTS, ticket.label & (sizes[2] - 1), mass > 0
            for axis, (start, middle, end) in enumerate(zip(*nodes, strict=True)):
                x = start + share * (end - start + (1 - share) * (4 * middle - 2 * start - 2 * end))
                index = bracket(edges[axis], x)[0]
                cell, inside = cell * sizes[axis] + index, inside & (x >= edges[axis][0]) & (index < sizes[axis])
            notes.append((jnp.where(inside, CELLS + cell, self.ledger), mass))
            total += jnp.where(inside, mass, 0)
        origin = jnp.clip((CELLS * (ticket.origin / (2 * np.pi) + 0.5)).astype(jnp.int32), 0, CELLS - 1)
        return [*notes, (jnp.where(total > 0, origin, self.ledger), total)]
