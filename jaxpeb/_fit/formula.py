"""A user's own formula, as the search sees it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxpeb._inputs.params import Params
from jaxpeb._runtime.closures import taken_apart


def _log_around(values: Callable[[Array], Array], origin: Array, steps: Array, rows: Array, place: Array) -> Array:
    return jnp.log(values(origin + steps * place)[rows])


class Formula(NamedTuple):
    """values(constants) gives epsilon or the rate in every row. It is a pytree, so that new numbers compile nothing."""

    values: Callable[[Any], Array]

    def log_values(self, constants: Any) -> Array:
        return jnp.log(self.values(constants))

    def steps(self, constants: np.ndarray, used: np.ndarray) -> np.ndarray:
        """For each constant, the change that moves ln(formula) by about 1. So sizes and signs do not matter."""
        slopes = np.sqrt(np.mean(np.asarray(jax.jacfwd(self.log_values)(constants))[used] ** 2, axis=0))
        return 1 / np.where(slopes > 0, slopes, 1 / np.maximum(abs(constants), 1))

    def around(self, origin: np.ndarray, steps: np.ndarray, used: np.ndarray) -> Callable[[Array], Array]:
        """Its logarithm in the rows that are used, at a place that counts steps from an origin."""
        return Partial(_log_around, self.values, origin, steps, np.flatnonzero(used))


def formula_of(model: Callable[..., Any], params: Params, start: dict[str, float], used: np.ndarray) -> Formula:
    """Raise unless it is positive and has finite slopes at the start."""
    if not callable(model):
        raise TypeError(f"model must be a function, model(params, constants); got {model!r}")

    def values(constants: Array) -> Array:
        try:
            found = jnp.asarray(model(params, dict(zip(start, constants, strict=True))), float)
        except KeyError as error:
            raise ValueError(f"the model asks for {error}, and start has {', '.join(map(str, start))}") from error
        except jax.errors.JAXTypeError as error:
            raise TypeError("the model must be written in JAX: use jax.numpy, and jnp.where for an if") from error
        if found.shape not in ((), used.shape):
            raise ValueError(f"the model must return one number for each of {len(used)} rows, got shape {found.shape}")
        return jnp.broadcast_to(found, used.shape)

    first = np.array(list(start.values()))
    formula = Formula(Partial(*taken_apart(values, first)))
    sound = np.isfinite(formula.log_values(first)) & np.isfinite(jax.jacfwd(formula.log_values)(first)).all(axis=1)
    for row in np.flatnonzero(used & ~sound):
        value = formula.values(first)[row]
        raise ValueError(f"at its start the model must be positive, with finite slopes; row {row + 1} has {value:g}")
    return formula
