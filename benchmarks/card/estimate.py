"""An estimate of the calibration grid's time on an A100, until a GPU has been measured."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from unittest.mock import patch

import jax
import numpy as np
from common import SEOM, timed

import jaxpeb
from card.kernels import LAYOUT, compiled
from card.parts import engine
from card.sizes import GRID, GRID_GOAL, TOY
from jaxpeb._engine import lanes, program, scheduler, tally
from jaxpeb._runtime.xla import CPU_OPTIONS

# The assumptions of the estimate.
LAUNCH = 5e-6  # seconds for each kernel or copy, without CUDA graphs
CYCLES = 8  # for each instruction, as few warps share a scheduler and so wait on each other little
CLOCK, BANDWIDTH = 1.41e9, 1e12  # the bandwidth is half the card's
WAIT, CALL = 3e-5, 2e-3  # seconds for a wait on the host within a call, and for a call with its transfers
POINT = 1e-3  # seconds of the host's for each point: its model, proposals and estimates


class ShortRounds(type(SEOM)):
    """Rounds as long as an accelerator's."""

    def steps_per_round(self, model):
        return lanes.STEPS_PER_ROUND


class Replay:
    """An `Accelerator` for the real scheduler. The CPU flies each pebble, and says how long it held its lane."""

    def __init__(self):
        self.left, self.job = np.zeros(LAYOUT.lanes, int), np.zeros(LAYOUT.lanes, int)  # rounds, and whose
        self.plans, self.sums, self.steps, self.rounds, self.calls = {}, {}, 0, 0, 0
        sampler, cpu = ShortRounds(), lanes.CPU

        def add(so_far, log):
            sums, held, block = so_far
            return (
                tally.with_log(sums, log),
                held.at[block].set(log.rounds * (log.label != lanes.IDLE).astype(float)),
                block + 1,
            )

        def fly(queue):
            start = tally.no_sums_of(1, int), np.zeros((cpu.capacity // cpu.block + 2, cpu.block), np.float32), 0
            return lanes.fly(queue, lanes.idle_lanes(sampler, cpu), start, add, lanes.TO_THE_END, sampler, cpu)[0]

        self._fly = jax.jit(fly).lower(program.blank_queue(SEOM, 1)).compile(CPU_OPTIONS)

    def load(self, plans):
        self.plans |= plans
        self.sums |= {job: tally.no_sums() for job in plans}

    def _flown(self, start, count, piece):
        job, offset = piece
        queue = lanes.Queue(self.plans[job], start[job] + offset, np.minimum(count[job] - offset, lanes.CPU.capacity))
        sums, held, _ = jax.device_get(self._fly(jax.tree.map(lambda x: x[None], queue)))
        return job, held[held > 0].astype(int), tally.Sums(*(x[0] for x in sums))

    def fly(self, start, count):
        pieces = [(job, offset) for job, n in enumerate(count) for offset in range(0, n, lanes.CPU.capacity)]
        waiting = [np.zeros((2, 0), int)]
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            for job, rounds, sums in pool.map(partial(self._flown, start, count), pieces):
                waiting.append(np.stack([rounds, np.full_like(rounds, job)]))
                self.sums[job] = jax.tree.map(np.add, self.sums[job], sums)
                self.steps += tally.tally_of(sums).steps.sum()
        waiting, rounds, patience = np.hstack(waiting), 0, LAYOUT.patience
        while rounds % LAYOUT.rounds_per_wait or not rounds or waiting.size or (self.left.any() and rounds < patience):
            free = np.flatnonzero(self.left == 0)[: waiting.shape[1]]
            (self.left[free], self.job[free]), waiting = waiting[:, : len(free)], waiting[:, len(free) :]
            self.left, rounds = np.maximum(self.left - 1, 0), rounds + 1
        self.rounds, self.calls = self.rounds + rounds, self.calls + 1
        finished = np.zeros(LAYOUT.jobs, int)
        for job in set(self.sums) - set(self.job[self.left > 0].tolist()):
            finished[job] = tally.pebbles_in(self.sums[job])
        return finished

    def collect(self, jobs):
        return [self.sums.pop(job) for job in jobs]


@cache
def replayed():
    with engine("xla", TOY, LAYOUT):
        replay = Replay()
        with patch.object(scheduler, "Accelerator", lambda *_: replay):
            return replay, *timed(jaxpeb.sweep, GRID, **GRID_GOAL)


def schedule(report):
    replay, table, _ = replayed()
    series = replay.rounds * lanes.STEPS_PER_ROUND
    useful = replay.steps / (series * LAYOUT.lanes)
    capped = (table.epsilon_err > 0.01 * table.epsilon) & (table.extra["upper_limit"] >= GRID_GOAL["floor"])
    report.table(f"The calibration grid at 1%, on {LAYOUT.lanes:,} lanes; target: half useful", "Count", "Value")
    report.row("Points, and those stopped by the cap on work", f"{len(capped)}, {capped.sum()}")
    report.row("Steps", f"{replay.steps:.3g}")
    report.row("Steps in series", f"{series:,}")
    report.row("Calls", replay.calls)
    report.row("Useful share of the lane-steps", f"{useful:.2f}", ok=useful >= 0.5)


def estimate(report):
    c, (replay, table, on_cpu) = compiled(), replayed()
    pair = sum(k.instructions * CYCLES / CLOCK + k.traffic * LAYOUT.lanes / BANDWIDTH for k in c.pair)
    pair += (len(c.pair) + c.others_per_pair) * LAUNCH
    # Refilling is taken to cost as much again as two steps, beside its launches.
    a_round = pair * (lanes.STEPS_PER_ROUND / 2 + 1) + c.per_round * LAUNCH + WAIT / LAYOUT.rounds_per_wait
    seconds = replay.rounds * a_round + replay.calls * CALL + len(table.epsilon) * POINT
    report.table("ESTIMATE for an A100, without compilation; aim: under 60 s", "Time", "Value")
    report.row("A step, with its share of the refilling", f"{1e6 * a_round / lanes.STEPS_PER_ROUND:.0f} µs")
    report.row("The calibration grid at 1%", f"{seconds:.0f} s", ok=seconds < 60)
    report.row("The replay, measured on this CPU", f"{on_cpu:.0f} s")
