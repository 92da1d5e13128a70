"""One accelerator at work. Plans, pebbles in flight and sums stay on it, so that a call moves only what is new.

It has room for `layout.jobs` plans, and a job is known by the number of its slot there.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpeb._engine import compiled, program
from jaxpeb._engine.lanes import Layout, Queue
from jaxpeb._engine.sampler import Plan, Sampler, Shared
from jaxpeb._engine.totals import Sums

_FEW, _MANY = 2, 32  # Jobs are moved in groups of just these two sizes, as each size takes a compilation.


@partial(jax.jit, static_argnames="layout", donate_argnames="plans")
def _loaded(plans: Any, jobs: Array, new: Plan, layout: Layout) -> Any:
    return jax.tree.map(lambda stack, x: stack.at[jobs].set(x), plans, program.round_of(layout).stored(new))


@partial(jax.jit, donate_argnames="sums")
def _collected(sums: Sums, jobs: Array) -> tuple[Sums, Sums]:
    return jax.tree.map(lambda x: x.at[jobs].set(0), sums), jax.tree.map(lambda x: x[jobs], sums)


def _groups(items: Sequence[Any]) -> list[list[Any]]:
    """Cut the items into groups of one size.

    The last is filled up with its last item, as it does no harm to move a job twice.
    """
    size = _FEW if len(items) <= 2 * _FEW else _MANY
    filled = [*items, *list(items[-1:]) * (-len(items) % size)]
    return [filled[k : k + size] for k in range(0, len(filled), size)]


class Accelerator:
    """This holds the plans, lanes and sums on one device. Use it in a thread that has `device` as its default."""

    def __init__(self, device: Any, sampler: Sampler, layout: Layout) -> None:
        self._run, self._patience = compiled.runner(device, sampler, layout), np.int32(layout.patience)
        queue, self._lanes, self._sums = jax.device_put(program.at_rest(sampler, layout), device)
        self._plans, self._layout = queue.plans, layout
        self._shared: Shared = ()
        self.rounds = 0  # This counts the rounds flown so far.
        self.unfinished = False  # It is True if the last call of `fly` ran out of time before the end of its queue.

    def share(self, shared: Shared) -> None:
        """Give all jobs these arrays. No pebble may be in flight."""
        self._shared = jax.device_put(shared)

    def load(self, plans: dict[int, Plan]) -> None:
        """Give these jobs new plans."""
        for jobs in _groups(list(plans)):
            new = jax.tree.map(lambda *x: np.array(x), *(plans[job] for job in jobs))
            self._plans = _loaded(self._plans, np.array(jobs, np.int32), new, self._layout)

    def fly(self, start: np.ndarray, count: np.ndarray) -> np.ndarray:
        """Launch pebbles `start` to `start + count` of each job. Returns how many of each have finished by now.

        If it is `unfinished`, call it again with the same arguments.
        """
        queue = Queue(self._plans, start, count, self._shared)
        self._sums, self._lanes, *news = self._run(queue, self._lanes, self._sums, self._patience)
        rounds, unfinished, finished = jax.device_get(news)
        self.rounds, self.unfinished = self.rounds + int(rounds), bool(unfinished)
        return finished

    def collect(self, jobs: Sequence[int]) -> list[Sums]:
        """Return the sums of these jobs, which then start again from 0."""
        found = []
        for group in _groups(jobs):
            self._sums, taken = _collected(self._sums, np.array(group, np.int32))
            found.append(taken)
        stacks = map(jax.tree.leaves, jax.device_get(found))
        return [Sums(*row) for stack in stacks for row in zip(*stack, strict=True)][: len(jobs)]
