"""Which values are possible, and which have been validated."""

import inspect
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpeb._physics import disk
from jaxpeb._physics.elementary import where
from jaxpeb._physics.params import Params, Point, Real, is_traced, unmasked
from jaxpeb._physics.quantities import plain


class JaxpebWarning(UserWarning):
    """A result needs care: it is outside the validated range, incomplete or imprecise."""


class Range(NamedTuple):
    """From `low` (included if `closed`) up to, but not including, `high`."""

    low: float = 0.0
    high: float = math.inf
    closed: bool = False
    below: str = ""  # advice for a value that is too low
    above: str = ""
    unit: str = ""  # advice for any bad value

    def holds(self, value: Real) -> Real:
        return (value >= self.low if self.closed else value > self.low) & (value < self.high)

    def check(self, name: str, value: Any, symbol: str = "", gaps: bool = False) -> Real:
        """The value in plain numbers, or a ValueError that names the quantity and its range.

        A tracer passes, and with `gaps` so do masked entries.
        """
        if isinstance(value, float) and self.holds(value):
            return value
        value = plain(name, value)
        if is_traced(value):
            return value
        array = check_real(name, value)
        if isinstance(value, np.ma.MaskedArray):
            if not gaps:
                raise ValueError(f"{name} has masked entries; drop or fill them")
            array = value.compressed()
        if (holds := self.holds(array)).all():
            return value
        bad = array[~holds].flat[0]
        advice = self.unit or (self.below if bad < self.low else self.above if bad >= self.high else "")
        raise ValueError(
            f"{name} must be in the range {self.bounds(symbol or name)}, got {bad:g}{advice and f' ({advice})'}"
        )

    def bounds(self, symbol: str) -> str:
        return f"{self.low:g} {'<=' if self.closed else '<'} {symbol} < {self.high:g}"


def check_real(name: str, value: Any) -> np.ndarray:
    """The value as an array, if it holds real numbers."""
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a real number, got {value!r}")
    return array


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
    "r_planet": Range(high=1, closed=True, unit="it is the planet's radius over its semi-major axis"),
    "inflow": Range(high=1, closed=True, unit="it is the gas's inward speed over the Kepler speed"),
}
# A rate stays finite without a headwind.
POSSIBLE_FOR_RATES = {**POSSIBLE, "eta": POSSIBLE["eta"]._replace(closed=True)}

_BARE_TARGET = 1e-3
ROUNDING = 1 + 1e-6  # a value on a bound is still inside it after a trip through float32
VALIDATED = {
    "q_p": (1e-10, 1e-4),
    "tau_s": (1e-5, 10.0),
    "eta": (3e-4, 0.04),
    "h_gas": (0.01, 0.15),
    "alpha_z": (0.0, 0.1),
    "t_corr": (0.1, 10.0),
    "i_p": (0.0, 0.1),
    "e_p": (0.0, 0.1),
}


def checked_point(
    params: Params, r_planet: Real = 0.0, inflow: Real = 0.0, ranges: Mapping[str, Range] = POSSIBLE, gaps: bool = False
) -> Point:
    """Raise for the first impossible value that is not a tracer."""
    if not isinstance(params, Params):
        raise TypeError(f"params must be a jaxpeb.Params, got {type(params).__name__}")
    values = zip(Point._fields, (*params, r_planet, inflow), strict=True)
    return Point(*(ranges[name].check(name, value, gaps=gaps) for name, value in values))


def possible(p: Point, ranges: Mapping[str, Range] = POSSIBLE) -> Real:
    """What `checked_point` checks, as a value, for use under tracing."""
    result = True
    for name, value in zip(p._fields, p, strict=True):
        result = result & ranges[name].holds(value)
    return result


def _largest_radius(q_p: Real) -> Real:
    """The Hill radius. A body too light to be validated may be a bare target, for a test of geometric hits."""
    return where(q_p < VALIDATED["q_p"][0] / ROUNDING, _BARE_TARGET, disk.hill_radius(q_p))


def fits_hill_sphere(p: Point) -> Real:
    """Whether the planet's radius is one that a planet can have."""
    return p.r_planet <= _largest_radius(p.q_p)


def beyond_hill_sphere(p: Point) -> str:
    """What is wrong with the first radius that does not fit, if there is one."""
    if is_traced(p.q_p, p.r_planet):
        return ""
    radius, q_p = np.broadcast_arrays(unmasked(p.r_planet), unmasked(p.q_p))
    if not np.any(beyond := radius > _largest_radius(q_p)):
        return ""
    radius, hill = radius[beyond].flat[0], disk.hill_radius(q_p[beyond].flat[0])
    return f"r_planet = {radius:g} is beyond the Hill radius, {hill:.3g} ({POSSIBLE['r_planet'].unit})"


def check_radius(p: Point) -> None:
    """Raise if the planet is larger than its Hill sphere."""
    if problem := beyond_hill_sphere(p):
        raise ValueError(problem)


def check_count(name: str, value: Any, least: int = 1) -> int:
    """A whole number that fits an int32; 1e6 counts as one."""
    value = Range(least, 2e9, closed=True).check(name, value)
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


def unvalidated(p: Point) -> dict[str, np.ndarray]:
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
