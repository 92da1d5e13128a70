"""Which values are possible, and which have been validated."""

import inspect
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._physics.params import Params, Real, is_traced


class JaxpebWarning(UserWarning):
    """A result needs care: it is outside the validated range, incomplete or imprecise."""


class Range(NamedTuple):
    """From `low` (included if `closed`) up to, but not including, `high`."""

    low: float = 0.0
    high: float = math.inf
    closed: bool = False
    below: str = ""  # advice for a value that is too low
    above: str = ""

    def holds(self, value: Real) -> Real:
        return (value >= self.low if self.closed else value > self.low) & (value < self.high)

    def check(self, name: str, value: Any, symbol: str = "") -> None:
        """Raise a ValueError that names the quantity and its range; let a tracer pass."""
        if is_traced(value):
            return
        array = np.asarray(value)
        if array.dtype.kind not in "iuf":
            raise ValueError(f"{name} must be a real number, got {value!r}")
        if (holds := self.holds(array)).all():
            return
        bad = array[~holds].flat[0]
        advice = self.below if bad < self.low else self.above if bad >= self.high else ""
        bounds = f"{self.low:g} {'<=' if self.closed else '<'} {symbol or name} < {self.high:g}"
        raise ValueError(f"{name} must be in the range {bounds}, got {bad:g}{advice and f' ({advice})'}")


POSITIVE = Range()
NOT_NEGATIVE = Range(closed=True)
FINITE = Range(low=-math.inf)
POSSIBLE = {
    "q_p": Range(high=1, above="it is the planet's mass over the star's"),
    "tau_s": POSITIVE,
    "eta": Range(high=1, below="some codes define eta with the other sign; here sub-Keplerian gas has eta > 0"),
    "h_gas": Range(high=1),
    "alpha_z": NOT_NEGATIVE,
    "t_corr": POSITIVE,
    "i_p": Range(high=1, closed=True, above="it looks like degrees; give radians"),
    "e_p": Range(high=1, closed=True),
}
# A rate stays finite without a headwind.
POSSIBLE_FOR_RATES = {**POSSIBLE, "eta": POSSIBLE["eta"]._replace(closed=True)}

ROUNDING = 1 + 1e-6  # a value on a bound is still inside it after a trip through float32
VALIDATED = {
    "q_p": (1e-10, 1e-4),
    "tau_s": (1e-4, 1.0),
    "eta": (3e-4, 1e-2),
    "h_gas": (0.01, 0.1),
    "alpha_z": (0.0, 0.1),
    "t_corr": (0.1, 10.0),
    "i_p": (0.0, 0.1),
    "e_p": (0.0, 0.1),
}


def check_params(p: Params, ranges: Mapping[str, Range] = POSSIBLE) -> None:
    """Raise for the first impossible value that is not a tracer."""
    if not isinstance(p, Params):
        raise TypeError(f"params must be a jaxpeb.Params, got {type(p).__name__}")
    for name, value in p._asdict().items():
        ranges[name].check(name, value)


def possible(p: Params, ranges: Mapping[str, Range] = POSSIBLE) -> Array:
    """What `check_params` checks, as a value, for use under tracing."""
    result = jnp.asarray(True)
    for name, value in p._asdict().items():
        result &= ranges[name].holds(value)
    return result


def check_count(name: str, value: Any, least: int = 1) -> int:
    """A whole number that fits an int32; 1e6 counts as one."""
    Range(least, 2e9, closed=True).check(name, value)
    if np.ndim(value) or value != int(value):
        raise ValueError(f"{name} must be a whole number, got {value}")
    return int(value)


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def checked_names(name: str, values: Iterable[str], choices: tuple[str, ...]) -> tuple[str, ...]:
    """One or more of `choices`, in their order."""
    values = [values] if isinstance(values, str) else list(values)
    for value in values or [None]:  # type: ignore[list-item]
        check_choice(f"each of {name}", value, choices)
    return tuple(choice for choice in choices if choice in values)


def unvalidated(p: Params) -> dict[str, np.ndarray]:
    """For each parameter with values outside the validated range, which they are."""
    outside = {
        name: np.asarray((value < low / ROUNDING) | (value > high * ROUNDING))
        for name, (low, high) in VALIDATED.items()
        if not is_traced(value := getattr(p, name))
    }
    return {name: mask for name, mask in outside.items() if mask.any()}


def describe_validated(name: str) -> str:
    """The end of a warning about a parameter."""
    low, high = VALIDATED[name]
    return f"outside the validated range, {low:g} to {high:g}{' radians' * (name == 'i_p')}"


def warn(message: str) -> None:
    """Issue a JaxpebWarning that points at the user's call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ("jaxpeb", "jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxpebWarning, stacklevel=level)
