"""Running many experiments at once on all workers.

An experiment is a generator that asks for a stage of pebbles, is sent their sums, and in the end returns
a result. Stages are cut into parcels. A worker takes the next parcel, and starts another experiment when
there is none; whoever delivers a stage's last parcel resumes its experiment. So no stage waits for another.

An experiment may also ask for a `Chore`, which the host does for many experiments in one go.
"""

import math
import queue
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxpeb._base.runtime import devices
from jaxpeb._engine import compiled
from jaxpeb._engine.accelerator import Accelerator
from jaxpeb._engine.lanes import Layout, Queue
from jaxpeb._engine.sampler import Plan, Sampler, Shared
from jaxpeb._engine.totals import Sums

# A parcel has about this many steps for each lane. That takes under a second, so progress shows and Ctrl-C acts.
_PARCEL_STEPS = 2**18
_STARTS = 128  # An accelerator's worker starts this many experiments at a time.

# Such a function is called with the work done and the work expected, which may be revised.
Progress = Callable[[int, int], None]


class Stage(NamedTuple):
    """An experiment asks for pebbles to be flown by yielding a stage. It is sent their `Sums`."""

    plan: Plan
    typical_steps: float
    before: int | None  # This many pebbles have been counted so far. It is None for a pilot.
    shared: Shared = ()


class Chore(NamedTuple):
    """An experiment asks for work on the host by yielding a chore.

    The host calls function(sampler, arguments) to answer many experiments at once.
    """

    function: Callable[[Any, list[Any]], Iterable[Any]]
    argument: Any


Experiment: TypeAlias = Generator[Stage | Chore, Any, Any]


def same(a: Shared, b: Shared) -> bool:
    """Tell whether they are the very same arrays, which costs nothing to tell."""
    return list(map(id, a)) == list(map(id, b))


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
    return b._replace(digits=b.digits.astype(np.int64)) if a is None else jax.tree.map(np.add, a, b)


class _Board:
    """The workers take their parcels from this board.

    Results, progress and errors go to the caller's thread as `events`.
    """

    def __init__(
        self, experiments: Iterable[Experiment], sampler: Sampler, layout: Layout, workers: int, watched: bool
    ) -> None:
        self.events: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self._waiting, self._sampler, self._layout, self._workers = iter(experiments), sampler, layout, workers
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

    def _resume(self, answered: Sequence[tuple[Experiment, Any]]) -> None:
        """Take each experiment to its next stage, or to its end."""
        stages, ended = [], 0
        while answered:
            chores = defaultdict(list)
            for experiment, answer in answered:
                try:
                    wanted = experiment.send(answer)
                except StopIteration as end:
                    self.events.put(("result", end.value))
                    ended += 1
                    continue
                if isinstance(wanted, Stage):
                    stages.append(_Running(experiment, wanted))
                else:
                    chores[wanted.function].append((experiment, wanted.argument))
            answered = []
            for function, asking in chores.items():
                experiments, arguments = zip(*asking, strict=True)
                answered += zip(experiments, function(self._sampler, list(arguments)), strict=True)
        with self._changed:
            self._active -= ended
            self._stages += map(self._cut, stages)
            self._changed.notify_all()

    def take(self, wait: bool) -> _Parcel | None:
        """Return the next parcel, or None if the work is over or, without `wait`, if there is none just now."""
        while True:
            with self._changed:
                while self._stages and not self.stopped:
                    if (parcel := next(self._stages[0], None)) is not None:
                        self._stages.rotate(-1)  # Stages take turns, so that a long one holds up no other.
                        return parcel
                    self._stages.popleft()
                if self.stopped or not (new := list(islice(self._waiting, min(self._layout.jobs, _STARTS)))):
                    if self.stopped or not (wait and self._active):
                        return None
                    self._changed.wait()
                    continue
                self._active += len(new)
            self._resume([(experiment, None) for experiment in new])

    def deliver(self, parcels: Iterable[tuple[_Parcel, Sums]]) -> None:
        """Hand in all the pebbles of each parcel."""
        complete = []
        with self._changed:
            for (owner, _, size), sums in parcels:
                owner.sums, owner.done = _added(owner.sums, sums), owner.done + size
                n, before = int(owner.stage.plan.n), owner.stage.before
                if self._watched and before is not None:
                    self.events.put(("progress", (before + owner.done, before + n)))
                if owner.done == n:
                    complete.append((owner.experiment, owner.sums))
        self._resume(complete)


def _work_on_cpu(board: _Board, device: Any, sampler: Sampler, layout: Layout) -> None:
    """Fly one parcel at a time, to its end."""
    run_queue, shared, on_device = compiled.runner(device, sampler, layout), (), ()
    while (parcel := board.take(wait=True)) is not None:
        if not same(parcel.owner.stage.shared, shared):
            on_device = jax.device_put(shared := parcel.owner.stage.shared)
        queue = Queue(parcel.owner.stage.plan, np.int32(parcel.start), np.int32(parcel.size))
        sums = run_queue(jax.tree.map(lambda x: x[None], queue)._replace(shared=on_device))
        board.deliver([(parcel, Sums(*(np.asarray(x)[0] for x in sums if x is not None)))])


def _work_on_accelerator(board: _Board, device: Any, sampler: Sampler, layout: Layout) -> None:
    """Fly many parcels at once. Their pebbles stay in the lanes from call to call, while new ones join them."""
    accelerator, free = Accelerator(device, sampler, layout), list(range(layout.jobs))
    jobs: dict[int, _Parcel] = {}
    parcel = None  # This parcel has been taken, and has to wait for room in the queue or for its shared arrays.
    shared: Shared = ()
    while not board.stopped:
        (start, count), plans, room = np.zeros((2, layout.jobs), np.int32), {}, layout.capacity
        while free:
            if parcel is None:
                parcel = board.take(wait=not jobs)
            if parcel is None or parcel.size > room:
                break
            if not same(parcel.owner.stage.shared, shared):
                if jobs:
                    break
                accelerator.share(shared := parcel.owner.stage.shared)
            job, room = free.pop(), room - parcel.size
            start[job], count[job], plans[job] = parcel.start, parcel.size, parcel.owner.stage.plan
            jobs[job], parcel = parcel, None
        if not jobs:
            return
        accelerator.load(plans)
        while not board.stopped:  # Each call is brief, so that results and Ctrl-C need not wait for a long queue.
            finished = accelerator.fly(start, count).tolist()
            whole = [job for job, served in jobs.items() if finished[job] == served.size]
            board.deliver(zip(map(jobs.pop, whole), accelerator.collect(whole), strict=True))
            free += whole
            if not accelerator.unfinished:
                break


def run_all(
    experiments: Iterable[Experiment], sampler: Sampler, layout: Layout, progress: Progress | None = None
) -> Iterator[Any]:
    """Return the experiments' results as they come. `progress` follows the pebbles, and suits a single experiment."""
    workers = devices.workers()
    if layout.blocks:  # On a CPU, the fused round has threads of its own.
        workers = tuple(dict.fromkeys(workers))
    board = _Board(experiments, sampler, layout, len(workers), watched=progress is not None)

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
            if kind == "error":
                raise value
            if kind == "end":
                running -= 1
            elif kind == "result":
                yield value
            elif kind == "progress" and progress:
                progress(*value)
    finally:
        board.stop()
