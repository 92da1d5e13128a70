"""The kernels on an NVIDIA card: compiled by NVRTC, and launched by the driver on XLA's own stream."""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any

THREADS = 128  # A block has this many threads.
# XLA uses these too. Results are right to two units in the last digit.
OPTIONS = ("--prec-div=false", "--prec-sqrt=false")

# A launcher is called as launch(kernel's name, threads, XLA's context, XLA's buffers).
Launcher = Callable[[str, int, Any, Sequence[Any]], None]


def _call(function: Any, *arguments: Any) -> Any:
    status, *results = function(*arguments)
    if status:
        raise RuntimeError(f"{function.__name__} gave {status.name}")
    return results[-1] if results else None


def versions() -> tuple[Any, ...]:
    """Return the versions of the CUDA driver and of its compiler."""
    from cuda.bindings import driver, nvrtc

    return _call(driver.cuDriverGetVersion), nvrtc.nvrtcVersion()[1:]


def build(text: str, capability: str, *options: str) -> tuple[bytes, str]:
    """Return machine code for a compute capability such as "9.0", and the compiler's log. It needs no card.

    Unlike PTX, machine code also runs on a driver that is older than the compiler.
    """
    from cuda.bindings import nvrtc

    def fetched(size: Any, content: Any) -> bytes:
        _call(content, program, found := bytearray(_call(size, program)))
        return bytes(found)

    program = _call(nvrtc.nvrtcCreateProgram, text.encode(), b"round.cu", 0, [], [])
    words = [f"-arch=sm_{capability.replace('.', '')}", f"-DTHREADS={THREADS}", *OPTIONS, *options]
    try:
        (failed,) = nvrtc.nvrtcCompileProgram(program, len(words), [word.encode() for word in words])
        log = fetched(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog).decode().rstrip("\0")
        if failed:
            raise RuntimeError(f"NVRTC gave {failed.name}: {log[:1000]}")
        return fetched(nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN), log
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def load(code: bytes) -> Launcher:
    """Load machine code, and return its launcher.

    A library belongs to no context, so it serves every card of its kind.
    """
    from cuda.bindings import driver

    _call(driver.cuInit, 0)
    library = _call(driver.cuLibraryLoadData, code, [], [], 0, [], [], 0)

    def launch(name: str, threads: int, context: Any, buffers: Sequence[Any]) -> None:
        kernel = _call(driver.cuLibraryGetKernel, library, name.encode())
        pointers = tuple(x.__cuda_array_interface__["data"][0] for x in buffers)
        grid, arguments = (threads // THREADS, 1, 1, THREADS, 1, 1), (pointers, (ctypes.c_void_p,) * len(pointers))
        _call(driver.cuLaunchKernel, kernel, *grid, 0, context.stream, arguments, 0)

    return launch
