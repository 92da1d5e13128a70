"""The engine's programs for the devices in use. Each is compiled at its first call, whatever the parameters."""

import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain
from typing import Any

import jax
import numpy as np

from jaxpeb._base.runtime import cache, devices
from jaxpeb._base.runtime.arrays import float_type
from jaxpeb._base.runtime.xla import options_for
from jaxpeb._engine import lanes, program
from jaxpeb._engine.lanes import Layout
from jaxpeb._engine.sampler import Packed, Sampler, Shared

_made: dict[Any, Any] = {}
_making: dict[Any, threading.Lock] = {}
_tracing = threading.Lock()  # Devices take turns, so that the later ones find the trace of the first.


def layout() -> Layout:
    """Return the array sizes for XLA's round on the devices in use."""
    return lanes.CPU if devices.first().platform == "cpu" else lanes.ACCELERATOR


def _once(key: Any, make: Callable[[], Any]) -> Any:
    """Call make() once for each key, and keep its result.

    Only threads that need this very thing wait while it is made.
    """
    key = key, jax.enable_x64.value
    if key not in _made:
        with _making.setdefault(key, threading.Lock()):
            if key not in _made:
                _made[key] = make()
    return _made[key]


def _lowered(kind: str, sampler: Sampler, layout: Layout) -> Any:
    given, shared, _ = sampler.blank()
    if kind == "build_models":
        rows: np.ndarray = np.zeros((program.BATCH, len(jax.tree.leaves(given))), float_type())
        return program.build_models.lower(rows, np.int32(0), shared, sampler, layout)
    if layout.accelerator:
        queue, *state = program.at_rest.eval_shape(sampler, layout)
        return program.run_queue.lower(queue._replace(shared=shared), *state, np.int32(0), sampler, layout)
    return program.run_to_the_end.lower(program.blank_queue(sampler), sampler, layout)


def _program(kind: str, device: Any, sampler: Sampler, layout: Layout) -> Any:
    """Return a sampler's program of this kind: from memory, from the cache, or compiled."""

    def make() -> Any:
        name, made_by = repr((kind, sampler, layout, jax.enable_x64.value)), (sampler, program)
        if found := cache.load_program(name, device, made_by):
            return found
        with _tracing, jax.default_device(device):
            lowered = _lowered(kind, sampler, layout)
        return cache.compile_program(name, device, lowered, options_for(device.platform, layout.accelerator), made_by)

    return _once((kind, device, sampler, layout), make)


def _builder(sampler: Sampler) -> Callable[..., Packed]:
    """Return the program that builds models.

    It runs on the CPU if JAX has one, as a model is a long chain of tiny operations, each of which a GPU would have to
    launch.
    """

    def make() -> Any:
        if devices.exists("cpu"):
            return _program("build_models", jax.local_devices(backend="cpu")[0], sampler, lanes.CPU)
        return _program("build_models", devices.first(), sampler, lanes.ACCELERATOR)

    return _once(sampler, make)


def models(sampler: Sampler, given: Sequence[Any], shared: Shared = ()) -> list[Packed]:
    """Return the models of these points, in NumPy arrays. The cores share the batches."""
    build = _builder(sampler)
    rows: np.ndarray = np.array([jax.tree.leaves(one) for one in given], float_type())

    def batch(first: int) -> Iterable[Packed]:
        count = min(len(rows) - first, program.BATCH)
        stack = build(np.resize(rows[first : first + count], (program.BATCH, rows.shape[1])), np.int32(count), shared)
        return map(Packed, *(np.asarray(x)[:count] for x in stack))

    if len(rows) <= program.BATCH:
        return list(batch(0))
    with ThreadPoolExecutor(devices.cores()) as pool:
        return list(chain(*pool.map(devices.with_this_threads_settings(batch), range(0, len(rows), program.BATCH))))


def runner(device: Any, sampler: Sampler, layout: Layout) -> Callable[..., Any]:
    """Return the compiled `run_queue` for an accelerator, or `run_to_the_end` for a CPU.

    Several devices compile side by side.
    """
    if layout.blocks:  # A program with a callback cannot be kept, and this one is short: its kernels are kept apart.
        return partial(program.run_queue, sampler=sampler, layout=layout)

    def make() -> Any:
        with ThreadPoolExecutor(1) as pool:  # The short program compiles while the long one is traced.
            pool.submit(devices.with_this_threads_settings(_builder), sampler)
            return _program("run_queue", device, sampler, layout)

    return _once((device, sampler, layout), make)
