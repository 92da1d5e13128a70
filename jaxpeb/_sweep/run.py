"""Measuring many points, each with a random stream that depends only on the seed and the point."""

import hashlib
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxpeb._engine.scheduler import Progress
from jaxpeb._inputs.choices import check_count
from jaxpeb._inputs.quantities import plain
from jaxpeb._physics.point import Point
from jaxpeb._runtime.arrays import as_arrays
from jaxpeb._sampling.estimate import Result
from jaxpeb._sampling.stopping import Goal
from jaxpeb._simulation import options
from jaxpeb._simulation.ensemble import Setup, measure_each


class Run(NamedTuple):
    """The settings of a sweep: all that decides a point's result. See `simulate`."""

    method: str
    sampling: str
    rtol: float | None
    n_max: int | None
    max_steps: float
    floor: float
    miss_depth: float
    dtype: str
    seed: int

    def goal(self) -> Goal | None:
        return None if self.rtol is None else options.checked_goal(self.rtol, self.max_steps, self.floor, self.n_max)

    def checked(self) -> "Run":
        """The same settings in plain Python types, if they are possible."""
        options.sampler_of(self.method)
        options.checked_settings(self.miss_depth, self.sampling)
        self.goal()
        numbers = {name: getattr(self, name) for name in ("rtol", "max_steps", "floor", "miss_depth")}
        return self._replace(
            n_max=None if self.n_max is None else check_count("n", self.n_max),
            seed=check_count("seed", self.seed, least=0),
            **{name: float(plain(name, value)) for name, value in numbers.items() if value is not None},  # type: ignore[arg-type]
        )


def point_words(seed: int, point: Point) -> np.ndarray:
    """Two random words, hashed from the seed and the point's values."""
    return np.array(struct.unpack_from("<2I", hashlib.sha256(struct.pack("<q10d", seed, *point)).digest()), np.uint32)


def measure_all(
    run: Run, points: Sequence[Point], todo: Iterable[int], progress: Progress | None = None
) -> Iterator[tuple[int, Result]]:
    """Results by point number, as they finish. `todo` is read as workers fall free."""
    settings = options.checked_settings(run.miss_depth, run.sampling)
    setups = (
        (k, Setup(as_arrays(points[k]), settings, point_words(run.seed, points[k]), run.n_max or 0)) for k in todo
    )
    measured = measure_each(setups, run.goal(), options.sampler_of(run.method), progress)
    return ((k, found.result) for k, found in measured)
