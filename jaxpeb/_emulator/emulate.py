"""`emulate`: the simulation's efficiency at the cost of a formula."""

import math
from typing import NamedTuple

import numpy as np

from jaxpeb._emulator import network
from jaxpeb._emulator.features import features
from jaxpeb._physics.elementary import exp, expm1, library, log, log1p, maximum, minimum
from jaxpeb._physics.params import Params, Point, Real, is_traced
from jaxpeb._physics.prescription import PUBLISHED, approach, capture_probability, log_settling, pebble_layer
from jaxpeb._physics.ranges import POSSIBLE, ROUNDING, VALIDATED, checked_point, warn
from jaxpeb._runtime.forks import stranded
from jaxpeb._verbs.evaluation import evaluate, host_value, where_possible
from jaxpeb._verbs.on_numpy import broadcast

COVERED = VALIDATED | {"tau_s": (VALIDATED["tau_s"][0], 1.0)}
LEAST = 1e-5  # epsilon
_BOUNDS = [(low / ROUNDING, high * ROUNDING) for low, high in COVERED.values()]
_SIGNED = POSSIBLE | {name: POSSIBLE[name]._replace(low=-1, closed=False) for name in ("i_p", "e_p")}
_FADE_BELOW = math.log(LEAST / 3)  # ln(epsilon) to which the training table reaches
_DOUBT = 0.5  # the relative error of the prescription just outside
_CERTAIN = 4.0  # a ln(rate) at which epsilon is 1


class Emulation(NamedTuple):
    """The emulator's answer, in the shape of the parameters.

    Attributes:
        epsilon: the fraction of the drifting pebbles that settle on the planet, from 0 to 1.
        error: one standard deviation of its distance from the simulation.
    """

    epsilon: Real
    error: Real


def probability(log_rate: Real) -> Real:
    """Epsilon, from ln of the hits that a pebble can expect."""
    return capture_probability(exp(minimum(log_rate, _CERTAIN)))


def _beyond(p: Point, log_rate: Real) -> Real:
    """The cube of the distance in e-folds from what is covered: 0 inside, and twice differentiable."""
    total = (0.5 * maximum(_FADE_BELOW - log_rate, 0.0)) ** 3
    for x, (low, high) in zip(p, _BOUNDS, strict=False):
        total = total + log(maximum(maximum(x / high, low / x) if low else x / high, 1.0)) ** 3
    return total


def _in_single_precision(p: Point) -> Point:
    """Long arrays only: it is thrice as fast, and good to 1e-5, but a solver's differences need more."""
    for x in p:
        if not isinstance(x, float) and len(x) > network.SHORT:
            return Point(*(x if type(x) is float else np.float32(x) for x in p))
    return p


def _emulation(p: Point, covered: bool = False) -> tuple[Real, Real]:
    """`covered` promises that the parameters are known and inside their ranges, which saves time."""
    inputs = features(_in_single_precision(p) if covered else p)
    baseline, (correction, log_error) = inputs[0], network.outputs(inputs)
    log_rate, error = baseline + correction, exp(minimum(log_error, 1.0))
    fitted = probability(log_rate)
    if covered and not _any(log_rate < _FADE_BELOW):
        return fitted, fitted * error
    beyond = _beyond(p, log_rate)
    lost, kept = -expm1(-beyond), exp(-beyond)
    prescribed = log_settling(p, PUBLISHED, approach(p, PUBLISHED, pebble_layer(p))) - log(p.eta)
    epsilon = probability(kept * log_rate + lost * prescribed)
    doubt = _DOUBT * (1 + log1p(beyond)) * epsilon + abs(fitted - epsilon)
    return epsilon, minimum(kept * epsilon * error + lost * doubt, 1.0)


def _any(holds: Real) -> bool:
    return holds if type(holds) is bool else bool(holds.any())


def _on_jax(p: Point) -> Emulation:
    return Emulation(*where_possible(p, POSSIBLE, _emulation(p)))


def _outside(x: Real, low: float, high: float) -> bool:
    if type(x) is float:
        return not low <= x <= high
    return not is_traced(x) and bool(x.size) and (np.fmin.reduce(x, None) < low or np.fmax.reduce(x, None) > high)


def _uncovered(p: Point) -> list[str]:
    return [
        f"{name} is outside {COVERED[name][0]:g} to {COVERED[name][1]:g}"
        for name, x, bounds in zip(COVERED, p, _BOUNDS, strict=False)
        if _outside(x, *bounds)
    ]


def _warn_of(causes: list[str], epsilon: Real) -> None:
    if _any(epsilon < LEAST):
        causes.append(f"epsilon is below {LEAST:g}")
    if causes:
        warn(f"the emulator does not cover this, and its error grows: {'; '.join(causes)}")


def on_numpy(p: Point, valid: Real, like: dict[str, Real]) -> Emulation:
    """The emulator for floats and arrays of float64; `valid` and `like` are those of `broadcast`."""
    causes = _uncovered(p)
    result = Emulation(*broadcast(lambda x: _emulation(Point(**x), not causes), p._asdict(), valid, like))
    _warn_of(causes, result.epsilon)
    return result


def emulate(params: Params) -> Emulation:
    """The efficiency that `simulate` would measure, from a small network that is fitted to it.

    It broadcasts. Floats and NumPy arrays give NumPy's float64 without starting JAX, so it is safe in a forked
    pool. With any JAX value it gives JAX arrays, and works under `jit`, `vmap`, `grad` and `hessian`.
    `i_p` and `e_p` count by their size, as a solver may step past 0.

    It covers the validated range with tau_s <= 1, where epsilon > 1e-5. Outside it warns, `error` grows, and
    `epsilon` tends to `capture_probability(efficiency(params))`.
    """
    p = checked_point(params, ranges=_SIGNED, gaps=True)
    p = p._replace(i_p=abs(p.i_p), e_p=abs(p.e_p))
    if library(*p) is np or stranded():
        return on_numpy(Point(*map(host_value, p)), True, p._asdict())
    result = evaluate(_on_jax, (p,), jax_only=True)
    known = Point(*(x if is_traced(x) else host_value(x) for x in p))
    _warn_of(_uncovered(known), 1.0 if is_traced(result) else np.asarray(result.epsilon))
    return result
