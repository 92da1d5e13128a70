"""What the planet's pull has done to a pebble before it reaches a wall, to first order in that pull.

The pull has no divergence, so it leaves the density as it is and only adds a velocity. That is the terminal one for
tight pebbles, and carries the gravitational focusing for loose ones.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Point
from jaxpeb._flight.common.arithmetic import Vector, combine, dot

_LAGUERRE = ((2 - 2**0.5, 0.5 + 8**-0.5), (2 + 2**0.5, 0.5 - 8**-0.5))  # These nodes and weights give a mean over e^-t.
_TURNING = 2  # The Coriolis force turns a velocity away at this rate.
_SPARE = 1.3  # This margin allows for paths that have passed nearer to the planet than the wall is.


def _memory(p: Point, distance: Array) -> Array:
    """Return the time over which the pull adds up. A slow pebble has not been here for longer than it takes to fall."""
    return jax.lax.rsqrt(1 / p.tau_s**2 + _TURNING**2 + p.q_p / distance / distance**2)


def _impulse(p: Point, separation: Vector, velocity: Vector, time: Array) -> Vector:
    """Return the pull, integrated over this time along the straight way to here."""
    before = tuple(x - time * v for x, v in zip(separation, velocity, strict=True))
    distance, earlier = (jnp.sqrt(dot(x, x)) for x in (separation, before))
    # The bound keeps it finite for a path through the planet, which leads out of the box and has no weight.
    pull = p.q_p * time / jnp.maximum(distance * earlier + dot(separation, before), 0.5 * distance**2)
    return tuple(-pull * (x / distance + y / earlier) for x, y in zip(separation, before, strict=True))


def infall(p: Point, separation: Vector, velocity: Vector) -> Vector:
    """Return the velocity that the planet's pull has added.

    Drag forgets the pull as e^-t, which is a mean over impulses.
    """
    memory = _memory(p, jnp.sqrt(dot(separation, separation)))
    nodes, weights = zip(*_LAGUERRE, strict=True)
    impulses = (_impulse(p, separation, velocity, node * memory) for node in nodes)
    return tuple(combine(weights, axis) for axis in zip(*impulses, strict=True))


def most_infall(p: Point, distance: Array, speed: Array) -> Array:
    """Return an upper bound on the size of `infall` at this distance, for a pebble that has at least this speed."""
    memory = _memory(p, distance)
    return _SPARE * p.q_p * memory / (distance * (distance + memory * speed))
