"""A user's own formula, as the search sees it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxpeb._base.inputs.params import Params
from jaxpeb._base.runtime.closures import Code, taken_apart

_NUDGE = 1e-6  # A finite difference moves a constant by this share.


def _scaled(code: Code, numbers: Any, size: Any, constants: Array) -> Array:
    """Return ln of the formula or, for a torque, the formula over the rows' sizes."""
    return jnp.log(code(numbers, constants)) if size is None else code(numbers, constants) / size


def _slopes_by_constants(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiate `_scaled`, with finite differences where JAX fails: its slope of (x / k) ** n is NaN at x = 0."""
    code, numbers, size, constants = primals
    scaled = partial(_scaled, code, numbers, size)
    slopes, nudges = jax.jacfwd(scaled)(constants), _NUDGE * jnp.where(constants == 0, 1, constants)
    differences = jax.vmap(lambda h: scaled(constants + h) - scaled(constants - h))(jnp.diag(nudges)).T / (2 * nudges)
    return scaled(constants), jnp.where(jnp.isfinite(slopes), slopes, differences) @ tangents[-1]


_mended = jax.custom_jvp(_scaled)
_mended.defjvp(_slopes_by_constants)
_scaled_values = jax.jit(_mended)


def _around(formula: "Formula", origin: Array, steps: Array, rows: Array, coordinates: Array) -> Array:
    return formula.log_values(origin + steps * coordinates)[rows]


class Formula(NamedTuple):
    """This is a user's formula as a pytree, so that new numbers compile nothing."""

    code: Any  # This is a `Partial` without arguments, of the `Code` that gives the value in every row.
    numbers: Any
    size: Any  # For torques, this is the size of each row.

    def log_values(self, constants: Any) -> Array:
        return _scaled_values(self.code, self.numbers, self.size, constants)

    def steps(self, constants: np.ndarray, used: np.ndarray) -> np.ndarray:
        """For each constant, return the change that moves ln(formula) by about 1. So sizes and signs do not matter."""
        slopes = np.sqrt(np.mean(np.asarray(jax.jacfwd(self.log_values)(constants))[used] ** 2, axis=0))
        return 1 / np.where(slopes > 0, slopes, 1 / np.maximum(abs(constants), 1))

    def around(self, origin: np.ndarray, steps: np.ndarray, used: np.ndarray) -> Callable[[Array], Array]:
        """Return ln(formula) in the used rows, as a function of coordinates that count steps from an origin."""
        return Partial(_around, self, origin, steps, np.flatnonzero(used))


def formula_of(
    model: Callable[..., Any], params: Params, start: dict[str, float], used: np.ndarray, size: Any
) -> Formula:
    """Trace a user's model.

    Raise unless it has a logarithm, or a value if there are sizes, and finite slopes at the start.
    """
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
    code, numbers = taken_apart("the formula", values, first)
    formula = Formula(Partial(code), numbers, size)
    for row in np.flatnonzero(used & ~np.isfinite(formula.log_values(first))):
        wanted, value = "positive" if size is None else "finite", code(numbers, first)[row]
        raise ValueError(f"at its start the model must be {wanted}, and in row {row + 1} it gives {value:g}")
    for row, k in np.argwhere(used[:, None] & ~np.isfinite(jax.jacfwd(formula.log_values)(first))):
        zeros = "".join(f", where {name} = 0" for name, column in params._asdict().items() if not column[row])
        raise ValueError(f"at its start the model has no finite slope by {list(start)[k]} in row {row + 1}{zeros}")
    return formula
