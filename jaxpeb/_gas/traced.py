"""A `Gas` as the integrator takes it: code, which is compiled, and numbers, which are traced."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._gas.gas import At, Gas
from jaxpeb._inputs.params import STANDARD, params_of
from jaxpeb._inputs.quantities import plain
from jaxpeb._physics.point import Point, Real
from jaxpeb._runtime.arrays import as_arrays
from jaxpeb._runtime.closures import taken_apart


class Parts(NamedTuple):
    """The code, the numbers or the whole function of each part of a gas. None stands for the paper's."""

    flow: Any = None
    drag: Any = None
    alpha_z: Any = None
    force: Any = None
    extent: Any = None


def at_of(p: Point, position: Any, velocity: Any, height: Real) -> At:
    """What the functions are told."""
    wind = jnp.stack([-p.inflow, -p.eta, 0 * p.eta])
    return At(jnp.stack(position), jnp.stack(velocity), height, params_of(p), p.r_planet, wind)


def shaped(name: str, function: Callable[[Any], Real], shape: tuple[int, ...], argument: Any) -> Array:
    """A function's value, if it has this shape."""
    try:
        value = function(argument)
    except jax.errors.JAXTypeError as error:
        raise TypeError(f"{name} must be written in JAX: use jax.numpy, and jnp.where for an if") from error
    wanted = "three numbers (outward, forward, up)" if shape else "one number"
    try:
        found = jnp.asarray(plain(name, value))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must return {wanted}, got {value!r}") from None
    if found.shape != shape or jnp.iscomplexobj(found):
        raise ValueError(f"{name} must return {wanted}, got {found.dtype} of shape {found.shape}")
    return found.astype(float)


def code_and_numbers(gas: Gas) -> tuple[Parts, Parts]:
    """Each function is traced anew, as a global that it reads may have changed."""
    if not isinstance(gas, Gas):
        raise TypeError(f"gas must be a jaxpeb.Gas, got {type(gas).__name__}")
    at = as_arrays(At._make([np.ones(3), np.ones(3), 0.0, STANDARD, 0.0, np.ones(3), None]))
    examples = Parts((at, (3,)), (at._replace(slip=at.height), ()), (at.height, ()), (at, (3,)), (at, ()))
    code, numbers = {}, {}
    for name, (example, shape) in examples._asdict().items():
        if (function := getattr(gas, name)) is None and name != "extent":
            continue
        if name in ("alpha_z", "extent") and not callable(function):
            function = partial(lambda value, _: value, function)
        if not callable(function):
            raise TypeError(f"the gas's {name} must be a function, got {function!r}")
        code[name], numbers[name] = taken_apart(partial(shaped, f"the gas's {name}", function, shape), example)
    return Parts(**code), Parts(**numbers)


def functions_of(code: Parts, numbers: Parts) -> Parts:
    """The two put together again."""
    return Parts(*(part and partial(part, its) for part, its in zip(code, numbers, strict=True)))
