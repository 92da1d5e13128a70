"""A sampler's kernels, built for a GPU with NVRTC and launched by CuPy, or built for the CPU with g++."""

import ctypes
import re
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fused.source import THREADS, source_of

BLOCKS = 2  # on each multiprocessor. With more, a thread has fewer registers than it needs, and spills.
_AS_XLA = ("--prec-div=false", "--prec-sqrt=false")  # to two units in the last place


class Cubin(NamedTuple):
    code: bytes
    registers: dict[str, int]  # by kernel
    spilled: int  # bytes, with those of arrays that did not fit into registers


def cubin_of(sampler, architecture, blocks=BLOCKS):
    """For a card such as "sm_90". It needs cuda-bindings and NVRTC, but no GPU."""
    from cuda.bindings import nvrtc

    def fetched(what):
        text = b" " * getattr(nvrtc, f"nvrtcGet{what}Size")(program)[1]
        getattr(nvrtc, f"nvrtcGet{what}")(program, text)
        return text

    program = nvrtc.nvrtcCreateProgram(source_of(sampler).text.encode(), b"round.cu", 0, [], [])[1]
    # Without --no-cache, a program that NVRTC has met before gives no log.
    options = [
        x.encode()
        for x in (f"-arch={architecture}", f"-DBLOCKS={blocks}", "--ptxas-options=-v", "--no-cache", *_AS_XLA)
    ]
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
    log = fetched("ProgramLog").decode()
    if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
        raise RuntimeError(f"NVRTC failed: {log[:3000]}")
    registers = re.findall(r"entry function '(\w+)'.*?Used (\d+) registers", log, re.DOTALL)
    spilled = sum(map(int, re.findall(r"(\d+) bytes (?:spill|stack frame)", log)))
    return Cubin(fetched("CUBIN"), {name: int(count) for name, count in registers}, spilled)


class Kernels(NamedTuple):
    xp: Any  # NumPy or CuPy
    to_host: Callable[..., Any]
    launch: Callable[..., None]  # launch(name, threads, *arrays and whole numbers)
    lanes: int | None  # that a GPU runs at once


@cache
def on_gpu(sampler, number, blocks):
    """Call it, and launch, with that GPU as CuPy's device."""
    import cupy

    device = cupy.cuda.Device(number)
    cubin = cubin_of(sampler, f"sm_{device.compute_capability}", blocks)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(cubin.code)
        module = cupy.RawModule(path=file.name)
        kernels = {name: module.get_function(name) for name in ("draw_queue", "fly")}

    def launch(name, threads, *arguments):
        arguments = tuple(np.int32(x) if isinstance(x, int) else x for x in arguments)
        kernels[name]((-(-threads // THREADS),), (THREADS,), arguments)

    return Kernels(cupy, cupy.asnumpy, launch, device.attributes["MultiProcessorCount"] * blocks * THREADS)


@cache
def on_cpu(sampler):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "round.so")
        line = ["g++", "-O1", "-fwrapv", "-fno-math-errno", "-shared", "-fPIC", "-x", "c++", "-", "-o", path]
        subprocess.run(line, input=source_of(sampler).text, text=True, check=True)
        library = ctypes.CDLL(str(path))

    def launch(name, _, *arguments):
        library[name](*(x if isinstance(x, int) else x.ctypes for x in arguments))

    return Kernels(np, np.array, launch, None)
