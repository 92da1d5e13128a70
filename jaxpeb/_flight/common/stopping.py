"""When to stop adding pebbles, and how many to add next."""

import math
from typing import NamedTuple

import numpy as np

from jaxpeb._engine.totals import CELLS, REPLICATES, Totals
from jaxpeb._flight.common.estimate import ENOUGH_HITS, Estimate, TransitEstimate

MAX_STEPS = 4e9  # This takes a few minutes on two cores in float32.
_MOST_PEBBLES = 2_000_000_000  # Counts are int32.
_FIRST, _FEWEST = 1024, 128  # The first stage has at most and at least this many pebbles.
_FIRST_STEPS = 4e6  # The first stage may cost this many steps.
# A pebble's score has at least this variance over its squared mean, which tells how many will be needed anyway. The
# first stage may spend more on those, up to the second number of steps.
_LEAST_VARIANCE, _LONG_FIRST = 0.25, 2e7
_MARGIN = 1.1  # The forecast of the pebbles needed is raised by this factor, as a further stage would cost more.
# Above this many steps, too many pebbles cost more than a further stage. So only this share of a forecast is flown.
_DEAR, _CAUTION = 1e7, 0.7
_USUAL_LARGEST = 0.15  # The most deviant replicate usually has this share in the scatter of all.
_GROWTH = 16  # A stage multiplies the pebbles by at most this factor.
_TRIAL = 1e7  # The cost of the lap is judged after this many steps.
# A pebble that ends as unresolved takes about so many times the typical steps, and so many more.
_STALLING, _STALLED_STEPS = 6, 1e4
# A pilot may take this share of the work, as a few aimed pebbles tell more than many that are not aimed.
_PILOTS_SHARE = 0.75
# The pebbles so far foretell the cost of this many times their number. A larger stage takes only half of the work that
# is left.
_FORESEEN = 4
_MANY_HELD = 16  # With this many unresolved pebbles and no hit, it is no chance that most of the flux seems held.
NEXT_TO_NOTHING = 0.01  # A transit needs no precision in an epsilon that is below this.
_FAR_BELOW = 4  # This many errors cover the 95% limit and the margin of `Goal.negligible`.


class Goal(NamedTuple):
    """A goal is an error to reach, and the most work to spend on it."""

    rtol: float
    max_steps: float = MAX_STEPS
    floor: float = 0.0  # A value known to be below this needs no precision.
    max_n: int = _MOST_PEBBLES
    atol: float = 0.0  # This absolute error is for the torque, which may have either sign.

    @property
    def wanted(self) -> str:
        return f"rtol = {self.rtol:g}" if self.rtol else f"atol = {self.atol:g}"

    def excess(self, result: Estimate) -> float:
        """Return the error over the one that is wanted."""
        return float(result.error) / max(self.rtol * abs(float(result.value)), self.atol, 1e-100)

    def precise(self, result: Estimate) -> bool:
        return bool(result.hits > 0 and self.excess(result) <= 1)

    def deciding(self, result: Estimate | TransitEstimate) -> Estimate:
        """Return the estimate that has to meet this goal. Of a transit's two, it is the one that is further from it."""
        if isinstance(result, Estimate):
            return result
        epsilon, time = result.of_epsilon, result.of_time
        if np.isinf(time.value):
            return epsilon
        if result.at_most < NEXT_TO_NOTHING or not time.hits:
            return time

        def growth(x: Estimate) -> float:
            return max(min(self.excess(x), _GROWTH) ** 2, ENOUGH_HITS / max(int(x.hits), 1))

        return max(epsilon, time, key=growth)

    def share(self, share: float) -> "Goal":
        """Return the same goal with this share of the work."""
        return self._replace(max_steps=share * self.max_steps)

    def after(self, steps: float) -> "Goal":
        """Return the same goal with the work that is left after so many steps."""
        return self._replace(max_steps=max(self.max_steps - float(steps), 1))

    def beside(self, bias: float) -> "Goal":
        """Return the goal that leaves room in the error for this relative bias, unless that is ten times dearer."""
        variance = self.rtol**2 - bias**2
        return self._replace(rtol=math.sqrt(variance)) if 10 * variance > self.rtol**2 else self

    def rougher(self, factor: int, seen: Estimate | TransitEstimate) -> "Goal":
        """Return a cheaper goal, whose error is `factor` times the one that was wanted or seen, whatever the value."""
        if isinstance(seen, TransitEstimate):  # Its two values have no absolute error in common.
            return self._replace(rtol=factor * self.rtol).share(1 / factor)
        atol = factor * float(seen.error) / min(max(self.excess(seen), 1e-100), 1)
        return self._replace(rtol=factor * self.rtol, atol=atol).share(1 / factor)

    def negligible(self, result: Estimate) -> bool:
        # There is a margin, as a run that looks after every stage would stop on a low fluctuation.
        return bool(result.upper_limit + 2 * result.error < self.floor)


def trapped(goal: Goal, result: Estimate) -> bool:
    """Tell whether more pebbles would not help: most are unresolved, or those alone keep the result above the floor."""
    undecided = result.value + _FAR_BELOW * result.error < goal.floor <= result.held
    return bool((result.hits == 0 and result.held > 0.5 and result.unresolved >= _MANY_HELD) or undecided)


def unaffordable(goal: Goal, seen: Estimate, totals: Totals, wake: float) -> bool:
    """Tell whether the lap's error at the cap on work would exceed both the goal and the wake that a cube omits."""
    spent = totals.steps.sum() / goal.max_steps
    if spent < min(_TRIAL / goal.max_steps, 0.25) or goal.negligible(seen):
        return False
    return bool(seen.error * math.sqrt(spent) > max(goal.rtol, wake) * seen.value)


def stalled_steps(typical_steps: float) -> float:
    """Return roughly the steps of a pebble that ends as unresolved."""
    return _STALLING * typical_steps + _STALLED_STEPS


def scouts(goal: Goal, typical_steps: float) -> int:
    """Return the pebbles that measure the cost of a pilot beforehand.

    None are needed if stalls cannot make it too dear.
    """
    if affords_pilot(goal, stalled_steps(typical_steps)):
        return 0
    return min(first_stage(goal.share(_PILOTS_SHARE), typical_steps), REPLICATES)


def affords_pilot(goal: Goal, typical_steps: float) -> bool:
    """Tell whether a round of the pilot leaves enough of the work for the result."""
    return CELLS * typical_steps <= _PILOTS_SHARE * goal.max_steps


def _in_whole_replicates(count: float) -> int:
    """Round a count of pebbles down to a multiple of the replicates, unless there are too few to give each one."""
    return int(count) // REPLICATES * REPLICATES if count >= REPLICATES else int(count)


def first_stage(goal: Goal, typical_steps: float) -> int:
    """Size the first stage: enough pebbles to forecast the rest, and no more than can be afforded if all stall."""
    if typical_steps > goal.max_steps:
        return 0
    wanted = max(
        _FIRST_STEPS / typical_steps, min(_LEAST_VARIANCE / max(goal.rtol**2, 1e-100), _LONG_FIRST / typical_steps)
    )
    affordable = max(goal.max_steps / stalled_steps(typical_steps), 1)
    return min(_in_whole_replicates(min(max(wanted, _FEWEST), _FIRST, affordable)), goal.max_n)


def _growth(excess: float, totals: Totals) -> float:
    """Return the growth of n that divides the variance by `excess`, if a replicate that stands out does so once."""
    squares = (totals.caught - totals.caught.sum() / totals.n.sum() * totals.n) ** 2
    once = max(squares.max() / (squares.sum() + 1e-300) - _USUAL_LARGEST, 0)
    half = 0.5 * excess * (1 - once)
    return half + math.sqrt(half**2 + excess * once)


def next_stage(goal: Goal, seen: Estimate, totals: Totals) -> int:
    """Return the pebbles to add, sized from those so far; 0 if the goal is met or the work is spent."""
    done, hits, steps = int(seen.n), int(seen.hits), totals.steps.sum()
    if not done or (goal.precise(seen) and hits >= ENOUGH_HITS) or goal.negligible(seen) or trapped(goal, seen):
        return 0
    growth = float(_GROWTH)
    if hits:
        needed = max(_growth(min(goal.excess(seen), _GROWTH**2) ** 2, totals), ENOUGH_HITS / hits)
        cautious = needed > 4 and needed * steps > _DEAR
        growth = min(growth, needed * (_CAUTION if cautious else _MARGIN))
    if abs(seen.value) < goal.floor:
        growth = min(growth, 2)  # The limit may pass the floor long before the error is small.
    room = goal.max_steps / max(steps, 1) - 1
    affordable = done * min(room, max(room / 2, _FORESEEN), _GROWTH)
    if done >= REPLICATES and affordable < REPLICATES:
        return 0
    wanted = REPLICATES * (int(done * (growth - 1)) // REPLICATES + 1)
    return max(min(wanted, _in_whole_replicates(affordable), goal.max_n - done), 0)
