"""The two compiled programs of the engine: one builds a model, and one flies a queue and sums it up."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._engine import lanes
from jaxpeb._engine.lanes import Lanes, Layout, Queue
from jaxpeb._engine.sampler import Packed, Sampler
from jaxpeb._engine.tally import Sums, no_sums, sums_of
from jaxpeb._runtime import cache, devices
from jaxpeb._runtime.xla import QUICK_COMPILE, as_one_kernel, for_accelerator, opaque


def layout() -> Layout:
    """The array sizes for the devices in use."""
    return lanes.CPU if devices.first().platform == "cpu" else lanes.ACCELERATOR


@partial(jax.jit, static_argnames=("sampler", "layout"))
def run_queue(
    queue: Queue, flying: Lanes, patience: Array, sampler: Sampler, layout: Layout
) -> tuple[Sums, Lanes, Array]:
    """`lanes.fly`, with the sums of each job."""
    with for_accelerator(layout.accelerator):
        log, rounds, flying = lanes.fly(queue, flying, patience, sampler, layout)
    return sums_of(log, len(queue.count)), flying, rounds


@partial(jax.jit, static_argnames=("sampler", "layout", "kind"))
def run_to_the_end(queue: Queue, sampler: Sampler, layout: Layout, kind: type = int) -> Sums:
    """The sums of a queue of any length, with digits of this kind. The lanes stay full while it is drawn in parts."""

    def part(carry: tuple[Array, Sums, Lanes]) -> tuple[Array, Sums, Lanes]:
        done, total, flying = carry
        wanted = jnp.minimum(queue.count - done, layout.capacity)
        count = jnp.clip(layout.capacity - (jnp.cumsum(wanted, dtype=jnp.int32) - wanted), 0, wanted)
        patience = jnp.where((done + count < queue.count).any(), 1, lanes.TO_THE_END).astype(jnp.int32)
        drawn = Queue(queue.plans, queue.start + done, count)
        sums, flying, _ = run_queue(drawn, flying, patience, sampler=sampler, layout=layout)
        return done + count, jax.tree.map(lambda a, b: a + b.astype(a.dtype), total, sums), flying

    done = 0 * queue.count  # under `shard_map`, this marks the loop's state as differing between devices
    zero = done[0].astype(float)
    digits, survey = (jnp.zeros((len(done), *x.shape)) + zero for x in no_sums())
    start = done, Sums(digits.astype(kind), survey), lanes.idle_lanes(sampler, layout, zero)
    return jax.lax.while_loop(lambda carry: (carry[0] < queue.count).any(), part, start)[1]


@partial(jax.jit, static_argnames=("sampler", "layout"))
def build_model(given: Any, sampler: Sampler, layout: Layout) -> Packed:
    """The sampler's model. As one kernel it compiles in a third of the time."""
    with for_accelerator(layout.accelerator):
        return as_one_kernel(lambda given: sampler.build_model(given), opaque(given))


def blank_queue(sampler: Sampler, jobs: int) -> Queue:
    """A queue of no pebbles, in NumPy arrays to be filled in."""
    plan = sampler.blank()[1]
    return jax.tree.map(lambda x: np.repeat(x[None], jobs, axis=0), Queue(plan, np.int32(0), np.int32(0)))


class Programs(NamedTuple):
    """Compiled for one device, without their static arguments. A CPU's `run_queue` is `run_to_the_end`."""

    build_model: Callable[..., Any]
    run_queue: Callable[..., Any]


_compiled: dict[tuple[str, Any], Programs] = {}
_compiling = threading.Lock()


def _compile(name: str, device: Any, sampler: Sampler, layout: Layout) -> Programs:
    build, run = (cache.load_program(f"{kind} {name}", device) for kind in Programs._fields)
    if build and run:
        return Programs(build, run)
    options = QUICK_COMPILE if device.platform == "cpu" else None
    lowered = build_model.lower(sampler.blank()[0], sampler=sampler, layout=layout)
    with ThreadPoolExecutor(1) as pool:  # the short one compiles while the long one is traced
        build = pool.submit(
            devices.with_this_threads_settings(cache.compile_program), f"build_model {name}", device, lowered, options
        )
        queue = blank_queue(sampler, layout.jobs)
        if layout.accelerator:
            flying = jax.eval_shape(partial(lanes.idle_lanes, sampler, layout))
            lowered = run_queue.lower(queue, flying, np.int32(0), sampler=sampler, layout=layout)
        else:
            lowered = run_to_the_end.lower(queue, sampler=sampler, layout=layout)
        run = cache.compile_program(f"run_queue {name}", device, lowered, options)
        return Programs(build.result(), run)


def compiled(device: Any, sampler: Sampler, layout: Layout) -> Programs:
    """Compiled at the first call, whatever the parameters."""
    name = repr((sampler, layout, jax.enable_x64.value))
    with _compiling, jax.default_device(device):
        if (name, device) not in _compiled:
            _compiled[name, device] = _compile(name, device, sampler, layout)
        return _compiled[name, device]
