"""Running many experiments at once on all workers.

An experiment is a generator that asks for a stage of pebbles, is sent their sums, and in the end returns
a result. Stages are cut into parcels. A worker takes the next parcel, and starts another experiment when
there is none; whoever delivers a stage's last parcel resumes its experiment. So no stage waits for another.
"""

import math
import queue
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxpeb._engine import program
from jaxpeb._engine.accelerator import Accelerator
from jaxpeb._engine.lanes import Layout, Queue
from jaxpeb._engine.sampler import Plan, Sampler
from jaxpeb._engine.tally import Sums
from jaxpeb._runtime import devices

_PARCEL_STEPS = 2**18  # for each lane: under a second, so that progress shows and Ctrl-C acts

# Called with the work done and the work expected, which may be revised.
Progress = Callable[[int, int], None]


class Stage(NamedTuple):
    """What an experiment asks for."""

    plan: Plan
    typical_steps: float
    before: int | None  # pebbles counted so far; None for a pilot


Experiment: TypeAlias = Generator[Stage, Sums, Any]


@dataclass
class _Running:
    experiment: Experiment
    stage: Stage
    sums: Sums | None = None
    done: int = 0


class _Parcel(NamedTuple):
    owner: _Running
    start: int
    size: int


def _added(a: Sums | None, b: Sums) -> Sums:
    return Sums(b.digits.astype(np.int64), b.survey) if a is None else Sums(a.digits + b.digits, a.survey + b.survey)


class _Board:
    """What the workers share. Results, progress and errors go to the caller's thread as `events`."""

    def __init__(self, experiments: Iterable[Experiment], layout: Layout, workers: int, watched: bool) -> None:
        self.events: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self._waiting, self._layout, self._workers = iter(experiments), layout, workers
        self._stages: deque[Iterator[_Parcel]] = deque()
        self._changed = threading.Condition()
        self._active, self.stopped, self._watched = 0, False, watched

    def stop(self) -> None:
        with self._changed:
            self.stopped = True
            self._changed.notify_all()

    def _cut(self, owner: _Running) -> Iterator[_Parcel]:
        n, layout = int(owner.stage.plan.n), self._layout
        largest = _PARCEL_STEPS * layout.lanes / owner.stage.typical_steps
        largest = min(max(largest, 2 * layout.lanes), layout.parcel * layout.capacity)
        share = math.ceil(self._workers / self._active)
        size = max(math.ceil(n / (share * math.ceil(n / (share * int(largest))))), layout.lanes)
        return (_Parcel(owner, start, min(size, n - start)) for start in range(0, n, size))

    def _resume(self, experiment: Experiment, sums: Sums | None) -> None:
        try:
            stage = experiment.send(sums)  # type: ignore[arg-type]
        except StopIteration as end:
            self.events.put(("result", end.value))
            stage = None
        with self._changed:
            if stage is None:
                self._active -= 1
            else:
                self._stages.append(self._cut(_Running(experiment, stage)))
            self._changed.notify_all()

    def take(self, wait: bool) -> _Parcel | None:
        """The next parcel. None if the work is over or, without `wait`, if there is none just now."""
        while True:
            with self._changed:
                while self._stages and not self.stopped:
                    if (parcel := next(self._stages[0], None)) is not None:
                        self._stages.rotate(-1)  # stages take turns, so that a long one holds up no other
                        return parcel
                    self._stages.popleft()
                if self.stopped or (experiment := next(self._waiting, None)) is None:
                    if self.stopped or not (wait and self._active):
                        return None
                    self._changed.wait()
                    continue
                self._active += 1
            self._resume(experiment, None)

    def deliver(self, parcel: _Parcel, sums: Sums) -> None:
        """Hand in all of a parcel's pebbles."""
        owner = parcel.owner
        with self._changed:
            owner.sums, owner.done = _added(owner.sums, sums), owner.done + parcel.size
            n, before = int(owner.stage.plan.n), owner.stage.before
            complete = owner.done == n
            if self._watched and before is not None:
                self.events.put(("progress", (before + owner.done, before + n)))
        if complete:
            self._resume(owner.experiment, owner.sums)


def _work_on_cpu(board: _Board, device: Any, sampler: Sampler, layout: Layout) -> None:
    """One parcel at a time, to its end."""
    run_queue = program.runner(device, sampler, layout)
    while (parcel := board.take(wait=True)) is not None:
        queue = Queue(parcel.owner.stage.plan, np.int32(parcel.start), np.int32(parcel.size))
        sums = run_queue(jax.tree.map(lambda x: x[None], queue))
        board.deliver(parcel, Sums(*(np.asarray(x)[0] for x in sums)))


def _work_on_accelerator(board: _Board, device: Any, sampler: Sampler, layout: Layout) -> None:
    """Many parcels at once. Their pebbles stay in the lanes from call to call, while new ones join them."""
    accelerator, free = Accelerator(device, sampler, layout), list(range(layout.jobs))
    jobs: dict[int, _Parcel] = {}
    parcel = None  # one that has been taken, and has to wait for room in the queue
    while not board.stopped:
        (start, count), plans, room = np.zeros((2, layout.jobs), np.int32), {}, layout.capacity
        while free and (parcel := parcel or board.take(wait=not jobs)) and parcel.size <= room:
            job, room = free.pop(), room - parcel.size
            start[job], count[job], plans[job] = parcel.start, parcel.size, parcel.owner.stage.plan
            jobs[job], parcel = parcel, None
        if not jobs:
            return
        accelerator.load(plans)
        finished = accelerator.fly(start, count).tolist()
        whole = [job for job, served in jobs.items() if finished[job] == served.size]
        for job, sums in zip(whole, accelerator.collect(whole), strict=True):
            board.deliver(jobs.pop(job), sums)
        free += whole


def run_all(experiments: Iterable[Experiment], sampler: Sampler, progress: Progress | None = None) -> Iterator[Any]:
    """The experiments' results as they come. `progress` follows the pebbles, and suits a single experiment."""
    workers, layout = devices.workers(), program.layout_for(sampler)
    board = _Board(experiments, layout, len(workers), watched=progress is not None)

    def work(device: Any) -> None:
        try:
            serve = _work_on_accelerator if layout.accelerator else _work_on_cpu
            serve(board, device, sampler, layout)
            board.events.put(("end", None))
        except BaseException as error:
            board.events.put(("error", error))

    try:
        for device in workers:
            threading.Thread(target=devices.with_this_threads_settings(work, device), args=(device,)).start()
        running = len(workers)
        while running:
            kind, value = board.events.get()
            running -= kind == "end"
            if kind == "error":
                raise value
            if kind == "result":
                yield value
            elif kind == "progress" and progress:
                progress(*value)
    finally:
        board.stop()
