"""The flights on which a fused kernel is tried. Each launch has a set number of steps, so that it is brief."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpeb._base.runtime import devices
from jaxpeb._engine.fused import rounds
from jaxpeb._engine.fused.rounds import Flying, Orders
from jaxpeb._engine.lanes import Layout, Queue
from jaxpeb._engine.sampler import Plan, Sampler, Shared
from jaxpeb._engine.totals import CELLS, IDLE, Sums, no_sums_of, pebbles_in, totals_of

STEPS = 2  # A recorded round has this many steps. With more, rounding errors would grow.
_NEW = 8  # This many pebbles of each plan are queued for a recorded round.
_RECORDS = CELLS // _NEW  # With no more records than this, each pebble has a label of its own.
# These are the steps before each recorded round. The long intervals are flown only until there are enough hits.
_SHORT_INTERVALS = (4, 8, 16, 32, 64) * 4
_INTERVALS = _SHORT_INTERVALS + (256,) * (_RECORDS - len(_SHORT_INTERVALS))
ENOUGH_HITS = 16
_NO_LIMIT = 2**32 - 1  # No launch lasts this many ticks.
_BRIEFLY = rounds.TICKS // 8
_ROUNDS = 16  # The crowd flies this many rounds.
_LONGEST = 20.0  # A launch that should take a fraction of a second counts as hung after this many seconds.


class Record(NamedTuple):
    """A record holds single rounds of single lanes, and what led to them. Each pebble is a row of words."""

    jobs: np.ndarray  # This is the job of each pebble that was drawn.
    numbers: np.ndarray  # This is the number of each pebble within its job.
    drawn: np.ndarray
    before: np.ndarray
    after: np.ndarray
    sums: Sums  # These are the sums of the recorded rounds.


class Trial:
    """A trial flies some plans with a kernel, spread over its slots for jobs.

    Making one compiles, and launches nothing.
    """

    def __init__(self, sampler: Sampler, layout: Layout, shared: Shared) -> None:
        self._sampler, self._layout, self._shared = sampler, layout, jax.device_put(shared)
        self._rest = jax.jit(lambda: (rounds.idle_lanes(sampler, layout), self._no_sums()))()
        self._stored = jax.jit(rounds.stored)
        launch = partial(rounds.launch, sampler=sampler, layout=layout)
        queue = self._queue(self._plans([sampler.blank()[2]]), 0, 0)
        self._program = jax.jit(launch).lower(queue, *self._rest, Orders(*np.zeros(3, np.uint32))).compile()

    def _no_sums(self) -> Sums:
        return no_sums_of(self._layout.jobs, np.int32, self._sampler)

    def _plans(self, plans: list[Plan]) -> Any:
        """Fill all slots for jobs with these plans, by repeating them in turn."""
        return self._stored(jax.tree.map(lambda *x: np.resize(x, (self._layout.jobs, *np.shape(x[0]))), *plans))

    def _queue(self, plans: Any, start: Any, count: Any) -> Queue:
        start, count = (np.full(self._layout.jobs, x, np.int32) for x in (start, count))
        return Queue(plans, start, count, self._shared)

    def _launch(self, queue: Queue, flying: Flying, sums: Sums, *orders: int) -> tuple[Sums, Flying]:
        """Launch the kernels on a new queue. It raises `TimeoutError` if they hang."""
        flying = flying._replace(drawn=np.int32(0), taken=np.int32(0))

        def launch() -> Any:
            return jax.block_until_ready(self._program(queue, flying, sums, Orders(*np.array(orders, np.uint32))))

        return devices.outside_trace(launch, seconds=_LONGEST)[:2]

    def record(self, plans: list[Plan]) -> Record:
        """Fly a few pebbles of each plan, and now and then record one round."""
        jobs, stack = self._layout.jobs, self._plans(plans)
        chosen = np.arange(len(plans), dtype=np.int32) * _stride(len(plans), jobs)
        count = np.isin(np.arange(jobs), chosen) * _NEW
        (flying, sums), nothing, rows = self._rest, self._queue(stack, 0, 0), []
        for number, interval in enumerate(_INTERVALS):
            if number >= len(_SHORT_INTERVALS) and hits_in(sums) >= ENOUGH_HITS:
                break
            flying = self._launch(nothing, flying, self._rest[1], 1, interval, 0)[1]
            before = np.asarray(flying.lanes).T
            sums, flying = self._launch(self._queue(stack, number * _NEW, count), flying, sums, 1, STEPS, 0)
            after, drawn = np.asarray(flying.lanes).T, np.asarray(_head(flying.waiting, int(count.sum()))).T
            used = (before[:, 0] != IDLE) | (after[:, 0] != IDLE)
            numbers = np.tile(number * _NEW + np.arange(_NEW, dtype=np.int32), len(plans))
            rows.append((np.repeat(chosen, _NEW), numbers, drawn, before[used], after[used]))
        return Record._make([*map(np.concatenate, zip(*rows, strict=True)), jax.device_get(sums)])

    def fault_in_a_crowd(self, plans: list[Plan]) -> str:
        """With every lane busy, a launch of several rounds has to equal as many of one, and no pebble may be lost."""
        lanes, steps, stack = self._layout.lanes, self._layout.steps, self._plans(plans)
        each, nothing = -(-lanes // self._layout.jobs), self._queue(stack, 0, 0)
        start = each * np.arange(self._layout.jobs)  # So jobs with the same plan have different pebbles.
        sums, seated = self._launch(self._queue(stack, start, each), *self._rest, 1, steps, 0)
        at_once, in_turn = self._launch(nothing, seated, sums, _ROUNDS, steps, _NO_LIMIT), (sums, seated)
        for _ in range(_ROUNDS):
            in_turn = self._launch(nothing, in_turn[1], in_turn[0], 1, steps, 0)
        ends = [jax.device_get((sums.digits, flying.lanes)) for sums, flying in (at_once, in_turn)]
        if not all(map(np.array_equal, *ends)):
            return "its pebbles depend on how their flight is cut into launches"
        sums, flying = self._launch(
            self._queue(stack, start + each, 2 * each), at_once[1], at_once[0], 1, steps, _BRIEFLY
        )
        left = pebbles_in(jax.device_get(sums)).sum() + (np.asarray(flying.lanes)[0] != IDLE).sum()
        launched = lanes + int(flying.taken)
        return "" if left == launched else f"it has {left} of {launched} pebbles left"


_head: Callable[[Any, int], Any] = jax.jit(lambda waiting, count: waiting[:, :count], static_argnums=1)


def _stride(plans: int, jobs: int) -> int:
    """Return the distance from one plan's job to the next.

    Job j then has plan j % plans, and the last job is far from the first.
    """
    return 1 + plans * max((jobs // plans - 1) // plans, 0)


def hits_in(sums: Sums) -> int:
    """Count the hits of all jobs together."""
    return int(totals_of(np.asarray(sums.digits)).hits.sum())
