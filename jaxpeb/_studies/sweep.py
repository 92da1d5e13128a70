"""Measuring many points, each with a random stream that depends only on the seed and the point."""

import hashlib
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpeb._ensemble import devices, options
from jaxpeb._ensemble.ensemble import prepare
from jaxpeb._ensemble.estimate import Result
from jaxpeb._ensemble.precision import Goal, run_to
from jaxpeb._physics.params import Params, as_arrays
from jaxpeb._physics.ranges import check_count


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
        if self.rtol is None:
            return None
        goal = options.checked_goal(self.rtol, self.max_steps, self.floor)
        return goal if self.n_max is None else goal._replace(max_n=self.n_max)

    def checked(self) -> "Run":
        """The same settings in plain Python types, if they are possible."""
        options.is_hybrid(self.method)
        options.is_importance(self.sampling)
        options.checked_settings(self.miss_depth)
        self.goal()
        return self._replace(
            rtol=None if self.rtol is None else float(self.rtol),
            n_max=None if self.n_max is None else check_count("n", self.n_max),
            max_steps=float(self.max_steps),
            floor=float(self.floor),
            miss_depth=float(self.miss_depth),
            seed=check_count("seed", self.seed, least=0),
        )


def point_key(seed: int, point: Params) -> jax.Array:
    """A key hashed from the seed and the parameter values."""
    digest = hashlib.sha256(struct.pack("<q8d", seed, *point)).digest()
    return jax.random.wrap_key_data(jnp.array(struct.unpack("<2I", digest[:8]), jnp.uint32), impl="threefry2x32")


def measure(run: Run, point: Params) -> Result:
    """One point's result, in NumPy values."""
    ensemble = prepare(
        as_arrays(point),
        options.checked_settings(run.miss_depth),
        point_key(run.seed, point),
        options.is_hybrid(run.method),
        options.is_importance(run.sampling),
    )
    goal = run.goal()
    return jax.device_get(ensemble.estimate(ensemble.run(run.n_max)) if goal is None else run_to(goal, ensemble))


def measure_all(
    run: Run, points: Sequence[Params], todo: Iterable[int], claim: Callable[[int], bool] = lambda _: True
) -> Iterator[tuple[int, Result]]:
    """Results by point number, as they finish, of the points that `claim` grants."""

    def attempt(k: int) -> tuple[int, Result] | None:
        return (k, measure(run, points[k])) if claim(k) else None

    return filter(None, devices.in_parallel(attempt, todo, ordered=False))
