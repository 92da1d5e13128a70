"""The frame, the source and the importance of pebbles that drift and diffuse through the whole disk (see zone.py)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.physics.disk import drift_velocity, gas_speed
from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.trees import select
from jaxpeb._base.runtime.xla import entry, keep
from jaxpeb._flight.common.annulus import Band
from jaxpeb._flight.common.arithmetic import Vector
from jaxpeb._flight.common.estimate import Outlook
from jaxpeb._flight.common.noise import Seed, fraction, threefry
from jaxpeb._flight.common.packing import blank
from jaxpeb._flight.common.state import FLYING, MISS, UNRESOLVED
from jaxpeb._flight.common.windows import Window
from jaxpeb._flight.general.conditions import Conditions
from jaxpeb._flight.general.control import ORBITING
from jaxpeb._flight.general.exponential import Coordinates
from jaxpeb._flight.general.flight import Flight
from jaxpeb._flight.general.geometry import CURVED, Centre
from jaxpeb._flight.general.layer import NODES, ROWS, guessed, table_of
from jaxpeb._flight.general.motion import Disk
from jaxpeb._flight.general.parts import Delivery, Frame, Lot, Model, Source, Traverse
from jaxpeb._flight.general.zone import GENEROUS, HELD, INNER_BINS, INNER_JOINT, LIKELY, Beyond, Zone

SIDES = 4  # where pebbles come back from the inner disk, the last of every so many is launched inside
_PATIENCE = 20  # times that a pebble is expected to stay between the walls
_LONGEST_WAIT = 1e5  # for which a pebble is expected to stay in a trap between the walls, at most
_EAGER = 1.15  # power of the importance. With 1, most lines of copies would die out on a high barrier.
_SPREAD = np.log(1.1)  # either way in ln(tau_s), over which the streams of a spiral wake are averaged
_RETURN = 2**30  # added to the number of a step, it counts the random number of a return from the inner wall
# The rows of the table after those of the layer. The first three are evenly spaced from wall to wall.
FROM_OUTSIDE, FROM_INSIDE, BEHIND, INNER_X, INNER_SIGMA, OUTER_X, FORCED, FREE = range(ROWS, ROWS + 8)


class ZoneWalls(NamedTuple):
    """The numbers of `WholeDisk`. Lengths are in x, and masses are for a unit flux."""

    inner: Real
    inner_source: Real
    inner_end: Real  # of the bins
    outer_end: Real
    outer_source: Real
    outer: Real
    returns: Real  # above 0 if pebbles come back from the inner disk
    held: Real  # above 0 if a trap holds the pebbles for good
    likely_held: Real  # and if it does so unless the planet opens a short cut
    edge_share: Real  # by which the concentration at the bins depends on where the disk's inner edge is
    time_unit: Real  # in which times are counted, so that they fit the engine's sums
    eating: Real  # roughly the planet's accretion rate over the pebbles' surface density
    inner_joint: Real  # the mass in the inner joint, for a unit flux into the inner disk
    inner_trap: Real  # its x, or NaN if there is none
    inner_ring: Real  # the mass that it holds
    outer_trap: Real
    outer_ring: Beyond  # the mass that it holds outside the bins
    up_to_r_out: Beyond


def _along(model: Model[ZoneWalls, Any, Any], row: Any, x: Array) -> Array:
    """A row of the table at this x. Beyond a wall it goes on as a straight line."""
    position = (x - model.walls.inner) / (model.walls.outer - model.walls.inner) * (NODES - 1)
    cell = keep(jnp.clip(position, 0, NODES - 2).astype(jnp.int32))
    table: Any = model.table
    low, high = (entry(table.values[row], table.start + cell + k) for k in (0, 1))
    return low + (position - cell.astype(float)) * (high - low)


@dataclass(frozen=True)
class WholeDisk(Frame):
    """A `Frame` of a zone round the planet's orbit, which the rings' equation joins to the rest of the disk.

    With `bouncing`, the walls send pebbles back as the disk would, so that each has one whole path. That is for users'
    own loops, as it takes far longer.
    """

    bouncing: bool = False

    geometry, blank = CURVED, blank(ZoneWalls, outer_ring=blank(Beyond), up_to_r_out=blank(Beyond))

    def walls(self, c: Conditions) -> tuple[ZoneWalls, Traverse]:
        zone = c.once(Zone)
        circuit, (outer_trap, ring_end) = zone.circuit, zone.outer_trap
        time = zone.crossing_time + jnp.minimum(zone.trapped_time, _LONGEST_WAIT)
        joint_end = zone.inner_end * (1 - INNER_JOINT / INNER_BINS)
        walls = ZoneWalls(
            inner=zone.inner_wall,
            inner_source=zone.inner_source,
            inner_end=zone.inner_end,
            outer_end=zone.outer_end,
            outer_source=zone.outer_source[0],
            outer=zone.outer_wall,
            returns=zone.returns,
            held=zone.holds(GENEROUS),
            likely_held=zone.holds(LIKELY),
            edge_share=zone.edge_share if c.disk.gas.profile else 0.0,
            time_unit=time,
            eating=zone.eating,
            inner_joint=circuit.mass(circuit.sigma(zone.behind), zone.inner_end, joint_end),
            inner_trap=zone.inner_trap[0],
            inner_ring=zone.inner_trap[1],
            outer_trap=outer_trap,
            outer_ring=Beyond.up_to(zone, ring_end),
            up_to_r_out=Beyond.up_to(zone, c.settings.r_out - 1),
        )
        if self.bouncing:
            time = jnp.clip(circuit.mass(circuit.sigma(zone.behind), walls.inner, walls.outer), time, HELD)
            # Pebbles that are held still have paths to show, but are given up soon after they reach their trap.
            time, walls = jnp.where(walls.likely_held, zone.crossing_time, time), walls._replace(held=False)
        patience = _PATIENCE * time
        steps = jnp.where(walls.held, 0, time / zone.step)
        return walls, Traverse(steps, patience, 2 * patience / jnp.minimum(zone.step, ORBITING))

    def room(self, walls: ZoneWalls, centre: Centre, position: Vector) -> Array:
        x = position[0] + centre.position[0]
        return jnp.where((x < walls.inner) | (x > walls.outer), -1, jnp.inf)

    def after_step(self, disk: Disk, model: Model[ZoneWalls, Any, Any], before: Flight, flight: Flight) -> Flight:
        """The outer wall puts each pebble back at its source. The inner one does so with the rings' share."""
        if not self.bouncing:
            return flight
        p, walls, (position, velocity) = model.point, model.walls, flight.motion
        x, gusts = position[0] + disk.centre(flight.phases).position[0], flight.span.end
        # A gust goes on for a while, and has chosen who reaches a wall. So it counts, and then starts from 0.
        ahead = x + p.gust_x * gas_speed(p.alpha_z, p.h_gas, p.t_corr) * p.t_corr * gusts[0]
        share = jnp.where(walls.returns > 0, _along(model, BEHIND, ahead), 0)
        back = (x > 0) | (fraction(threefry(flight.seed, _RETURN + flight.steps)[0], 0, 22) < share)
        source = jnp.where(x > 0, walls.outer_source, walls.inner_source)
        returned = flight._replace(
            motion=Coordinates((position[0] + source - x, *position[1:]), velocity),
            span=flight.span._replace(left=0 * x, end=(0 * x, *gusts[1:])),
            fate=0 * flight.fate + FLYING,
        )
        return select((before.fate == FLYING) & (flight.fate == MISS) & back, returned, flight)


def from_inside(seed: Seed) -> Array:
    """Whether a history was launched inside the planet's orbit. Its copies keep the word of the seed that says so."""
    return (seed[0] & 1) == 1


class RingLaunches(NamedTuple):
    """The numbers of `FromRings`."""

    lap: Real  # the drift of one lap, over which the outer launches are spread on either side
    outer_velocity: tuple[Real, ...]
    inner_velocity: tuple[Real, ...]
    spread: Real  # of ln(tau_s), either way


@dataclass(frozen=True)
class FromRings(Source):
    """A `Source` on a ring outside the bins and, with `both_sides`, on one inside them wherever that is needed."""

    both_sides: bool

    blank, rows = RingLaunches(0, (0, 0), (0, 0), 0), FREE + 1

    def launches(self, c: Conditions, walls: ZoneWalls) -> tuple[RingLaunches, Array, Delivery]:
        zone = c.once(Zone)
        circuit, x = zone.circuit, jnp.linspace(walls.inner, walls.outer, NODES)
        sources = (walls.outer_source, walls.inner_source)
        outer, inner = (tuple(circuit.at(x, v) for v in (circuit.means.drift, circuit.means.lag)) for x in sources)
        # The barrier of a trap is steep in tau_s, so that a spread would bias it. It also has no streams.
        spread = jnp.where(c.wavy & jnp.isnan(walls.outer_trap), _SPREAD, 0)

        at_sources = (chances[k] for k, chances in enumerate(map(zone.importances, sources)))
        targets = (
            _EAGER * (at_source - chance) for at_source, chance in zip(at_sources, zone.importances(x), strict=True)
        )
        behind = jnp.exp(jnp.minimum(zone.behind - circuit.at(walls.inner_source, zone.behind), 1))
        behind = jnp.interp(x, circuit.x, behind) / jnp.interp(walls.inner_source, circuit.x, behind)
        inside = (values[:NODES] for values in (circuit.x, circuit.sigma(zone.behind)))
        outside = (values[-NODES:] for values in (circuit.x, *zone.continuation()))
        table = jnp.vstack([table_of(c.layer, c.layer.share), *targets, behind, *inside, *outside])

        flux = -2 * jnp.pi * drift_velocity(c.disk.point)[0]  # only a torque needs it
        flux = jnp.where(jnp.isfinite(circuit.potential + circuit.capacity).all(), flux, jnp.nan)
        delivery = Delivery(flux, heaviest=1.0, near_miss=0.0, outlook=Outlook(0.0, 0.0))
        return RingLaunches(zone.outer_source[1], outer, inner, spread), table, delivery

    def draw(self, disk: Disk, model: Model[ZoneWalls, RingLaunches, Any], lot: Lot) -> tuple[Flight, Array]:
        """Heights and velocities are only guessed, as a pebble forgets them on its way to the bins."""
        walls, launches = model.walls, model.launches
        inside = (walls.returns > 0) & (lot.number % SIDES == SIDES - 1) & self.both_sides
        flight = guessed(model.table, ((lot.seed[0] >> 1 << 1) | inside.astype(jnp.uint32), lot.seed[1]))
        band = Band(walls.outer_source, launches.lap, (0 * launches.lap,) * 2)
        x, azimuth = band.place(2 * jnp.pi * (lot.level - 0.5), lot.across)
        place = (jnp.where(inside, walls.inner_source, x), azimuth, flight.motion.position[2])
        position = tuple(map(jnp.subtract, place, disk.centre(lot.phases).position))
        velocity = (*select(inside, launches.inner_velocity, launches.outer_velocity), 0 * x)
        fate = jnp.where(walls.held > 0, UNRESOLVED, flight.fate)
        flight = flight._replace(motion=Coordinates(position, velocity), phases=lot.phases, fate=fate)
        return flight, model.delivery.flux + 0 * x

    def for_pebble(self, disk: Disk, model: Model[ZoneWalls, RingLaunches, Any], seed: Seed) -> Disk:
        """A frozen wake sorts pebbles into streams, whose fate swings with tau_s. So each has its own tau_s."""
        factor = jnp.exp(model.launches.spread * (2 * fraction(seed[0], 1, 22) - 1))
        return disk._replace(point=disk.point._replace(tau_s=keep(factor * disk.point.tau_s)))


@dataclass(frozen=True)
class OverBarrier:
    """An `Importance` for `FromRings`: a pebble's chance to get across, by the rings' equation."""

    blank, window = (), Window(width=5.0, depth=8, copies=64, steps=8)

    def guidance(self, conditions: Conditions, walls: ZoneWalls) -> tuple[()]:
        return ()

    def splits(self, model: Model) -> Array:
        return (model.point.gust_x + model.point.gust_y) * model.rules.sticks.stirring > 0

    def target(self, model: Model[ZoneWalls, Any, Any], flight: Flight) -> Array:
        """A pebble that goes back towards its wall is soon taken by that, so it needs no roulette above weight 1."""
        x = flight.motion.position[0]
        log_target = jnp.where(from_inside(flight.seed), _along(model, FROM_INSIDE, x), _along(model, FROM_OUTSIDE, x))
        return keep(jnp.exp(jnp.minimum(log_target, 0)))
