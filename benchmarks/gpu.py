"""What the engine would do on an A100, found without one; and what it does on a GPU, if there is one.

python benchmarks/gpu.py [kernels schedule estimate timing]

`kernels` needs the `gpu-compile` extra, which has XLA's CUDA compiler and `ptxas` but no CUDA library.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import jax
import numpy as np
from common import SEOM, main, timed

import jaxpeb
from jaxpeb._engine import lanes, program, tally
from jaxpeb._files.tables import CALIBRATION
from jaxpeb._runtime import devices
from jaxpeb._runtime.xla import QUICK_COMPILE

LAYOUT = lanes.ACCELERATOR
GRID = {"points": CALIBRATION.with_suffix(".toml"), "rtol": 0.01, "floor": 3e-5, "max_steps": 3e8}
# The assumptions of the estimate.
LAUNCH = 5e-6  # seconds for each kernel or copy, without CUDA graphs
CYCLES = 8  # for each instruction, as few warps share a scheduler and so wait on each other little
CLOCK, BANDWIDTH = 1.41e9, 1e12  # the bandwidth is half the card's
WAIT, CALL = 3e-5, 0.02  # seconds for a wait on the host within a call, and for a call with its transfers
POINT = 5e-3  # seconds of the host's for each point: its model, proposals and estimates

COMPILE = """
import sys, jax, numpy as np
from jax.experimental import topologies
from jaxpeb._engine import lanes
from jaxpeb._engine import program
from jaxpeb._simulation.options import sampler_of
sampler = sampler_of("seom", sys.argv[2])
gpu = topologies.get_topology_desc("a100", "cuda", target_config=open(sys.argv[1]).read(), topology="1x1x1").devices[0]
layout, there = lanes.ACCELERATOR, jax.sharding.SingleDeviceSharding(gpu)
flying = jax.eval_shape(lambda: lanes.idle_lanes(sampler, layout))
given = program.blank_queue(sampler, layout.jobs), flying, np.int32(0)
given = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), given)
program.run_queue.lower(*given, sampler=sampler, layout=layout).compile()"""


class Kernel(NamedTuple):
    name: str
    instructions: int  # of PTX
    registers: int
    spilled: int  # bytes
    traffic: int  # bytes for each lane, in and out, without the tables that all lanes share


class Compiled(NamedTuple):
    pair: list[Kernel]  # the lane-wide kernels and copies of two steps
    others_per_pair: int  # launches of one thread
    per_round: int  # launches between the rounds of steps
    conditionals: int
    loops_of_unknown_length: int  # beside the outermost, which waits for the host once in each turn


def _kernel(name, folder, hlo):
    ptx = next(path for path in folder.glob("*run_queue*.ptx") if f".entry {name}(" in path.read_text())
    ptxas = shutil.which("ptxas") or next(path for root in sys.path for path in Path(root).glob("nvidia/*/bin/ptxas"))
    log = subprocess.run(
        [ptxas, "-v", "-arch=sm_80", "-e", name, ptx, "-o", folder / "out"], capture_output=True, text=True, check=True
    ).stderr
    body = ptx.read_text().partition(f".entry {name}(")[2].partition("\n}")[0]
    fusion = re.escape(re.sub(r"_(\d+)$", r".\1", name))
    results, called = re.search(rf"%{fusion} = (.*?) fusion\(.*calls=(%[\w.]+)", hlo).groups()
    shapes = results + re.search(rf"^{re.escape(called)} (\(.*\)) ->", hlo, re.MULTILINE)[1]
    return Kernel(
        name,
        len(re.findall(r"^\s+[@a-z].*;$", body, re.MULTILINE)),
        int(re.search(r"Used (\d+) registers", log)[1]),
        sum(map(int, re.findall(r"(\d+) bytes spill", log))),
        sum(int(bits or 8) // 8 for bits in re.findall(rf"(?:pred|[fsu](\d+))\[{LAYOUT.lanes}[],]", shapes)),
    )


@cache
def compiled(quantity="epsilon"):
    with tempfile.TemporaryDirectory() as name:
        flags = {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": f"--xla_gpu_autotune_level=0 --xla_dump_to={name}"}
        flags |= {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        subprocess.run(
            [sys.executable, "-c", COMPILE, Path(__file__).with_name("a100.txtpb"), quantity],
            env=os.environ | flags,
            check=True,
        )
        folder = Path(name)
        hlo, schedule = (
            next(folder.glob(f"*run_queue*{end}.txt")).read_text()
            for end in ("gpu_after_optimizations", "thunk_sequence")
        )
        thunks = re.findall(r"^( *)\d+: (k\w+) *\[.*?\] *(?:(\w+) grid: \[(\d+))?", schedule, re.MULTILINE)
        # The loops nest: waits on the host, rounds, pairs of steps.
        *_, rounds, steps = sorted({len(indent) for indent, *_ in thunks})
        inner = [(kind, name, grid) for indent, kind, name, grid in thunks if len(indent) == steps]
        wide = [
            _kernel(name, folder, hlo) if name else Kernel(kind, 0, 0, 0, 8)
            for kind, name, grid in inner
            if grid != "1"
        ]
        return Compiled(
            wide,
            len(inner) - len(wide),
            sum(len(indent) == rounds for indent, *_ in thunks),
            hlo.count(" conditional("),
            sum("known_trip_count" not in line for line in hlo.splitlines() if " while(" in line) - 1,
        )


def kernels(report):
    for quantity in ("epsilon", "rate"):
        _count(report, quantity)


def _count(report, quantity):
    c = compiled(quantity)
    report.table(
        f"Two steps for {quantity}, compiled for the A100; target: no spill",
        "Kernel",
        "PTX instructions",
        "Registers",
        "Bytes spilled",
        "Bytes a lane",
    )
    for number, kernel in enumerate(c.pair, 1):
        report.row(number, *kernel[1:], ok=not kernel.spilled)
    report.table("The loop", "Count", "Value", "Target")
    report.row("Lane-wide kernels or copies a step", len(c.pair) / 2, "at most 2", ok=0 < len(c.pair) <= 4)
    report.row("Conditionals", c.conditionals, 0, ok=not c.conditionals)
    report.row("Inner loops of unknown length", c.loops_of_unknown_length, 0, ok=not c.loops_of_unknown_length)
    steps = lanes.STEPS_PER_ROUND * LAYOUT.rounds_per_wait
    report.row("Steps for each wait on the host", steps, "at least 50", ok=steps >= 50)
    report.row(f"Launches to refill the lanes, every {lanes.STEPS_PER_ROUND} steps", c.per_round, "")


class ShortRounds(type(SEOM)):
    """Rounds as long as an accelerator's."""

    def steps_per_round(self, model):
        return lanes.STEPS_PER_ROUND


class Replay:
    """An accelerator for the real scheduler. The CPU flies each pebble, and says how long it held its lane."""

    def __init__(self):
        self.left, self.job = np.zeros(LAYOUT.lanes, int), np.zeros(LAYOUT.lanes, int)  # rounds, and whose
        self.sums, self.steps, self.rounds, self.calls = {}, 0, 0, 0

        def fly(queue):
            sampler = ShortRounds()
            log = lanes.fly(queue, lanes.idle_lanes(sampler, lanes.CPU), lanes.TO_THE_END, sampler, lanes.CPU)[0]
            return log, tally.sums_of(log, 1)

        self.fly = jax.jit(fly).lower(program.blank_queue(SEOM, 1)).compile(QUICK_COMPILE)

    def _flown(self, queue, piece):
        job, offset = piece
        one = jax.tree.map(lambda x: x[job : job + 1], queue)
        log, sums = jax.device_get(
            self.fly(one._replace(start=one.start + offset, count=np.minimum(one.count - offset, lanes.CPU.capacity)))
        )
        return (
            job,
            log.rounds[log.label != lanes.IDLE].astype(int),
            log.steps[log.label != lanes.IDLE].sum(dtype=float),
            sums,
        )

    def __call__(self, queue, flying, patience):
        pieces = [
            (job, offset) for job, count in enumerate(queue.count) for offset in range(0, count, lanes.CPU.capacity)
        ]
        waiting = [np.zeros((2, 0), int)]
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            for job, rounds, steps, sums in pool.map(partial(self._flown, queue), pieces):
                waiting.append(np.stack([rounds, np.full_like(rounds, job)]))
                self.sums[job] = jax.tree.map(np.add, self.sums[job], sums) if job in self.sums else sums
                self.steps += steps
        waiting, rounds = np.hstack(waiting), 0
        while rounds % LAYOUT.rounds_per_wait or not rounds or waiting.size or (self.left.any() and rounds < patience):
            free = np.flatnonzero(self.left == 0)[: waiting.shape[1]]
            (self.left[free], self.job[free]), waiting = waiting[:, : len(free)], waiting[:, len(free) :]
            self.left, rounds = np.maximum(self.left - 1, 0), rounds + 1
        self.rounds, self.calls = self.rounds + rounds, self.calls + 1
        done = jax.tree.map(lambda x: np.zeros((LAYOUT.jobs, *x.shape), x.dtype), tally.no_sums())
        for job in set(self.sums) - set(self.job[self.left > 0].tolist()):
            done.digits[job], done.survey[job] = (x[0] for x in self.sums.pop(job))
        return done, flying, rounds


@cache
def replayed():
    with jax.default_device(cpu := jax.devices("cpu")[0]):
        replay = Replay()
        programs = program.compiled(cpu, SEOM, lanes.CPU)._replace(run_queue=replay)
        with (
            patch.multiple(program, layout=lambda: LAYOUT, compiled=lambda *_: programs),
            patch.object(devices, "cores", lambda: 1),
        ):
            return replay, *timed(jaxpeb.sweep, **GRID)


def schedule(report):
    replay, table, _ = replayed()
    series = replay.rounds * lanes.STEPS_PER_ROUND
    useful = replay.steps / (series * LAYOUT.lanes)
    capped = (table.epsilon_err > 0.01 * table.epsilon) & (table.extra["upper_limit"] >= GRID["floor"])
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


def timing(report):
    report.table("The calibration grid at 1%, measured", "Device", "Seconds")
    if not devices.exists("gpu"):
        return report.row("no GPU found", "")
    with jax.default_device("gpu"):
        jaxpeb.sweep(**GRID | {"rtol": 0.5})
        report.row(devices.describe(), f"{timed(jaxpeb.sweep, **GRID)[1]:.1f}")


if __name__ == "__main__":
    main({"kernels": kernels, "schedule": schedule, "estimate": estimate, "timing": timing})
