"""Checks of the engine on the device in use, against values that do not come from it."""

import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax

from jaxpeb._base.inputs.params import STANDARD
from jaxpeb._measurements.simulation.known import Check
from jaxpeb._measurements.simulation.simulate import simulate, simulate_rate

_MOST_STEPS = 3e8  # Each check may take this many steps, as a broken kernel may never reach the error.
_TIMED_PEBBLES = {"cpu": 200_000, "gpu": 20_000_000}


class Verdict(NamedTuple):
    """A verdict is what a check has found."""

    name: str
    value: float
    error: float
    expected: float
    passed: bool


def verdicts(key: jax.Array, checks: Sequence[Check]) -> Iterator[Verdict]:
    """Run the checks one by one, and yield the verdict on each."""
    for number, check in enumerate(checks):
        measure: Any = (
            partial(simulate_rate, turbulence=check.turbulence)
            if check.turbulence
            else partial(simulate, sampling=check.sampling)
        )
        beside = {"r_planet": check.r_planet, "inflow": check.inflow}
        r = measure(check.params, jax.random.fold_in(key, number), rtol=check.rtol, max_steps=_MOST_STEPS, **beside)
        value, error = map(float, r[:2])
        yield Verdict(check.name, value, error, check.expected, check.holds(value, error))


def pebbles_per_second(platform: str, key: jax.Array) -> float:
    """Time plain counting in the standard model, without the compilation."""
    with jax.default_device(platform):
        simulate(STANDARD, key, n=10_000)
        n, started = _TIMED_PEBBLES.get(platform, _TIMED_PEBBLES["gpu"]), time.perf_counter()
        simulate(STANDARD, key, n=n)
        return n / (time.perf_counter() - started)
