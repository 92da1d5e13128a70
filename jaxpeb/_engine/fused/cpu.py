"""This builds the fused kernels for a CPU, with g++.

It is for tests: XLA's own kernel is vectorised, and so is faster.
"""

import ctypes
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxpeb._engine.fused.cuda import Launcher


def build(text: str, *options: str) -> bytes:
    """Compile C++ into a shared library, and return its bytes."""
    with tempfile.TemporaryDirectory() as folder:
        line = ["g++", "-O1", "-fopenmp", "-fno-math-errno", "-shared", "-fPIC", *options, "-x", "c++", "-", "-o", "so"]
        done = subprocess.run(line, input=text, text=True, capture_output=True, cwd=folder)
        if done.returncode:
            raise RuntimeError(f"g++ failed: {done.stderr[:1000]}")
        return Path(folder, "so").read_bytes()


def load(code: bytes) -> Launcher:
    """Load a shared library, and return its launcher.

    The CPU's threads take the lanes in turn, so that ignores their count.
    """
    with tempfile.NamedTemporaryFile(suffix=".so") as file:
        Path(file.name).write_bytes(code)
        library = ctypes.CDLL(file.name)

    def launch(name: str, threads: int, context: Any, buffers: Sequence[Any]) -> None:
        library[name](*(np.asarray(x).ctypes for x in buffers))

    return launch
