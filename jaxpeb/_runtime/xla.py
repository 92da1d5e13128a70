"""What exists only to please XLA. Nothing here changes a result, and all of it is off inside `for_accelerator`.

`keep`: on a CPU, XLA recomputes cheap arithmetic for each of its users, so a step can cost many
times its operations. Wrap a value in `keep` if several later values use it, and only if
`benchmarks/speed.py` then shows a gain. On a GPU it would split a step into many kernels.

`as_one_kernel`: on a CPU, XLA schedules each operation of a loop apart, which costs more than the
operation itself. Inside such a loop use only elementwise operations, gathers, slices and
conditionals: no scatter, sort or cumulative sum.

`when` and `repeat` skip work that a point does not need. A GPU would wait for its host to decide, so it
does the work. Use them only where doing it is harmless.

The first two are not documented interfaces. `tests/test_xla.py` fails when XLA stops honouring one.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import jax
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])

QUICK_COMPILE = {"xla_backend_optimization_level": 1}  # a third quicker on a CPU, for a kernel that is as fast

_accelerator = ContextVar("accelerator", default=False)


@contextmanager
def for_accelerator(on: bool) -> Iterator[None]:
    """Trace code for an accelerator. The enclosing `jit` has to have `on` among its static arguments."""
    token = _accelerator.set(on)
    try:
        yield
    finally:
        _accelerator.reset(token)


def traced_once(function: Function) -> Function:
    """For a small function of arrays that a kernel calls often: tracing is much of the wait for a first answer."""
    jitted = jax.jit(lambda _, *arrays: function(*arrays), static_argnums=0)
    return wraps(function)(lambda *arrays: jitted(_accelerator.get(), *arrays))  # type: ignore[return-value]


@jax.jit
def _divide_by_one(x: Array) -> Array:
    bits = jax.lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
    return jax.lax.div(x, ((bits | 1) & 1).astype(x.dtype))


def keep(tree: Tree) -> Tree:
    """The identity. XLA does not duplicate a division, so divide by a 1 that it cannot see and LLVM removes."""
    return tree if _accelerator.get() else jax.tree.map(_divide_by_one, tree)


def as_one_kernel(loop: Callable[[Any], Tree], start: Any) -> Tree:
    """loop(start), compiled into one function."""
    if _accelerator.get():
        return loop(start)
    (first, *rest), tree = jax.tree.flatten(jax.jit(loop)(start))
    # The attributes go to the call that made `first`.
    return jax.tree.unflatten(tree, [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest])


def when(needed: Array, work: Callable[[], Tree], otherwise: Tree) -> Tree:
    """work(), which has to equal `otherwise` where it is not `needed`. That is the same for all of a point's pebbles."""
    return work() if _accelerator.get() else jax.lax.cond(needed, work, lambda: otherwise)


def repeat(needed: Array, most: int, improve: Callable[[Tree], Tree], start: Tree) -> Tree:
    """Improve a value as often as `needed`, after which it no longer changes."""
    if not _accelerator.get():
        return jax.lax.fori_loop(0, needed, lambda _, value: improve(value), start)
    for _ in range(most):
        start = improve(start)
    return start
