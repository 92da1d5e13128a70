"""Small operations on pytrees."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def select(condition: Array, yes: Any, no: Any) -> Any:
    """Return the tree `yes` where the condition holds, and the tree `no` elsewhere."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def first(tree: Any) -> Any:
    """Return the first member of a stack, which is a tree whose leaves have a common first axis."""
    return jax.tree.map(lambda x: x[0], tree)
