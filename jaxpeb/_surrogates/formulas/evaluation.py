"""Running a closed formula on admitted values: on NumPy in float64, or on JAX."""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np

from jaxpeb._base.inputs.door import Admitted, Range
from jaxpeb._base.physics.elementary import where
from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.arrays import as_arrays, is_jax, is_traced, on_host
from jaxpeb._base.runtime.forks import check_not_stranded, stranded
from jaxpeb._base.runtime.lazy import jax

# formula(values, *choices) gives a tuple of results. The choices are static.
Formula = Callable[..., tuple[Real, ...]]

CHUNK = 4096  # So many elements are evaluated at a time, which keeps the intermediate arrays in the cache.


def visible(given: Admitted) -> dict[str, Real]:
    """Return the values on the host, with NaN for any that cannot be seen, as under `jit`. Plain `grad` hides none."""
    seen = {name: x.to_concrete_value() if is_traced(x) else x for name, x in given.values.items()}
    return {name: np.nan if x is None else on_host(x) for name, x in seen.items()}


def _quietly(formula: Formula, values: dict[str, Real], choices: tuple[Any, ...]) -> tuple[Real, ...]:
    with np.errstate(all="ignore"):
        try:
            return formula(values, *choices)
        except ArithmeticError:  # Python's floats are quicker than NumPy's, but they raise.
            return formula({name: np.float64(x) for name, x in values.items()}, *choices)


def _in_chunks(formula: Formula, values: dict[str, Real], choices: tuple[Any, ...], shape: tuple[int, ...]) -> list:
    size, results = math.prod(shape), list[np.ndarray]()
    flat: dict[str, Real] = {k: x if type(x) is float else np.broadcast_to(x, shape).ravel() for k, x in values.items()}
    for start in range(0, max(size, 1), CHUNK):
        part = slice(start, start + CHUNK)
        found = _quietly(formula, {k: x if type(x) is float else x[part] for k, x in flat.items()}, choices)
        results = results or [np.empty(size) for _ in found]
        for result, x in zip(results, found, strict=True):
            result[part] = x
    return [x.reshape(shape) for x in results]


def on_numpy(formula: Formula, given: Admitted, *choices: Any) -> tuple[Real, ...]:
    """Evaluate in float64. Results have the values' common shape, masks and labels, and are NaN unless valid."""
    values = {name: on_host(x) for name, x in given.values.items()}
    if shapes := [x.shape for x in values.values() if type(x) is not float]:
        results = _in_chunks(formula, values, choices, np.broadcast_shapes(*shapes))
        results = results if given.valid is True else [np.where(given.valid, x, np.nan) for x in results]
    else:
        results = [np.float64(x if given.valid else np.nan) for x in _quietly(formula, values, choices)]
    if masks := [np.ma.getmaskarray(x) for x in given.values.values() if isinstance(x, np.ma.MaskedArray)]:
        mask = np.any([np.broadcast_to(mask, results[0].shape) for mask in masks], axis=0)
        results = [np.ma.masked_array(np.where(mask, np.nan, x), mask, fill_value=np.nan) for x in results]
    return tuple(map(given.with_labels, results))


@cache
def _compiled(formula: Formula, choices: tuple[Any, ...], ranges: tuple[tuple[str, Range], ...]) -> Any:
    def guarded(values: dict[str, Real]) -> tuple[Real, ...]:
        with jax.numpy_rank_promotion("allow"):  # these functions promise to broadcast
            possible = math.prod(where(allowed.holds(values[name]), 1.0, np.nan) for name, allowed in ranges)
            # A product, unlike a choice of result, makes the gradient NaN too.
            return tuple(x * possible for x in formula(values, *choices))

    return jax.jit(guarded)


def on_jax(formula: Formula, given: Admitted, ranges: Mapping[str, Range], *choices: Any) -> tuple[Real, ...]:
    """Evaluate in JAX's precision. A value outside `ranges` gives NaN, as a trace cannot refuse it."""
    check_not_stranded()
    checked = tuple((name, allowed) for name, allowed in ranges.items() if name in given.values)
    return tuple(map(given.with_labels, _compiled(formula, choices, checked)(as_arrays(given.values))))


def in_kind(formula: Formula, given: Admitted, ranges: Mapping[str, Range], *choices: Any) -> tuple[Real, ...]:
    """Evaluate on JAX if any value is JAX's, and otherwise on NumPy."""
    if any(map(is_jax, given.values.values())) and not stranded():
        return on_jax(formula, given, ranges, *choices)
    return on_numpy(formula, given, *choices)


def as_jax(formula: Formula, given: Admitted, ranges: Mapping[str, Range], *choices: Any) -> tuple[Real, ...]:
    """Return JAX arrays, except that DataArrays give DataArrays, and a forked child can only make NumPy's."""
    values = list(given.values.values())
    if is_traced(values) or not (stranded() or given.labels or all(np.ndim(x) == 0 for x in values)):
        return on_jax(formula, given, ranges, *choices)
    results = on_numpy(formula, given, *choices)  # single numbers are done before JAX has dispatched
    if given.labels:
        return results
    with np.errstate(over="ignore"):
        results = as_arrays(results)
    return results if stranded() else jax.device_put(results)
