"""A stage of pebbles inside a user's `jit`, `vmap` or `shard_map`, where there is no host to schedule it."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxpeb._base.runtime.trees import first
from jaxpeb._engine import compiled, lanes, program
from jaxpeb._engine.fused import binaries
from jaxpeb._engine.lanes import Layout, Queue
from jaxpeb._engine.sampler import Packed, Plan, Sampler, Shared
from jaxpeb._engine.totals import Sums


def zero_like(tree: Any) -> Array:
    """Return a 0 that `shard_map` takes to vary between devices if any leaf does.

    A loop's state must do so from the start.
    """
    return sum((jnp.zeros_like(jnp.asarray(x), float, shape=()) for x in jax.tree.leaves(tree)), jnp.zeros(()))


def build_model(given: Any, shared: Shared, sampler: Sampler) -> Packed:
    """Build a model inside a trace.

    On a CPU the members of a `vmap` take turns, as their one kernel cannot be batched.
    """
    layout = compiled.layout()
    build = partial(program.build_model, sampler=sampler, layout=layout)
    return (build if layout.accelerator else sequential_vmap(build))(given, shared)


def run_stage(plan: Plan, shared: Shared, sampler: Sampler, layout: Layout) -> Sums:
    """Fly a plan inside a trace, and return its sums."""
    stage = partial(_run_stage, sampler=sampler, layout=layout)
    if not layout.blocks:
        return stage(plan, shared)
    # A user's program runs where its arguments are, which may be the CPU although the kernels were built for a card.
    elsewhere = partial(_run_stage, sampler=sampler, layout=lanes.CPU)
    return jax.lax.platform_dependent(plan, shared, default=elsewhere, **{binaries.platform(): stage})


def _run_stage(plan: Plan, shared: Shared, sampler: Sampler, layout: Layout) -> Sums:
    """Fly a plan with this layout. The members of a `vmap` share an accelerator, and take turns on a CPU."""

    def together(shared: Shared, plans: Plan) -> Sums:
        return program.run_to_the_end(Queue(plans, 0 * plans.n, plans.n, shared), sampler, layout, kind=float)

    @custom_vmap
    def run(plans: Plan, shared: Shared) -> Sums:
        members = len(plans.n)
        if members <= layout.jobs:
            return together(shared, plans)
        spare = -members % layout.jobs  # Plans of no pebbles fill up the last group.
        plans = jax.tree.map(lambda x: jnp.concatenate([x, jnp.zeros_like(x, shape=(spare, *x.shape[1:]))]), plans)
        groups = jax.tree.map(lambda x: x.reshape(-1, layout.jobs, *x.shape[1:]), plans)
        sums = jax.lax.map(partial(together, shared), groups)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:members], sums)

    @run.def_vmap
    def _(size: int, batched: list[Any], plans: Plan, shared: Shared) -> tuple[Sums, Sums]:
        plans = jax.tree.map(lambda x, own: x if own else jnp.broadcast_to(x, (size, *x.shape)), plans, batched[0])

        batched_sums = Sums(True, True, None if sampler.ledger is None else True)

        def member(k: Array) -> Sums:
            own = tuple(x[k] if differs else x for x, differs in zip(shared, batched[1], strict=True))
            return run(jax.tree.map(lambda x: x[k], plans), own)

        if any(batched[1]):  # Members that have arrays of their own take turns.
            return jax.lax.map(member, jnp.arange(size)), batched_sums
        sums = run(jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), plans), shared)
        return jax.tree.map(lambda x: x.reshape(size, -1, *x.shape[1:]), sums), batched_sums

    plan = plan._replace(n=plan.n + zero_like((plan, shared)).astype(jnp.int32))
    return first(run(jax.tree.map(lambda x: jnp.asarray(x)[None], plan), shared))
