"""Arrays as the printer sees them: a shape, and a function that gives the C++ for any one element."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

_TYPES = {"float32": "float", "bool": "bool", "int32": "int", "int16": "short", "int8": "signed char"}
_TYPES |= {"uint32": "word", "uint16": "unsigned short", "uint8": "unsigned char"}


class Unprintable(Exception):
    """A function needs something that the printer cannot write in C++."""


class Value(NamedTuple):
    """A value is an array whose elements are C++ expressions.

    Each argument of `element` is a whole number or an `Index`.
    """

    shape: tuple[int, ...]
    dtype: Any
    element: Callable[..., str]


def _operator(sign: str, swapped: bool = False) -> Any:
    return lambda a, b: Index(f"({b} {sign} {a})" if swapped else f"({a} {sign} {b})")


class Index:
    """This index into an array is known only when the kernel runs. It is never negative."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __str__(self) -> str:
        return self.text

    __add__, __sub__, __mul__, __floordiv__, __mod__ = map(_operator, "+-*/%")
    __radd__, __rsub__ = (_operator(sign, swapped=True) for sign in "+-")


def clipped(index: Any, last: int) -> Any:
    """Clip an index to the range from 0 to `last`, so that even a pebble that is not finite stays inside a table."""
    return min(max(index, 0), last) if isinstance(index, int) else Index(f"clipped({index}, {last})")


def check_index(index: Sequence[Any], shape: Sequence[int]) -> None:
    """Raise `Unprintable` if an array has no such element.

    The rule that asked has then met a shape that it does not know.
    """
    outside = any(isinstance(k, int) and not 0 <= k < n for k, n in zip(index, shape, strict=False))
    if outside or len(index) != len(shape):
        raise Unprintable(f"it has an array of the shape {tuple(shape)} where another one is expected")


def flat(index: Sequence[Any], shape: Sequence[int]) -> Any:
    """Return the offset of an element in memory."""
    check_index(index, shape)
    return sum(k * math.prod(shape[axis + 1 :]) for axis, k in enumerate(index))


def type_of(dtype: Any) -> str:
    """Return the C++ name of a NumPy type, or raise `Unprintable`."""
    if dtype.name not in _TYPES:
        raise Unprintable(f"it uses numbers of the type {dtype.name}")
    return _TYPES[dtype.name]


def literal(value: Any, dtype: Any) -> str:
    """Write one number in C++, exactly to the last bit."""
    if type_of(dtype) != "float":
        return f"({type_of(dtype)})({int(value)}ll)"
    x = np.float32(value)
    return f"({float(x).hex()}f)" if np.isfinite(x) else f"as<float>({x.view(np.uint32)}u)"
