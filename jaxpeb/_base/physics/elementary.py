"""Elementary functions that answer in kind: `math` for a float, NumPy for its arrays, JAX for the rest.

An equation written with them serves all three, and touches no device unless it is given a JAX value.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpeb._base.runtime.lazy import jnp

_HOST = (np.ndarray, np.generic, float, int)


def _in_kind(name: str) -> Callable[[Any], Any]:
    scalar, host = getattr(math, name), getattr(np, name)

    def function(x: Any) -> Any:
        if type(x) is float:
            try:
                return scalar(x)
            except (ValueError, OverflowError):  # where NumPy gives an infinity or NaN
                with np.errstate(all="ignore"):
                    return host(x)
        return host(x) if isinstance(x, _HOST) else getattr(library(x), name)(x)

    return function


cbrt, cos, exp, expm1, log, log1p, sqrt, tanh = map(
    _in_kind, ("cbrt", "cos", "exp", "expm1", "log", "log1p", "sqrt", "tanh")
)


def library(*values: Any) -> Any:
    """Return NumPy, unless one of the values is JAX's, or is a symbol and names its own library."""
    for x in values:
        if not isinstance(x, _HOST):
            return getattr(type(x), "library", jnp)
    return np


def is_zero(x: Any) -> bool:
    """Tell whether x is a plain 0, so that the work on a term can be saved."""
    return type(x) is float and x == 0


def where(condition: Any, yes: Any, no: Any) -> Any:
    """Choose element by element. A plain `bool` chooses without broadcasting."""
    if type(condition) is bool:
        return yes if condition else no
    return library(condition, yes, no).where(condition, yes, no)


def maximum(a: Any, b: Any) -> Any:
    """Return the greater of two values, or NaN if either is NaN."""
    if type(a) is float and type(b) is float:
        return b if b > a or b != b else a
    return library(a, b).maximum(a, b)


def minimum(a: Any, b: Any) -> Any:
    """Return the lesser of two values, or NaN if either is NaN."""
    if type(a) is float and type(b) is float:
        return b if b < a or b != b else a
    return library(a, b).minimum(a, b)


def softplus(x: Any) -> Any:
    """ln(1 + exp(x)), without overflow."""
    return maximum(x, 0.0) + log1p(exp(-abs(x))) if library(x) is np else library(x).logaddexp(x, 0.0)


def safe_sqrt(x: Any) -> Any:
    """Square root whose derivative at 0 is 0, not infinite."""
    zero = x == 0
    return where(zero, 0.0, sqrt(where(zero, 1.0, x)))
