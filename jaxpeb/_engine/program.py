"""The two programs of the engine: one builds a model, and one flies a queue and sums it up.

`builder` and `runner` give them compiled, at the first call and whatever the parameters, without static arguments.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._engine import lanes
from jaxpeb._engine.lanes import Lanes, Layout, Queue
from jaxpeb._engine.sampler import Packed, Sampler
from jaxpeb._engine.tally import Sums, no_sums_of, pebbles_in, with_log
from jaxpeb._runtime import cache, devices
from jaxpeb._runtime.xla import as_one_kernel, for_accelerator, opaque, options_for


def layout_for(sampler: Sampler) -> Layout:
    """A plain sampler's model may hold a large grid, of which an accelerator keeps only one."""
    return layout()._replace(jobs=1) if sampler.plain else layout()


def layout() -> Layout:
    """The array sizes for the devices in use."""
    return lanes.CPU if devices.first().platform == "cpu" else lanes.ACCELERATOR


@partial(jax.jit, static_argnames=("sampler", "layout"), donate_argnames=("flying", "sums"))
def run_queue(
    queue: Queue, flying: Lanes, sums: Sums, patience: Array, sampler: Sampler, layout: Layout
) -> tuple[Sums, Lanes, Array, Array]:
    """`lanes.fly`, which also gives the count of each job's finished pebbles."""
    with for_accelerator(layout.accelerator):
        sums, flying, rounds = lanes.fly(queue, flying, sums, with_log, patience, sampler, layout)
    return sums, flying, rounds, pebbles_in(sums)


@partial(jax.jit, static_argnames=("sampler", "layout", "kind"))
def run_to_the_end(queue: Queue, sampler: Sampler, layout: Layout, kind: type = int) -> Sums:
    """The sums of a queue of any length, with digits of this kind. The lanes stay full while it is drawn in parts."""

    def part(carry: tuple[Array, Sums, Lanes]) -> tuple[Array, Sums, Lanes]:
        done, total, flying = carry
        wanted = jnp.minimum(queue.count - done, layout.capacity)
        count = jnp.clip(layout.capacity - (jnp.cumsum(wanted, dtype=jnp.int32) - wanted), 0, wanted)
        patience = jnp.where((done + count < queue.count).any(), 1, lanes.TO_THE_END).astype(jnp.int32)
        drawn = Queue(queue.plans, queue.start + done, count)
        sums, flying, *_ = run_queue(drawn, flying, no_sums_of(len(done), jnp.int32, zero), patience, sampler, layout)
        return done + count, jax.tree.map(lambda a, b: a + b.astype(a.dtype), total, sums), flying

    done = 0 * queue.count  # under `shard_map`, this marks the loop's state as differing between devices
    zero = done[0].astype(float)
    start = done, no_sums_of(len(done), kind, zero), lanes.idle_lanes(sampler, layout, zero)
    return jax.lax.while_loop(lambda carry: (carry[0] < queue.count).any(), part, start)[1]


@partial(jax.jit, static_argnames=("sampler", "layout"))
def build_model(given: Any, sampler: Sampler, layout: Layout) -> Packed:
    """The sampler's model. As one kernel it compiles in a third of the time."""
    with for_accelerator(layout.accelerator):
        if sampler.plain:
            return sampler.build_model(given)
        return as_one_kernel(lambda given: sampler.build_model(given), opaque(given))


def blank_queue(sampler: Sampler, jobs: int) -> Queue:
    """A queue of no pebbles, in NumPy arrays to be filled in."""
    plan = sampler.blank()[1]
    return jax.tree.map(lambda x: np.repeat(x[None], jobs, axis=0), Queue(plan, np.int32(0), np.int32(0)))


@partial(jax.jit, static_argnames=("sampler", "layout"))
def at_rest(sampler: Sampler, layout: Layout) -> tuple[Queue, Lanes, Sums]:
    """The first arguments of `run_queue`, without pebbles, made on the device."""
    queue = jax.tree.map(lambda x: jnp.repeat(x, layout.jobs, axis=0), blank_queue(sampler, 1))
    return queue, lanes.idle_lanes(sampler, layout), no_sums_of(layout.jobs, jnp.int32)


_made: dict[Any, Any] = {}
_making: dict[Any, threading.Lock] = {}
_tracing = threading.Lock()  # so that the devices that come later find the trace of the first


def _once(key: Any, make: Callable[[], Any]) -> Any:
    """Only those who need this very thing wait while it is made."""
    key = key, jax.enable_x64.value
    if key not in _made:
        with _making.setdefault(key, threading.Lock()):
            if key not in _made:
                _made[key] = make()
    return _made[key]


def _lowered(kind: str, sampler: Sampler, layout: Layout) -> Any:
    if kind == "build_model":
        return build_model.lower(sampler.blank()[0], sampler, layout)
    if layout.accelerator:
        return run_queue.lower(*at_rest.eval_shape(sampler, layout), np.int32(0), sampler, layout)
    return run_to_the_end.lower(blank_queue(sampler, layout.jobs), sampler, layout)


def compiled(kind: str, device: Any, sampler: Sampler, layout: Layout, lower: Callable[[], Any]) -> Any:
    """A sampler's program of this kind: from memory, from the cache, or compiled from what `lower` gives."""

    def compile_anew(name: str) -> Any:
        with _tracing, jax.default_device(device):
            lowered = lower()
        return cache.compile_program(name, device, lowered, options_for(device.platform, layout.accelerator))

    name = repr((kind, sampler, layout, jax.enable_x64.value))
    return _once((kind, device, sampler, layout), lambda: cache.load_program(name, device) or compile_anew(name))


def _program(kind: str, device: Any, sampler: Sampler, layout: Layout) -> Any:
    return compiled(kind, device, sampler, layout, partial(_lowered, kind, sampler, layout))


def builder(sampler: Sampler) -> Callable[..., Packed]:
    """`build_model` on the CPU if JAX has one: it is a long chain of tiny operations, each a launch for a GPU."""

    def make() -> Any:
        if devices.exists("cpu"):
            return _program("build_model", jax.local_devices(backend="cpu")[0], sampler, lanes.CPU)
        return _program("build_model", devices.first(), sampler, lanes.ACCELERATOR)

    return _once(sampler, make)


def runner(device: Any, sampler: Sampler, layout: Layout) -> Callable[..., Any]:
    """`run_queue` for an accelerator, and `run_to_the_end` for a CPU. Several devices compile side by side."""

    def make() -> Any:
        with ThreadPoolExecutor(1) as pool:  # the short program compiles while the long one is traced
            pool.submit(devices.with_this_threads_settings(builder), sampler)
            return _program("run_queue", device, sampler, layout)

    return _once((device, sampler, layout), make)
