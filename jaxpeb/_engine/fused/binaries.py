"""A sampler's fused kernels as source, as machine code, and ready to launch: from memory, from the cache, or made."""

from functools import cache
from typing import Any

from jaxpeb._base.runtime import devices
from jaxpeb._base.runtime.cache import remembered
from jaxpeb._engine.fused import cpu, cuda
from jaxpeb._engine.fused.source import KernelSource, source_of
from jaxpeb._engine.lanes import Layout
from jaxpeb._engine.sampler import Sampler


def macros(layout: Layout) -> tuple[str, ...]:
    """Return the compiler's options for these sizes."""
    return tuple(f"-D{name.upper()}={getattr(layout, name)}" for name in ("lanes", "jobs", "capacity", "blocks"))


def platform() -> str:
    """Return the platform for which the kernels are built, by the name that JAX has for it when it compiles."""
    return "cpu" if devices.first().platform == "cpu" else "cuda"


def _target(device: Any) -> tuple[Any, ...]:
    """Return all that the machine code depends on. It is the same for all cards of one kind."""
    if device.platform == "cpu":
        return "cpu", devices.cores()
    return device.compute_capability, cuda.versions()


def _printed(sampler: Sampler) -> KernelSource:
    return devices.outside_trace(source_of, sampler)


@cache
def source(sampler: Sampler) -> KernelSource:
    """Return the C++ of a sampler's kernels. It raises `Unprintable` for a gas that cannot be printed."""
    return remembered(f"source of {sampler}", devices.first(), lambda: _printed(sampler), made_by=(sampler, source_of))


@cache
def _built(text: str, options: tuple[str, ...], target: tuple[Any, ...]) -> bytes:
    def build() -> bytes:
        if target[0] == "cpu":
            return cpu.build(text, *options, f"-DTHREADS={target[1]}")
        return cuda.build(text, target[0], *options)[0]

    return remembered(repr((text, options, target, cuda.OPTIONS)), devices.first(), build)


def machine_code(sampler: Sampler, layout: Layout) -> bytes:
    """Return a sampler's kernels, compiled for the kind of device in use."""
    return _built(source(sampler).text, macros(layout), _target(devices.first()))


@cache
def _loaded(code: bytes, on_cpu: bool) -> cuda.Launcher:
    return cpu.load(code) if on_cpu else cuda.load(code)


def launcher(sampler: Sampler, layout: Layout) -> cuda.Launcher:
    """Return the function that launches a sampler's kernels. One serves all devices of the kind in use."""
    return _loaded(machine_code(sampler, layout), devices.first().platform == "cpu")
