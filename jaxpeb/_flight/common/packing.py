"""A model's numbers in one array, as the engine wants them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.inputs.params import STANDARD
from jaxpeb._base.physics.point import Point
from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._base.runtime.xla import as_one_kernel, opaque
from jaxpeb._engine.sampler import Packed, Plan, Shared
from jaxpeb._flight.common.scales import Settings
from jaxpeb._flight.common.streams import plan_of


def blank(kind: Any, **nested: Any) -> Any:
    """Return a named tuple of zeros, of which only the structure is used."""
    return kind(**dict.fromkeys(kind._fields, 0) | nested)


def packed(numbers: Any, table: Array) -> Packed:
    """Pack a tree of single numbers into one array, and put it beside the table."""
    return Packed(jnp.stack([jnp.asarray(x, float) for x in jax.tree.leaves(numbers)]), table)


def built_as_one_kernel(build: Callable[..., Packed], given: Any) -> Packed:
    """Call build(*given) as one kernel, which compiles in a third of the time."""
    return as_one_kernel(lambda given: build(*given), opaque(given))


def examples(numbers: Any, table_shape: tuple[int, int], proposal: Any) -> tuple[Any, Shared, Plan]:
    """Return what `Sampler.blank` has to, for a model whose numbers have this structure."""
    model = Packed(*as_arrays((np.zeros(numbers.num_leaves), np.zeros(table_shape))))
    return as_arrays((Point(*STANDARD), Settings())), (), plan_of(model, proposal, np.zeros(2, np.uint32), 0, 1)
