"""The fused round in the place of the engine's `Accelerator`, so that the real scheduler runs whole jobs with it."""

from functools import partial
from unittest.mock import patch

import jax
import numpy as np

from fused import build
from fused.source import source_of, words_of
from jaxpeb._engine import lanes, scheduler, tally


def _kernels(device, sampler, blocks):
    if jax.enable_x64.value:
        raise NotImplementedError("the fused round is float32 only")
    if device.platform == "cpu":
        return build.on_cpu(sampler)
    import cupy

    cupy.cuda.Device(device.local_hardware_id).use()  # for this thread
    return build.on_gpu(sampler, device.local_hardware_id, blocks)


class Fused:
    """It shares no memory with JAX: plans come from the host, and sums go back there."""

    def __init__(self, device, sampler, layout, blocks=build.BLOCKS):
        self._kernels, self._layout, sizes = _kernels(device, sampler, blocks), layout, source_of(sampler).sizes
        xp, self.lanes, self.rounds = self._kernels.xp, self._kernels.lanes or layout.lanes, 0
        self._plans = xp.zeros((layout.jobs, sizes["PLAN"]), np.uint32)
        self._waiting = xp.empty((sizes["TICKET"] + sizes["LAUNCH"], layout.capacity), np.uint32)
        self._state = xp.zeros((sizes["TICKET"] + sizes["FLIGHT"] + sizes["REST"], self.lanes), np.int32)
        self._state[0] = lanes.IDLE  # a ticket's label
        shapes = ((layout.jobs, *x.shape) for x in tally.no_sums())
        self._sums = tally.Sums(*map(xp.zeros, shapes, (np.int32, np.float32)))

    def load(self, plans):
        if plans:
            xp = self._kernels.xp
            self._plans[xp.asarray(list(plans))] = xp.asarray(np.stack([words_of(plan) for plan in plans.values()]))

    def fly(self, start, count):
        (xp, to_host, launch, _), layout, ends = self._kernels, self._layout, np.cumsum(count, dtype=np.int32)
        total, counters = int(ends[-1]), xp.zeros(2, np.int32)
        if total:
            offsets = xp.asarray(start + count - ends)
            launch("draw_queue", total, self._plans, xp.asarray(ends), offsets, self._waiting, total)
        arrays = self._plans, self._waiting, self._state, *self._sums, counters
        launch("fly", self.lanes, *arrays, total, self.lanes, layout.patience, layout.steps)
        self.rounds += int(counters[1])
        return to_host(tally.pebbles_in(self._sums))

    def collect(self, jobs):
        if not jobs:
            return []
        jobs = self._kernels.xp.asarray(jobs)
        found = [self._kernels.to_host(x[jobs]) for x in self._sums]
        for x in self._sums:
            x[jobs] = 0
        return [tally.Sums(*row) for row in zip(*found, strict=True)]


def fused_round(blocks=build.BLOCKS):
    """In this context, what would take the accelerator's path takes the fused round, except under `jax.jit`."""
    return patch.object(scheduler, "Accelerator", partial(Fused, blocks=blocks))
