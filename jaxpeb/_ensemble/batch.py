"""One compiled call: draw some of a plan's pebbles, fly them, and tally them."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxpeb._ensemble.estimate import REPLICATES, Tally
from jaxpeb._ensemble.lanes import Layout, as_one_kernel, fly
from jaxpeb._ensemble.sampling import CELLS, Plan, Survey, draw
from jaxpeb._kernels.control import FLYING, HIT, UNRESOLVED
from jaxpeb._kernels.pebble import Launch

# Batches start at multiples of this, and are tallied block by block, so that a total does not
# depend on how the pebbles were shared out.
BLOCK = 256


@partial(jax.jit, static_argnames=("hybrid", "layout"))
def run_batch(plan: Plan, start: Array, count: Array, hybrid: bool, layout: Layout) -> tuple[Tally, Survey]:
    """Tallies, one row a block, of pebbles start to start + count, and a survey of the first few."""
    # One batch fills the device, so under `vmap` the members take turns and none waits for another.
    return sequential_vmap(partial(_run_batch, hybrid=hybrid, layout=layout))(plan, start, count)


def _run_batch(plan: Plan, start: Array, count: Array, hybrid: bool, layout: Layout) -> tuple[Tally, Survey]:
    draw_many = jax.vmap(partial(draw, plan))
    first = jnp.arange(layout.chunk, dtype=jnp.int32)

    def draw_chunk(k: Array, drawn: tuple[Launch, Array]) -> tuple[Launch, Array]:
        new = draw_many((start + k * layout.chunk + first).astype(jnp.int32))
        return jax.tree.map(lambda old, new: jax.lax.dynamic_update_slice(old, new, (k * layout.chunk,)), drawn, new)

    blank = jax.tree.map(lambda x: jnp.zeros(layout.capacity, x.dtype), jax.eval_shape(draw_many, first))
    chunks = -(-count // layout.chunk)
    launches, weight = as_one_kernel(layout, lambda blank: jax.lax.fori_loop(0, chunks, draw_chunk, blank), blank)
    end = fly(plan.model, launches, count, hybrid, layout)

    hit, unresolved = end.fate == HIT, end.fate == UNRESOLVED
    terms = Tally(
        end.fate != FLYING, hit, unresolved, jnp.where(hit, weight, 0), jnp.where(unresolved, weight, 0), end.steps
    )
    tally = Tally(*(x.astype(float).reshape(-1, BLOCK // REPLICATES, REPLICATES).sum(axis=1) for x in terms))
    return tally, Survey(launches.phi[:CELLS], end.fate[:CELLS], end.closest[:CELLS])
