"""Looking at a gas on shells round the planet, before any pebble flies."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._gas.traced import Parts, at_of
from jaxpeb._physics.point import Point, Real

FAR = np.pi  # along the orbit, where the gas no longer knows of the planet
SPATIAL = ("flow", "drag", "force")
_SHELLS, _DIRECTIONS = 24, 98  # inside the extent, and as many outside
_INNERMOST = 1e-3  # of the planet's reach, round a point mass
_OUTERMOST = 30  # reaches or extents
_HIGHEST = 6  # gas scale heights


class Findings(NamedTuple):
    """What the probes have seen. In `faulty` and `lingering`, only the parts that the gas has are not None."""

    extent: Real
    speed: Real  # of the fastest flow near the planet, with a force counted as the wind that drags as hard
    drag: Real  # the strongest
    faulty: Parts  # a position, or for alpha_z a height, with an impossible value. NaN if there is none.
    lingering: Parts  # how much of its strength a part has left beyond the extent

    @property
    def sound(self) -> Real:
        faults = [jnp.isfinite(where).any() for where in jax.tree.leaves(self.faulty)]
        return ~jnp.array([*faults, ~((self.extent >= 0) & (self.extent < 1))]).any()


def _directions() -> np.ndarray:
    """Evenly spread, by the golden angle; and the axes, on which the simplest flows have their extremes."""
    k = np.arange(_DIRECTIONS - 6) + 0.5
    z, angle = 1 - 2 * k / len(k), np.pi * (3 - 5**0.5) * k
    spiral = np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])
    return np.vstack([spiral, np.eye(3), -np.eye(3)])


def _shells(p: Point, inner: Real, outer: Real) -> Array:
    """Positions between two distances. Those high above the disk are brought down, and kept at their distance."""
    radii = inner * jnp.maximum(outer / inner, 1) ** jnp.linspace(0, 1, _SHELLS)
    x, y, z = (radii[:, None, None] * jnp.asarray(_directions(), float)[None]).reshape(-1, 3).T
    lower = jnp.clip(z, -_HIGHEST * p.h_gas, _HIGHEST * p.h_gas)
    return jnp.column_stack([x, jnp.copysign(jnp.sqrt(y**2 + (z - lower) * (z + lower)), y), lower])


def _probed(p: Point, gas: Parts, position: Array) -> Parts:
    """The flow, ln(drag) and force on a pebble that rests there, with the planet in the midplane."""
    at = at_of(p, tuple(position), (0 * p.eta,) * 3, position[2])
    flow, force = (part(at) if part else jnp.zeros(3) for part in (gas.flow, gas.force))
    slip = jnp.sqrt(at.wind @ at.wind + p.alpha_z * p.h_gas**2 + p.q_p ** (2 / 3))  # any that is typical
    return Parts(flow=flow, drag=jnp.log(gas.drag(at._replace(slip=slip)) if gas.drag else 1.0)[None], force=force)


def _first_fault(places: Array, values: Array) -> Array:
    faulty = ~jnp.isfinite(values).all(axis=1)
    return jnp.where(faulty.any(), places[jnp.argmax(faulty)], jnp.nan)


def findings_of(p: Point, gas: Parts, reach: Real) -> Findings:
    """`reach` is the planet's own, in the paper's gas."""
    extent = gas.extent(at_of(p, (0 * p.eta,) * 3, (0 * p.eta,) * 3, 0 * p.eta))
    inner = jnp.where(p.r_planet > 0, 1.001 * p.r_planet, _INNERMOST * reach)
    edge = jnp.maximum(extent, inner)
    near = jnp.vstack([_shells(p, inner, edge), _shells(p, edge, jnp.minimum(_OUTERMOST * (edge + reach), 1))])
    positions = jnp.vstack([near, near.at[:, 0].set(0).at[:, 1].set(FAR)])  # and far away, at the same heights
    found = jax.vmap(lambda position: _probed(p, gas, position))(positions)

    # A part matters beyond the extent if it is not small beside its own strength, or beside the pebbles' approach.
    approach = jnp.abs(p.eta) + jnp.abs(p.inflow) + 1.5 * (edge + reach)
    faulty, lingering = {}, {}
    for name, usual in zip(SPATIAL, (approach, 1.0, approach / p.tau_s), strict=True):
        if getattr(gas, name):
            here, far = jnp.split(getattr(found, name), 2)
            change = jnp.linalg.norm(here - far, axis=1) / usual
            lingering[name] = change[len(near) // 2 :].max() / jnp.clip(change.max(), 0.01, 1)
            faulty[name] = _first_fault(positions, getattr(found, name))
    if gas.alpha_z:
        heights = jnp.linspace(-_HIGHEST, _HIGHEST, 97)
        alpha_z, gradient = jax.vmap(lambda z: jax.jvp(gas.alpha_z, (z,), (jnp.ones_like(z),)))(heights)
        faulty["alpha_z"] = _first_fault(heights, jnp.column_stack([jnp.log(alpha_z), gradient]))

    close = jnp.linalg.norm(positions, axis=1) < 1.001 * edge + reach
    flow, force = (jnp.linalg.norm(x, axis=1).max(where=close, initial=0) for x in (found.flow, found.force))
    drag = jnp.exp(found.drag[:, 0].max(where=close, initial=-jnp.inf))
    return Findings(extent, flow + force * p.tau_s / drag, drag, Parts(**faulty), Parts(**lingering))
