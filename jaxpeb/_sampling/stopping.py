"""When to stop adding pebbles, and how many to add next."""

import math
from typing import NamedTuple

from jaxpeb._engine.tally import REPLICATES, Tally
from jaxpeb._sampling.estimate import ENOUGH_HITS, Result

MAX_STEPS = 4e9  # a minute or two on two cores in float32
_MOST_PEBBLES = 2_000_000_000  # counts are int32
_FIRST = 1024  # pebbles in the first stage,
_FIRST_STEPS = 4e6  # unless they would take more than this
_FEWEST = 128
_LEAST_VARIANCE = 0.25  # of a pebble's score, over epsilon^2: so many will nearly always be needed,
_LONG_FIRST = 2e7  # unless they take more steps than this: a pebble that makes so many passes scores evenly
_MARGIN = 1.1  # aim past the goal: a further stage costs more than that
_DEAR = 1e7  # steps; above this the forecast's noise costs more than a stage,
_CAUTION = 0.7  # and is followed only so far
_USUAL_LARGEST = 0.15  # share of one replicate in their scatter
_GROWTH = 16  # the most that a forecast is followed


class Goal(NamedTuple):
    """A relative error, and the most work to spend on it."""

    rtol: float
    max_steps: float = MAX_STEPS
    floor: float = 0.0  # an epsilon known to be below this needs no precision
    max_n: int = _MOST_PEBBLES

    def precise(self, result: Result) -> bool:
        return bool(result.hits > 0 and result.error <= self.rtol * result.epsilon)

    def negligible(self, result: Result) -> bool:
        # With a margin, as a run that looks after every stage would stop on a low fluctuation.
        return bool(result.upper_limit + 2 * result.error < self.floor)


def trapped(result: Result) -> bool:
    """Whether the flux is held up before it reaches the planet, so that more pebbles would not help."""
    return bool(result.hits == 0 and result.unresolved_fraction > 0.5)


def first_stage(goal: Goal, typical_steps: float) -> int:
    """Enough pebbles to forecast the rest."""
    wanted = max(_FIRST_STEPS / typical_steps, min(_LEAST_VARIANCE / goal.rtol**2, _LONG_FIRST / typical_steps))
    affordable = int(min(wanted, goal.max_steps / typical_steps, _FIRST)) // REPLICATES * REPLICATES
    return min(max(affordable, _FEWEST), goal.max_n)


def _growth(excess: float, tally: Tally) -> float:
    """The factor in pebbles that divides the variance by `excess`, if a replicate that stands out does so once."""
    squares = (tally.caught - tally.caught.sum() / tally.n.sum() * tally.n) ** 2
    once = max(squares.max() / (squares.sum() + 1e-300) - _USUAL_LARGEST, 0)
    half = 0.5 * excess * (1 - once)
    return half + math.sqrt(half**2 + excess * once)


def next_stage(goal: Goal, seen: Result, tally: Tally) -> int:
    """The pebbles to add, sized from those so far; 0 if the goal is met or the work is spent."""
    done, hits, steps = int(seen.n), int(seen.hits), tally.steps.sum()
    if (goal.precise(seen) and hits >= ENOUGH_HITS) or goal.negligible(seen) or trapped(seen):
        return 0
    growth = float(_GROWTH)
    if hits:
        needed = max(_growth(float(seen.error / seen.epsilon / goal.rtol) ** 2, tally), ENOUGH_HITS / hits)
        cautious = needed > 4 and needed * steps > _DEAR
        growth = min(growth, needed * (_CAUTION if cautious else _MARGIN))
    if seen.epsilon < goal.floor:
        growth = min(growth, 2)  # the limit may pass the floor long before the error is small
    affordable = int(done * min(goal.max_steps / steps - 1, _GROWTH))
    wanted = REPLICATES * (int(done * (growth - 1)) // REPLICATES + 1)
    return max(min(wanted, affordable // REPLICATES * REPLICATES, goal.max_n - done), 0)
