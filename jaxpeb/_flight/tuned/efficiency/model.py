"""One point as the sampler of the efficiency sees it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import Point
from jaxpeb._engine.sampler import Packed
from jaxpeb._flight.common import linear
from jaxpeb._flight.common.annulus import Band, annulus_of
from jaxpeb._flight.common.packing import blank, packed
from jaxpeb._flight.common.scales import Scales, Settings, scales_of
from jaxpeb._flight.tuned.efficiency.tactics import Tactics, tactics_of
from jaxpeb._flight.tuned.integrator import ladder
from jaxpeb._flight.tuned.integrator.annulus import AnnulusFrame
from jaxpeb._flight.tuned.integrator.ladder import Ladder


class EfficiencyModel(NamedTuple):
    """This holds the coefficients and thresholds that are the same for all pebbles of a point."""

    point: Point
    scales: Scales
    frame: AnnulusFrame
    tactics: Tactics
    layer: tuple[tuple[Array, ...], ...]  # This turns three unit normals into a stationary (gust, v_z, z).
    ladder: Ladder


_ANNULUS = blank(AnnulusFrame, launch=blank(Band, winding=(0, 0)))
NUMBERS: Any = jax.tree.structure((blank(Point), blank(Scales), _ANNULUS, blank(Tactics), ((0,) * 3,) * 3))


def build_model(p: Point, settings: Settings, hybrid: bool) -> Packed:
    """Tabulate the linear parts and derive the thresholds."""
    sigma_z = disk.gas_speed(p.alpha_z, p.h_gas, p.t_corr)
    layer = sigma_z * linear.noise_factor(disk.stationary_covariance(p.tau_s, p.alpha_z, p.t_corr))
    scales = scales_of(p, settings)
    # The planet's position is rounded to about this.
    resolution = 4 * jnp.finfo(sigma_z.dtype).eps * (2 * p.e_p + p.i_p)
    scales = scales._replace(turn_radius=jnp.maximum(scales.turn_radius, resolution))
    annulus = annulus_of(p, scales, settings)
    tactics = tactics_of(p, scales, annulus, settings.importance > 0, hybrid)
    return packed((p, scales, annulus, tactics, tuple(map(tuple, layer))), ladder.tabulate(p, sigma_z, hybrid))
