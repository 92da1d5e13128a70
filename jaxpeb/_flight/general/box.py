"""The frames and the sources of a rate: a box in which Hill's equations hold, and the pebbles that flow into it."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.physics.disk import gas_speed
from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.trees import select
from jaxpeb._base.runtime.xla import either, keep
from jaxpeb._flight.common.arithmetic import TINY, Vector
from jaxpeb._flight.common.estimate import Outlook
from jaxpeb._flight.common.hill import HALF_LAP
from jaxpeb._flight.common.packing import blank
from jaxpeb._flight.common.peak import Bell
from jaxpeb._flight.common.proposal import DEFENSIVE
from jaxpeb._flight.common.scales import AUTO, CUBE, LAP
from jaxpeb._flight.common.windows import Window
from jaxpeb._flight.general.conditions import WAKE_SHARE, Conditions
from jaxpeb._flight.general.control import ORBITING
from jaxpeb._flight.general.exponential import Coordinates
from jaxpeb._flight.general.flight import Flight
from jaxpeb._flight.general.geometry import HILL, Centre
from jaxpeb._flight.general.layer import ROWS, settling_time, table_of, undisturbed
from jaxpeb._flight.general.motion import Disk
from jaxpeb._flight.general.parts import Delivery, Frame, Lot, Model, Source, Traverse
from jaxpeb._flight.influx import launches
from jaxpeb._flight.influx.cube.entry import into_cube
from jaxpeb._flight.influx.cube.size import half_side
from jaxpeb._flight.influx.influx import BLANK, Influx
from jaxpeb._flight.influx.lap import importance
from jaxpeb._flight.influx.wake import NEGLIGIBLE, wake, wake_length

_REACHES = 20  # to the walls of a long box, where the pull has changed the flux by about 1 / 20^2
_LONG_MARGIN = 2  # the walls of a long box are so many times as far again as the gas, the orbit and a map extend
_CUBE_MARGIN = 1.5  # the same for the cube. A flow that falls as 1 / r^3 has a third as much left there.
_GROWTHS = 2 ** np.arange(0, 10, 0.5)  # the factors by which the cube may grow to be rid of its wake
_LARGEST_CUBE = 0.1  # its half side, beyond which the shear makes its aim useless
_PATIENCE = 10  # times that the slowest pebble takes to cross the box
_HORSESHOE = 0.1  # the share of the band's width, as a speed, that a pebble keeps on a horseshoe turn
_HEAVIEST = 4  # roughly, of the launches into a long box that can hit, before a pilot has aimed them


class BoxWalls(NamedTuple):
    """Either two walls that stand still, ahead of the planet and behind it, or six that travel with it."""

    length: Real  # to the two
    half_side: Real  # to the six
    cubic: Real  # above 0 if there are six
    wake: Real  # the share by which the cube may be wrong, if there are two walls for that reason alone


class Inbound(NamedTuple):
    """Roughly how the pebbles that can hit come from a wall of the long box."""

    band: Real  # in x, within which they pass the planet
    speed: Real
    stray: Real  # by which gusts move them in x on their way

    @classmethod
    def over(cls, c: Conditions, length: Real) -> "Inbound":
        """On its way a pebble drifts and diffuses in x, and the shear then speeds it up."""
        (u, w), diffusivity = map(jnp.abs, c.pebbles.drift), c.pebbles.diffusivity
        band = c.like.e_p + c.scales.reach + WAKE_SHARE * c.findings.disturbed
        speed = jnp.sqrt(w**2 + band**2 + 0.75 * u * length) + jnp.cbrt(diffusivity * length)
        return cls(band, speed, jnp.sqrt(2 * diffusivity * length / speed))


def _length(c: Conditions) -> Real:
    """A long box holds the gas, and as much more as the planet's wake comes back from."""
    like, s, pebbles, settings = c.like, c.scales, c.pebbles, c.settings
    short = _REACHES * s.reach + _LONG_MARGIN * (c.findings.disturbed + like.e_p + settings.window) + like.i_p
    felt = wake(c.obstacle, s, pebbles, HALF_LAP) > NEGLIGIBLE  # this box has no lid to echo from
    # A map may reach corotation, where even a faint wake shows, unless gusts wipe it out within an orbit.
    at_corotation = jnp.abs(pebbles.drift[1]) < 2 * settings.band
    felt |= at_corotation & (2 * jnp.pi * pebbles.diffusivity < (2 * s.reach) ** 2)
    length = short + jnp.where(felt, wake_length(c.obstacle, s, pebbles), 0)
    length = jnp.where(settings.box == LAP, HALF_LAP, jnp.minimum(length, HALF_LAP))
    return jnp.minimum(settings.boundary * length, HALF_LAP)


def _cube(c: Conditions) -> tuple[Real, Real]:
    """The half side of the smallest cube whose wake is negligible, or else of the smallest one; and its wake.

    Gusts can take a pebble out of a small cube and straight back. Even a large one is cheaper than the long box.
    """
    least = jnp.maximum(half_side(c.aimed, c.scales, c.pebbles), _CUBE_MARGIN * c.findings.disturbed)
    sides = least * _GROWTHS.astype(least.dtype)
    wakes = jax.vmap(partial(wake, c.obstacle, c.scales, c.pebbles))(sides)
    smallest = jnp.argmax((wakes <= NEGLIGIBLE) & (sides < _LARGEST_CUBE))
    return c.settings.boundary * sides[smallest], wakes[smallest]


@dataclass(frozen=True)
class LongBox(Frame):
    """A `Frame` between two walls along the orbit, at any x and z."""

    geometry, blank = HILL, blank(BoxWalls)

    def walls(self, c: Conditions) -> tuple[BoxWalls, Traverse]:
        length = _length(c)
        band, speed, _ = Inbound.over(c, length)
        slowest = speed - (1 - _HORSESHOE) * band + jnp.sqrt(c.like.q_p / length)
        steps, most_steps = (2 * length / x / ORBITING for x in (speed, slowest / _PATIENCE))
        return BoxWalls(length, 0.0, 0.0, 0.0), Traverse(steps, jnp.inf, most_steps)

    def room(self, walls: BoxWalls, centre: Centre, position: Vector) -> Array:
        return walls.length - jnp.abs(position[1] + centre.position[1])


@dataclass(frozen=True)
class SmallestBox(Frame):
    """A `Frame` that is a cube if the gas outside that is the paper's and the wake is negligible, and else long."""

    geometry, blank = HILL, blank(BoxWalls)

    def walls(self, c: Conditions) -> tuple[BoxWalls, Traverse]:
        (long, traverse), (side, at_stake), box = LongBox().walls(c), _cube(c), c.settings.box
        cubic = c.papers & ((box == CUBE) | ((box == AUTO) & (at_stake <= NEGLIGIBLE)))
        doubt = jnp.where(c.papers & ~cubic & (at_stake > NEGLIGIBLE), at_stake, 0)
        return BoxWalls(long.length, side, cubic, doubt), traverse._replace(steps=jnp.where(cubic, 0, traverse.steps))

    def room(self, walls: BoxWalls, centre: Centre, position: Vector) -> Array:
        x, y, z = map(jnp.abs, position)
        in_cube = walls.half_side - jnp.maximum(jnp.maximum(x, y), z)
        return jnp.where(walls.cubic > 0, in_cube, LongBox().room(walls, centre, position))


class EndLaunches(NamedTuple):
    """The numbers of `FromEnds`."""

    width: Real  # in x, over which most launches are spread
    settling: Real  # the time for which a pebble is followed without the planet before it is launched


@dataclass(frozen=True)
class FromEnds(Source):
    """A `Source` of pebbles from the gas's own layer, at any x, on the wall through which the shear brings them in."""

    blank, rows = blank(EndLaunches), ROWS

    def launches(self, c: Conditions, walls: BoxWalls) -> tuple[EndLaunches, Array, Delivery]:
        (band, speed, stray), settings = Inbound.over(c, walls.length), c.settings
        width = band + jnp.abs(c.pebbles.drift[0]) * walls.length / speed + stray + settings.band
        settling = jnp.maximum(settings.boundary, 1) * settling_time(c.disk, c.layer)
        piloted = jnp.where(stray < width / 2, settings.importance, 0)  # or a launch says little of where it leads
        delivery = Delivery(
            flux=2 * width * (speed + settings.band),
            heaviest=_HEAVIEST * jnp.where(piloted > 0, 1 / DEFENSIVE, 1),
            near_miss=band + stray / 2,
            outlook=Outlook(settling / ORBITING, piloted, walls.wake),
        )
        return EndLaunches(width, settling), table_of(c.layer, c.layer.share), delivery

    def draw(self, disk: Disk, model: Model[BoxWalls, EndLaunches, Any], lot: Lot) -> tuple[Flight, Array]:
        flight = undisturbed(disk, model.rules, model.table, model.launches.settling, lot.seed)
        (_, _, z), velocity = flight.motion
        spread = Bell(0 * z, model.launches.width)
        x = spread.draw(lot.level)
        along = velocity[1] - 1.5 * x
        y = -jnp.sign(along) * model.walls.length
        position = tuple(map(jnp.subtract, (x, y, z), disk.centre(lot.phases).position))
        flight = flight._replace(motion=Coordinates(position, velocity), phases=lot.phases)
        return flight, jnp.abs(along) / spread.density(x)


class WallLaunches(NamedTuple):
    """The numbers of `FromWalls`."""

    ends: EndLaunches
    cube: Influx


def _into_cube(influx: Influx, lot: Lot) -> tuple[Flight, Array]:
    """A pebble of the paper's gas, aimed as the tuned sampler aims it, and its flux."""
    p, dice = influx.point, launches.dice_of(lot.seed, lot.level, *lot.phases)
    state, flux = launches.entering(influx, dice, into_cube(influx, dice))
    m, sigma_z = state.motion, gas_speed(p.alpha_z, p.h_gas, p.t_corr)
    speeds = zip((*m.planar_gust, m.gust), (p.gust_x, p.gust_y, 1), strict=True)
    gust = tuple(speed / (share * sigma_z + TINY) for speed, share in speeds)
    motion = Coordinates(state.separation, (m.u, m.w, m.v_z))
    return Flight.of(motion, gust, (state.anomaly, state.latitude), lot.seed)._replace(fate=state.fate), flux


@dataclass(frozen=True)
class FromWalls(Source):
    """A `Source` for the `SmallestBox`: on the walls of the cube if it is one, and else as `FromEnds`."""

    blank, rows = WallLaunches(FromEnds.blank, BLANK), ROWS

    def launches(self, c: Conditions, walls: BoxWalls) -> tuple[WallLaunches, Array, Delivery]:
        (ends, table, from_ends), cube = FromEnds().launches(c, walls), c.influx(walls.half_side)
        into_cube = Delivery(cube.unit, cube.max_weight, cube.scales.reach, Outlook(0.0, c.settings.importance))
        ends = ends._replace(settling=jnp.where(walls.cubic, 0, ends.settling))  # an accelerator draws both kinds
        return WallLaunches(ends, cube), table, select(walls.cubic, into_cube, from_ends)

    def draw(self, disk: Disk, model: Model[BoxWalls, WallLaunches, Any], lot: Lot) -> tuple[Flight, Array]:
        from_ends = partial(FromEnds().draw, disk, model._replace(launches=model.launches.ends), lot)  # type: ignore[arg-type]
        return either(model.walls.cubic > 0, lambda: _into_cube(model.launches.cube, lot), lambda: from_ends())


@dataclass(frozen=True)
class TowardsPlanet:
    """An `Importance` for a long box, in which gusts in the plane bring a few of many pebbles to the planet."""

    blank, window = BLANK, Window()

    def guidance(self, c: Conditions, walls: BoxWalls) -> Influx:
        return c.influx(walls.half_side)._replace(in_lap=jnp.logical_not(walls.cubic))

    def splits(self, model: Model[BoxWalls, Any, Influx]) -> Array:
        return importance.splits(model.guidance)

    def target(self, model: Model[BoxWalls, Any, Influx], flight: Flight) -> Array:
        x, y, _ = flight.motion.position
        return keep(importance.target_weight(model.guidance, x, y, model.walls.length, jnp.ones_like(x)))
