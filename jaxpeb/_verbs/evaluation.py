"""Running a closed formula on users' values: with JAX for arrays and tracers, and with NumPy where that is better."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpeb._physics.elementary import where
from jaxpeb._physics.params import Params, Point, Real, as_arrays, is_traced, unmasked
from jaxpeb._physics.ranges import POSSIBLE, Range, checked_point, possible
from jaxpeb._runtime.forks import check_not_stranded, stranded


def on_host(formula: Callable[..., Any], *values: Any) -> Any:
    """formula(*values) in float64, for trees of floats and NumPy arrays. It raises no arithmetic error."""
    with np.errstate(all="ignore"):
        try:
            return formula(*values)
        except ArithmeticError:  # of Python's floats, which are quicker than NumPy's
            return formula(*jax.tree.map(np.float64, values))


def host_value(x: Real) -> Real:
    """A Python float or an array of float64, with NaN for masked entries."""
    if type(x) is float:
        return x
    x = np.asarray(unmasked(x), float)
    return x if x.ndim else float(x)


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(formula: Callable[..., Any], choices: tuple[Any, ...], *values: Any) -> Any:
    with jax.numpy_rank_promotion("allow"):  # these functions promise to broadcast
        return formula(*values, *choices)


def evaluate(formula: Callable[..., Any], values: tuple[Any, ...], *choices: Any, jax_only: bool = False) -> Any:
    """formula(*values, *choices) as JAX arrays, or in a forked child, which cannot make those, as NumPy's."""
    leaves = jax.tree.leaves(values)
    if jax_only:
        check_not_stranded()
    if jax_only or is_traced(leaves) or not (stranded() or all(np.ndim(x) == 0 for x in leaves)):
        return _compiled(formula, choices, *as_arrays(values))
    # Single numbers are done before JAX has dispatched, and need no compilation.
    result = on_host(lambda *x: formula(*x, *choices), *jax.tree.map(host_value, values))
    with np.errstate(over="ignore"):
        result = as_arrays(result)
    return result if stranded() else jax.device_put(result)


def formula_point(
    params: Params, r_planet: Real = 0.0, inflow: Real = 0.0, ranges: Mapping[str, Range] = POSSIBLE
) -> Point:
    """`checked_point` for a formula. A traced e_p or i_p counts by its size: a solver may step past 0."""
    p = checked_point(params, r_planet, inflow, ranges, gaps=True)
    return p._replace(**{name: jnp.abs(x) for name in ("i_p", "e_p") if is_traced(x := getattr(p, name))})


def where_possible(p: Point, ranges: Mapping[str, Range], tree: Any) -> Any:
    """The tree in the shape of the parameters, and NaN where they are impossible."""
    factor = where(possible(p, ranges), 1.0, np.nan)  # not a choice of result, so that the gradient is NaN too
    return jax.tree.map(lambda x: x * factor, tree)
