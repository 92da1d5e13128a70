"""One point as the sampler of the efficiency sees it, and how it is packed for the engine."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._engine.sampler import Packed
from jaxpeb._integrator import ladder, linear
from jaxpeb._integrator.ladder import Ladder
from jaxpeb._integrator.scales import Scales, Settings, scales_of
from jaxpeb._physics import disk
from jaxpeb._physics.point import Point
from jaxpeb._sampling.tactics import Tactics, tactics_of


class Model(NamedTuple):
    """Coefficients and thresholds."""

    point: Point
    scales: Scales
    tactics: Tactics
    layer: tuple[tuple[Array, ...], ...]  # turns three unit normals into a stationary (gust, v_z, z)
    ladder: Ladder


NUMBERS: Any = jax.tree.structure(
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
