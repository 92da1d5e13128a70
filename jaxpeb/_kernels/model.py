"""Everything a step needs that is the same for all of a point's pebbles: coefficients and thresholds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._kernels import ladder, linear
from jaxpeb._kernels.ladder import Ladder
from jaxpeb._kernels.scales import Scales, Settings, scales_of
from jaxpeb._kernels.tactics import Tactics, tactics_of
from jaxpeb._physics import disk
from jaxpeb._physics.params import Point


class Model(NamedTuple):
    """One point, as the kernels see it."""

    point: Point
    scales: Scales
    tactics: Tactics
    layer: tuple[tuple[Array, ...], ...]  # turns three unit normals into a stationary (gust, v_z, z)
    ladder: Ladder


class Packed(NamedTuple):
    """A `Model` in two arrays, which are cheap to pass and can be stacked."""

    numbers: Array
    table: Array


_NUMBERS: Any = jax.tree.structure(
    (*(kind._make([0] * len(kind._fields)) for kind in (Point, Scales, Tactics)), ((0,) * 3,) * 3)
)


def build_model(p: Point, settings: Settings, hybrid: bool) -> Packed:
    """Tabulate the linear parts and derive the thresholds."""
    sigma_z = jnp.sqrt(disk.gas_variance(p.alpha_z, p.h_gas, p.t_corr))
    layer = sigma_z * linear.noise_factor(disk.stationary_covariance(p.tau_s, p.alpha_z, p.t_corr))
    scales = scales_of(p, settings)
    numbers = jax.tree.leaves((p, scales, tactics_of(p, scales, settings.importance > 0, hybrid)))
    return Packed(
        jnp.concatenate([jnp.stack([jnp.asarray(x, float) for x in numbers]), layer.ravel()]),
        ladder.tabulate(p, sigma_z, hybrid),
    )


def blank_model(hybrid: bool) -> Packed:
    """Zeros in the shape of a model."""
    dtype = jnp.result_type(float)
    return Packed(np.zeros(_NUMBERS.num_leaves, dtype), np.zeros((ladder.COEFFICIENTS, ladder.width(hybrid)), dtype))  # type: ignore[arg-type]


def unpack(packed: Packed, start: Array | None = None, hybrid: bool | None = None) -> Model:
    """The model again. If the table holds several, `start` is its first column and `hybrid` has to be given."""
    hybrid = packed.table.shape[-1] == ladder.width(True) if hybrid is None else hybrid
    return Model._make([*jax.tree.unflatten(_NUMBERS, packed.numbers), Ladder(packed.table, start, hybrid)])
