"""What `lanes` does, done by the fused kernels. They work on JAX's own buffers, so they also serve a user's `jit`."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._engine import lanes
from jaxpeb._engine.fused import cpu, cuda
from jaxpeb._engine.fused.source import Source, source_of, words_of
from jaxpeb._engine.lanes import Layout, Queue
from jaxpeb._engine.sampler import Sampler
from jaxpeb._engine.tally import IDLE, Sums
from jaxpeb._physics.point import Real
from jaxpeb._runtime import devices
from jaxpeb._runtime.cache import remembered

BLOCKS = 3  # on each multiprocessor. With more, a thread has fewer registers than it needs.
_DRAWING = 4  # times as many threads draw the queue as fly it
_ON_CPU = lanes.ACCELERATOR._replace(lanes=256, capacity=2**16)

stored = words_of


def layout_on(device: Any, blocks: int = BLOCKS) -> Layout:
    """A lane for every thread that a card runs at once."""
    if device.platform == "cpu":
        return _ON_CPU._replace(blocks=blocks)
    return lanes.ACCELERATOR._replace(lanes=device.core_count * blocks * cuda.THREADS, blocks=blocks)


def macros(layout: Layout) -> tuple[str, ...]:
    """The compiler's options for these sizes."""
    return tuple(f"-D{name.upper()}={getattr(layout, name)}" for name in ("lanes", "jobs", "capacity", "blocks"))


@cache
def source(sampler: Sampler) -> Source:
    """From memory, from the cache, or printed."""
    return remembered(f"source of {sampler}", devices.first(), lambda: devices.outside_trace(source_of, sampler))


@cache
def launcher(text: str, layout: Layout, device: Any) -> cuda.Launch:
    """The kernels of a source for devices of this kind: from memory, from the cache, or compiled."""
    if device.platform == "cpu":
        options = (*macros(layout), f"-DTHREADS={devices.cores()}")
        return cpu.load(remembered(repr((text, options)), device, lambda: cpu.build(text, *options)))
    name = repr((text, macros(layout), cuda.versions()))
    return cuda.load(remembered(name, device, lambda: cuda.build(text, device.compute_capability, *macros(layout))[0]))


def _kernel(name: str, sampler: Sampler, layout: Layout, given: Sequence[Array], made: Sequence[Any]) -> list[Array]:
    """Run it on `given` and `made`, and return the latter. Those that are arrays, not shapes, are changed in place."""
    from jax.experimental.buffer_callback import buffer_callback

    text, threads = source(sampler).text, layout.lanes * (1 if name == "fly" else _DRAWING)
    arrays = [*given, *(x for x in made if not isinstance(x, jax.ShapeDtypeStruct))]
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in made]
    aliases = {k: k - len(given) for k in range(len(given), len(arrays))}

    def on(device: Any, *arrays: Array) -> list[Array]:
        def callback(context: Any, results: Sequence[Any], *buffers: Any) -> None:
            launcher(text, layout, device)(name, threads, context, (*buffers[: len(given)], *results))

        return buffer_callback(callback, shapes, input_output_aliases=aliases)(*arrays)

    if not devices.exists("cpu"):
        return on(devices.first(), *arrays)
    # A user's program runs where its arguments are, which may be the CPU although a card is the default.
    host = jax.local_devices(backend="cpu")[0]
    return jax.lax.platform_dependent(*arrays, cpu=partial(on, host), cuda=partial(on, devices.first()))


def idle_lanes(sampler: Sampler, layout: Layout, zero: Real = 0.0) -> Array:
    """Lanes without pebbles, with a row for each word of theirs. The first is the label."""
    return (jnp.zeros((source(sampler).lane, layout.lanes)) + zero).astype(jnp.int32).at[0].set(IDLE)


def fly(
    queue: Queue, flying: Array, sums: Sums, patience: Array, sampler: Sampler, layout: Layout
) -> tuple[Sums, Array, Array]:
    """As `lanes.fly`."""
    spare = layout.jobs - len(queue.count)  # under a trace the stack is only as long as the batch
    start, count = (jnp.pad(x, (0, spare)) for x in (queue.start, queue.count))
    ends, kernel = jnp.cumsum(count, dtype=jnp.int32), partial(_kernel, sampler=sampler, layout=layout)
    given = [*queue.shared, queue.plans, ends]
    room = jax.ShapeDtypeStruct((source(sampler).launch, layout.capacity), np.uint32)
    waiting = kernel("draw_queue", given=[*given, start + count - ends], made=[room])
    counters = jnp.array([0, 0, patience, layout.steps], jnp.int32)
    after = kernel("fly", given=given + waiting, made=[flying, counters, *jax.tree.leaves(sums)])
    zero = 0 * ends[0]  # under `shard_map`, this marks the results as differing between devices
    flying, counters, *added = (x + zero.astype(x.dtype) for x in after)
    return Sums(*added), flying, counters[1]
