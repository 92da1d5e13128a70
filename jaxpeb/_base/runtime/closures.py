"""A user's function, taken apart into its code and its numbers, so that a new number needs no new compilation."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxpeb._base.runtime.arrays import as_arrays, is_traced


def _run(jaxpr: Any, numbers: Any, arguments: Any) -> Any:
    values = [*numbers, *jax.tree.leaves(arguments)]
    return jax.core.eval_jaxpr(
        jaxpr, (), *(jnp.asarray(x, v.aval.dtype) for x, v in zip(values, jaxpr.invars, strict=True))
    )[0]


@dataclass(frozen=True)
class Code:
    """This is a function without its numbers, which is called as code(numbers, *arguments).

    Two are equal, and have the same `repr`, only if they compute the same.
    """

    digest: str
    jaxpr: Any = field(compare=False, repr=False)
    shapes: tuple[Any, ...] = field(compare=False, repr=False)  # These are the shapes and types of its numbers.

    def __call__(self, numbers: Any, *arguments: Any) -> Array:
        with jax.numpy_dtype_promotion("standard"):
            return _run(self.jaxpr, numbers, arguments)


def _check_whole(name: str, jaxpr: Any) -> None:
    """Code that calls back into Python is not all in its trace, so it could not be told from other code."""
    for equation in jaxpr.eqns:
        if (primitive := equation.primitive.name).endswith("callback") and primitive != "debug_callback":
            raise TypeError(f"{name} uses {primitive}, and must be written in JAX. For a table, use jnp.interp")
        for inner in core.jaxprs_in_params(equation.params):
            _check_whole(name, inner)


def _as_it_is(name: str, x: Any) -> Any:
    """Floats get the working precision. Whole, complex and logical values keep their type."""
    if jnp.issubdtype(kind := jax.typeof(x).dtype, jax.dtypes.extended):
        raise TypeError(f"{name} closes over a value of type {kind}; draw your random numbers outside it")
    if jnp.issubdtype(kind, jnp.floating):
        return as_arrays(x)
    return x if is_traced(x) else np.asarray(x, kind)


def taken_apart(name: str, function: Callable[..., Array], *examples: Any) -> tuple[Code, tuple[Array, ...]]:
    """Split a function into its code and its numbers.

    Those are the arrays and tracers that it closes over, and the floats that JAX would bake in.
    """
    closed = jax.make_jaxpr(lambda *x: function(*x))(*examples)  # The lambda is new, or JAX would reuse its last trace.
    jaxpr, names, numbers = closed.jaxpr, list(closed.jaxpr.constvars), list(closed.consts)
    _check_whole(name, jaxpr)

    def lifted(operand: Any) -> Any:
        if not (isinstance(operand, core.Literal) and jnp.issubdtype(jnp.result_type(operand.val), jnp.floating)):
            return operand
        names.append(core.Var(operand.aval))
        numbers.append(operand.val)
        return names[-1]

    equations = [equation.replace(invars=list(map(lifted, equation.invars))) for equation in jaxpr.eqns]
    results = list(map(lifted, jaxpr.outvars))
    jaxpr = core.Jaxpr(
        (), [*names, *jaxpr.invars], results, equations, jaxpr.effects, jaxpr.debug_info.with_unknown_names()
    )
    # The lowered text also has the constants of the functions that it calls, which the jaxpr's text leaves out.
    numbers = [_as_it_is(name, x) for x in numbers]
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (numbers, as_arrays(examples)))
    text = (
        jax.jit(lambda *x: _run(jaxpr, *x), keep_unused=True)
        .trace(*shapes)
        .lower(lowering_platforms=("cpu",))
        .as_text()
    )
    return Code(hashlib.sha256(text.encode()).hexdigest(), jaxpr, tuple(shapes[0])), tuple(numbers)
