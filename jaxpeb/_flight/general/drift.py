"""The frame and the source of pebbles that drift across the planet's orbit, without gusts in the plane."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Real
from jaxpeb._flight.common.annulus import Band, band_of, kepler
from jaxpeb._flight.common.arithmetic import Vector
from jaxpeb._flight.common.estimate import Outlook
from jaxpeb._flight.common.packing import blank
from jaxpeb._flight.common.proposal import DEFENSIVE, FEW_LAPS
from jaxpeb._flight.general.conditions import Conditions
from jaxpeb._flight.general.control import ORBITING
from jaxpeb._flight.general.exponential import Coordinates
from jaxpeb._flight.general.flight import Flight
from jaxpeb._flight.general.geometry import CURVED, Centre
from jaxpeb._flight.general.layer import ROWS, settling_time, table_of, undisturbed
from jaxpeb._flight.general.motion import Disk
from jaxpeb._flight.general.parts import Delivery, Frame, Lot, Model, Source, Traverse

_HELD = 3  # reaches of a gas's extent that the paper's run-up holds anyway
_SHORTER = 3  # the most by which a drifting pebble's steps are shorter than the longest, on average


class Ends(NamedTuple):
    """The two ends of a pebble's way, in x."""

    start: Real
    miss: Real


@dataclass(frozen=True)
class CurvedDisk(Frame):
    """A `Frame` from the paper's r_ini, or from outside a gas round the planet, to a miss."""

    geometry, blank = CURVED, blank(Ends)

    def walls(self, c: Conditions) -> tuple[Ends, Traverse]:
        found, annulus, miss, boundary = c.findings, c.annulus, c.miss, c.settings.boundary
        start = boundary * (annulus.launch.middle + jnp.maximum(found.extent - _HELD * c.scales.reach, 0))
        # The stopping time is the same at all radii, so tight pebbles drift as 1 / R^2.
        slowing = jnp.maximum(((1 + start) ** 3 - (1 + miss) ** 3) / (3 * (start - miss)), 1)
        time = slowing * (start - miss) / annulus.drift_speed
        patience = time + annulus.max_delay
        return Ends(start, miss), Traverse(time / ORBITING, patience, _SHORTER * patience / ORBITING)

    def room(self, walls: Ends, centre: Centre, position: Vector) -> Array:
        return jnp.where(position[0] + centre.position[0] < walls.miss, -1, jnp.inf)


class BandLaunches(NamedTuple):
    """The numbers of `FromBand`."""

    band: Band
    settling: Real  # the time for which a pebble is followed without the planet before it is launched


@dataclass(frozen=True)
class FromBand(Source):
    """A `Source` of pebbles at any azimuth, outside the planet's orbit.

    With `by_flux`, heights are drawn in proportion to the pebbles' drift, so that all stand for the same flux, and the
    run-up makes them stationary. Without it they are stationary at the launch, and their weights differ.
    """

    by_flux: bool

    blank, rows = BandLaunches(blank(Band, winding=(0, 0)), 0), ROWS

    def launches(self, c: Conditions, walls: Ends) -> tuple[BandLaunches, Array, Delivery]:
        layer, settings = c.layer, c.settings
        if self.by_flux:
            shares, settling = layer.share * jnp.maximum(-layer.drift[0], 0), jnp.zeros(())
        else:
            shares, settling = layer.share, jnp.maximum(settings.boundary, 1) * settling_time(c.disk, layer)
        piloted = (settings.importance > 0) & (c.annulus.laps < FEW_LAPS)
        delivery = Delivery(
            flux=2 * jnp.pi * c.annulus.drift_speed,
            heaviest=jnp.where(piloted, 1 / DEFENSIVE, 1),
            near_miss=c.scales.reach + (c.like.e_p + c.findings.disturbed) / 2,
            outlook=Outlook(settling / ORBITING, piloted),
        )
        band = band_of(c.like, walls.start, settings.even_ring)
        return BandLaunches(band, settling), table_of(layer, shares), delivery

    def draw(self, disk: Disk, model: Model[Ends, BandLaunches, Any], lot: Lot) -> tuple[Flight, Array]:
        flight = undisturbed(disk, model.rules, model.table, model.launches.settling, lot.seed)
        (_, _, z), (u, w, v_z) = flight.motion
        x, azimuth = model.launches.band.place(2 * jnp.pi * (lot.level - 0.5), lot.across)
        position, v_k = tuple(map(jnp.subtract, (x, azimuth, z), disk.centre(lot.phases).position)), kepler(x).speed
        flight = flight._replace(motion=Coordinates(position, (v_k * u, v_k * w, v_z)), phases=lot.phases)
        return flight, model.delivery.flux + 0 * u if self.by_flux else -2 * jnp.pi * u
