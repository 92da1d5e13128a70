"""The workers: a thread for each CPU core, or for each local accelerator."""

import os
import queue
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

import jax

from jaxpeb._ensemble.lanes import ACCELERATOR, CPU, Layout

Item = TypeVar("Item")
Value = TypeVar("Value")


def _devices() -> list[Any]:
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def layout() -> Layout:
    """The array sizes for the devices in use."""
    return CPU if _devices()[0].platform == "cpu" else ACCELERATOR


def workers() -> tuple[Any, ...]:
    """The device of each worker."""
    devices = _devices()
    if devices[0].platform != "cpu":
        return tuple(devices)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return tuple(devices[k % len(devices)] for k in range(max(cores, len(devices))))


def describe() -> str:
    """The hardware in use, for people."""
    devices = workers()
    if devices[0].platform == "cpu":
        return f"cpu, {len(devices)} core{'s' * (len(devices) > 1)}"
    return f"{devices[0].platform}, {len(devices)} x {devices[0].device_kind}"


@cache
def _idle(devices: tuple[Any, ...]) -> "queue.SimpleQueue[Any]":
    """Shared by all callers, so that studies which run many ensembles at once do not overbook."""
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in devices:
        idle.put(device)
    return idle


def with_this_threads_settings(function: Callable[[Item], Value]) -> Callable[[Item], Value]:
    """Carry the precision and the default device, which are local to a thread, into another."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    def call(item: Item) -> Value:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(item)

    return call


def in_parallel(function: Callable[[Item], Value], items: Iterable[Item], ordered: bool = True) -> Iterator[Value]:
    """`map` in a thread for each worker, never far ahead of its reader. Unless `ordered`, results come when ready."""
    call, count = with_this_threads_settings(function), len(workers())

    def take() -> Value:
        future = running[0] if ordered else wait(running, return_when=FIRST_COMPLETED).done.pop()
        running.remove(future)
        return future.result()

    pool = ThreadPoolExecutor(count)
    running: deque[Future[Value]] = deque()
    try:
        for item in items:
            running.append(pool.submit(call, item))
            if len(running) > 8 * count:
                yield take()
        while running:
            yield take()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def on_workers(function: Callable[..., Value], arguments: Iterable[tuple[Any, ...]]) -> Iterator[Value]:
    """Call a jitted function on whichever device is free, and fetch its results."""
    devices = workers()
    idle, several = _idle(devices), len(set(devices)) > 1

    def call(args: tuple[Any, ...]) -> Value:
        device = idle.get()
        try:
            return jax.device_get(function(*(jax.device_put(args, device) if several else args)))
        finally:
            idle.put(device)

    return in_parallel(call, arguments)
