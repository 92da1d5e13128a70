"""Adding pebbles until the error is small enough."""

from typing import NamedTuple

import jax

from jaxpeb._ensemble.ensemble import Ensemble, Progress, no_pebbles
from jaxpeb._ensemble.estimate import ENOUGH_HITS, REPLICATES, Result

MAX_STEPS = 4e9  # a minute or two on two cores in float32
_MOST_PEBBLES = 2_000_000_000  # counts are int32
_FIRST = 1024
_MARGIN = 1.1  # aim past the goal: a further stage costs more than that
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


def run_to(goal: Goal, ensemble: Ensemble, progress: Progress | None = None) -> Result:
    """Run stages, each sized from those before, until the goal is met or the work is spent."""
    tally, stage, n = no_pebbles(), 0, min(_FIRST, goal.max_n)
    while True:
        tally = ensemble.run(n, stage, tally, progress)
        result = ensemble.estimate(tally)
        seen = jax.device_get(result)
        done, hits = int(seen.n), int(seen.hits)
        if (goal.precise(seen) and hits >= ENOUGH_HITS) or goal.negligible(seen) or trapped(seen):
            return result
        growth = float(_GROWTH)
        if hits:
            growth = min(growth, _MARGIN * max(float(seen.error / seen.epsilon / goal.rtol) ** 2, ENOUGH_HITS / hits))
        if seen.epsilon < goal.floor:
            growth = min(growth, 2)  # the limit may pass the floor long before the error is small
        affordable = int(done * min(goal.max_steps / tally.steps.sum() - 1, _GROWTH))
        wanted = REPLICATES * (int(done * (growth - 1)) // REPLICATES + 1)
        n = min(wanted, affordable // REPLICATES * REPLICATES, goal.max_n - done)
        if n <= 0:
            return result
        stage += 1
