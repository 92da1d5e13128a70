"""Where the time of a job goes on the accelerator's path."""

import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from jaxpeb._engine import scheduler, totals


@contextmanager
def clocked():
    """Gives a Counter that fills with seconds and counts while jobs run. It suits a single accelerator."""
    spent, make = Counter(), scheduler.Accelerator

    def timed(name, function):
        def call(*arguments):
            started = time.perf_counter()
            result = function(*arguments)
            spent[name] += time.perf_counter() - started
            return result

        return call

    class Clocked:
        def __init__(self, device, sampler, layout):
            self._inner, self._steps = timed("setting up", make)(device, sampler, layout), layout.steps
            self.load = timed("transfers", self._inner.load)
            self.share, spent["lanes"] = timed("transfers", self._inner.share), layout.lanes

        def fly(self, start, count):
            before = self._inner.rounds
            finished = timed("device", self._inner.fly)(start, count)
            spent.update({"calls": 1, "steps in series": (self._inner.rounds - before) * self._steps})
            return finished

        @property
        def unfinished(self):
            return self._inner.unfinished

        def collect(self, jobs):
            found = timed("transfers", self._inner.collect)(jobs)
            if found:
                spent["useful steps"] += float(totals.totals_of(sum(sums.digits for sums in found)).steps.sum())
            return found

    with ExitStack() as stack:
        stack.enter_context(patch.object(scheduler, "Accelerator", Clocked))
        stack.enter_context(patch.object(scheduler._Board, "_resume", timed("planning", scheduler._Board._resume)))
        started = time.perf_counter()
        yield spent
        spent["seconds"] = time.perf_counter() - started
    if spent["calls"]:
        spent["scheduling"] = spent["seconds"] - sum(
            spent[x] for x in ("setting up", "transfers", "device", "planning")
        )
