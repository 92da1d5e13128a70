"""Tracing a user's function, and refusing what JAX would silently misread in it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.inputs.quantities import as_numbers
from jaxpeb._base.inputs.watching import watching
from jaxpeb._base.physics.point import Real


def _misread(x: Any) -> str:
    """Describe what JAX would lose of this value, or return "" if it would lose nothing."""
    if not isinstance(x, np.ndarray | np.generic | float) or (numbers := np.asarray(x)).dtype.kind not in "iuf":
        return ""
    if type(x) is not np.ndarray and hasattr(x, "__dict__"):  # It is a subclass, as arrays with units are.
        try:
            kept = np.array_equal(as_numbers("i_p", x), numbers, equal_nan=True)  # An angle in radians loses nothing.
        except ValueError:
            kept = False
        if not kept:
            return f"the quantity {x}, whose unit JAX would drop. Give a plain number, as astropy's .to_value('') is"
    with np.errstate(over="ignore"):
        narrowed = numbers.astype(kind := jax.dtypes.canonicalize_dtype(numbers.dtype))
    lost = narrowed != numbers if kind.kind in "iu" else np.isinf(narrowed) != np.isinf(numbers)
    return f"the number {numbers[lost].flat[0]}, which does not fit {kind}. Set jax_enable_x64" if lost.any() else ""


def _in_jax(frame: FrameType | None) -> bool:
    return frame is not None and frame.f_globals.get("__name__", "").startswith("jax.")


@contextmanager
def _checking(name: str) -> Iterator[None]:
    """A trace shows only what JAX has made of a value. So look at the arguments of each call into JAX."""
    handed: list[Any] = []

    def look(frame: FrameType) -> None:
        if _in_jax(frame) and not _in_jax(frame.f_back):
            handed.extend(x for x in frame.f_locals.values())

    with watching("call", look):
        yield
    for argument in handed:
        for value in argument if type(argument) in (tuple, list) else (argument,):
            if fault := _misread(value):
                raise ValueError(f"{name} uses {fault}")


def shaped(name: str, function: Callable[[Any], Real], shape: tuple[int, ...], argument: Any) -> Array:
    """Return a function's value, if it has this shape."""
    try:
        with _checking(name):
            value = function(argument)
    except jax.errors.JAXTypeError as error:
        raise TypeError(f"{name} must be written in JAX: use jax.numpy, and jnp.where for an if") from error
    wanted = {(): "one number", (3,): "three numbers (outward, forward, up)"}.get(shape, f"the shape {shape}")
    try:
        found = jnp.asarray(as_numbers(name, value))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must return {wanted}, got {value!r}") from None
    if found.shape != shape or jnp.iscomplexobj(found):
        raise ValueError(f"{name} must return {wanted}, got {found.dtype} of shape {found.shape}")
    return found.astype(float)
