"""Vectors and angles, in forms that vectorise over pebbles."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.runtime.xla import entry, keep, traced_once

TINY = 1e-30  # This is added to a divisor that may be 0. Its inverse still fits float32.
# A third of a float32's bits has lost two thirds of the exponent's bias, 127 * 2^23. This restores a little less, which
# centres the error.
_CBRT_BIAS = 709921077

Vector = tuple[Array, ...]  # A vector is three numbers, which vectorise over pebbles better than an array.


def dot(a: Vector, b: Vector) -> Array:
    """Return the scalar product of two vectors."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def combine(coefficients: tuple[Any, ...], values: tuple[Any, ...]) -> Array:
    """Return the sum of products, in which None stands for 0."""
    terms = [c * x for c, x in zip(coefficients, values, strict=True) if c is not None and x is not None]
    return sum(terms[1:], terms[0])


def wrap(angle: Array) -> Array:
    """Bring an angle into [-pi, pi]. A small angle keeps every bit."""
    return angle - 2 * math.pi * jnp.floor(angle * (0.5 / math.pi) + 0.5)


def turned(angle: Array, outward: Array, forward: Array) -> tuple[Array, Array]:
    """From the axes at a pebble that is so far ahead of the planet, to those at the planet."""
    sine, versine = sin_versin(angle)
    return outward * (1 - versine) - forward * sine, outward * sine + forward * (1 - versine)


def bracket(nodes: Array, x: Array, count: int | None = None, start: Any = 0) -> tuple[Array, Array]:
    """Find the cell that holds x or is nearest to it, and how far into it x lies.

    The cells lie between `count` increasing nodes from `start` on.
    """
    cell, last = jnp.zeros_like(x, jnp.int32) + start, (count or len(nodes)) - 2
    for bit in reversed(range(last.bit_length())):  # This is a binary search.
        trial = jnp.minimum(cell + 2**bit, start + last)
        cell = keep(jnp.where(entry(nodes, trial) <= x, trial, cell))
    low, high = entry(nodes, cell), entry(nodes, cell + 1)
    return cell, (x - low) / (high - low)


def rough_cbrt(x: Array) -> Array:
    """Return the cube root of a positive number to 4%, from a third of its exponent: XLA does not vectorise its own."""
    bits = jax.lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32).astype(jnp.float32)
    return jax.lax.bitcast_convert_type((bits / 3 + _CBRT_BIAS).astype(jnp.int32), jnp.float32).astype(x.dtype)


def polynomial(x: Array, coefficients: list[float]) -> Array:
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


@traced_once
def sin_versin(angle: Array) -> tuple[Array, Array]:
    """Return sin and 1 - cos, to 3e-7 and to full relative precision near 0.

    A Taylor series in the half angle, because XLA does not vectorise its own sine on a CPU.
    """
    half = 0.5 * wrap(angle)
    sine = keep(half * polynomial(half**2, [(-1) ** k / math.factorial(2 * k + 1) for k in range(6)]))
    cosine = polynomial(half**2, [(-1) ** k / math.factorial(2 * k) for k in range(7)])
    return keep(2 * sine * cosine), 2 * sine * sine
