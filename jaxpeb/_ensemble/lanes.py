"""The lane loop: a fixed number of pebbles in flight, each replaced when it has finished."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from jaxpeb._kernels.control import FLYING
from jaxpeb._kernels.model import Model
from jaxpeb._kernels.pebble import Launch, Pebble, advance, launch
from jaxpeb._physics.arithmetic import Tree, keep

_STEPS_PER_REFILL = 12


class Layout(NamedTuple):
    """Array sizes that suit a kind of device. They do not change any pebble's flight."""

    lanes: int  # a power of two
    capacity: int  # the most pebbles in a batch
    chunk: int  # launches drawn at once
    single_kernel: bool


CPU = Layout(lanes=64, capacity=2**15, chunk=256, single_kernel=True)
ACCELERATOR = Layout(lanes=2**16, capacity=2**21, chunk=2**16, single_kernel=False)


class Outcome(NamedTuple):
    """How pebbles ended."""

    number: Array
    fate: Array
    steps: Array
    closest: Array


class _Lanes(NamedTuple):
    pebbles: Pebble
    number: Array  # of the pebble in each lane; from `count` on, the lane is idle
    done: Array
    log: Outcome  # in order of arrival


def as_one_kernel(layout: Layout, loop: Callable[[Any], Tree], start: Any) -> Tree:
    """loop(start), which on a CPU is compiled into one function, free of XLA's scheduling of each operation."""
    (first, *rest), tree = jax.tree.flatten(jax.jit(loop)(start))
    if layout.single_kernel:  # the attributes go to the call that made `first`
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(tree, [first, *rest])


def _take(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


# The next two avoid cumsum, searchsorted and scatter, which XLA cannot put in a single kernel.
def _running_total(counts: Array) -> Array:
    for bit in range(len(counts).bit_length() - 1):
        counts = keep(counts + jnp.pad(counts[: -(2**bit)], (2**bit, 0)))
    return counts


def _positions(total: Array) -> Array:
    """Where a running total first exceeds 0, 1, 2, ..."""
    wanted, found = jnp.arange(len(total), dtype=jnp.int32), jnp.zeros_like(total)
    for bit in reversed(range(len(total).bit_length() - 1)):
        found = keep(jnp.where(_take(total, found + (2**bit - 1)) <= wanted, found + 2**bit, found))
    return found


def fly(model: Model, launches: Launch, count: Array, hybrid: bool, layout: Layout) -> Outcome:
    """Follow the first `count` launches to their ends; the rest are left FLYING."""

    def fresh(index: Array) -> Pebble:
        return jax.vmap(partial(launch, model))(jax.tree.map(lambda x: _take(x, index), launches))

    def fly_and_refill(lanes: _Lanes) -> _Lanes:
        step = jax.vmap(partial(advance, model, hybrid=hybrid))
        pebbles = jax.lax.fori_loop(0, _STEPS_PER_REFILL, lambda _, pebbles: step(pebbles), lanes.pebbles)
        finished = (pebbles.fate != FLYING) & (lanes.number < count)
        total = _running_total(finished.astype(jnp.int32))
        order = _positions(total)
        # Past total[-1] this writes rubbish, which the next round overwrites.
        log = jax.tree.map(
            lambda log, new: jax.lax.dynamic_update_slice(log, _take(new, order), (lanes.done,)),
            lanes.log,
            Outcome(lanes.number, pebbles.fate, pebbles.steps, pebbles.closest),
        )
        index = keep(jnp.where(finished, lanes.done + total + (layout.lanes - 1), lanes.number))
        pebbles = jax.tree.map(partial(jnp.where, finished), fresh(index), pebbles)
        return _Lanes(pebbles, index, lanes.done + total[-1], log)

    def loop(lanes: _Lanes) -> Outcome:
        return jax.lax.while_loop(lambda lanes: lanes.done < count, fly_and_refill, lanes).log

    index = jnp.arange(layout.lanes, dtype=jnp.int32)
    blank = jnp.zeros(layout.capacity + layout.lanes, jnp.int32)
    empty = Outcome(blank, blank, blank, blank.astype(float))
    log = as_one_kernel(layout, loop, _Lanes(fresh(index), index, jnp.int32(0), empty))
    place = jnp.where(jnp.arange(len(blank)) < count, log.number, layout.capacity)
    return jax.tree.map(lambda x: jnp.zeros(layout.capacity, x.dtype).at[place].set(x, mode="drop"), log)
