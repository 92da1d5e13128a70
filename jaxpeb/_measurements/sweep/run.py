"""Measuring many points, each with a random stream that depends only on the seed and the point."""

import hashlib
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxpeb._base.inputs.choices import check_count
from jaxpeb._base.inputs.door import beyond
from jaxpeb._base.inputs.measured import EPSILON, quantity_of
from jaxpeb._base.inputs.quantities import as_numbers
from jaxpeb._base.inputs.status import Status, joined
from jaxpeb._base.physics.point import GUSTS, Point
from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._base.runtime.devices import share_gpus
from jaxpeb._engine.scheduler import Progress
from jaxpeb._flight.common.estimate import TransitEstimate
from jaxpeb._flight.common.scales import Settings
from jaxpeb._flight.common.stopping import Goal
from jaxpeb._flight.gas.gas import Gas
from jaxpeb._flight.general import assembled
from jaxpeb._measurements.simulation import options
from jaxpeb._measurements.simulation.concerns import concerns
from jaxpeb._measurements.simulation.ensemble import Estimator, Setup, measure_each
from jaxpeb._measurements.simulation.gas import doubts_of, for_gas, mismatches
from jaxpeb._version import __version__

# A point comes with its result's cells and then its status. `str` gives the shortest text that reads back as the same
# float32 or float64.
PointResult = tuple[Point, list[str]]
_REPORTED = TransitEstimate._fields.index("time_error") + 1  # A row has at most this many numbers of an estimate.


@dataclass(frozen=True)
class MarkedGas:
    """This is a gas with the mark by which a file knows it: a digest of its code, its numbers and its settings."""

    gas: Gas
    mark: str

    @classmethod
    def of(cls, gas: Gas) -> "MarkedGas":
        sampler, settings, numbers = for_gas(assembled.EPSILON, Settings(), gas)
        # Only the parts that it has count, so that a new kind of part changes no digest.
        code = {name: part.digest for name, part in sampler.code._asdict().items() if part}  # type: ignore[attr-defined]
        digest = hashlib.sha256(repr(code).encode())
        for x in jax.tree.leaves((numbers, settings.boundary, settings.step, settings.check)):
            digest.update(np.asarray(x).tobytes())
        return cls(gas, f"gas-{digest.hexdigest()[:16]}")

    def __str__(self) -> str:
        return self.mark


class Run(NamedTuple):
    """A run holds the settings of a sweep, which are all that decides a point's result. `simulate` explains them."""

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
    atol: float = 0.0
    inner_cut: float = options.INNER_CUT
    r_out: float = options.R_OUT
    gas: MarkedGas | None = None
    jaxpeb_version: str = __version__

    def goal(self) -> Goal | None:
        if self.rtol is None:
            return None
        return options.checked_goal(self.rtol, self.max_steps, self.floor, self.n_max, self.atol)

    def by_sampler(self, points: Sequence[Point]) -> Iterator[tuple[Estimator, Iterator[tuple[Point, Setup]]]]:
        """Yield the `ensembles` of each sampler that is needed. Epsilon takes a slower one for gusts in the plane."""
        groups: dict[bool, list[Point]] = {False: [], True: []}
        for point in points:
            groups[self.quantity == EPSILON.name and _has_gusts(point)].append(point)
        return (self.ensembles(group, gusts) for gusts, group in groups.items() if group)

    def ensembles(self, points: Sequence[Point], gusts: bool) -> tuple[Estimator, Iterator[tuple[Point, Setup]]]:
        """Return the sampler for points with or without `gusts`, and each point with its ensemble."""
        settings = options.checked_settings(self.miss_depth, self.sampling, self.box, self.inner_cut, self.r_out)
        sampler = options.sampler_of(
            quantity_of(self.quantity), **{name: getattr(self, name) for name in options.DEFAULTS}
        )
        if self.gas and MarkedGas.of(self.gas.gas).mark != self.gas.mark:
            raise ValueError("the gas is no longer the one with which the sweep began, or a worker has another jax")
        sampler, settings, numbers = for_gas(sampler, settings, self.gas.gas if self.gas else None, gusts)
        rounded = map(Point._make, as_arrays(np.array(points)))
        setups = (
            Setup(x, settings, point_words(self, p), self.n_max or 0, numbers)
            for p, x in zip(points, rounded, strict=True)
        )
        return sampler, zip(points, setups, strict=True)

    def checked(self) -> "Run":
        """Return these settings in plain Python types, and raise if they are impossible."""
        self.ensembles([], gusts=False)
        self.goal()
        names = "rtol", "max_steps", "floor", "miss_depth", "atol", "inner_cut", "r_out"
        numbers = {name: getattr(self, name) for name in names}
        return self._replace(
            n_max=None if self.n_max is None else check_count("n", self.n_max),
            seed=check_count("seed", self.seed, least=0),
            **{name: float(as_numbers(name, value)) for name, value in numbers.items() if value is not None},  # type: ignore[arg-type]
        )


def _has_gusts(point: Point) -> bool:
    return bool(point.gust_x or point.gust_y)


def point_words(run: Run, point: Point) -> np.ndarray:
    """Hash the seed and the point's values into the two words of its random stream."""
    names = quantity_of(run.quantity).fields
    if run.quantity == EPSILON.name and not _has_gusts(point):  # Such a point keeps its stream in every release.
        names = tuple(name for name in names if name not in GUSTS)
    values = [getattr(point, name) for name in names]
    digest = hashlib.sha256(struct.pack(f"<q{len(values)}d", run.seed, *values)).digest()
    return np.array(struct.unpack_from("<2I", digest), np.uint32)


def measure_all(run: Run, points: Sequence[Point], progress: Progress | None = None) -> Iterator[PointResult]:
    """Measure points on all of this process's cores or GPUs, and yield the results as they finish."""
    goal = run.goal()
    for sampler, setups in run.by_sampler(points):
        for point, found in measure_each(setups, goal, sampler, progress):
            words = [word for word, _ in concerns(found, sampler, goal)]
            if run.gas and doubts_of(sampler.unpack(found.model), sampler):
                words.append(Status.LINGERING)
            if run.gas and mismatches(run.gas.gas, point):
                words.append(Status.MISMATCH)
            if any(beyond(getattr(point, name), *ends) for name, ends in sampler.quantity.validated.items()):
                words.append(Status.UNVALIDATED)
            yield point, [*(str(x[()]) for x in found.reported[:_REPORTED]), joined(words)]


def measure_batch(run: Run, points: Sequence[Point]) -> list[PointResult]:
    """Measure a batch of points in an executor's worker, which compiles for its first batch only."""
    if run.jaxpeb_version != __version__:
        raise ValueError(f"a worker has jaxpeb {__version__}, and the sweep was started with {run.jaxpeb_version}")
    share_gpus()
    with jax.enable_x64(run.dtype == "float64"):
        return list(measure_all(run, points))
