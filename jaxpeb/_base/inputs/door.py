"""`admit`: the one way in for users' numbers. It converts them, lines them up and checks them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpeb._base.inputs.labels import Labels, lined_up
from jaxpeb._base.inputs.quantities import as_numbers
from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.arrays import is_traced, unmasked

ROUNDING = 1 + 1e-6  # A value on a bound is still inside it after a trip through float32.


class Range(NamedTuple):
    """The allowed values run from `low`, which is included if `closed`, up to but not including `high`."""

    low: float = 0.0
    high: float = math.inf
    closed: bool = False
    below: str = ""  # A message gives this advice for a value that is too low, and the next for one that is too high.
    above: str = ""
    unit: str = ""  # A message gives this advice for any bad value.

    def holds(self, value: Real) -> Real:
        return (value >= self.low if self.closed else value > self.low) & (value < self.high)

    def bounds(self, symbol: str) -> str:
        return f"{self.low:g} {'<=' if self.closed else '<'} {symbol} < {self.high:g}"

    def refusal(self, name: str, bad: float, symbol: str = "") -> ValueError:
        """Return the error to raise for a value outside the range."""
        message = f"{name} must be in the range {self.bounds(symbol or name)}, got {bad:g}"
        advice = ""
        if self.unit:
            advice = self.unit
        elif bad < self.low:
            advice = self.below
        elif bad >= self.high:
            advice = self.above
        return ValueError(f"{message} ({advice})" if advice else message)

    def check(self, name: str, value: Any) -> Real:
        """Convert one value, raise if it is outside the range, and return it."""
        return admit({name: value}, {name: self}).values[name]


POSITIVE = Range()
NOT_NEGATIVE = Range(closed=True)
FINITE = Range(low=-math.inf)


class Policy(NamedTuple):
    """A policy says which input `admit` lets through that would otherwise raise."""

    gaps: bool = False  # Masked entries are allowed.
    mend: bool = False  # Impossible entries give NaN and a caveat, as a solver may try one.
    even: tuple[str, ...] = ()  # The signs of the values with these names are dropped.
    even_if_traced: tuple[str, ...] = ()
    may_vanish: str = ""  # The mass with this name may be 0, which gives a caveat.


STRICT, WITH_GAPS = Policy(), Policy(gaps=True)


class Admitted(NamedTuple):
    """This holds a user's values, and what `admit` has found out about them."""

    values: dict[str, Real]  # These are plain numbers that broadcast by position.
    # These are each value's least and greatest possible entry, if it is not traced.
    extremes: dict[str, tuple[float, float]]
    valid: Real  # This is True where all values are possible, and so everywhere unless they were mended.
    caveats: list[str]  # They quote no values, so that Python shows a warning once for each line that calls.
    labels: Labels | None

    def with_labels(self, result: Real) -> Real:
        """Return the result as a DataArray if any value was one and the result is not traced, and else as it is."""
        return result if self.labels is None or is_traced(result) else self.labels.put_on(result)

    def outside(self, bounds: Mapping[str, tuple[float, float]]) -> list[str]:
        """Return the names with a value beyond these bounds."""
        seen = self.extremes
        return [name for name in bounds if name in seen and any(beyond(x, *bounds[name]) for x in seen[name])]


def beyond(x: Real, low: float, high: float) -> Real:
    """Tell whether a value is outside bounds that include their ends, by more than rounding."""
    return (x < min(low * ROUNDING, low / ROUNDING)) | (x > high * ROUNDING)


def _entries(name: str, x: Real, gaps: bool) -> np.ndarray | None:
    """Return the entries that are not masked, or None if they cannot be seen, as under `jit`.

    Plain `grad` shows them.
    """
    if is_traced(x) and hasattr(x, "to_concrete_value") and (x := x.to_concrete_value()) is None:
        return None
    if (array := np.asarray(x)).dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a real number, got {x!r}")
    if not isinstance(x, np.ma.MaskedArray):
        return array
    if not gaps:
        raise ValueError(f"{name} has masked entries; drop or fill them")
    return x.compressed()


def _mended(name: str, x: Real, entries: np.ndarray, allowed: Range, policy: Policy) -> tuple[Real, list[str]]:
    """Return where a value with impossible entries is valid, and the caveats about the other entries."""
    caveats = []
    if name == policy.may_vanish and (entries == 0).any():
        caveats.append(f"{name} = 0 catches nothing by settling")
        allowed = allowed._replace(closed=True)
    if not allowed.holds(entries).all():
        caveats.append(f"{name} that is NaN or outside {allowed.bounds(name)} gives NaN")
    return allowed.holds(np.asarray(unmasked(x))), caveats


def admit(values: Mapping[str, Any], ranges: Mapping[str, Range], policy: Policy = STRICT) -> Admitted:
    """Convert all values, and check those named in `ranges`. Tracers pass. A name may end in an [index]."""
    found, labels = dict(values), None
    if any(type(x) is not float for x in found.values()):
        found, labels = lined_up({name: as_numbers(name.partition("[")[0], x) for name, x in found.items()})
        _check_shapes(found, labels)
    extremes, valid, caveats = dict[str, tuple[float, float]](), True, list[str]()
    for name, x in found.items():
        allowed = ranges.get(name)
        # This usual case needs no array.
        if isinstance(x, float) and (allowed is None or (x >= 0 and allowed.holds(x))):
            extremes[name] = (x, x)
            continue
        entries, traced = _entries(name, x, policy.gaps), is_traced(x)
        if traced and name in policy.even + policy.even_if_traced:
            found[name] = abs(x)
        if allowed is None or entries is None or not entries.size:
            continue
        if not traced and name in policy.even and (entries < 0).any():
            if policy.mend:
                caveats.append(f"{name} < 0 is taken as |{name}|")
            found[name], entries = abs(x), abs(entries)
        ends = entries.min(), entries.max()
        if not all(map(allowed.holds, ends)):
            if traced:
                continue
            if not policy.mend:
                raise allowed.refusal(name.partition("[")[0], entries[~allowed.holds(entries)].flat[0])
            holds, more = _mended(name, found[name], entries, allowed, policy)
            valid, caveats = valid & holds, caveats + more
            if not (entries := entries[allowed.holds(entries)]).size:
                continue
            ends = entries.min(), entries.max()
        extremes[name] = ends
    return Admitted(found, extremes, valid, caveats, labels)


def _check_shapes(values: dict[str, Real], labels: Labels | None) -> None:
    shapes = {name: shape for name, x in values.items() if (shape := getattr(x, "shape", ()))}
    try:
        common = np.broadcast_shapes(*shapes.values())
    except ValueError:
        common = None
    if common is None or (labels is not None and common != tuple(labels.sizes.values())):
        advice = "" if labels is None else "; beside DataArrays, give the other arrays labels too"
        raise ValueError(f"the shapes do not broadcast: {', '.join(f'{k} {x}' for k, x in shapes.items())}{advice}")
