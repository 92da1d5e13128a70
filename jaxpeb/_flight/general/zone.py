"""The zone round the planet's orbit in which pebbles fly, and how it is joined to the rings outside it.

From the inside out there are a wall, a source, the bins in which the pebbles' time is counted, a source and a wall. A
wall takes every pebble that reaches it. That changes how many cross the zone, but not how they do so: between the two
sources the steady state is that of the whole disk, times a factor. docs/transit.md has the method.
"""

from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.physics.disk import RUN_UP_LAPS, gas_speed
from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.trees import select
from jaxpeb._flight.common.annulus import kepler
from jaxpeb._flight.common.arithmetic import TINY
from jaxpeb._flight.gas.probes import inner_edge_of
from jaxpeb._flight.general.conditions import Conditions
from jaxpeb._flight.general.control import far_step
from jaxpeb._flight.general.layer import NODES
from jaxpeb._flight.general.ring_survey import RingSurvey
from jaxpeb._flight.general.rings import Circuit, means_at
from jaxpeb._flight.influx import rough

INNER_BINS, OUTER_BINS = 8, 16  # on either side of the planet's orbit
INNER_JOINT, OUTER_JOINT = 1, 2  # of those, the outermost ones join the zone to the rings
HELD = 1e9  # the time beyond which pebbles count as held, which is longer than any disk lasts
_RINGS_IN_BIN = 8
_STRETCH = 0.05  # in ln(R) from the zone, beyond which the rings grow wider in proportion to their distance
# The bins end where the planet no longer disturbs the pebbles. `python benchmarks/transit.py walls` checks these.
_HILL_RADII = 4.0  # which hold the horseshoe turns
_WAKE_WIDTHS = 3.0  # times (D / shear)^(1/3), over which diffusion spreads a wake within a lap
_SCALE_HEIGHTS = 2.5  # of a gas with a spiral wake, which is strongest within that
_FLANK = 1.0  # but they end outside a deep trap where the logarithm of the concentration has fallen by this much
# Before a deep trap inside the orbit, the wall and the bins end at these shares of the way there, at the latest.
_SHORT_OF_TRAP, _BINS_BEFORE_TRAP = 0.85, 0.6
_MEMORIES = 3.0  # a source lies so many times as far from the bins as a pebble goes before it forgets its launch
_TO_WALL = 0.3  # and a wall so much further out again, as a share of the source's distance from the planet
_DEEPEST = 0.65  # share of the way to the disk's inner edge, at which the bins end at the latest
_WIDEST_BAND = 0.3  # over which launches are spread on either side of the outer source, as a share of its distance
_WAVY_LAPS = 10.0  # of run-up through a spiral wake. A spread of 10% in tau_s erases what earlier laps would leave.
_UNRETURNED = 3e-3  # if a smaller share of the pebbles would come back from the inner wall, that side needs no source
_OTHER_EDGE = 1.1  # times the radius of the inner edge, at which another one is tried
_RING_ENDS = 1.25  # times the radius of a trap, out to which its pebbles are counted


class Appetite(NamedTuple):
    """How the planet is taken to eat pebbles, where only a rough steady state is wanted."""

    reaches: float  # within which it does so
    factor: float  # on its rough accretion rate


LIKELY, GENEROUS = Appetite(1.0, 1.0), Appetite(2.5, 10.0)  # no planet eats more than by the second


class Zone:
    """Lengths are in x = R - 1. Masses are those of the steady state with a unit flux, and so are times.

    Attributes:
        inner_end: where the bins begin.
        outer_end: where they end.
        margin: the way after which a pebble has forgotten its launch.
        circuit: the rings' equation from the disk's inner edge to beyond the gas.
    """

    def __init__(self, c: Conditions) -> None:
        self._c, like, s, boundary = c, c.like, c.scales, c.settings.boundary
        clear = like.e_p + jnp.maximum(_HILL_RADII * s.hill_radius, c.findings.extent + s.reach)
        survey = RingSurvey(c)
        near = survey.largest_within(clear)
        wake = _WAKE_WIDTHS * jnp.cbrt(near.diffusivity / 1.5) + jnp.where(near.diffusivity > 0, s.height, 0)
        clear = jnp.maximum(jnp.maximum(clear, like.e_p + wake), jnp.where(c.wavy, _SCALE_HEIGHTS * like.h_gas, 0))
        edge = inner_edge_of(c.disk.point, c.disk.gas) - 1
        self.inner_end = jnp.maximum(jnp.minimum(-boundary * clear, c.miss), _DEEPEST * edge)
        self.outer_end = boundary * jnp.maximum(clear, survey.abrupt(like.t_corr))

        self.step = far_step(like, near.stokes, 1.5 * clear + abs(like.eta), c.farthest_step)
        gusts = jnp.hypot(like.gust_x, like.gust_y) * gas_speed(like.alpha_z, like.h_gas, like.t_corr)
        memory = gusts * like.t_corr + near.drift * near.stokes + 0.5 * jnp.sqrt(2 * near.diffusivity * self.step)
        self.margin = jnp.minimum(_MEMORIES * memory + 0.1 * clear, -0.1 * edge)

        self._memory, mouth = memory, like.e_p + GENEROUS.reaches * s.reach

        # Pebbles must be able to reach a wall. So the zone ends in a deep trap, where each would wait for very long.
        outer_wall, inner_wall = (
            (1 + _TO_WALL) * x for x in (self.outer_end + self.margin, self.inner_end - self.margin)
        )
        trap, flank, deep = survey.outer_trap(outer_wall, boundary * _FLANK)
        self._on_flank = deep & (trap > mouth)
        self.outer_end = jnp.where(self._on_flank, jnp.minimum(self.outer_end, flank), self.outer_end)
        trap, deep = survey.inner_trap(inner_wall, -mouth)
        self._last_wall = jnp.where(deep, _SHORT_OF_TRAP * trap, edge)
        before_wall = jnp.minimum(self._last_wall + (1 + _MEMORIES) * memory, _BINS_BEFORE_TRAP * trap)
        self.inner_end = jnp.where(deep, jnp.maximum(self.inner_end, before_wall), self.inner_end)

        far = jnp.maximum(jnp.maximum(_RING_ENDS * c.findings.outer_radius, c.settings.r_out), 2 + 3 * self.outer_end)
        inner = jnp.linspace(self.inner_end, 0, INNER_BINS * _RINGS_IN_BIN, endpoint=False)
        outer = jnp.linspace(0, self.outer_end, OUTER_BINS * _RINGS_IN_BIN, endpoint=False)
        x = jnp.concatenate(
            [_stretched(self.inner_end, edge)[:0:-1], inner, outer, _stretched(self.outer_end, far - 1)]
        )
        self.circuit = Circuit(x, means_at(c, x))

    @cached_property
    def outer_source(self) -> tuple[Array, Array]:
        """The middle of the band of launches, after the paper's run-up, and the drift of one lap there."""
        drift = self.circuit.means.drift

        def inward(x: Array) -> Array:
            return jnp.maximum(-self.circuit.at(x, drift), 0)

        laps = jnp.where(self._c.wavy, _WAVY_LAPS, RUN_UP_LAPS)
        run_up = jnp.sqrt(4 * jnp.pi * laps * inward(self.outer_end) / 1.5)  # eq:delrsyn without a headwind
        x = jnp.maximum(self.outer_end + self.margin, self._c.settings.boundary * (run_up + self._c.like.e_p))
        lap = jnp.minimum(2 * jnp.pi * inward(x) / -kepler(x).shear, _WIDEST_BAND * x)
        return select(self._on_flank, (self.outer_end + _MEMORIES * self._memory, 0 * lap), (x + lap, lap))

    @property
    def outer_wall(self) -> Array:
        middle, lap = self.outer_source
        return jnp.where(self._on_flank, middle + self._memory, (1 + _TO_WALL) * middle + lap)

    @property
    def inner_source(self) -> Array:
        return jnp.maximum(self.inner_end - self.margin, self._last_wall)

    @cached_property
    def _from_edge(self) -> Array:
        return self.circuit.outward_from(-1.0, self.circuit.beyond_edges[0])

    @cached_property
    def inner_trap(self) -> tuple[Array, Array]:
        """The x of the fullest trap inside the bins, or NaN; and roughly the mass that fills it.

        It is full once its pebbles leak inward, or diffuse back to the planet, as fast as they arrive.
        """
        sigma = self.circuit.sigma(jnp.minimum(self._from_edge, self._of_planet(LIKELY)))
        trap = self._trap(sigma, self.circuit.x < self.inner_end)
        return trap, jnp.where(jnp.isnan(trap), 0, self.circuit.mass(sigma, -1.0, self.inner_end))

    @cached_property
    def _return_shares(self) -> Array:
        """The logarithm of the share of the pebbles that comes back to the bins from each node inside them."""
        return self._from_edge - self.circuit.at(self.inner_end, self._from_edge)

    @cached_property
    def returns(self) -> Array:
        """Whether pebbles come back from the inner disk. A trap there that never fills gives none back."""
        share = self.circuit.at(self._deepest_wall, self._return_shares)
        return (share > np.log(_UNRETURNED)) & (self.inner_trap[1] < HELD)

    @property
    def _deepest_wall(self) -> Array:
        return jnp.maximum((1 + _TO_WALL) * self.inner_source, self._last_wall)

    @cached_property
    def inner_wall(self) -> Array:
        """If no pebble would come back from a nearer wall, none has to fly further."""
        lost = jnp.where(self._return_shares < np.log(_UNRETURNED), self.circuit.x, -1).max()
        return jnp.clip(lost, self._deepest_wall, self.inner_source)

    @cached_property
    def behind(self) -> Array:
        """The logarithm of the resistance between each node and where the pebbles are lost for good."""
        return jnp.where(self.inner_trap[1] < HELD, self._from_edge, self.circuit.outward_from(self.inner_wall))

    @property
    def edge_share(self) -> Array:
        """The share by which the concentration at the bins would change if the disk ended further out."""
        circuit = self.circuit
        x = jnp.minimum(_OTHER_EDGE * (1 + circuit.x[0]) - 1, self.inner_wall)
        x = circuit.at(x, circuit.x)
        other = circuit.outward_from(x, circuit.at(x, circuit.beyond_edges))
        change = jnp.expm1(circuit.at(self.inner_end, other - self._from_edge))
        return jnp.where(self.returns & jnp.isnan(self.inner_trap[0]), abs(change), 0)

    @cached_property
    def eating(self) -> Array:
        """Roughly the planet's accretion rate over the pebbles' surface density."""
        return rough.caught_rate(self._c.like, self._c.scales)

    def _mouth(self, appetite: Appetite) -> Array:
        return jnp.minimum(appetite.reaches * self._c.scales.reach + self._c.like.e_p, self.outer_end)

    def _of_planet(self, appetite: Appetite) -> Array:
        """The logarithm of the resistance of the planet itself."""
        circuit, eaten = self.circuit, abs(self.circuit.x) <= self._mouth(appetite)
        richest = (circuit.potential + jnp.log(circuit.means.sigma)).max(where=eaten, initial=-jnp.inf)
        return -jnp.log(appetite.factor * self.eating) - richest

    def _at_mouth(self, appetite: Appetite) -> Array:
        """The logarithm of the resistance from where the planet begins to eat."""
        circuit, mouth = self.circuit, self._mouth(appetite)
        return -jnp.logaddexp(-circuit.at(mouth, self.behind), -self._of_planet(appetite))

    def _steady(self, appetite: Appetite) -> Array:
        """Roughly the pebbles' surface density beside such a planet."""
        circuit, mouth, at_mouth = self.circuit, self._mouth(appetite), self._at_mouth(appetite)
        inside = self.behind + at_mouth - circuit.at(mouth, self.behind)
        return circuit.sigma(jnp.where(circuit.x < mouth, inside, circuit.outward_from(mouth, at_mouth)))

    def _trap(self, sigma: Array, where: Array) -> Array:
        """Of the radii at which the drift converges, the x of the one with most pebbles; or NaN if there is none."""
        x, drift = self.circuit.x, self.circuit.means.drift
        drift = drift.at[-1].set(0)  # pebbles that still drift outward there gather further out
        converging = where[1:] & (drift[:-1] > 0) & (drift[1:] <= 0)
        return jnp.where(converging.any(), x[1:][jnp.argmax(jnp.where(converging, sigma[1:], -1))], jnp.nan)

    @cached_property
    def outer_trap(self) -> tuple[Array, Array]:
        """The x of the fullest trap in the bins or outside them, or NaN; and the x at which its ring has ended."""
        trap = self._trap(self._steady(LIKELY), self.circuit.x >= self.inner_end)
        return trap, jnp.where(jnp.isnan(trap), self.outer_end, _RING_ENDS * (1 + trap) - 1)

    def holds(self, appetite: Appetite) -> Array:
        """Whether a trap holds the pebbles for longer than HELD, beside such a planet."""
        trap, end = self.outer_trap
        return ~jnp.isnan(trap) & (self.circuit.mass(self._steady(appetite), self.inner_end, end) > HELD)

    @cached_property
    def _flown(self) -> Array:
        return (self.circuit.x >= self.inner_wall) & (self.circuit.x <= self.outer_wall)

    @property
    def crossing_time(self) -> Array:
        """Roughly the time to drift or diffuse from wall to wall, if the drift were inward everywhere."""
        circuit, flown = self.circuit, self._flown
        speed = abs(circuit.means.drift) + 4 * circuit.means.diffusivity / (self.outer_wall - self.inner_wall)
        speed = jnp.maximum(speed, 0.03 * speed.max(where=flown, initial=TINY))  # a trap adds only a little to it
        return (circuit.width / speed[1:]).sum(where=flown[1:])

    @property
    def trapped_time(self) -> Array:
        """Roughly the time for which a trap between the walls keeps a pebble, until a wall or the planet takes it."""
        circuit, flown = self.circuit, self._flown
        nearer = jnp.minimum(circuit.outward_from(self.inner_wall), circuit.inward_from(self.outer_wall))
        sigmas = (jnp.where(flown, sigma, 0) for sigma in (circuit.sigma(nearer), self._steady(LIKELY)))
        return jnp.minimum(*(circuit.mass(sigma, -1.0, jnp.inf) for sigma in sigmas))

    def continuation(self) -> tuple[Array, Array]:
        """Outside the bins the surface density is the first of these, plus the second times the mass in the joint."""
        circuit, start = self.circuit, self.outer_end * (1 - OUTER_JOINT / OUTER_BINS)
        forced = circuit.sigma(circuit.outward_from(start * (1 + 1e-5)))
        joint = (circuit.x > start * (1 - 1e-5)) & (circuit.x <= self.outer_end)
        free = circuit.sigma(-circuit.potential.max(where=joint, initial=-jnp.inf))
        free /= circuit.mass(free, start, self.outer_end)
        return forced - free * circuit.mass(forced, start, self.outer_end), free

    def importances(self, x: Array) -> tuple[Array, ...]:
        """The logarithms of the chances to cross from x, for a pebble from outside and for one from inside."""
        circuit = self.circuit
        inward, outward = circuit.inward_from(self.outer_wall), circuit.outward_from(self.inner_wall)
        across = jnp.logaddexp(circuit.at(self._mouth(LIKELY), inward), self._at_mouth(LIKELY))
        chances = inward - jnp.minimum(across, inward[0]), outward - circuit.at(self.inner_end / 2, outward)
        return tuple(jnp.interp(x, circuit.x, jnp.clip(chance, -np.log(HELD), 0)) for chance in chances)


def _stretched(start: Real, end: Real) -> Array:
    """NODES values of x from one to the other, which are closest together at the first."""
    stretch = jnp.minimum(_STRETCH, 2 * abs(start))  # several rings have to lie between the bins and a wall
    reach = jnp.arcsinh((jnp.log1p(end) - jnp.log1p(start)) / stretch)
    return start + (1 + start) * jnp.expm1(stretch * jnp.sinh(reach * jnp.linspace(0, 1, NODES)))


class Beyond(NamedTuple):
    """A mass outside the bins, which is `forced` plus `free` times the mass in the outer joint."""

    forced: Real
    free: Real

    @classmethod
    def up_to(cls, zone: Zone, x: Real) -> "Beyond":
        return cls(*(zone.circuit.mass(sigma, zone.outer_end, x) for sigma in zone.continuation()))
