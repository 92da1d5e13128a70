"""Telling NumPy's values from JAX's, and known values from traced ones, without importing JAX."""

import sys
from typing import Any

import numpy as np

from jaxpeb._base.runtime.lazy import jax, jnp


def is_jax(x: Any) -> bool:
    """Tell whether this is a JAX array or a tracer."""
    return type(x) is not float and "jax" in sys.modules and isinstance(x, jax.Array)


def is_traced(*trees: Any) -> bool:
    """Tell whether any leaf is a tracer."""
    return "jax" in sys.modules and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def inside_jit() -> bool:
    """Tell whether the caller is being traced, even if all its arguments are constants."""
    return is_traced(jax.lax.iota(int, 1))


def float_type() -> type:
    """Return JAX's current float type. This is quicker than `jnp.result_type`, and each stage asks several times."""
    return np.float64 if jax.enable_x64.value else np.float32


def as_arrays(tree: Any) -> Any:
    """Give every leaf JAX's current float type, so that equal shapes share a compilation. Masked entries are NaN."""
    dtype, tracer = float_type(), jax.core.Tracer

    def convert(x: Any) -> Any:
        return jnp.asarray(x, dtype) if isinstance(x, tracer) else np.asarray(unmasked(x), dtype)

    return jax.tree.map(convert, tree)


def unmasked(x: Any) -> Any:
    """Replace masked entries with NaN."""
    return x.filled(np.nan) if isinstance(x, np.ma.MaskedArray) else x


def on_host(x: Any) -> Any:
    """Convert a value to a Python float or an array of float64, with NaN for masked entries."""
    if type(x) is float:
        return x
    x = np.asarray(unmasked(x), float)
    return x if x.ndim else float(x)
