"""One point as the sampler of the efficiency sees it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._engine.sampler import Packed
from jaxpeb._integrator import ladder, linear
from jaxpeb._integrator.annulus import Annulus, Band, annulus_of
from jaxpeb._integrator.ladder import Ladder
from jaxpeb._integrator.scales import Scales, Settings, scales_of
from jaxpeb._physics import disk
from jaxpeb._physics.point import Point
from jaxpeb._sampling.efficiency.tactics import Tactics, tactics_of
from jaxpeb._sampling.packing import blank, packed


class Model(NamedTuple):
    """Coefficients and thresholds."""

    point: Point
    scales: Scales
    frame: Annulus
    tactics: Tactics
    layer: tuple[tuple[Array, ...], ...]  # turns three unit normals into a stationary (gust, v_z, z)
    ladder: Ladder


_ANNULUS = blank(Annulus, launch=blank(Band, winding=(0, 0)))
NUMBERS: Any = jax.tree.structure((blank(Point), blank(Scales), _ANNULUS, blank(Tactics), ((0,) * 3,) * 3))


def build_model(p: Point, settings: Settings, hybrid: bool) -> Packed:
    """Tabulate the linear parts and derive the thresholds."""
    sigma_z = disk.gas_speed(p.alpha_z, p.h_gas, p.t_corr)
    layer = sigma_z * linear.noise_factor(disk.stationary_covariance(p.tau_s, p.alpha_z, p.t_corr))
    scales = scales_of(p, settings)
    resolution = 4 * jnp.finfo(sigma_z.dtype).eps * (2 * p.e_p + p.i_p)  # of the planet's position
    scales = scales._replace(turn_radius=jnp.maximum(scales.turn_radius, resolution))
    annulus = annulus_of(p, scales, settings)
    tactics = tactics_of(p, scales, annulus, settings.importance > 0, hybrid)
    return packed((p, scales, annulus, tactics, tuple(map(tuple, layer))), ladder.tabulate(p, sigma_z, hybrid))
