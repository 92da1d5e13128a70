"""One point as the tuned sampler of the rate sees it."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import Point
from jaxpeb._engine.sampler import Packed
from jaxpeb._flight.common import linear
from jaxpeb._flight.common.packing import packed
from jaxpeb._flight.common.scales import Scales, Settings
from jaxpeb._flight.influx.influx import Influx, influx_of
from jaxpeb._flight.tuned.integrator import ladder
from jaxpeb._flight.tuned.integrator.box import Box
from jaxpeb._flight.tuned.integrator.cube import Cube
from jaxpeb._flight.tuned.integrator.ladder import Ladder
from jaxpeb._flight.tuned.integrator.lap import Lap


class RateModel(NamedTuple):
    """This holds the coefficients and thresholds that are the same for all pebbles of a point."""

    influx: Influx
    ladder: Ladder

    @property
    def point(self) -> Point:
        return self.influx.point

    @property
    def scales(self) -> Scales:
        return self.influx.scales

    @property
    def frame(self) -> Box:
        influx = self.influx
        return Box(influx.in_lap, Cube(influx.half_side), Lap(influx.turning_time), influx.pebbles)


def build_model(p: Point, settings: Settings) -> Packed:
    """Describe a point's influx, and tabulate the linear parts of its equation of motion."""
    sigma_z = disk.gas_speed(p.alpha_z, p.h_gas, p.t_corr)
    gusts = linear.gust_ladder(p.tau_s, p.t_corr, p.gust_x, p.gust_y)
    table = jnp.concatenate([ladder.tabulate(p, sigma_z, False), ladder.gust_table(gusts, sigma_z)])
    return packed(influx_of(p, settings, gusts), table)
