"""The two programs of the engine: one builds models, and one flies a queue and sums it up.

`models` and `runner` compile them at the first call, whatever the parameters.
"""

import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._engine import lanes
from jaxpeb._engine.fused import rounds
from jaxpeb._engine.lanes import Layout, Queue
from jaxpeb._engine.sampler import Packed, Sampler, Shared
from jaxpeb._engine.tally import Sums, no_sums_of, pebbles_in
from jaxpeb._runtime import cache, devices
from jaxpeb._runtime.arrays import float_type
from jaxpeb._runtime.xla import for_accelerator, options_for

_BATCH = 16  # models that one call can build


def layout() -> Layout:
    """The array sizes for XLA's round on the devices in use."""
    return lanes.CPU if devices.first().platform == "cpu" else lanes.ACCELERATOR


def round_of(layout: Layout) -> Any:
    """The module with the `stored`, `idle_lanes` and `fly` of this layout."""
    return rounds if layout.blocks else lanes


@partial(jax.jit, static_argnames=("sampler", "layout"), donate_argnames=("flying", "sums"))
def run_queue(
    queue: Queue, flying: Any, sums: Sums, patience: Array, sampler: Sampler, layout: Layout
) -> tuple[Sums, Any, Array, Array]:
    """`lanes.fly`, which also gives the count of each job's finished pebbles."""
    with for_accelerator(layout.accelerator):
        sums, flying, flown = round_of(layout).fly(queue, flying, sums, patience, sampler, layout)
    return sums, flying, flown, pebbles_in(sums)


@partial(jax.jit, static_argnames=("sampler", "layout", "kind"))
def run_to_the_end(queue: Queue, sampler: Sampler, layout: Layout, kind: type = int) -> Sums:
    """The sums of a queue of any length, with digits of this kind. The lanes stay full while it is drawn in parts."""

    def part(carry: tuple[Array, Sums, Any]) -> tuple[Array, Sums, Any]:
        done, total, flying = carry
        wanted = jnp.minimum(queue.count - done, layout.capacity)
        count = jnp.clip(layout.capacity - (jnp.cumsum(wanted, dtype=jnp.int32) - wanted), 0, wanted)
        patience = jnp.where((done + count < queue.count).any(), 1, lanes.TO_THE_END).astype(jnp.int32)
        drawn = Queue(plans, queue.start + done, count, queue.shared)
        sums, flying, *_ = run_queue(
            drawn, flying, no_sums_of(len(done), jnp.int32, sampler.ledger, zero), patience, sampler, layout
        )
        return done + count, jax.tree.map(lambda a, b: a + b.astype(a.dtype), total, sums), flying

    plans = round_of(layout).stored(queue.plans)
    done = 0 * queue.count  # under `shard_map`, this marks the loop's state as differing between devices
    zero = done[0].astype(float)
    start = done, no_sums_of(len(done), kind, sampler.ledger, zero), round_of(layout).idle_lanes(sampler, layout, zero)
    return jax.lax.while_loop(lambda carry: (carry[0] < queue.count).any(), part, start)[1]


@partial(jax.jit, static_argnames=("sampler", "layout"))
def build_model(given: Any, shared: Shared, sampler: Sampler, layout: Layout) -> Packed:
    """The sampler's model."""
    with for_accelerator(layout.accelerator):
        return sampler.build_model(given, shared)


@partial(jax.jit, static_argnames=("sampler", "layout"))
def _build_models(rows: Array, count: Array, shared: Shared, sampler: Sampler, layout: Layout) -> Packed:
    """From the first `count` rows. They take turns in one loop, so that no model depends on its place in the batch."""
    given, _, plan = sampler.blank()

    def add(k: Array, stack: Packed) -> Packed:
        model = build_model(jax.tree.unflatten(jax.tree.structure(given), rows[k]), shared, sampler, layout)
        return jax.tree.map(lambda whole, x: whole.at[k].set(x), stack, model)

    return jax.lax.fori_loop(0 * count, count, add, jax.tree.map(lambda x: jnp.empty((_BATCH, *x.shape)), plan.model))


def blank_queue(sampler: Sampler) -> Queue:
    """A queue of one plan and no pebbles."""
    _, shared, plan = sampler.blank()
    return jax.tree.map(lambda x: x[None], Queue(plan, np.int32(0), np.int32(0)))._replace(shared=shared)


@partial(jax.jit, static_argnames=("sampler", "layout"))
def at_rest(sampler: Sampler, layout: Layout) -> tuple[Queue, Any, Sums]:
    """The first arguments of `run_queue`, without pebbles or shared arrays, made on the device."""
    queue = jax.tree.map(lambda x: jnp.repeat(x, layout.jobs, axis=0), blank_queue(sampler)._replace(shared=()))
    queue = queue._replace(plans=round_of(layout).stored(queue.plans))
    return queue, round_of(layout).idle_lanes(sampler, layout), no_sums_of(layout.jobs, jnp.int32, sampler.ledger)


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
    given, shared, _ = sampler.blank()
    if kind == "build_models":
        rows: np.ndarray = np.zeros((_BATCH, len(jax.tree.leaves(given))), float_type())
        return _build_models.lower(rows, np.int32(0), shared, sampler, layout)
    if layout.accelerator:
        queue, *state = at_rest.eval_shape(sampler, layout)
        return run_queue.lower(queue._replace(shared=shared), *state, np.int32(0), sampler, layout)
    return run_to_the_end.lower(blank_queue(sampler), sampler, layout)


def _program(kind: str, device: Any, sampler: Sampler, layout: Layout) -> Any:
    """A sampler's program of this kind: from memory, from the cache, or compiled."""

    def compile_anew(name: str) -> Any:
        with _tracing, jax.default_device(device):
            lowered = _lowered(kind, sampler, layout)
        return cache.compile_program(name, device, lowered, options_for(device.platform, layout.accelerator))

    name = repr((kind, sampler, layout, jax.enable_x64.value))
    return _once((kind, device, sampler, layout), lambda: cache.load_program(name, device) or compile_anew(name))


def _builder(sampler: Sampler) -> Callable[..., Packed]:
    """On the CPU if JAX has one: a model is a long chain of tiny operations, each a launch for a GPU."""

    def make() -> Any:
        if devices.exists("cpu"):
            return _program("build_models", jax.local_devices(backend="cpu")[0], sampler, lanes.CPU)
        return _program("build_models", devices.first(), sampler, lanes.ACCELERATOR)

    return _once(sampler, make)


def models(sampler: Sampler, given: Sequence[Any], shared: Shared = ()) -> list[Packed]:
    """The models of these points, in NumPy arrays. The cores share the batches."""
    build = _builder(sampler)
    rows: np.ndarray = np.array([jax.tree.leaves(one) for one in given], float_type())

    def batch(first: int) -> Iterable[Packed]:
        count = min(len(rows) - first, _BATCH)
        stack = build(np.resize(rows[first : first + count], (_BATCH, rows.shape[1])), np.int32(count), shared)
        return map(Packed, *(np.asarray(x)[:count] for x in stack))

    if len(rows) <= _BATCH:
        return list(batch(0))
    with ThreadPoolExecutor(devices.cores()) as pool:
        return list(chain(*pool.map(devices.with_this_threads_settings(batch), range(0, len(rows), _BATCH))))


def runner(device: Any, sampler: Sampler, layout: Layout) -> Callable[..., Any]:
    """`run_queue` for an accelerator, and `run_to_the_end` for a CPU. Several devices compile side by side."""
    if layout.blocks:  # a program with a callback cannot be kept, and this one is short: its kernels are kept apart
        return partial(run_queue, sampler=sampler, layout=layout)

    def make() -> Any:
        with ThreadPoolExecutor(1) as pool:  # the short program compiles while the long one is traced
            pool.submit(devices.with_this_threads_settings(_builder), sampler)
            return _program("run_queue", device, sampler, layout)

    return _once((device, sampler, layout), make)
