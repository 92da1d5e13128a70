"""What `lanes` does, done by the fused kernels. They work on JAX's own buffers, so they also serve a user's `jit`."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.physics.point import Real
from jaxpeb._engine import lanes
from jaxpeb._engine.fused import binaries, cuda
from jaxpeb._engine.fused.source import words_of
from jaxpeb._engine.lanes import Layout, Queue
from jaxpeb._engine.sampler import Sampler
from jaxpeb._engine.totals import IDLE, Sums

BLOCKS = 3  # Each multiprocessor runs this many blocks. With more, a thread has fewer registers than it needs.
# The time of one launch, in a card's cycles or a CPU's nanoseconds. It is 0.3 s at 1.8 GHz and 0.9 s at 600 MHz, and a
# display's watchdog waits for 2 s.
TICKS = 2**29
_ON_CPU = lanes.ACCELERATOR._replace(lanes=256, capacity=2**16)

stored = words_of


class Flying(NamedTuple):
    """This is what a launch leaves to the next one. Each row of `lanes` and `waiting` holds one word of each pebble."""

    lanes: Array  # The first row has the labels.
    waiting: Array  # This is the queue.
    drawn: Real  # This many slots of the queue have been filled.
    taken: Real  # This many slots of the queue have been emptied.


class Orders(NamedTuple):
    """The orders say how long one launch of each kernel goes on."""

    patience: Real
    steps: Real  # A round has this many steps.
    ticks: Real  # This is the time allowed. With 0, each lane draws one pebble and flies one round.


def layout_on(device: Any, blocks: int = BLOCKS) -> Layout:
    """Return a layout with a lane for every thread that a card runs at once."""
    if device.platform == "cpu":
        return _ON_CPU._replace(blocks=blocks)
    return lanes.ACCELERATOR._replace(lanes=device.core_count * blocks * cuda.THREADS, blocks=blocks)


def _kernel(name: str, sampler: Sampler, layout: Layout, given: Sequence[Array], changed: Sequence[Array]) -> Any:
    """Run the named kernel on both lists of arrays, and return the second list, which it overwrites."""
    from jax.experimental.buffer_callback import buffer_callback

    # It is built now, as nothing could catch a failure inside the callback.
    launch = binaries.launcher(sampler, layout)

    def callback(context: Any, results: Sequence[Any], *buffers: Any) -> None:
        launch(name, layout.lanes, context, (*buffers[: len(given)], *results))

    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in changed]
    aliases = {len(given) + k: k for k in range(len(changed))}
    return buffer_callback(callback, shapes, input_output_aliases=aliases)(*given, *changed)


def idle_lanes(sampler: Sampler, layout: Layout, zero: Real = 0.0) -> Flying:
    """Return lanes without pebbles, and an empty queue."""
    source, whole = binaries.source(sampler), jnp.asarray(zero).astype(jnp.int32)
    idle = jnp.full((source.lane, layout.lanes), whole).at[0].set(IDLE)
    return Flying(idle, jnp.full((source.launch, layout.capacity), whole), whole, whole)


def launch(
    queue: Queue, flying: Flying, sums: Sums, orders: Orders, sampler: Sampler, layout: Layout
) -> tuple[Sums, Flying, Array]:
    """Launch the kernel that draws and then the one that flies. Also return the most rounds that a lane has flown."""
    spare = layout.jobs - len(queue.count)  # Under a trace the stack is only as long as the batch.
    start, count = (jnp.pad(x, (0, spare)) for x in (queue.start, queue.count))
    ends, kernel = jnp.cumsum(count, dtype=jnp.int32), partial(_kernel, sampler=sampler, layout=layout)
    given = [*queue.shared, queue.plans, ends, jnp.stack([jnp.asarray(x).astype(np.uint32) for x in orders])]
    zero = 0 * ends[0]  # Under `shard_map`, this marks the results as differing between devices.
    counters = jnp.stack([flying.drawn, flying.taken, zero])
    waiting, counters = kernel("draw_queue", given=[*given, start + count - ends], changed=[flying.waiting, counters])
    after = kernel("fly", given=[*given, waiting], changed=[flying.lanes, counters, *jax.tree.leaves(sums)])
    waiting, held, (drawn, taken, rounds), *added = (x + zero.astype(x.dtype) for x in (waiting, *after))
    drawn = jnp.minimum(drawn, ends[-1])  # Each thread that finds no slot left has counted one too many.
    return Sums(*added), Flying(held, waiting, drawn, jnp.minimum(taken, drawn)), rounds


def fly(
    queue: Queue, flying: Flying, sums: Sums, patience: Array, sampler: Sampler, layout: Layout
) -> tuple[Sums, Flying, Array, Array]:
    """Fly a queue as `lanes.fly` does, but for no longer than `TICKS` allow."""
    sums, flying, rounds = launch(queue, flying, sums, Orders(patience, layout.steps, TICKS), sampler, layout)
    in_flight = (flying.lanes[0] != IDLE).any()
    unfinished = (flying.taken < queue.count.sum()) | ((patience == lanes.TO_THE_END) & in_flight)
    drawn, taken = (jnp.where(unfinished, x, 0) for x in (flying.drawn, flying.taken))
    return sums, flying._replace(drawn=drawn, taken=taken), rounds, unfinished
