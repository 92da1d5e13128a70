"""A sweep of several processes. Each measures a fixed share, and process 0 collects the rows from JAX's store."""

import hashlib
import itertools
import json
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from jaxpeb._base.physics.point import Point
from jaxpeb._measurements.sweep.membership import FOREVER, Member
from jaxpeb._measurements.sweep.run import PointResult, Run, measure_all
from jaxpeb._measurements.sweep.shares import dealt

_PAUSE = 0.2  # This many seconds lie between two looks at the store.
_sweeps = itertools.count()


class Team:
    """A team is the processes of one sweep. Each process makes its own, and all make them in the same order."""

    def __init__(self, member: Member) -> None:
        (self._store, self._size, self.number), self._looked = member, 0.0
        self._key = f"jaxpeb/sweep{next(_sweeps)}/"

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error in any process stops all, and they say why."""
        try:
            yield
        except Exception as error:
            cause = " ".join(f"{type(error).__name__}: {error}".removeprefix("ValueError: ").split())
            self._store.key_value_set(f"{self._key}failed/{self.number}", f"process {self.number} stopped: {cause}")
            raise

    def _news(self, topic: str) -> list[tuple[str, str]]:
        if failures := self._store.key_value_dir_get(self._key + "failed"):
            _, cause = failures[0]
            raise ValueError(cause)
        return self._store.key_value_dir_get(self._key + topic)

    def _wait_for(self, topic: str) -> str:
        while not (news := self._news(topic)):
            time.sleep(5 * _PAUSE)
        return news[0][1]

    def _look(self, action: Callable[[], object]) -> None:
        if time.monotonic() > self._looked + _PAUSE:
            action()
            self._looked = time.monotonic()

    def lead(
        self, run: Run, points: Sequence[Point], todo: Sequence[Point], save: Callable[[PointResult], None]
    ) -> None:
        """In process 0: announce what is left to do, do a share, and save everyone's rows."""
        shares, left = dealt(run, todo, self._size), set(todo)
        index = {point: k for k, point in enumerate(points)}
        for number, share in enumerate(shares[1:], 1):
            self._store.key_value_set(f"{self._key}share/{number}", json.dumps([index[point] for point in share]))
        self._store.key_value_set(self._key + "job/0", json.dumps(_description(run, points)))

        def collect() -> None:
            for key, text in self._news("row"):
                point, cells = points[int(key.rpartition("/")[2])], text.split(",")
                np.array(cells[:-1], float)  # This raises for anything but numbers before the status.
                left.remove(point)
                save((point, cells))
                self._store.key_value_delete(key)

        for measured in measure_all(run, shares[0], lambda *_: self._look(collect)):
            left.remove(measured[0])
            save(measured)
        collect()
        while left:
            time.sleep(_PAUSE)
            collect()

    def finish(self) -> None:
        """Tell the others that the sweep is over. Process 0 calls this once the file is whole."""
        self._store.key_value_set(self._key + "end/0", "")

    def follow(self, run: Run, points: Sequence[Point]) -> None:
        """In every process but 0, do a share and wait for the end."""
        theirs = json.loads(self._wait_for("job"))
        for name, value in _description(run, points).items():
            if value != theirs[name]:
                raise ValueError(f"its {name} is {value}, and that of process 0 is {theirs[name]}")
        share = json.loads(self._store.blocking_key_value_get(f"{self._key}share/{self.number}", FOREVER))
        index = {points[k]: k for k in share}
        for point, cells in measure_all(run, list(index), lambda *_: self._look(lambda: self._news("end"))):
            self._store.key_value_set(f"{self._key}row/{index[point]}", ",".join(cells))
        self._wait_for("end")


def _description(run: Run, points: Sequence[Point]) -> dict[str, object]:
    return run._asdict() | {
        "gas": str(run.gas),
        "checksum of the points": hashlib.sha256(np.array(points).tobytes()).hexdigest()[:12],
    }
