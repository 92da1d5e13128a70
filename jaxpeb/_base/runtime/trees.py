"""Small operations on pytrees."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def select(condition: Array, yes: Any, no: Any) -> Any:
    """One of two trees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def first(tree: Any) -> Any:
    """The first of a stack."""
    return jax.tree.map(lambda x: x[0], tree)
