"""Looking at a gas on shells round the planet, before any pebble flies."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._gas.traced import Parts, at_of
from jaxpeb._physics.point import Point, Real

_SHELLS, _DIRECTIONS = 24, 98
_INNERMOST = 1e-3  # of the outer radius, round a point mass


def _directions() -> np.ndarray:
    """Evenly spread, by the golden angle; and the axes, on which the simplest flows have their extremes."""
    k = np.arange(_DIRECTIONS - 6) + 0.5
    z, angle = 1 - 2 * k / len(k), np.pi * (3 - 5**0.5) * k
    spiral = np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])
    return np.vstack([spiral, np.eye(3), -np.eye(3)])


def shell(radius: Real) -> Array:
    """Positions at this distance from the planet."""
    return radius * jnp.asarray(_directions(), float)


def ball(p: Point, radius: Real) -> Array:
    """Positions from the planet's surface out to this distance."""
    inner = jnp.where(p.r_planet > 0, 1.001 * p.r_planet, _INNERMOST * radius)
    return jax.vmap(shell)(inner * (jnp.maximum(radius / inner, 1)) ** jnp.linspace(0, 1, _SHELLS)).reshape(-1, 3)


def probed(p: Point, gas: Parts, positions: Array) -> Parts:
    """The flow, drag and force on a pebble that rests at each position, with the planet in the midplane."""

    def probe(position: Array) -> Parts:
        at = at_of(p, tuple(position), (0 * p.eta,) * 3, position[2])
        flow, force = (part(at) if part else jnp.zeros(3) for part in (gas.flow, gas.force))
        drag = gas.drag(at._replace(slip=jnp.linalg.norm(at.wind + flow))) if gas.drag else jnp.ones(())
        return Parts(flow=flow, drag=drag, force=force)

    return jax.vmap(probe)(positions)


def extremes(p: Point, gas: Parts, radius: Real) -> tuple[Array, Array]:
    """The fastest flow within this distance, with a force counted as the wind that drags as hard; the strongest drag."""
    found = probed(p, gas, ball(p, radius))
    drag = found.drag.max()
    return jnp.linalg.norm(found.flow, axis=1).max() + jnp.linalg.norm(found.force, axis=1).max() * p.tau_s / drag, drag
