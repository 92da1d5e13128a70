"""JAX's own evaluation of the draws and rounds that a trial has recorded. Nothing here has been through the printer."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.runtime import devices
from jaxpeb._base.runtime.trees import select
from jaxpeb._base.runtime.xla import as_one_kernel, for_accelerator, opaque, unoptimised
from jaxpeb._engine import lanes
from jaxpeb._engine.fused.trial import STEPS
from jaxpeb._engine.lanes import Ticket
from jaxpeb._engine.sampler import Plan, Sampler, Shared
from jaxpeb._engine.totals import IDLE

_BATCH = 256  # Each call takes this many lanes, so that one compilation serves any number.


def _words(tree: Any) -> Array:
    """Encode a tree of single numbers as the 32-bit words in which the kernels store it."""
    leaves = map(jnp.asarray, jax.tree.leaves(tree))
    return jnp.stack([x.view(jnp.int32) if x.dtype == np.float32 else x.astype(jnp.int32) for x in leaves])


def _from_words(words: Array, like: Any) -> Any:
    leaves, structure = jax.tree.flatten(like)
    pairs = zip(words, leaves, strict=True)
    values = [w.view(x.dtype) if x.dtype == np.float32 else w.astype(x.dtype) for w, x in pairs]
    return jax.tree.unflatten(structure, values)


def _lane(ticket: Ticket, history: Any) -> Any:
    """Arrange a lane's ticket and history in the order of the kernel's words."""
    return ticket, history.flight, history._replace(flight=None)


def _draw(sampler: Sampler, shared: Shared, plans: list[Plan], job: Array, number: Array) -> tuple[Ticket, Any]:
    launch, weight, origin = sampler.draw(sampler.unpack(plans[0].model, shared), plans[0], number)
    return Ticket(lanes.label_of(job, number), weight, origin), launch


def _round(sampler: Sampler, shapes: Any, shared: Shared, plans: list[Plan], before: Array, offered: Array) -> Any:
    """Return a lane after a round in which it may take the pebble `offered`, its entry in the log, and its notes.

    The first plan is that of the pebble that it has, and the second that of the pebble that it ends with.
    """
    model, next_model = (sampler.unpack(plan.model, shared) for plan in plans)
    ticket, flight, rest = _from_words(before, shapes[0])
    history, idle = rest._replace(flight=flight), ticket.label == IDLE
    notes = sampler.ledger.notes(model, history, ticket) if sampler.ledger else []
    reviewed, end = sampler.review(model, history)
    entry = lanes.entry_of(ticket, end)._replace(label=jnp.where(end.over, ticket.label, IDLE))
    (fresh, launch), vacant = _from_words(offered, shapes[1]), idle | end.over
    history = sampler.start(next_model, select(idle, history, reviewed), vacant, launch)

    def like(new: Any, old: Any) -> Any:
        return jax.tree.map(lambda x, kind: jnp.asarray(x).astype(kind.dtype), new, old)

    def step(_: Array, flight: Any) -> Any:
        return like(sampler.step(next_model, flight), flight)

    flight = jax.lax.fori_loop(0, STEPS, step, like(history.flight, flight))
    after = like(_lane(select(vacant, fresh, ticket), history._replace(flight=flight)), shapes[0])
    return _words(after), entry, [(slot, jnp.where(idle, 0, amount)) for slot, amount in notes]


class Replay:
    """A replay evaluates draws and rounds in JAX.

    It runs on the CPU if JAX has one, a lane at a time, which compiles quickest.

    `draw` and `round` take a stack of plans, the shared arrays, the slots of each lane's plans in the stack, and
    its other arguments.
    """

    def __init__(self, sampler: Sampler) -> None:
        self._sampler = sampler
        self._device = jax.local_devices(backend="cpu")[0] if devices.exists("cpu") else devices.first()
        _, shared, plan = sampler.blank()
        whole, drawn = np.int32(0), jax.jit(partial(_draw, sampler))  # It is traced once for its two uses.
        with for_accelerator(self._device.platform != "cpu"):
            queued = jax.eval_shape(drawn, shared, [plan], whole, whole)
        shapes = _lane(queued[0], jax.eval_shape(lambda: sampler.vacant(jnp.zeros(()), False))), queued
        # These say which words of a lane, and of a slot in the queue, are floats.
        self.floats = [np.array([x.dtype == np.float32 for x in jax.tree.leaves(tree)]) for tree in shapes]
        self.draw = self._batched(lambda *given: _words(drawn(*given)))
        self.round = self._batched(partial(_round, sampler, shapes))

    def _batched(self, work: Callable[..., Any]) -> Callable[..., Any]:
        on_cpu = self._device.platform == "cpu"

        @partial(jax.jit, compiler_options=unoptimised(self._device.platform))
        def batch(plans: Plan, shared: Shared, *rows: Array) -> Any:
            def lane(row: tuple[Array, ...]) -> Any:
                own = [jax.tree.map(itemgetter(slot), plans) for slot in row[0]]
                given = opaque((shared, own, *row[1:]))
                return as_one_kernel(lambda given: work(*given), given, fits=self._sampler.fits_one_kernel)

            with for_accelerator(not on_cpu):
                return jax.lax.map(lane, rows) if on_cpu else jax.vmap(lane)(rows)

        def call(plans: Plan, shared: Shared, *rows: np.ndarray) -> Any:
            fixed, count, found = jax.device_put((plans, shared), self._device), len(rows[0]), []
            for first in range(0, count, _BATCH):
                found.append(batch(*fixed, *(np.resize(x[first:], (_BATCH, *x.shape[1:])) for x in rows)))
            return jax.tree.map(lambda *x: np.concatenate(x)[:count], *found)

        return call
