"""Formulas for growth codes: NumPy in and out, and bad values handled element by element."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxpeb._physics.params import Real
from jaxpeb._physics.quantities import plain
from jaxpeb._physics.ranges import Range, check_real, warn
from jaxpeb._verbs.evaluation import host_value, on_host

_CHUNK = 8192  # elements at a time, so that a formula's intermediate arrays stay in the cache


def numbers(name: str, value: Any) -> Real:
    """A Python float or an array of float64, which may be masked."""
    if isinstance(value, float):
        return float(value)
    value = plain(name, value)
    check_real(name, value)
    return value if np.ma.isMaskedArray(value) else host_value(value)


def mended(
    values: Mapping[str, Real], ranges: Mapping[str, Range], even: tuple[str, ...], mass: str
) -> tuple[dict[str, Real], Real]:
    """The values named in `ranges`, and where all are valid, with one warning for those that are not.

    Those named in `even` count by their size, and the one named `mass` may be 0.
    """
    read, valid, causes = {}, True, []
    for name, allowed in ranges.items():
        read[name] = x = host_value(values[name])
        if allowed.holds(x) if type(x) is float else not x.size or allowed.holds(x.min()) & allowed.holds(x.max()):
            continue
        if name in even and np.any(x < 0):
            causes.append(f"{name} < 0 is taken as |{name}|")
            read[name] = x = abs(x)
        holds = allowed.holds(x)
        if name == mass and np.any(x == 0):
            causes.append(f"{name} = 0 catches nothing by settling")
            holds = holds | (x == 0)
        if not np.all(holds | np.ma.getmaskarray(values[name])):
            causes.append(f"{name} that is NaN or outside {allowed.bounds(name)} gives NaN")
        valid = valid & holds
    if causes:
        warn("; ".join(causes))  # without the values, so that Python shows it once for each place
    return read, valid


def _flattened(x: np.ndarray, shape: tuple[int, ...]) -> Real:
    return (x if x.shape == shape else np.broadcast_to(x, shape)).ravel()


def broadcast(
    formula: Callable[[dict[str, Real]], tuple[Real, ...]],
    values: dict[str, Real],
    valid: Real,
    like: Mapping[str, Real],
) -> tuple[Real, ...]:
    """formula(values) in the common shape of `like`: NaN unless `valid`, and masked where one of those is."""
    arrays = [x for x in like.values() if type(x) is not float]
    if not arrays:
        return tuple(np.float64(x if valid else np.nan) for x in on_host(formula, values))
    shape = np.broadcast_shapes(*(x.shape for x in arrays))
    size, results = math.prod(shape), list[np.ndarray]()
    flat: dict[str, Real] = {k: x if type(x) is float else _flattened(x, shape) for k, x in values.items()}
    for start in range(0, max(size, 1), _CHUNK):
        part = slice(start, start + _CHUNK)
        found = on_host(formula, {k: x if type(x) is float else x[part] for k, x in flat.items()})
        results = results or [np.empty(size) for _ in found]
        for result, x in zip(results, found, strict=True):
            result[part] = x
    results = [x.reshape(shape) if valid is True else np.where(valid, x.reshape(shape), np.nan) for x in results]
    if masks := [np.ma.getmaskarray(x) for x in arrays if np.ma.isMaskedArray(x)]:
        mask = np.any([np.broadcast_to(mask, shape) for mask in masks], axis=0)
        return tuple(np.ma.masked_array(np.where(mask, np.nan, x), mask, fill_value=np.nan) for x in results)
    return tuple(results)
