"""Tallies that are more than one number, in the engine's ledger: the impacts, and a map of the pebbles."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._engine.lanes import Ticket
from jaxpeb._engine.sampler import Ledger, Notes, Plan, Shared
from jaxpeb._engine.totals import CELLS, REPLICATES
from jaxpeb._flight.common.arithmetic import bracket
from jaxpeb._flight.common.state import HIT
from jaxpeb._flight.general.flight import Step
from jaxpeb._flight.general.model import Model
from jaxpeb._flight.general.motion import equation_of_motion, inertial, planet_at
from jaxpeb._flight.general.sampler import Flier, GeneralSampler

_ROOM = 2**21  # numbers in a ledger. One size serves all runs, so that none is compiled anew.
COLUMNS = 7  # of an impact: its weight, position and velocity
ROWS = _ROOM // (COLUMNS + 1)
_POINTS = 8  # along one step, at which its time is put on the map
_GOLDEN = (5**0.5 - 1) / 2
_FEWEST_EDGES = 256


def _impact(sampler: "ImpactSampler", model: Model, flier: Flier, ticket: Ticket) -> Notes:
    place, state = sampler.place(model.point, model.gas), flier.state
    felt = equation_of_motion(place, planet_at(place, *state.phases), state.motion, state.span.end)
    first, row = jnp.where(state.fate == HIT, flier.gathered * COLUMNS, _ROOM), (*felt.separation, *inertial(felt))
    return [(first + k, x) for k, x in enumerate((ticket.weight, *row))]


class ImpactSampler(GeneralSampler):
    """Its ledger has a row for each of ROWS pebbles, which stays 0 for a miss."""

    ledger, spirals = Ledger(_ROOM, _impact), True

    def at_launch(self, index: Array) -> Array:
        return index & (ROWS - 1)


def _stays(_: "MapSampler", model: Model, flier: Flier, ticket: Ticket) -> Notes:
    """The points are evenly spaced on the parabola through the last step, with an offset for each pebble."""
    (time, *nodes), (*edges, sizes) = flier.gathered, model.shared[-3:]
    mass, offset = ticket.weight * time / _POINTS, (_GOLDEN * ticket.label.astype(float)) % 1
    notes, total = [], 0 * mass
    for k in range(_POINTS):
        share, cell, inside = (k + offset) / _POINTS, ticket.label & (sizes[2] - 1), mass > 0
        for axis, (start, middle, end) in enumerate(zip(*nodes, strict=True)):
            x = start + share * (end - start + (1 - share) * (4 * middle - 2 * start - 2 * end))
            index = bracket(edges[axis], x)[0]
            cell, inside = cell * sizes[axis] + index, inside & (x >= edges[axis][0]) & (index < sizes[axis])
        notes.append((jnp.where(inside, CELLS + cell, CELLS + _ROOM), mass))
        total += jnp.where(inside, mass, 0)
    origin = jnp.clip((CELLS * (ticket.origin / (2 * np.pi) + 0.5)).astype(jnp.int32), 0, CELLS - 1)
    return [*notes, (jnp.where(total > 0, origin, CELLS + _ROOM), total)]


@dataclass(frozen=True)
class MapSampler(GeneralSampler):
    """Its ledger holds weight times time: by CELLS places in the source, and then by group of replicates, x and y."""

    edges: int = _FEWEST_EDGES  # that either axis has room for

    ledger, spirals, cube = Ledger(CELLS + _ROOM, _stays), True, False

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray) -> tuple["MapSampler", Shared]:
        """For cells with these edges; and the arrays that it needs. The last has the map's shape and its groups."""
        room, shape = max(_FEWEST_EDGES, 2 ** max(len(x), len(y)).bit_length()), (len(x) - 1, len(y) - 1)
        groups = min(REPLICATES, _ROOM >> (shape[0] * shape[1] - 1).bit_length())
        edges = (as_arrays(np.pad(axis, (0, room - len(axis)), constant_values=np.inf)) for axis in (x, y))
        return cls(edges=room), (*edges, np.array([*shape, groups], np.int32))

    def blank(self) -> tuple[Any, Shared, Plan]:
        (given, shared, plan), edges = super().blank(), as_arrays(np.zeros(self.edges))
        return given, (*shared, edges, edges, np.zeros(3, np.int32)), plan

    def at_launch(self, index: Array) -> Any:
        zero = jnp.zeros_like(index, float)
        return zero, *[(zero, zero)] * 3

    def gather(self, model: Model, gathered: Any, step: Step) -> Any:
        return step.time, *(felt.separation[:2] for felt in step[1:])

    def steps_per_round(self, model: Model) -> int:
        return 1
