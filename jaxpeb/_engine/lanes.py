"""The lane loop: a fixed number of pebbles in flight, each replaced from a queue when it has finished.

On a CPU the lanes serve one plan. On an accelerator each lane belongs to any one of a stack of plans.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.trees import first, select
from jaxpeb._base.runtime.xla import Tree, as_one_kernel, cut, entry, keep, opaque, steps
from jaxpeb._engine.sampler import Outcome, Packed, Plan, Sampler, Shared
from jaxpeb._engine.totals import CELLS, IDLE, Log, Sums, with_log

STEPS_PER_ROUND = 12  # This many steps lie between two looks at which lanes are free.
TO_THE_END = 2**30  # With a patience of this many rounds, all pebbles finish.


class Layout(NamedTuple):
    """A layout holds the array sizes and loop lengths that suit a kind of device. They change no mean."""

    lanes: int  # This is a power of two, unless the round is fused.
    capacity: int  # The queue has this many slots, which is a multiple of `block`.
    parcel: float  # A worker takes at most this many times `capacity` pebbles at a time.
    jobs: int  # This many plans are in flight at once.
    rounds_per_wait: int  # After this many rounds an accelerator asks its host whether the loop goes on.
    patience: int  # An accelerator flies this many rounds with an empty queue before it asks for more.
    accelerator: bool
    # An accelerator's round has this many steps: 1, or an even number. On a CPU the sampler chooses.
    steps: int = STEPS_PER_ROUND
    # The fused round runs this many blocks of threads on each multiprocessor. With 0, XLA runs the round.
    blocks: int = 0

    @property
    def block(self) -> int:
        """Launches are drawn and results are summed in blocks of this size, so that a short queue costs little."""
        return max(self.lanes, CELLS)


CPU = Layout(lanes=64, capacity=2**12, parcel=4, jobs=1, rounds_per_wait=1, patience=TO_THE_END, accelerator=False)
ACCELERATOR = Layout(
    lanes=2**15, capacity=2**20, parcel=0.5, jobs=512, rounds_per_wait=8, patience=64, accelerator=True
)


class Queue(NamedTuple):
    """A queue holds pebbles `start` to `start + count` of each of a stack of plans."""

    plans: Any  # They are in the form that `stored` gives.
    start: Real
    count: Real
    shared: Shared = ()


class Ticket(NamedTuple):
    """A ticket says which pebble a lane holds."""

    label: Array  # It comes from `label_of`, or is IDLE.
    weight: Array
    origin: Array  # This says where in the source the pebble was launched, which a pilot needs.

    @property
    def job(self) -> Array:
        return jnp.maximum(self.label, 0) // CELLS


class Lanes(NamedTuple):
    """The lanes hold the pebbles in flight."""

    histories: Any
    tickets: Ticket


class _Supply(NamedTuple):
    models: tuple[Packed, Shared]
    waiting: tuple[Any, Ticket]
    size: Array


class _Loop(NamedTuple):
    lanes: Lanes
    # This slot is next in both the queue and the log, as a free lane takes from one and writes to the other.
    cursor: Array
    rounds: Array


def stored(plans: Plan) -> Plan:
    """Return a stack of plans in the form that `fly` takes. Here that is as they are; the fused round packs them."""
    return plans


def idle_lanes(sampler: Sampler, layout: Layout, zero: Real = 0.0) -> Lanes:
    """Return lanes without pebbles."""
    zeros = jnp.zeros(layout.lanes) + zero
    return Lanes(sampler.vacant(zeros, layout.accelerator), Ticket(zeros.astype(jnp.int32) + IDLE, zeros, zeros))


def label_of(job: Array, index: Array) -> Array:
    """Return the label of a job's pebble number `index`, which tells its job and its cell in the sums."""
    return job * CELLS + (index & (CELLS - 1))


def entry_of(ticket: Ticket, end: Outcome) -> Log:
    """For the log. A pebble whose weight is not finite is unresolved, or it would pass for a miss."""
    weighted = jax.tree.map(lambda x: ticket.weight * x, (end.score, end.held, end.further))
    score, held, further = select(jnp.isfinite(ticket.weight), weighted, (0.0, 1.0, (0.0,) * len(end.further)))
    return Log(ticket.label, ticket.origin, score, held, end.steps, end.closest, further)


def _put(array: Array, part: Array, slot: Array) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(array, part, slot, array.ndim - 1, allow_negative_indices=False)


def _running_total(counts: Array, layout: Layout) -> Array:
    if layout.accelerator:
        return jnp.cumsum(counts, dtype=jnp.int32)
    for bit in range(len(counts).bit_length() - 1):
        counts = keep(counts + jnp.pad(counts[: -(2**bit)], (2**bit, 0)))
    return counts


def _page(entries: Log, free: Array, total: Array, layout: Layout) -> Array:
    """Return the entries of the free lanes, then idle ones, as one array with a row for each field."""
    if not layout.accelerator:  # A CPU's kernel cannot scatter, so it searches for each entry's lane.
        wanted, lane = jnp.arange(len(total), dtype=jnp.int32), jnp.zeros_like(total)
        for bit in reversed(range(len(total).bit_length() - 1)):  # Find where the total first exceeds 0, 1, 2, ...
            lane = keep(jnp.where(entry(total, lane + (2**bit - 1)) <= wanted, lane + 2**bit, lane))
        entries = jax.tree.map(lambda x: entry(x, lane), entries)
        entries = entries._replace(label=jnp.where(wanted < total[-1], entries.label, IDLE))
    page = jnp.stack([x.astype(float) for x in jax.tree.leaves(entries)])
    if layout.accelerator:
        return jnp.full_like(page, IDLE).at[:, jnp.where(free, total - 1, len(free))].set(page, mode="drop")
    return page


def _per_lane(stack: tuple[Packed, Shared], sampler: Sampler, layout: Layout) -> Any:
    """Return each(function, job, *arguments).

    That calls function(model, *arguments) for every lane, with its job's model.
    """
    models, shared = stack
    if layout.jobs == 1:
        model = sampler.unpack(first(models), shared)
        return lambda function, _, *arguments: jax.vmap(lambda *x: function(model, *x))(*arguments)
    _, rows, columns = models.table.shape
    numbers, table = models.numbers.T, models.table.swapaxes(0, 1).reshape(rows, -1)

    def model_of(job: Array) -> Any:
        return sampler.unpack(Packed([entry(row, job) for row in numbers], table), shared, job * columns)

    return lambda function, *arguments: jax.vmap(lambda job, *x: function(model_of(job), *x))(*arguments)


def _drawn(wanted: tuple[Queue, Array], sampler: Sampler, layout: Layout) -> tuple[Any, Ticket]:
    """Return the launch and the ticket for each slot in a queue, in the block that starts at the slot given."""
    queue, slot = wanted[0], wanted[1] + jnp.arange(layout.block, dtype=jnp.int32)
    each = _per_lane((queue.plans.model, queue.shared), sampler, layout)
    if layout.jobs > 1:
        ends = jnp.cumsum(queue.count, dtype=jnp.int32)
        job = jnp.minimum(jnp.searchsorted(ends, slot, side="right", method="scan_unrolled"), len(ends) - 1).astype(
            jnp.int32
        )
        index = slot + (queue.start + queue.count - ends)[job]
        launches, weight, origin = each(lambda model, *x: sampler.draw(model, queue.plans, *x), job, index, job)
    else:
        job, plan, index = 0 * slot, first(queue.plans), queue.start[0] + slot
        launches, weight, origin = each(lambda model, index: sampler.draw(model, plan, index), None, index)
    return launches, Ticket(label_of(job, index), weight, origin)


def _turn_over(supply: _Supply, loop: _Loop, sampler: Sampler, layout: Layout) -> tuple[_Loop, Array, Array]:
    """Put the next pebbles in the lanes of those that are done.

    Also return their page of the log, and its first slot.
    """
    each, (histories, tickets) = _per_lane(supply.models, sampler, layout), loop.lanes
    histories, end = each(sampler.review, tickets.job, histories)
    free = jnp.where(tickets.label == IDLE, loop.rounds == 0, end.over)
    total = _running_total(free.astype(jnp.int32), layout)
    entries = entry_of(tickets, end)

    slot = keep(loop.cursor + total - 1)
    launches, fresh = jax.tree.map(lambda x: entry(x, slot), supply.waiting)
    fresh = fresh._replace(label=jnp.where(slot < supply.size, fresh.label, IDLE))
    tickets = select(free, fresh, tickets)
    histories = each(sampler.start, cut(tickets.job), histories, free, launches)
    after = _Loop(Lanes(histories, tickets), loop.cursor + total[-1], loop.rounds + 1)
    return after, _page(entries, free, total, layout), loop.cursor


def _notes(given: tuple[tuple[Packed, Shared], Lanes], sampler: Any, layout: Layout) -> tuple[Array, Array]:
    """Return the slots of the ledger to which the lanes add, and the amounts."""
    (size, notes), (models, (histories, tickets)) = sampler.ledger, given
    found = _per_lane(models, sampler, layout)(notes, tickets.job, histories, tickets)
    slots = jnp.concatenate([jnp.where(tickets.label == IDLE, size, slot) for slot, _ in found])
    return slots, jnp.concatenate([amount for _, amount in found])


def _take_steps(models: tuple[Packed, Shared], loop: _Loop, sampler: Sampler, layout: Layout) -> _Loop:
    """Take the steps of one round, in all lanes."""
    histories, tickets = loop.lanes
    count = layout.steps if layout.accelerator else sampler.steps_per_round(sampler.unpack(first(models[0])))
    step = partial(_per_lane(models, sampler, layout), sampler.step, cut(tickets.job))
    histories = histories._replace(flight=steps(count, step, histories.flight))
    return loop._replace(lanes=Lanes(histories, tickets))


def _in_blocks(count: Array, layout: Layout, work: Callable[[Array, Tree], Tree], start: Tree) -> Tree:
    """Pass a value through work(first slot, value) for each block that holds one of `count` slots."""
    return jax.lax.fori_loop(0 * count, -(-count // layout.block), lambda k, x: work(k * layout.block, x), start)


def fly(
    queue: Queue, lanes: Lanes, sums: Sums, patience: Array, sampler: Sampler, layout: Layout
) -> tuple[Sums, Lanes, Array, Array]:
    """Launch the whole queue, then fly on until all have finished or `patience` rounds have passed since the call.

    Returns the sums with the finished pebbles added, the lanes, the number of rounds, and whether the work is
    unfinished. It never is here. The fused round may stop early, and then has to be called again with the same queue.
    """

    def kernel(function: Any, *arguments: Any) -> Any:  # There are three kernels, which compile side by side.
        work = partial(function, sampler=sampler, layout=layout)
        # With a ledger a round is one step, which may overwrite what only the notes have read.
        return as_one_kernel(work, *arguments, fits=sampler.fits_one_kernel, drops=sampler.ledger is not None)

    queue = opaque(queue)
    count = queue.count.sum(dtype=jnp.int32)
    zero = 0 * count  # Under `shard_map`, this marks the loop's state as differing between devices.
    draw = jax.jit(lambda queue, slot: kernel(_drawn, opaque((queue, slot))))  # It is traced once for its two uses.

    def fill(slot: Array, waiting: Any) -> Any:
        return jax.tree.map(lambda x, block: _put(x, block, slot), waiting, draw(queue, slot))

    shapes = jax.eval_shape(draw, queue, zero)
    empty = jax.tree.map(lambda x: jnp.full(layout.capacity, zero.astype(x.dtype)), shapes)
    supply = _Supply((queue.plans.model, queue.shared), _in_blocks(count, layout, fill, empty), count)

    def one_round(carry: tuple[_Loop, Array, Any]) -> tuple[_Loop, Array, Any]:
        loop, log, ledger = carry
        if sampler.ledger:
            slots, amounts = kernel(_notes, opaque((supply.models, loop.lanes)))
            ledger = ledger.at[0, slots].add(amounts, mode="drop")
        loop, page, slot = kernel(_turn_over, supply, loop)
        return kernel(_take_steps, supply.models, loop), _put(log, page, slot), ledger

    def rounds(carry: tuple[_Loop, Array, Any]) -> tuple[_Loop, Array, Any]:
        return jax.lax.fori_loop(0, layout.rounds_per_wait, lambda _, carry: one_round(carry), carry)

    def going(carry: tuple[_Loop, Array, Any]) -> Array:
        # Each slot taken past the end of the queue has left a lane idle.
        _, cursor, rounds = carry[0]
        return (cursor < count) | ((cursor < count + layout.lanes) & (rounds < patience))

    fields = len(Log._fields) - 1  # without the further scores
    empty_log = jnp.zeros((fields + sampler.further_scores, layout.capacity + 2 * layout.block)) + (zero + IDLE).astype(
        float
    )
    start = _Loop(lanes, zero, zero), empty_log, sums.ledger
    end, log, ledger = jax.lax.while_loop(going, rounds if layout.rounds_per_wait > 1 else one_round, start)

    def sum_up(slot: Array, sums: Sums) -> Sums:
        label, *rest = jax.lax.dynamic_slice_in_dim(log, slot, layout.block, 1)
        return with_log(sums, Log._make([label.astype(jnp.int32), *rest[: fields - 1], tuple(rest[fields - 1 :])]))

    sums = _in_blocks(end.cursor, layout, sum_up, sums)._replace(ledger=ledger)
    return sums, end.lanes, end.rounds, zero > 0
