"""JAX's derivatives of the emulator, made quick to compile. Nothing here changes a result.

XLA makes a kernel of nearly every division in a derivative, which for the emulator takes half a minute. So the gradient
comes from the two short loops of `tape.py`. Each further derivative is the forward derivative of the one before.
"""

from collections.abc import Callable
from functools import cache, partial, reduce, wraps
from typing import Any

import numpy as np

from jaxpeb._base.physics.point import Point, Real
from jaxpeb._base.runtime.arrays import is_jax
from jaxpeb._base.runtime.lazy import jax, jnp
from jaxpeb._surrogates.formulas import tape
from jaxpeb._surrogates.formulas.symbols import applied, numbered

Equation = Callable[..., tuple[Real, ...]]

# The tape is ten times as slow for each point, so for more points than this in one call it pays to compile in full.
MANY = 1000


def _computed(equation: Equation, number: int, order: int, point: Real) -> tuple[Real, ...]:
    """One of the results, and its derivatives up to this order. Axes of parameters come before those of points."""
    if order > 1:

        def along(direction: Real) -> Any:
            tangent = jax.lax.broadcast_in_dim(direction, point.shape, [0])
            return jax.jvp(partial(_computed, equation, number, order - 1), (point,), (tangent,))

        lower, changes = jax.vmap(along, out_axes=(None, 0))(np.eye(len(point), dtype=point.dtype))
        return *lower, changes[-1]
    if point[0].size <= MANY:
        return tape.value_and_gradient(tape.of(equation, len(point), number), point)
    value, pullback = jax.vjp(lambda point: applied(equation, point)[number], point)
    return value, *pullback(jnp.ones_like(value))


@cache
def _batched(equation: Equation, number: int, order: int) -> Callable[[Real], tuple[Real, ...]]:
    """Wrap `_computed` so that under `vmap` it still sees all the points, and has them side by side in memory."""
    function = jax.custom_batching.custom_vmap(jax.jit(partial(_computed, equation, number, order)))

    @function.def_vmap
    def rule(_: int, __: Any, point: Real) -> Any:
        found = function(jnp.moveaxis(point, 0, -1))
        return tuple(jnp.moveaxis(x, -1, 0) for x in found), (True,) * len(found)

    return function


@cache
def _differentiable(equation: Equation, order: int) -> Callable[..., list[tuple[Real, ...]]]:
    """The function gives each result with its derivatives up to this order. JAX drops those that are not used."""

    @jax.custom_jvp
    def function(*point: Real) -> list[tuple[Real, ...]]:
        if order == 0:
            return [(x,) for x in applied(equation, point)]
        stack = jnp.stack(jnp.broadcast_arrays(*point))
        return [
            _batched(equation, number, order)(stack) for number in range(len(applied(equation, numbered(len(point)))))
        ]

    def rule(point: tuple[Real, ...], tangents: tuple[Any, ...]) -> Any:
        found = _differentiable(equation, order + 1)(*point)
        moved = {k: x for k, x in enumerate(tangents) if not isinstance(x, jax.custom_derivatives.SymbolicZero)}

        def change(slopes: Real) -> Real:
            terms = (slopes[k] * jnp.broadcast_to(x, slopes.shape[1:]) for k, x in moved.items())
            return reduce(jnp.add, terms) if moved else jnp.zeros_like(slopes[0])

        return [x[:-1] for x in found], [tuple(map(change, x[1:])) for x in found]

    function.defjvp(rule, symbolic_zeros=True)
    return function


def taped(equation: Equation) -> Equation:
    """Wrap an equation so that JAX takes its derivatives from a tape."""

    @wraps(equation)
    def call(p: Point, *more: Real) -> tuple[Real, ...]:
        if not any(map(is_jax, (*p, *more))):
            return equation(p, *more)
        return tuple(x for (x,) in _differentiable(equation, 0)(*(jnp.asarray(x, float) for x in (*p, *more))))

    return call
