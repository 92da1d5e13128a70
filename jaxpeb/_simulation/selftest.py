"""Checks of the engine on the device in use, against values that do not come from it."""

import math
import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax

from jaxpeb._inputs.params import STANDARD, Params
from jaxpeb._physics.point import Point
from jaxpeb._simulation.simulate import simulate, simulate_rate

_SIGMAS = 4  # so that a sound engine fails one of the checks in under 1 of 1,000 runs
_MOST_STEPS = 3e8  # for each check: a broken kernel may never reach the error
_TIMED_PEBBLES = {"cpu": 200_000, "gpu": 20_000_000}


class Check(NamedTuple):
    """A point with a known efficiency or, if it has a `turbulence`, a known rate."""

    name: str
    params: Params
    expected: float
    error: float
    slack: float = 0.01  # relative, for the errors of the two integrations or of the limit
    r_planet: float = 0.0
    inflow: float = 0.0
    sampling: str = "importance"
    rtol: float = 0.007
    turbulence: str | None = None


def gauss_rate(p: Params | Point) -> float:
    """Tightly coupled pebbles in a thick layer: the planet takes 4 pi q_p tau_s times their density."""
    restoring = p.tau_s + p.alpha_z
    height = p.h_gas * math.sqrt(p.alpha_z / restoring / (1 + restoring * p.t_corr**2 / (p.tau_s + p.t_corr)))
    return 4 * math.pi * p.q_p * p.tau_s / (math.sqrt(2 * math.pi) * height)


def _gauss(p: Params, turbulence: str | None = None) -> Check:
    rate = gauss_rate(p)
    if turbulence:
        return Check("rate: Gauss's law", p, rate, 0, slack=0.02, rtol=0.01, turbulence=turbulence)
    return Check("Gauss's law, thick layer", p, rate / (4 * math.pi * p.eta * p.tau_s), 0, slack=0.02)


def _focusing(p: Params, radius: float) -> Check:
    """No drag and no shear during the encounter."""
    drift = 2 * p.eta * p.tau_s / (1 + p.tau_s**2)
    speed2 = drift**2 + (p.eta / (1 + p.tau_s**2)) ** 2
    expected = radius * math.sqrt(speed2 + 2 * p.q_p / radius) / (math.pi * drift)
    return Check("gravitational focusing", p, expected, 0, slack=0.02, r_planet=radius)


_LAMINAR = STANDARD._replace(alpha_z=0)
# The numbers are from a brute-force RK4 integration that resolves every time scale (see docs/validation.md).
CHECKS = (
    Check("laminar, plain counting", _LAMINAR, 0.02291, 8.9e-5, sampling="plain"),
    Check("turbulent", STANDARD, 0.01942, 1.95e-4),
    Check("thick layer", STANDARD._replace(alpha_z=0.1), 0.00495125, 7.85e-5),
    Check("heavy planet", _LAMINAR._replace(q_p=3e-5, tau_s=0.3), 0.3026, 1e-3),
    Check("inclined", _LAMINAR._replace(i_p=5e-3), 0.0161833, 2.3e-4),
    Check("eccentric", _LAMINAR._replace(e_p=0.01), 0.03566, 4.15e-4),
    Check("ballistic", _LAMINAR._replace(tau_s=1, e_p=0.05), 0.0048367, 9e-5, r_planet=2.4e-4, rtol=0.025),
    Check("inflow", _LAMINAR._replace(tau_s=1), 0.00706, 3e-5, inflow=1e-3),
    _gauss(Params(3e-8, 1e-4, 2e-3, 0.05, 1e-3)),
    _focusing(Params(1e-10, 1, 5e-3, 0.03, 0), 3e-4),
    Check("rate: pressure maximum", _LAMINAR._replace(q_p=3e-6, eta=0), 1.575e-4, 9.4e-7, 0.02, turbulence="vertical"),
    Check(
        "rate: isotropic ring",
        Params(3e-6, 0.1, 0, 0.05, 1e-4),
        1.386e-4,
        8.2e-7,
        0.02,
        rtol=0.01,
        turbulence="isotropic",
    ),
    Check("rate: eccentric", _LAMINAR._replace(e_p=0.01), 4.424e-5, 2.6e-7, 0.02, rtol=0.01, turbulence="vertical"),
    _gauss(Params(3e-8, 1e-4, -2e-3, 0.05, 1e-3), "isotropic"),
)


class Verdict(NamedTuple):
    """What a check has found."""

    name: str
    epsilon: float  # or the rate
    error: float
    expected: float
    passed: bool


def verdicts(key: jax.Array, checks: Sequence[Check]) -> Iterator[Verdict]:
    """The checks, one by one. One also fails if it cannot reach its precision."""
    for number, check in enumerate(checks):
        measure: Any = (
            partial(simulate_rate, turbulence=check.turbulence)
            if check.turbulence
            else partial(simulate, sampling=check.sampling)
        )
        beside = {"r_planet": check.r_planet, "inflow": check.inflow}
        r = measure(check.params, jax.random.fold_in(key, number), rtol=check.rtol, max_steps=_MOST_STEPS, **beside)
        epsilon, error = map(float, r[:2])
        allowed = check.slack * check.expected + _SIGMAS * math.hypot(error, check.error)
        passed = abs(epsilon - check.expected) <= allowed and error <= 2 * check.rtol * check.expected
        yield Verdict(check.name, epsilon, error, check.expected, passed)


def pebbles_per_second(platform: str, key: jax.Array) -> float:
    """By plain counting in the standard model, without the compilation."""
    with jax.default_device(platform):
        simulate(STANDARD, key, n=10_000)
        n, started = _TIMED_PEBBLES.get(platform, _TIMED_PEBBLES["gpu"]), time.perf_counter()
        simulate(STANDARD, key, n=n)
        return n / (time.perf_counter() - started)
