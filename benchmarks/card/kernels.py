"""The kernels as they compile for a GPU, which needs none. The `gpu-compile` extra has the compilers."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

from fused.build import cubin_of

import jaxpeb
from jaxpeb._engine import lanes
from jaxpeb._simulation.options import sampler_of

LAYOUT = lanes.ACCELERATOR
COMPILE = """
import sys, jax, numpy as np
from jax.experimental import topologies
from jaxpeb._engine import lanes
from jaxpeb._engine import program
from jaxpeb._simulation.options import sampler_of
sampler = sampler_of("seom", sys.argv[2])
gpu = topologies.get_topology_desc("a100", "cuda", target_config=open(sys.argv[1]).read(), topology="1x1x1").devices[0]
layout, there = lanes.ACCELERATOR, jax.sharding.SingleDeviceSharding(gpu)
given = *program.at_rest.eval_shape(sampler, layout), np.int32(0)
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
    loops_of_unknown_length: int  # inside another loop; each turn of one waits for the host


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
        dump = f"--xla_gpu_autotune_level=0 --xla_dump_to={name} --xla_dump_emitter_re=ptx"
        flags = {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": dump, "JAX_ENABLE_COMPILATION_CACHE": "false"}
        subprocess.run(
            [sys.executable, "-c", COMPILE, Path(__file__).with_name("a100.txtpb"), quantity],
            env=os.environ | flags,
            cwd=Path(jaxpeb.__file__).parents[1],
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
        nested = [line for line in hlo.splitlines() if " while(" in line and "/while/body/" in line]
        assert nested, "XLA no longer says which loops are nested"
        return Compiled(
            wide,
            len(inner) - len(wide),
            sum(len(indent) == rounds for indent, *_ in thunks),
            hlo.count(" conditional("),
            sum("known_trip_count" not in line for line in nested),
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


def fused(report):
    report.table("The fused round; target: no spill", "Quantity", "Card", "Registers", "Of the draw", "Bytes spilled")
    for quantity in ("epsilon", "rate"):
        for architecture in ("sm_80", "sm_90"):
            _, registers, spilled = cubin_of(sampler_of("seom", quantity), architecture)
            report.row(quantity, architecture, registers["fly"], registers["draw_queue"], spilled, ok=not spilled)
