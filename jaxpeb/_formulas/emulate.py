"""`emulate`: the simulation's efficiency at the cost of a formula."""

import math
from typing import NamedTuple

import numpy as np

from jaxpeb._formulas import network
from jaxpeb._formulas.evaluation import in_kind
from jaxpeb._formulas.features import features
from jaxpeb._inputs.door import ROUNDING, Admitted, Policy
from jaxpeb._inputs.params import Params
from jaxpeb._inputs.ranges import POSSIBLE, VALIDATED, admit_params, point_of
from jaxpeb._inputs.warnings import warn
from jaxpeb._physics.elementary import exp, expm1, log, log1p, maximum, minimum, where
from jaxpeb._physics.point import Point, Real
from jaxpeb._physics.prescription import MASSLESS, PUBLISHED, approach, capture_probability, log_settling, pebble_layer
from jaxpeb._runtime.arrays import is_traced

COVERED = VALIDATED | {"tau_s": (VALIDATED["tau_s"][0], 1.0)}
LEAST = 1e-5  # epsilon
_BOUNDS = [(low / ROUNDING, high * ROUNDING) for low, high in COVERED.values()]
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


def _emulation(values: dict[str, Real]) -> tuple[Real, Real]:
    p = point_of(values)
    massive = where(p.q_p == 0, 0.0, 1.0)
    p = p._replace(q_p=where(p.q_p == 0, MASSLESS, p.q_p))
    inputs = features(p)
    baseline, (correction, log_error) = inputs[0], network.outputs(inputs)
    log_rate, error = baseline + correction, exp(minimum(log_error, 1.0))
    beyond = _beyond(p, log_rate)
    lost, kept = -expm1(-beyond), exp(-beyond)
    prescribed = log_settling(p, PUBLISHED, approach(p, PUBLISHED, pebble_layer(p))) - log(p.eta)
    epsilon = probability(kept * log_rate + lost * prescribed)
    doubt = _DOUBT * (1 + log1p(beyond)) * epsilon + abs(probability(log_rate) - epsilon)
    return massive * epsilon, massive * minimum(kept * epsilon * error + lost * doubt, 1.0)


def emulation_of(given: Admitted) -> Emulation:
    """For values that are named as in `Point`, with one warning for all that needs care."""
    result = Emulation(*in_kind(_emulation, given, POSSIBLE))
    causes = [f"{name} is outside {COVERED[name][0]:g} to {COVERED[name][1]:g}" for name in given.outside(COVERED)]
    if not is_traced(result) and np.any(np.asarray(result.epsilon) < LEAST):
        causes.append(f"epsilon is below {LEAST:g}")
    uncovered = [f"the emulator does not cover this, and its error grows: {'; '.join(causes)}"] * bool(causes)
    if caveats := given.caveats + uncovered:
        warn("; ".join(caveats))
    return result


def emulate(params: Params) -> Emulation:
    """The efficiency that `simulate` would measure, from a small network that is fitted to it.

    It broadcasts. Floats and NumPy arrays give NumPy's float64 without starting JAX, so it is safe in a forked
    pool. With any JAX value it gives JAX arrays, and works under `jit`, `vmap`, `grad` and `hessian`.
    `i_p` and `e_p` count by their size, as a solver may step past 0.

    It covers the validated range with tau_s <= 1, where epsilon > 1e-5. Outside it warns, `error` grows, and
    `epsilon` tends to `capture_probability(efficiency(params))`.
    """
    return emulation_of(admit_params(params, {}, POSSIBLE, Policy(gaps=True, even=("i_p", "e_p"))))
