"""Measuring many points, each with a random stream that depends only on the seed and the point."""

import hashlib
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpeb._engine.scheduler import Progress
from jaxpeb._inputs.choices import check_count
from jaxpeb._inputs.measured import quantity_of
from jaxpeb._inputs.quantities import plain
from jaxpeb._physics.point import Point
from jaxpeb._runtime.arrays import as_arrays
from jaxpeb._runtime.devices import share_gpus
from jaxpeb._sampling.stopping import Goal
from jaxpeb._simulation import options
from jaxpeb._simulation.ensemble import Setup, measure_each
from jaxpeb._version import __version__

# A result's cells. `str` gives the shortest text that reads back as the same float32 or float64.
Measured = tuple[Point, list[str]]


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
    quantity: str = "epsilon"
    box: str = "auto"
    jaxpeb_version: str = __version__

    def goal(self) -> Goal | None:
        return None if self.rtol is None else options.checked_goal(self.rtol, self.max_steps, self.floor, self.n_max)

    def checked(self) -> "Run":
        """The same settings in plain Python types, if they are possible."""
        options.checked_settings(self.miss_depth, self.sampling, self.box)
        options.sampler_of(self.method, self.quantity, self.miss_depth, self.sampling, self.box)
        self.goal()
        numbers = {name: getattr(self, name) for name in ("rtol", "max_steps", "floor", "miss_depth")}
        return self._replace(
            n_max=None if self.n_max is None else check_count("n", self.n_max),
            seed=check_count("seed", self.seed, least=0),
            **{name: float(plain(name, value)) for name, value in numbers.items() if value is not None},  # type: ignore[arg-type]
        )


def point_words(run: Run, point: Point) -> np.ndarray:
    """Two random words, hashed from the seed and the point's values."""
    values = [getattr(point, name) for name in quantity_of(run.quantity).fields]
    digest = hashlib.sha256(struct.pack(f"<q{len(values)}d", run.seed, *values)).digest()
    return np.array(struct.unpack_from("<2I", digest), np.uint32)


def measure_all(run: Run, points: Sequence[Point], progress: Progress | None = None) -> Iterator[Measured]:
    """The results as they finish, on all of this process's cores or GPUs."""
    settings = options.checked_settings(run.miss_depth, run.sampling, run.box)
    setups = ((p, Setup(as_arrays(p), settings, point_words(run, p), run.n_max or 0)) for p in points)
    found = measure_each(setups, run.goal(), options.sampler_of(run.method, run.quantity), progress) if points else ()
    return ((point, [str(x[()]) for x in measured.reported]) for point, measured in found)


def measure_batch(run: Run, points: Sequence[Point]) -> list[Measured]:
    """The task for an executor's worker, which compiles for its first batch only."""
    if run.jaxpeb_version != __version__:
        raise ValueError(f"a worker has jaxpeb {__version__}, and the sweep was started with {run.jaxpeb_version}")
    share_gpus()
    with jax.enable_x64(run.dtype == "float64"):
        return list(measure_all(run, points))
