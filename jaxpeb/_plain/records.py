"""Every step of every pebble, handed to the host in batches, for tallies that are more than one number."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._engine import program
from jaxpeb._engine.lanes import Layout
from jaxpeb._engine.sampler import Plan
from jaxpeb._engine.scheduler import Progress
from jaxpeb._integrator.arithmetic import Vector
from jaxpeb._integrator.state import FLYING, MISS
from jaxpeb._physics.point import Real
from jaxpeb._plain.flight import Flight, fly, inertial
from jaxpeb._plain.sampler import PlainSampler
from jaxpeb._runtime import devices
from jaxpeb._runtime.xla import as_one_kernel, for_accelerator, opaque

_STEPS = 32  # of a batch
_LEAST_LANES = 256  # with fewer, the host's share of a batch would outweigh its steps


class Segment(NamedTuple):
    """One step. A batch has them by step and lane."""

    h: Real  # 0 in a lane whose flight had ended
    start: Vector  # from the planet
    middle: Vector
    end: Vector
    velocity: Vector  # at the end, in axes that do not turn
    fate: Real  # at the end


class Launched(NamedTuple):
    """Pebbles, one in each lane."""

    flight: Flight
    index: Real
    rate: Real  # at which the disk brings in the pebbles that this one stands for, over Sigma
    turn: Real  # its place in the source, from 0 to 1


def _launch(fixed: tuple[Plan, Array], sampler: PlainSampler) -> Launched:
    plan, index = fixed
    flight, weight, place = jax.vmap(lambda k: sampler.draw(plan.model, plan, jnp.minimum(k, plan.n - 1)))(index)
    flight = flight._replace(fate=jnp.where(index < plan.n, flight.fate, MISS))
    return Launched(flight, index, weight * plan.model.flux / plan.n.astype(float), place / (2 * np.pi) + 0.5)


def _step(model: Any, flights: Flight, sampler: PlainSampler) -> tuple[Flight, Segment]:
    def step(flight: Flight) -> tuple[Flight, Segment]:
        flight, (h, start, middle, end) = fly(sampler.place(model.point, model.gas), model.rules, flight)
        return flight, Segment(h, start.separation, middle.separation, end.separation, inertial(end), flight.fate)

    return jax.vmap(step)(flights)


def _programs(device: Any, sampler: PlainSampler, layout: Layout, lanes: int) -> tuple[Any, Any]:
    """launch(plan, indices) and steps(model, flights)."""
    fits = sampler.fits_one_kernel

    def launch(plan: Plan, index: Array) -> Launched:
        with for_accelerator(layout.accelerator):
            return as_one_kernel(partial(_launch, sampler=sampler), opaque((plan, index)), fits=fits)

    def steps(model: Any, flights: Flight) -> tuple[Flight, Segment]:
        with for_accelerator(layout.accelerator):
            step = partial(as_one_kernel, partial(_step, sampler=sampler), opaque(model), fits=fits)
            return jax.lax.scan(lambda flights, _: step(flights), flights, length=_STEPS)

    def lowered_launch() -> Any:
        return jax.jit(launch).lower(sampler.blank()[1], np.zeros(lanes, np.int32))

    def lowered_steps() -> Any:
        return jax.jit(steps).lower(sampler.blank()[1].model, sampler.vacant(jnp.zeros(lanes), False).flight.pebble)

    return (
        program.compiled("launch", device, sampler, layout, lowered_launch),
        program.compiled("steps", device, sampler, layout, lowered_steps),
    )


def _batches(
    device: Any, sampler: PlainSampler, plan: Plan, blocks: Iterator[range]
) -> Iterator[tuple[Launched, Segment]]:
    """One worker's. Between two batches, the lanes of finished pebbles are refilled from the next block."""
    launch, steps = _programs(device, sampler, layout := program.layout_for(sampler), lanes := _lanes(layout))
    plan = jax.device_put(plan, device)
    held = jax.tree.map(np.array, launch(plan, np.full(lanes, plan.n, np.int32)))  # past the last, so all are free
    waiting, taken = held, lanes
    while True:
        free = np.flatnonzero(held.flight.fate != FLYING)
        while len(free) and (taken < lanes or (block := next(blocks, None))):
            if taken == lanes:
                waiting, taken = jax.device_get(launch(plan, np.array(block, np.int32))), 0
            filled, free = free[: lanes - taken], free[lanes - taken :]
            for lane, new in zip(jax.tree.leaves(held), jax.tree.leaves(waiting), strict=True):
                lane[filled] = new[taken : taken + len(filled)]
            taken += len(filled)
        if len(free) == lanes:
            return
        flights, segments = steps(plan.model, held.flight)
        held = held._replace(flight=jax.tree.map(np.array, flights))
        yield held, jax.tree.map(np.asarray, segments)


def _lanes(layout: Layout) -> int:
    return max(layout.lanes, _LEAST_LANES)


def record(
    sampler: PlainSampler, plan: Plan, tally: Callable[[Launched, Segment], None], progress: Progress | None
) -> None:
    """Fly a plan on all workers. They call `tally` with each batch, in any order, and several at once."""
    lanes, n, stop = _lanes(program.layout_for(sampler)), int(plan.n), threading.Event()
    starts, begun = iter(range(0, n, lanes)), [0]

    def blocks() -> Iterator[range]:
        for begun[0] in starts:
            yield range(begun[0], begun[0] + lanes)

    def work(device: Any) -> None:
        for batch in _batches(device, sampler, plan, blocks()):
            if stop.is_set():
                return
            tally(*batch)

    with ThreadPoolExecutor(len(workers := devices.workers())) as pool:
        running = {pool.submit(devices.with_this_threads_settings(work, device), device) for device in workers}
        try:
            while running:
                done, running = wait(running, timeout=0.2)
                for future in done:
                    future.result()
                if progress:
                    progress(begun[0] if running else n, n)
        finally:
            stop.set()
