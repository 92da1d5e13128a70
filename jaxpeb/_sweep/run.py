"""Measuring many points, each with a random stream that depends only on the seed and the point."""

import hashlib
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxpeb._engine.scheduler import Progress
from jaxpeb._gas.gas import Gas
from jaxpeb._inputs.choices import check_count
from jaxpeb._inputs.measured import quantity_of
from jaxpeb._inputs.quantities import plain
from jaxpeb._integrator.scales import Settings
from jaxpeb._physics.point import Point
from jaxpeb._plain.sampler import PlainSampler
from jaxpeb._runtime.arrays import as_arrays
from jaxpeb._runtime.devices import share_gpus
from jaxpeb._sampling.stopping import Goal
from jaxpeb._simulation import options
from jaxpeb._simulation.ensemble import Estimator, Setup, measure_each
from jaxpeb._simulation.gas import for_gas
from jaxpeb._version import __version__

# A result's cells. `str` gives the shortest text that reads back as the same float32 or float64.
Measured = tuple[Point, list[str]]


@dataclass(frozen=True)
class MarkedGas:
    """A gas, which a file knows by a digest of its code, its numbers and its settings."""

    gas: Gas
    mark: str

    @classmethod
    def of(cls, gas: Gas) -> "MarkedGas":
        sampler, settings, numbers = for_gas(PlainSampler("rate"), Settings(), gas)
        digest = hashlib.sha256(repr(sampler).encode())
        for x in jax.tree.leaves((numbers, settings.boundary, settings.step, settings.check)):
            digest.update(np.asarray(x).tobytes())
        return cls(gas, f"gas-{digest.hexdigest()[:16]}")

    def __str__(self) -> str:
        return self.mark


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
    atol: float = 0.0
    inner_cut: float = options.INNER_CUT
    gas: MarkedGas | None = None
    jaxpeb_version: str = __version__

    def goal(self) -> Goal | None:
        if self.rtol is None:
            return None
        return options.checked_goal(self.rtol, self.max_steps, self.floor, self.n_max, self.atol)

    def ensembles(self, points: Sequence[Point]) -> tuple[Estimator, Iterator[tuple[Point, Setup]]]:
        """The sampler, and each point with its ensemble."""
        settings = options.checked_settings(self.miss_depth, self.sampling, self.box, self.inner_cut)
        sampler = options.sampler_of(self.method, self.quantity, self.miss_depth, self.sampling, self.box)
        if self.gas and MarkedGas.of(self.gas.gas).mark != self.gas.mark:
            raise ValueError("the gas is no longer the one with which the sweep began, or a worker has another jax")
        sampler, settings, numbers = for_gas(sampler, settings, self.gas.gas if self.gas else None)
        return sampler, (
            (p, Setup(as_arrays(p), settings, point_words(self, p), self.n_max or 0, numbers)) for p in points
        )

    def checked(self) -> "Run":
        """The same settings in plain Python types, if they are possible."""
        self.ensembles([])
        self.goal()
        if self.quantity != "torque" and (self.atol, self.inner_cut) != (0, options.INNER_CUT):
            raise ValueError("atol and inner_cut are settings of the torque")
        if self.quantity == "torque" and self.floor:
            raise ValueError("a torque may have either sign, so it takes atol in place of floor")
        numbers = {
            name: getattr(self, name) for name in ("rtol", "max_steps", "floor", "miss_depth", "atol", "inner_cut")
        }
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
    sampler, setups = run.ensembles(points)
    found = measure_each(setups, run.goal(), sampler, progress) if points else ()
    return ((point, [str(x[()]) for x in measured.reported]) for point, measured in found)


def measure_batch(run: Run, points: Sequence[Point]) -> list[Measured]:
    """The task for an executor's worker, which compiles for its first batch only."""
    if run.jaxpeb_version != __version__:
        raise ValueError(f"a worker has jaxpeb {__version__}, and the sweep was started with {run.jaxpeb_version}")
    share_gpus()
    with jax.enable_x64(run.dtype == "float64"):
        return list(measure_all(run, points))
