"""What one point is like in a user's gas. The parts of the general sampler work out their numbers from this."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.disk import planar_variances
from jaxpeb._base.physics.point import Point, Real
from jaxpeb._flight.common.annulus import Annulus, annulus_of
from jaxpeb._flight.common.hill import Undisturbed, undisturbed_pebbles
from jaxpeb._flight.common.linear import gust_ladder
from jaxpeb._flight.common.scales import CUBE, Settings, reach, scales_of
from jaxpeb._flight.gas.probes import DIED_AWAY, NEAREST_STAR, departure, findings_of, is_wavy, lengths_of
from jaxpeb._flight.general.layer import Layer, layer_of
from jaxpeb._flight.general.motion import Disk
from jaxpeb._flight.influx.influx import Influx, influx_of

Found = TypeVar("Found")

_ALIKE = 2e-3  # the most by which a gas may depart from the paper's, far from the planet, to be given the cube
# For the aim of the launches, a gas acts like a planet of at least this share of the distance to which it is disturbed.
# For its wake it acts like one of the second share. Neither enters a score.
_AIMED_SHARE, WAKE_SHARE = 0.1, 0.25
# The longest step through a wavy gas round the star, in its scale heights. The planet's spiral wake stays that
# narrow however far out it is, and a step that jumps it errs in the same way on every lap.
_SPIRAL = 1.0


def _equivalent(p: Point, layer: Layer) -> Point:
    """The point at which the paper's gas has this layer's mean alpha_z, stopping time and drift."""
    u, w, tau_s, alpha_z = map(layer.mean, (*layer.drift, layer.tau_s, layer.alpha_z))
    eta, inflow = -w - 0.5 * tau_s * u, 2 * tau_s * w - u
    return p._replace(tau_s=tau_s, alpha_z=jnp.where(p.alpha_z > 0, alpha_z, 0), eta=eta, inflow=inflow)


class Conditions:
    """What every part needs is worked out at once, and the rest when a part asks for it.

    Attributes:
        disk: with the gas's own alpha_z in the midplane as that of its point.
        layer: the undisturbed pebbles.
        like: the point at which the paper's gas is most like this one, far from the planet.
        scales: those of an encounter at that point.
        findings: what the probes have seen of the gas.
    """

    def __init__(self, disk: Disk, settings: Settings) -> None:
        p, gas = disk.point, disk.gas
        self.settings = settings
        self._found: dict[Any, Any] = {}
        self.disk = disk._replace(point=p._replace(alpha_z=gas.alpha_z(0 * p.h_gas))) if gas.alpha_z else disk
        self.layer = layer_of(self.disk.undisturbed)
        like = _equivalent(self.disk.point, self.layer)
        self._extent, inner_radius, _ = lengths_of(p, gas)
        self.like = like._replace(r_planet=jnp.maximum(p.r_planet, inner_radius))
        self.scales = scales_of(self.like, settings, planar_stirring=sum(planar_variances(like)))
        own_reach = jnp.maximum(jnp.where(reach(like) > 0, reach(like), reach(p)), p.r_planet)
        self.findings = findings_of(p, gas, own_reach, self.miss, jnp.hypot(like.eta, like.inflow))

    def once(self, work: Callable[["Conditions"], Found]) -> Found:
        """work(conditions), which several parts need and only the first has to work out."""
        if work not in self._found:
            self._found[work] = work(self)
        return self._found[work]

    @cached_property
    def wavy(self) -> Array:
        """Whether the gas goes round the star and differs along its rings, as it does with a spiral wake."""
        return is_wavy(self.disk.point, self.disk.gas) if self.disk.gas.outer_radius else jnp.bool(False)

    @property
    def farthest_step(self) -> Real:
        """The longest way that one step may go."""
        return jnp.where(self.wavy, _SPIRAL * self.like.h_gas, jnp.inf)

    @cached_property
    def annulus(self) -> Annulus:
        """That of the tuned sampler at the point `like`, without any factor on its size."""
        return annulus_of(self.like, self.scales, self.settings._replace(boundary=1.0))

    @cached_property
    def miss(self) -> Array:
        """The x at which a drifting pebble has missed: `miss_depth` inside the planet, and clear of the gas."""
        edge = jnp.minimum(self.annulus.edge, -self.like.e_p - self._extent)
        return jnp.maximum(self.settings.boundary * edge, NEAREST_STAR - 1)

    @cached_property
    def pebbles(self) -> Undisturbed:
        """How they move at the point `like`."""
        return undisturbed_pebbles(self.like)

    def _with_radius(self, share: float) -> Point:
        return self.like._replace(r_planet=jnp.maximum(self.like.r_planet, share * self.findings.disturbed))

    @property
    def aimed(self) -> Point:
        """`like`, with a planet as large as the one at which launches are aimed."""
        return self._with_radius(_AIMED_SHARE)

    @property
    def obstacle(self) -> Point:
        """`like`, with a planet as large as one that would leave the same wake as the gas."""
        return self._with_radius(WAKE_SHARE)

    @cached_property
    def papers(self) -> Real:
        """Whether the gas far from the planet is the paper's at the point `like`, above and below the planet too."""
        p, gas = self.disk.point, self.disk.gas
        departures = jax.vmap(lambda z: departure(p, gas, self.scales.reach, z))(self.layer.height)
        return (self.layer.mean(departures) < _ALIKE) & (self.findings.towering <= DIED_AWAY)

    def influx(self, half_side: Real) -> Influx:
        """The pebbles of the paper's gas that flow into a cube of this size."""
        like = self.like
        gusts = gust_ladder(like.tau_s, like.t_corr, like.gust_x, like.gust_y)
        return influx_of(self.aimed, self.settings._replace(box=CUBE, boundary=1.0), gusts, half_side)._replace(
            half_side=half_side
        )
