"""What exists only to please XLA, on a CPU or inside `for_accelerator`. Nothing here changes a result.

`keep`: on a CPU, XLA recomputes cheap arithmetic for each of its users, so a step can cost many
times its operations. Wrap a value in `keep` if several later values use it, and only if
`benchmarks/speed.py` then shows a gain. On a GPU it would split a step into many kernels.

`as_one_kernel`: on a CPU, XLA schedules each operation of a loop apart, which costs more than the
operation itself. Inside such a kernel use only elementwise operations, gathers, slices and
conditionals: no scatter, sort or cumulative sum.

`when`, `either` and `repeat` skip work that a point does not need. A GPU would wait for its host to decide, so it
does the work. Use them only where doing it is harmless.

`steps` and `cut` keep a step to two kernels on a GPU.

`keep` and `as_one_kernel` are not documented interfaces. `tests/test_xla.py` fails when XLA stops honouring one.
"""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import jax
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

from jaxpeb._base.runtime.trees import select

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])

CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,  # This compiles a third quicker, into a kernel that is as fast.
    "xla_cpu_prefer_vector_width": 512,  # Without it a processor with AVX-512 runs at half its width. Others ignore it.
}
# The tests run an accelerator's code on a CPU. It has no `keep`, so optimising it would take XLA minutes.
# Leave XLA's fusion on: without it and its emitters, which the tests turn off, jax 0.10.1 drops a transpose.
_STANDING_IN = CPU_OPTIONS | {"xla_backend_optimization_level": 0}

_SIMPLE = re.findall(
    r"\w+",
    """add sub mul div rem neg abs sign min max clamp floor ceil round square pow integer_pow sqrt rsqrt cbrt exp exp2
    expm1 log log1p logistic erf erfc sin cos tan asin acos atan atan2 sinh cosh tanh eq ne lt le gt ge and or not
    is_finite select_n convert_element_type bitcast_convert_type broadcast_in_dim reshape squeeze slice dynamic_slice
    split concatenate stack unstack gather iota reduce_sum reduce_max reduce_min jit custom_jvp_call cond scan
    le_to lt_to""",
)

_accelerator = ContextVar("accelerator", default=False)


def options_for(platform: str, accelerator: bool) -> dict[str, Any] | None:
    """Return the compiler's options for code that has been traced with or without `for_accelerator`."""
    if platform != "cpu":
        return None
    return _STANDING_IN if accelerator else CPU_OPTIONS


def unoptimised(platform: str) -> dict[str, Any] | None:
    """Return the compiler's options for a program that runs too briefly to be worth optimising."""
    return options_for(platform, accelerator=True)


@contextmanager
def for_accelerator(on: bool) -> Iterator[None]:
    """Trace code for an accelerator. The enclosing `jit` has to have `on` among its static arguments."""
    token = _accelerator.set(on)
    try:
        yield
    finally:
        _accelerator.reset(token)


def traced_once(function: Function) -> Function:
    """Trace a small function of arrays only once, however often a kernel calls it.

    Tracing is much of the wait for a first answer.
    """
    jitted = jax.jit(lambda _, *arrays: function(*arrays), static_argnums=0)
    return wraps(function)(lambda *arrays: jitted(_accelerator.get(), *arrays))  # type: ignore[return-value]


def _hidden_one(x: Array) -> Array:
    x = x.astype("int8") if x.dtype == bool else x
    return ((jax.lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}") | 1) & 1).astype(x.dtype)


@jax.jit
def _divide_by_one(x: Array) -> Array:
    return jax.lax.div(x, _hidden_one(x))


KEEP = "_divide_by_one"  # By this name the printer of the fused round knows to leave the division out.


def keep(tree: Tree) -> Tree:
    """Return the tree unchanged, but have XLA compute it only once.

    XLA does not duplicate a division, so this divides by a 1 that XLA cannot see and LLVM removes.
    """
    return tree if _accelerator.get() else jax.tree.map(_divide_by_one, tree)


def entry(table: Array, index: Array) -> Array:
    """Return table[index], without the work for negative indices."""
    return table.at[index].get(mode="clip", wrap_negative_indices=False)


def opaque(tree: Tree) -> Tree:
    """Return the tree unchanged, but so that XLA cannot tell that it is a constant."""
    return jax.lax.optimization_barrier(tree)


def fits_one_kernel(jaxpr: Any) -> bool:
    """Tell whether a user's function has only such operations as `as_one_kernel` is known to take."""

    def fits(equation: Any) -> bool:
        if equation.primitive.name == "dot_general":  # XLA hands a product of matrices to a library.
            return all(operand.aval.ndim == 1 for operand in equation.invars)
        return equation.primitive.name in _SIMPLE and all(map(fits_one_kernel, jaxprs_in_params(equation.params)))

    return all(map(fits, jaxpr.eqns)) and all(x.aval.dtype.kind != "c" for x in jaxpr.invars)


def as_one_kernel(work: Callable[..., Tree], fixed: Any, *state: Any, fits: bool = True, drops: bool = False) -> Tree:
    """Call work(fixed, *state), compiled into one function if it `fits`. It must close over no array.

    XLA aborts the process if such a function does not read an argument. So `fixed` has to be `opaque`,
    and `work` has to use or return all of `state`, unless it is declared that it `drops` some.
    """
    if _accelerator.get() or not fits:
        return work(fixed, *state)

    def kernel(fixed: Any, *state: Any) -> Tree:
        results, tree = jax.tree.flatten(work(fixed, *state))
        given = set(map(id, jax.tree.leaves(state)))  # XLA would copy these outside the kernel, one at a time.
        first, *rest = (keep(x) if id(x) in given else x for x in results)
        read = jax.tree.leaves((fixed, state) if drops else fixed)
        ones = [_hidden_one(x[(0,) * x.ndim]).astype(first.dtype) for x in read]
        return jax.tree.unflatten(tree, [first * math.prod(ones), *rest])

    (first, *rest), tree = jax.tree.flatten(jax.jit(kernel)(fixed, *state))
    # The attributes go to the call that made `first`.
    return jax.tree.unflatten(tree, [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest])


def when(needed: Array, work: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Return work(), or skip it and return `otherwise` at a point where it is not `needed`.

    There both must have the same effect.
    """
    # `vmap` goes through a branch twice, and `jit` remembers the first time.
    return work() if _accelerator.get() else jax.lax.cond(needed, jax.jit(work), lambda: otherwise)


def either(condition: Array, yes: Callable[[], Tree], no: Callable[[], Tree]) -> Tree:
    """Return yes() or no(), by a condition that is the same for all pebbles of a point."""
    return select(condition, yes(), no()) if _accelerator.get() else jax.lax.cond(condition, jax.jit(yes), jax.jit(no))


def repeat(needed: Array, most: int, improve: Callable[[Tree], Tree], start: Tree) -> Tree:
    """Improve a value as often as `needed`, after which it no longer changes."""
    if not _accelerator.get():
        return jax.lax.fori_loop(0, needed, lambda _, value: improve(value), start)
    for _ in range(most):
        start = improve(start)
    return start


def steps(count: int, step: Callable[[Tree], Tree], start: Tree) -> Tree:
    """Take `count` steps, which is 1 or an even number.

    A GPU takes two in each turn of its loop, or it would copy the state each time.
    """
    if not _accelerator.get():
        return jax.lax.fori_loop(0, count, lambda _, state: step(state), start)
    if count == 1:
        return step(start)
    return jax.lax.fori_loop(0, count // 2, lambda _, state: step(cut(step(state), state)), start)


def cut(tree: Tree, earlier: Any = ()) -> Tree:
    """Return the tree unchanged. On a GPU a kernel ends here, and its results are the leaves that are not in `earlier`.

    A kernel has room for 96 arrays, and left to itself XLA cuts a step in several poor places.
    """
    if not _accelerator.get():
        return tree
    (leaves, structure), old = jax.tree.flatten(tree), set(map(id, jax.tree.leaves(earlier)))
    new = iter(jax.lax.optimization_barrier([leaf for leaf in leaves if id(leaf) not in old]))
    return jax.tree.unflatten(structure, [leaf if id(leaf) in old else next(new) for leaf in leaves])
