"""Sharing a sweep between the processes of `jax.distributed`.

They talk through its key-value store, so they need no common file system and never wait for each
other: a free process claims the next point. Process 0 leads, and alone sees the results.
"""

import hashlib
import itertools
import json
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxpeb._ensemble import devices
from jaxpeb._ensemble.estimate import Result
from jaxpeb._physics.params import Params
from jaxpeb._studies.sweep import Run, measure_all
from jaxpeb._version import __version__

_POLL = 0.1  # seconds
_A_MONTH = 30 * 86_400_000  # in ms; the service itself notices a process that has died
_sweeps = itertools.count()


def is_distributed() -> bool:
    """Whether `jax.distributed` joins this process to others."""
    return jax.distributed.is_initialized() and jax.process_count() > 1


class Cluster:
    """One sweep. Every process has to make one, in the same order."""

    def __init__(self, run: Run, points: Sequence[Params]) -> None:
        from jax._src.distributed import global_state  # JAX has no public name for its store

        self._store: Any = global_state.client
        self._root = f"jaxpeb/sweep{next(_sweeps)}"
        self._run, self._points = run, points
        self._job = hashlib.sha256(repr((__version__, run)).encode() + np.array(points).tobytes()).hexdigest()
        self._announced = self._ended = False

    def _put(self, name: str, value: Any) -> None:
        self._store.key_value_set(f"{self._root}/{name}", json.dumps(value))

    def _await(self, name: str) -> Any:
        return json.loads(self._store.blocking_key_value_get(f"{self._root}/{name}", _A_MONTH))

    def _work(self, todo: Sequence[int]) -> None:
        def claim(k: int) -> bool:
            return not self._ended and self._store.key_value_increment(f"{self._root}/claim/{k}", 1) == 1

        for k, result in measure_all(self._run, self._points, todo, claim):
            self._put(f"result/{k}", [k, [(x.dtype.name, x.item()) for x in result]])

    def _collect(self) -> Iterator[tuple[int, Result]]:
        for key, value in self._store.key_value_dir_get(f"{self._root}/result/"):
            self._store.key_value_delete(key)
            k, fields = json.loads(value)
            yield k, Result(*(np.dtype(dtype).type(x) for dtype, x in fields))

    def lead(self, todo: Sequence[int]) -> Iterator[tuple[int, Result]]:
        """In process 0: the results of all processes, as they come."""
        wanted = np.isin(np.arange(len(self._points)), todo)
        self._put("plan", [self._job, np.packbits(wanted).tobytes().hex()])
        self._announced = True
        left = len(todo)
        pool = ThreadPoolExecutor(1)  # so that others' results are saved while this process computes
        own = pool.submit(devices.with_this_threads_settings(self._work), todo)
        pool.shutdown(wait=False)
        while left:
            time.sleep(_POLL)
            if own.done():
                own.result()  # raises if it has failed
            for item in self._collect():
                left -= 1
                yield item

    def end(self, error: str | None = None) -> None:
        """In process 0: release the others."""
        self._ended = True
        if not self._announced:
            self._put("plan", [self._job, ""])
        self._put("end", error)

    def follow(self) -> None:
        """In the other processes: work until no point is left, then wait for the leader."""
        job, wanted = self._await("plan")
        if job == self._job:
            todo = np.flatnonzero(np.unpackbits(np.frombuffer(bytes.fromhex(wanted), np.uint8)))
            self._work(todo.tolist())
        error = self._await("end")
        if job != self._job:
            raise ValueError(
                "this process took no part: its points, settings or jaxpeb version differ from process 0's"
            )
        if error:
            raise ValueError(f"process 0 stopped the sweep: {error}")
