"""Sharing a sweep between processes, which need no common file system.

Process 0 leads: it hands a point to whoever is free, itself included, and alone sees the results.
It takes over the points of a follower that fails or is lost. Followers end when it does.
"""

import hashlib
import queue
import socket
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

import numpy as np

from jaxpeb._inputs.warnings import warn
from jaxpeb._physics.point import Point
from jaxpeb._runtime import devices
from jaxpeb._sampling.estimate import Result
from jaxpeb._sweep import link, membership
from jaxpeb._sweep.link import Link, LostError
from jaxpeb._sweep.membership import Member
from jaxpeb._sweep.run import Run, measure_all
from jaxpeb._version import __version__

Job = tuple[Run, Sequence[Point]]


def _description(run: Run, points: Sequence[Point]) -> dict[str, Any]:
    digest = hashlib.sha256(np.array(points).tobytes()).hexdigest()[:12]
    return {"jaxpeb version": __version__, **run._asdict(), "checksum of the points": digest}


def _cause(error: BaseException) -> str:
    text = str(error) if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: {error}".rstrip(": ")
    return " ".join(text.split())[:2000]


class _Worker:
    """Measures points in a thread, until it is dismissed.

    The thread is no daemon: one that is inside XLA when Python exits aborts the process.
    """

    def __init__(self) -> None:
        self.dismissed = False

    def start(self, work: Callable[[], None]) -> None:
        threading.Thread(target=devices.with_this_threads_settings(work), daemon=False).start()

    def results(self, job: Job, claim: Callable[[], int | None]) -> Iterator[tuple[int, Result]]:
        def after_each_parcel(*_: int) -> None:
            if self.dismissed:
                raise CancelledError

        return measure_all(*job, iter(claim, None), after_each_parcel)


class Leader:
    """Process 0. As a context, it gathers the others and in the end tells them how the sweep went."""

    def __init__(self, member: Member) -> None:
        self._member, self._links, self._seats = member, list[Link](), {0: membership.seat()}
        self._joined = threading.Condition()
        self._events: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
        self._todo: deque[int] = deque()
        self._job: dict[str, Any] = {}
        self._gathered, self._planned = threading.Event(), threading.Event()
        self._worker = _Worker()

    def __enter__(self) -> "Leader":
        threading.Thread(target=self._accept, daemon=True).start()
        with self._joined:  # one that comes later may still join
            self._joined.wait_for(lambda: len(self._seats) == self._member.count, link.SILENCE)
        self._gathered.set()
        if not self._member.within_jax:
            membership.take_gpus(*self._share(0))
        return self

    def __exit__(self, kind: Any, error: BaseException | None, _: Any) -> None:
        self._todo.clear()
        self._worker.dismissed = True
        assert self._member.listener
        with suppress(OSError):
            self._member.listener.shutdown(socket.SHUT_RDWR)  # which wakes `accept`
        self._member.listener.close()  # first, as a follower may call again for the next sweep
        for follower in list(self._links):
            follower.send("end", error and f"process 0 stopped the sweep: {_cause(error)}")
            follower.close()

    def _share(self, number: int) -> tuple[int, int]:
        with self._joined:
            beside = sorted(k for k, seat in self._seats.items() if seat == self._seats[number])
        return beside.index(number), len(beside)

    def _accept(self) -> None:
        assert self._member.listener
        with suppress(OSError):
            while True:
                threading.Thread(
                    target=self._serve, args=(Link(self._member.listener.accept()[0]),), daemon=True
                ).start()

    def _claim(self) -> int | None:
        with suppress(IndexError):
            return self._todo.popleft()
        return None

    def _serve(self, follower: Link) -> None:
        try:
            _, number, seat = follower.receive()
            with self._joined:
                self._seats[int(number)] = seat
                self._links.append(follower)
                self._joined.notify()
        except (LostError, ValueError, TypeError):  # not one of ours
            return follower.close()
        self._gathered.wait()
        follower.send("seat", *self._share(number))
        self._planned.wait()
        follower.send("job", self._job)
        claimed: set[int] = set()
        try:
            while (message := follower.receive())[0] != "failed":
                if message[0] == "claim":
                    claimed |= set() if (k := self._claim()) is None else {k}
                    follower.send("point", k)
                else:
                    result = Result(*(np.dtype(dtype).type(x) for dtype, x in message[2]))
                    claimed.remove(message[1])
                    self._events.put(("result", message[1], result))
            self._events.put(("left", f"process {number} failed: {message[1]}", claimed, False))
        except (LostError, ValueError, TypeError, LookupError) as error:
            self._events.put(("left", f"process {number} {error}", claimed, True))
        follower.close()

    def measure(self, job: Job, todo: Sequence[int]) -> Iterator[tuple[int, Result]]:
        """The results of all processes, as they come."""

        def work() -> None:
            try:
                for item in self._worker.results(job, self._claim):
                    self._events.put(("result", *item))
                self._events.put(("idle",))
            except BaseException as error:
                self._events.put(("error", error))

        self._job = _description(*job)
        self._todo.extend(todo)
        self._planned.set()
        left, idle = len(todo), True
        while left:
            if idle and self._todo:  # in a thread, so that others' results are saved while this process computes
                self._worker.start(work)
                idle = False
            match self._events.get():
                case "result", k, result:
                    left -= 1
                    yield k, result
                case "left", what, claimed, lost:
                    self._take_over(what, claimed, lost)
                case "error", error:
                    raise error
                case _:
                    idle = True
        if absent := [str(k) for k in range(self._member.count) if k not in self._seats]:
            warn(f"process {', '.join(absent)} never joined the sweep")

    def _take_over(self, what: str, claimed: set[int], lost: bool) -> None:
        if self._member.within_jax:  # whose service would abort this process too, in a few minutes
            if lost:
                membership.skip_jaxs_barrier(self._member)
            raise ValueError(what)
        warn(f"{what}; the others take over its points")
        self._todo.extend(sorted(claimed))


def follow(member: Member, prepare: Callable[[], Job]) -> None:
    """In the other processes: work until no point is left, then wait for the leader."""
    leader, worker = link.call(member.host, member.port), _Worker()
    replies: queue.SimpleQueue[list[Any]] = queue.SimpleQueue()
    outcome: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

    def read() -> None:
        try:
            while (message := leader.receive())[0] != "end":
                replies.put(message[1:])
            if message[1] and member.within_jax:
                membership.skip_jaxs_barrier(member)
            outcome.put(message[1] and ValueError(message[1]))
        except (LostError, ValueError) as error:
            outcome.put(ValueError(f"process 0 {error}"))
        replies.put([None])

    def claim() -> int | None:
        leader.send("claim")
        return replies.get()[0]

    def work(job: Job) -> None:
        try:
            for k, result in worker.results(job, claim):
                leader.send("result", k, [(x.dtype.name, x.item()) for x in result])
        except BaseException as error:
            outcome.put(error)

    def expect() -> list[Any] | None:
        return None if (reply := replies.get()) == [None] else reply

    try:
        leader.send("hello", member.number, membership.seat())
        threading.Thread(target=read, daemon=True).start()
        if share := expect():
            if not member.within_jax:
                membership.take_gpus(*share)
            job = prepare()
            if theirs := expect():
                for name, value in _description(*job).items():
                    if value != (other := theirs[0].get(name)):
                        raise ValueError(
                            f"process {member.number} takes no part: its {name} is {value}, and process 0's {other}"
                        )
                worker.start(lambda: work(job))
        if error := outcome.get():
            raise error
    except BaseException as error:
        leader.send("failed", _cause(error))
        replies.put([None])
        raise
    finally:
        worker.dismissed = True
        leader.close()
