"""Elementary functions in the forms that the equations need: safe gradients, or speed on a CPU."""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._physics.params import Real

Vector = tuple[Array, ...]  # three numbers, which vectorise over pebbles better than an array
Tree = TypeVar("Tree")


def dot(a: Vector, b: Vector) -> Array:
    """Scalar product."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def safe_sqrt(x: Real) -> Array:
    """Square root whose derivative at 0 is 0, not infinite."""
    zero = x == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, x)))


def keep(tree: Tree) -> Tree:
    """The identity, which makes XLA compute a value once and store it.

    On a CPU, XLA recomputes cheap arithmetic for each of its users, unless it ends in a
    division. This divides by a 1 that XLA cannot see and LLVM, which runs later, removes.
    """

    def divide_by_one(x: Array) -> Array:
        bits = jax.lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))
        return jax.lax.div(x, ((bits | 1) & 1).astype(x.dtype))

    return jax.tree.map(divide_by_one, tree)


def wrap(angle: Array) -> Array:
    """The same angle in [-pi, pi]; small angles keep every bit."""
    return angle - 2 * math.pi * jnp.floor(angle * (0.5 / math.pi) + 0.5)


def _polynomial(x: Array, coefficients: list[float]) -> Array:
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def sin_versin(angle: Array) -> tuple[Array, Array]:
    """sin and 1 - cos, to 3e-7 and to full relative precision near 0.

    A Taylor series in the half angle, because XLA does not vectorise its own sine on a CPU.
    """
    half = 0.5 * wrap(angle)
    sine = keep(half * _polynomial(half**2, [(-1) ** k / math.factorial(2 * k + 1) for k in range(6)]))
    cosine = _polynomial(half**2, [(-1) ** k / math.factorial(2 * k) for k in range(7)])
    return keep(2 * sine * cosine), 2 * sine * sine
