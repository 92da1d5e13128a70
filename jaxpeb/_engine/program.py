"""The two compiled programs of the engine: one builds a model, and one flies a queue and sums it up."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpeb._engine import lanes
from jaxpeb._engine.lanes import Lanes, Layout, Queue
from jaxpeb._engine.launches import Plan
from jaxpeb._engine.proposal import uniform
from jaxpeb._engine.tally import Sums, sums_of
from jaxpeb._kernels import model
from jaxpeb._kernels.scales import Settings
from jaxpeb._physics.params import STANDARD, Point, as_arrays
from jaxpeb._runtime import cache, devices
from jaxpeb._runtime.xla import QUICK_COMPILE, as_one_kernel, for_accelerator

build_model = jax.jit(model.build_model, static_argnames="hybrid")


def layout() -> Layout:
    """The array sizes for the devices in use."""
    return lanes.CPU if devices.first().platform == "cpu" else lanes.ACCELERATOR


@partial(jax.jit, static_argnames=("hybrid", "layout"))
def run_queue(
    queue: Queue, flying: Lanes | None, patience: Array, hybrid: bool, layout: Layout
) -> tuple[Sums, Lanes | None, Array]:
    """`lanes.fly`, with the sums of each job."""
    with for_accelerator(layout.accelerator):
        log, rounds, flying = lanes.fly(queue, flying, patience, hybrid, layout)
    return sums_of(log, len(queue.count)), flying, rounds


@partial(jax.jit, static_argnames=("hybrid", "layout"))
def _build_alone(p: Point, settings: Settings, hybrid: bool, layout: Layout) -> model.Packed:
    """`build_model` as a program of its own. As one kernel it compiles in a third of the time."""
    with for_accelerator(layout.accelerator):
        return as_one_kernel(lambda given: model.build_model(given[0], given[1], hybrid), (p, settings))


def blank_queue(hybrid: bool, jobs: int) -> Queue:
    """A queue of no pebbles, in NumPy arrays to be filled in."""
    plan = Plan(model.blank_model(hybrid), uniform(), np.zeros(2, np.uint32), np.int32(1), np.int32(1))
    return jax.tree.map(lambda x: np.repeat(x[None], jobs, axis=0), Queue(plan, np.int32(0), np.int32(0)))


class Programs(NamedTuple):
    """`build_model` and `run_queue`, compiled for one device, without their static arguments."""

    build_model: Callable[..., Any]
    run_queue: Callable[..., Any]


_compiled: dict[tuple[str, Any], Programs] = {}
_compiling = threading.Lock()


def _compile(name: str, device: Any, hybrid: bool, layout: Layout) -> Programs:
    build, run = (cache.load_program(f"{kind} {name}", device) for kind in Programs._fields)
    if build and run:
        return Programs(build, run)
    options = QUICK_COMPILE if device.platform == "cpu" else None
    lowered = _build_alone.lower(*as_arrays((Point(*STANDARD), Settings())), hybrid=hybrid, layout=layout)
    with ThreadPoolExecutor(1) as pool:  # the short one compiles while the long one is traced
        build = pool.submit(
            devices.with_this_threads_settings(cache.compile_program), f"build_model {name}", device, lowered, options
        )
        flying = jax.eval_shape(partial(lanes.idle_lanes, hybrid, layout)) if layout.accelerator else None
        lowered = run_queue.lower(blank_queue(hybrid, layout.jobs), flying, np.int32(0), hybrid=hybrid, layout=layout)
        run = cache.compile_program(f"run_queue {name}", device, lowered, options)
        return Programs(build.result(), run)


def compiled(device: Any, hybrid: bool, layout: Layout) -> Programs:
    """Compiled at the first call, whatever the parameters."""
    name = repr((hybrid, layout, jax.enable_x64.value))
    with _compiling, jax.default_device(device):
        if (name, device) not in _compiled:
            _compiled[name, device] = _compile(name, device, hybrid, layout)
        return _compiled[name, device]
