"""Looking at a gas on shells round the planet, before any pebble flies."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.physics.point import Point, Real
from jaxpeb._flight.gas.gas import At
from jaxpeb._flight.gas.traced import SPATIAL, Parts, at_of

FAR = np.pi  # half a lap along the orbit, where the gas no longer knows of the planet
NEAREST_STAR = 0.1  # the radius at which a pebble has missed whatever the settings
_SHELLS, _DIRECTIONS = 24, 98  # inside the extent, and as many outside
_INNERMOST = 1e-3  # of the planet's reach, round a point mass
_OUTERMOST = 30  # reaches or extents
DIED_AWAY = 0.05  # the share of its strength that a part may have left at the extent
# Beyond where the drag differs by this share, and the flow is this share of the pebbles' approach, the gas counts as
# undisturbed. `python benchmarks/own_gas.py extents` shows that this moves no rate.
_UNDISTURBED = 0.005
_ALONG_AXES = 64  # further probes on each side of the planet, in x and in y, as pebbles come from there
_GOLDEN = (5**0.5 - 1) / 2
_RINGS, _ON_RING = (0.85, 0.93, 1.07, 1.15, 1.3), 64  # the radii at which a wake is looked for, and the probes on each
_ROUND = 1e-3  # a gas that varies by less than this share along them has none
_HIGHEST = 6  # gas scale heights


class Findings(NamedTuple):
    """What the probes have seen."""

    extent: Real
    disturbed: Real  # the distance within that at which the gas does differ from the one far from the planet
    inner_radius: Real
    outer_radius: Real  # 0 unless the gas goes round the star
    speed: Real  # of the fastest flow near the planet, with a force counted as the wind that drags as hard
    drag: Real  # the strongest
    faulty: Parts  # a position, or for alpha_z a height, with an impossible value. NaN if there is none.
    lingering: Parts  # how much of its strength a part has left beyond the extent, in the plane
    towering: Real  # and the most that any has left in any direction, as a 2D run has above the planet

    @property
    def sound(self) -> Real:
        faults = [jnp.isfinite(where) for where in jax.tree.leaves(self.faulty)]
        return ~jnp.array([*faults, ~((self.extent >= 0) & (self.extent < 1))]).any()


_NOWHERE = (np.nan,) * 3
NOTHING = Findings(
    extent=0.0,
    disturbed=0.0,
    inner_radius=0.0,
    outer_radius=0.0,
    speed=0.0,
    drag=0.0,
    faulty=Parts(alpha_z=(np.nan,), profile=_NOWHERE, **dict.fromkeys(SPATIAL, _NOWHERE)),
    lingering=Parts(**dict.fromkeys(SPATIAL, 0.0)),
    towering=0.0,
)


def _directions() -> np.ndarray:
    """Evenly spread, by the golden angle; and the axes, on which the simplest flows have their extremes."""
    k = np.arange(_DIRECTIONS - 6) + 0.5
    z, angle = 1 - 2 * k / len(k), np.pi * (3 - 5**0.5) * k
    spiral = np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])
    return np.vstack([spiral, np.eye(3), -np.eye(3)])


def _pattern() -> tuple[np.ndarray, np.ndarray]:
    """The probes' directions, and how far each lies from the inner distance to the outer one, in the logarithm.

    Between the first shell and the last, no two have the same distance, so that a thin shell of gas is seen too.
    """
    shifts = (_GOLDEN * np.arange(_DIRECTIONS)) % 1 - 0.5
    levels = np.linspace(0, 1, _SHELLS)[:, None] + np.pad(np.tile(shifts, (_SHELLS - 2, 1)), ((1, 1), (0, 0))) / _SHELLS
    axes = np.vstack([np.eye(3)[:2], -np.eye(3)[:2]])
    directions = np.vstack([np.tile(_directions(), (_SHELLS, 1)), np.tile(axes, (_ALONG_AXES, 1))])
    return directions, np.append(levels, np.linspace(0, 1, _ALONG_AXES).repeat(len(axes)))


def _shells(p: Point, inner: Real, outer: Real) -> Array:
    """Positions between two distances. Those high above the disk are brought down, and kept at their distance."""
    directions, levels = (jnp.asarray(x, float) for x in _pattern())
    x, y, z = (inner * jnp.maximum(outer / inner, 1) ** levels)[None] * directions.T
    lower = jnp.clip(z, -_HIGHEST * p.h_gas, _HIGHEST * p.h_gas)
    return jnp.column_stack([x, jnp.copysign(jnp.sqrt(y**2 + (z - lower) * (z + lower)), y), lower])


def typical_speed(p: Point) -> Array:
    """Of a pebble through the gas."""
    return jnp.sqrt(p.eta**2 + p.inflow**2 + p.alpha_z * p.h_gas**2 + p.q_p ** (2 / 3))


def lengths_of(p: Point, gas: Parts) -> tuple[Real, ...]:
    """Its extent, inner radius and outer radius, which depend on no place. One that it does not have is 0."""
    at = at_of(p, (0 * p.eta,) * 3, (0 * p.eta,) * 3, 0 * p.eta)
    return tuple(part(at) if part else 0.0 for part in (gas.extent, gas.inner_radius, gas.outer_radius))


def inner_edge_of(p: Point, gas: Parts) -> Real:
    """The radius inside which the disk is taken to go on unchanged."""
    return gas.inner_edge(at_of(p, (0 * p.eta,) * 3, (0 * p.eta,) * 3, 0 * p.eta)) if gas.inner_edge else NEAREST_STAR


def _far_position(gas: Parts, height: Array) -> Array:
    """The place at this height that is half a lap from the planet, on its orbit."""
    zero = jnp.zeros_like(height)
    return jnp.stack([zero - 2, zero, height] if gas.outer_radius else [zero, zero + FAR, height])


def at_rest(p: Point, gas: Parts, position: Array) -> At:
    """A pebble at this Cartesian position, with the planet in the midplane."""
    x, y, z = position
    if not gas.outer_radius:
        return at_of(p, (x, y, z), (0 * z,) * 3, z)
    radius, azimuth = jnp.hypot(1 + x, y), jnp.arctan2(y, 1 + x)
    sine, cosine = jnp.sin(azimuth), jnp.cos(azimuth)  # outward and forward are those at the pebble, as in flight
    return at_of(p, (x * cosine + y * sine, y * cosine - x * sine, z), (0 * z,) * 3, z, (radius, azimuth))


def opposite(p: Point, gas: Parts, velocity: Sequence[Array], height: Array) -> At:
    """A pebble half a lap from the planet in a gas that goes round the star, which is given its mean over the ring."""
    return at_rest(p, gas, _far_position(gas, height))._replace(velocity=jnp.stack(velocity), waves=0 * height)


def drag_of(gas: Parts, at: At) -> Real:
    """The factor on 1 / tau_s. In a gas with a profile a grain keeps its size, so that this goes as Sigma Omega."""
    drag = gas.drag(at) if gas.drag else 1.0
    return drag * gas.profile(at._replace(slip=None))[0] * jax.lax.rsqrt(at.radius) ** 3 if gas.profile else drag


def _probed(p: Point, gas: Parts, position: Array, haste: Real = 0.0) -> Parts:
    """The gas at a pebble that has so many times the typical speed, or rests. Positive parts come as logarithms."""
    speed = typical_speed(p)
    at = at_rest(p, gas, position)._replace(velocity=jnp.full(3, haste * speed))
    flow, force = (part(at) if part else jnp.zeros(3) for part in (gas.flow, gas.force))
    drag = drag_of(gas, at._replace(slip=jnp.where(haste > 0, haste, 1) * speed))
    density, profile = gas.density(at) if gas.density else 1.0, gas.profile(at) if gas.profile else jnp.ones(2)
    return Parts(flow, jnp.log(drag)[None], force=force, density=jnp.log(density)[None], profile=jnp.log(profile))


def departure(p: Point, gas: Parts, reach: Real, height: Array) -> Array:
    """How much the gas far from the planet differs from the paper's at this height, for slow pebbles or fast ones.

    A drag, or a push in the plane, that is the same everywhere only changes tau_s, eta and the inflow.
    """
    far, level = _far_position(gas, height), jnp.array([1.0, 1.0, 0.0])
    usual = _probed(p, gas, far * level)

    def change(haste: Array) -> Array:
        found = _probed(p, gas, far, haste)
        push = abs(found.flow - usual.flow * level) + abs(found.force - usual.force * level) * tau_s
        lift = push.max() / jnp.minimum(tau_s, 1)  # by an updraft
        return lift / reach + abs(found.drag - usual.drag)[0] + abs(found.density - usual.density)[0]

    tau_s = p.tau_s * jnp.exp(-usual.drag[0])
    stirring = abs(jnp.log(gas.alpha_z(height / p.h_gas) / p.alpha_z)) if gas.alpha_z else 0
    return jax.vmap(change)(jnp.array([0.01, 1, 100])).max() + stirring


def is_wavy(p: Point, gas: Parts) -> Array:
    """Whether a gas that goes round the star differs along the rings near the planet's orbit, beyond rounding."""
    radius, azimuth = (x.ravel() for x in np.meshgrid(_RINGS, np.linspace(-3, 3, _ON_RING), indexing="ij"))
    positions = np.column_stack([radius * np.cos(azimuth) - 1, radius * np.sin(azimuth), 0 * radius])
    found = jax.vmap(lambda position: _probed(p, gas, position))(jnp.asarray(positions, float))
    spreads = (jnp.ptp(getattr(found, x).reshape(len(_RINGS), _ON_RING, -1), axis=1).max() for x in SPATIAL)
    shares = (spread / _usual(name, p, typical_speed(p)) for name, spread in zip(SPATIAL, spreads, strict=True))
    return jnp.array(list(shares)).max() > _ROUND


def _first_fault(places: Array, values: Array) -> tuple[Array, ...]:
    faulty = ~jnp.isfinite(values).all(axis=1)
    return tuple(jnp.where(faulty.any(), places[jnp.argmax(faulty)], jnp.nan))


def _usual(part: str, p: Point, speed: Real) -> Real:
    """The size of a part of the gas that changes the path of a pebble of this speed altogether."""
    return {"flow": speed, "force": speed / p.tau_s}.get(part, 1.0)


def findings_of(p: Point, gas: Parts, reach: Real, miss: Real, wind: Real) -> Findings:
    """`reach` is the planet's own, in the paper's gas, and `wind` the gas's speed far from it.

    Round the star, no pebble flies inside the radius 1 + `miss`.
    """
    extent, core, outer = lengths_of(p, gas)
    surface = jnp.maximum(p.r_planet, core)
    inner = jnp.where(surface > 0, 1.001 * surface, _INNERMOST * reach)
    edge = jnp.maximum(extent, inner)
    last = jnp.minimum(_OUTERMOST * (edge + reach), 1 - NEAREST_STAR)
    near = jnp.vstack([_shells(p, inner, edge), _shells(p, edge, last)])
    if gas.outer_radius:  # it need not be known where no pebble flies, so those probes go to the planet's other side
        x, y, _ = near.T
        near = near.at[:, 0].set(jnp.where(jnp.hypot(1 + x, y) < 1 + miss, -x, x))
    positions = jnp.vstack([near, _far_position(gas, near[:, 2]).T])  # and far away, at the same heights
    found = jax.vmap(lambda position: _probed(p, gas, position))(positions)

    # A part matters beyond the extent if it is not small beside its own strength, or beside the pebbles' approach.
    approach = jnp.abs(p.eta) + jnp.abs(p.inflow) + 1.5 * (edge + reach)
    faulty, lingering = NOTHING.faulty._asdict(), NOTHING.lingering._asdict()
    aside, towering = jnp.linalg.norm(jnp.split(near, 2)[1][:, :2], axis=1) > 0.999 * edge, jnp.zeros(())
    slowest, differs = wind + 1.5 * reach, jnp.zeros(len(near), bool)
    for name in SPATIAL:
        if getattr(gas, name):
            here, far = jnp.split(getattr(found, name), 2)
            difference = jnp.linalg.norm(here - far, axis=1)
            differs |= ~(difference <= _UNDISTURBED * _usual(name, p, slowest))
            change = difference / _usual(name, p, approach)
            left = jnp.split(change, 2)[1] / jnp.clip(change.max(), 0.01, 1) * float(gas.outer_radius is None)
            lingering[name], towering = left.max(where=aside, initial=0), jnp.maximum(towering, left.max())
            faulty[name] = _first_fault(positions, getattr(found, name))
    if gas.profile:
        faulty["profile"] = _first_fault(positions, found.profile)
    if gas.alpha_z:
        heights = jnp.linspace(-_HIGHEST, _HIGHEST, 97)
        alpha_z, gradient = jax.vmap(lambda z: jax.jvp(gas.alpha_z, (z,), (jnp.ones_like(z),)))(heights)
        faulty["alpha_z"] = _first_fault(heights[:, None], jnp.column_stack([jnp.log(alpha_z), gradient]))

    close = jnp.linalg.norm(positions, axis=1) < 1.001 * edge + reach
    flow, force = (jnp.linalg.norm(x, axis=1).max(where=close, initial=0) for x in (found.flow, found.force))
    drag = jnp.exp(found.drag[:, 0].max(where=close, initial=-jnp.inf))
    disturbed = jnp.minimum(jnp.linalg.norm(near, axis=1).max(where=differs, initial=0), extent)
    speed = flow + force * p.tau_s / drag
    return Findings(extent, disturbed, core, outer, speed, drag, Parts(**faulty), Parts(**lingering), towering)
