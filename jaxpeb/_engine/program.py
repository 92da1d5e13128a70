"""The two programs of the engine: one builds models, and one flies a queue and sums it up."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.runtime.xla import for_accelerator
from jaxpeb._engine import lanes
from jaxpeb._engine.lanes import Layout, Queue
from jaxpeb._engine.sampler import Packed, Sampler, Shared
from jaxpeb._engine.totals import Sums, no_sums_of, pebbles_in

BATCH = 16  # One call builds at most this many models.


def round_of(layout: Layout) -> Any:
    """Return the module with the `stored`, `idle_lanes` and `fly` of this layout."""
    if not layout.blocks:
        return lanes
    # It is imported here, so that the programs of XLA's round do not depend on it.
    from jaxpeb._engine.fused import rounds

    return rounds


@partial(jax.jit, static_argnames=("sampler", "layout"), donate_argnames=("flying", "sums"))
def run_queue(
    queue: Queue, flying: Any, sums: Sums, patience: Array, sampler: Sampler, layout: Layout
) -> tuple[Sums, Any, Array, Array, Array]:
    """Fly a queue as `lanes.fly` does, and also return the count of each job's finished pebbles."""
    with for_accelerator(layout.accelerator):
        sums, flying, flown, unfinished = round_of(layout).fly(queue, flying, sums, patience, sampler, layout)
    return sums, flying, flown, unfinished, pebbles_in(sums)


@partial(jax.jit, static_argnames=("sampler", "layout", "kind"))
def run_to_the_end(queue: Queue, sampler: Sampler, layout: Layout, kind: type = int) -> Sums:
    """Return the sums of a queue of any length, with digits of this kind.

    The lanes stay full while it is drawn in parts.
    """

    def part(carry: tuple[Array, Sums, Any]) -> tuple[Array, Sums, Any]:
        """Fly the next part of the queue. An unfinished part is taken up again, as `done` has not moved."""
        done, total, flying = carry
        wanted = jnp.minimum(queue.count - done, layout.capacity)
        count = jnp.clip(layout.capacity - (jnp.cumsum(wanted, dtype=jnp.int32) - wanted), 0, wanted)
        patience = jnp.where((done + count < queue.count).any(), 1, lanes.TO_THE_END).astype(jnp.int32)
        drawn = Queue(plans, queue.start + done, count, queue.shared)
        sums = no_sums_of(len(done), jnp.int32, sampler, zero)
        sums, flying, _, unfinished, _ = run_queue(drawn, flying, sums, patience, sampler, layout)
        total = jax.tree.map(lambda a, b: a + b.astype(a.dtype), total, sums)
        return jnp.where(unfinished, done, done + count), total, flying

    plans = round_of(layout).stored(queue.plans)
    done = 0 * queue.count  # Under `shard_map`, this marks the loop's state as differing between devices.
    zero = done[0].astype(float)
    start = done, no_sums_of(len(done), kind, sampler, zero), round_of(layout).idle_lanes(sampler, layout, zero)
    return jax.lax.while_loop(lambda carry: (carry[0] < queue.count).any(), part, start)[1]


@partial(jax.jit, static_argnames=("sampler", "layout"))
def build_model(given: Any, shared: Shared, sampler: Sampler, layout: Layout) -> Packed:
    """Build the sampler's model of one point, with the code that suits the layout."""
    with for_accelerator(layout.accelerator):
        return sampler.build_model(given, shared)


@partial(jax.jit, static_argnames=("sampler", "layout"))
def build_models(rows: Array, count: Array, shared: Shared, sampler: Sampler, layout: Layout) -> Packed:
    """Build the models of the first `count` rows.

    They take turns in one loop, so that no model depends on its slot in the batch.
    """
    given, _, plan = sampler.blank()

    def add(k: Array, stack: Packed) -> Packed:
        model = build_model(jax.tree.unflatten(jax.tree.structure(given), rows[k]), shared, sampler, layout)
        return jax.tree.map(lambda whole, x: whole.at[k].set(x), stack, model)

    return jax.lax.fori_loop(0 * count, count, add, jax.tree.map(lambda x: jnp.empty((BATCH, *x.shape)), plan.model))


def blank_queue(sampler: Sampler) -> Queue:
    """Return a queue of one plan and no pebbles."""
    _, shared, plan = sampler.blank()
    return jax.tree.map(lambda x: x[None], Queue(plan, np.int32(0), np.int32(0)))._replace(shared=shared)


@partial(jax.jit, static_argnames=("sampler", "layout"))
def at_rest(sampler: Sampler, layout: Layout) -> tuple[Queue, Any, Sums]:
    """Return the first arguments of `run_queue`, without pebbles or shared arrays, made on the device."""
    queue = jax.tree.map(lambda x: jnp.repeat(x, layout.jobs, axis=0), blank_queue(sampler)._replace(shared=()))
    queue = queue._replace(plans=round_of(layout).stored(queue.plans))
    return queue, round_of(layout).idle_lanes(sampler, layout), no_sums_of(layout.jobs, jnp.int32, sampler)
