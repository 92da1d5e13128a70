"""The mass in each cell of a map: the rate at which pebbles come, times the time that they stay there."""

import threading

import numpy as np

from jaxpeb._engine.lanes import CELLS
from jaxpeb._engine.sampler import Plan
from jaxpeb._engine.scheduler import Progress
from jaxpeb._engine.tally import REPLICATES
from jaxpeb._integrator.state import UNRESOLVED
from jaxpeb._physics.point import Real
from jaxpeb._plain.model import Model
from jaxpeb._plain.records import Launched, Segment, record
from jaxpeb._plain.sampler import PlainSampler
from jaxpeb._runtime.arrays import as_arrays
from jaxpeb._sampling.proposal import Proposal, uniform
from jaxpeb._sampling.streams import plan_of

Edges = tuple[np.ndarray, np.ndarray]

_MOST_POINTS = 32  # along one step
_GOLDEN = (5**0.5 - 1) / 2
_PILOT = 2**14  # pebbles, of which some tens pass the planet where the shear turns them round
_NEIGHBOURS = 8  # on either side of one of them, over which its mass is spread
_UNAIMED = 0.25  # share of the launches, which bounds every weight by its inverse


def _stays(edges: Edges, pebbles: Launched, steps: Segment) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points along the steps, about one in each cell: the lane, the flat index of the cell, and the mass."""
    near, cells = steps.h > 0, 0.0
    for sides, start, end in zip(edges, steps.start, steps.end, strict=False):
        length = abs(end - start)
        near &= (end + 2 * length > sides[0]) & (end - 2 * length < sides[-1])
        cells += length / np.diff(sides).min()
    (taken,) = np.nonzero(near.ravel())
    points = np.minimum(1 + np.ravel(cells)[taken], _MOST_POINTS).astype(int)
    lane = taken % len(pebbles.index)
    mass = pebbles.rate[lane] * steps.h.ravel()[taken].astype(float) / points

    # They are evenly spaced on the parabola through the step, with an offset that differs from pebble to pebble.
    offset = (_GOLDEN * pebbles.index[lane]) % 1 + points - points.cumsum()
    share = (np.arange(points.sum()) + offset.repeat(points)) / points.repeat(points)
    cell, inside = 0, True
    for sides, *nodes in zip(edges, steps.start, steps.middle, steps.end, strict=False):
        start, middle, end = (x.ravel()[taken] for x in nodes)
        bend = 4 * middle - 2 * start - 2 * end
        place = start.repeat(points) + share * ((end - start + bend).repeat(points) - share * bend.repeat(points))
        inside &= (place > sides[0]) & (place <= sides[-1])
        cell = cell * (len(sides) - 1) + np.searchsorted(sides, place) - 1
    return lane.repeat(points)[inside], np.asarray(cell)[inside], mass.repeat(points)[inside]


def aimed(sampler: PlainSampler, model: Model, words: Real, edges: Edges, n: int) -> Proposal:
    """Launches in proportion to the mass that a pilot's pebbles have left on the map."""
    pilot, lock = min(n, _PILOT), threading.Lock()
    turns, masses = np.zeros((2, pilot))

    def add(pebbles: Launched, steps: Segment) -> None:
        lane, _, mass = _stays(edges, pebbles, steps)
        real = pebbles.index < pilot
        with lock:
            turns[pebbles.index[real]] = pebbles.turn[real]
            np.add.at(masses, pebbles.index[lane], mass)

    record(sampler, plan_of(model, uniform(), words, -1, pilot), add, None)
    order = np.argsort(turns, stable=True)  # evenly spaced, as a pilot is a single replicate
    near = np.convolve(masses[order], np.ones(2 * _NEIGHBOURS + 1))[_NEIGHBOURS:-_NEIGHBOURS] + 1e-300
    below = np.cumsum(np.append(0, _UNAIMED / pilot + (1 - _UNAIMED) * near / near.sum()))
    levels = np.linspace(0, 1, CELLS + 1)
    return as_arrays(Proposal(np.interp(levels, below / below[-1], np.linspace(0, 1, pilot + 1)), levels))


def mapped(sampler: PlainSampler, plan: Plan, edges: Edges, progress: Progress | None) -> tuple[np.ndarray, int]:
    """The masses by replicate, x and y; and the number of unresolved pebbles."""
    masses, unresolved, lock = np.zeros((REPLICATES, len(edges[0]) - 1, len(edges[1]) - 1)), 0, threading.Lock()

    def add(pebbles: Launched, steps: Segment) -> None:
        nonlocal unresolved
        lane, cell, mass = _stays(edges, pebbles, steps)
        cell += (pebbles.index % REPLICATES * masses[0].size)[lane]
        with lock:
            np.add.at(masses.ravel(), cell, mass)
            unresolved += int(((steps.h > 0) & (steps.fate == UNRESOLVED)).sum())

    record(sampler, plan, add, progress)
    return masses, unresolved
