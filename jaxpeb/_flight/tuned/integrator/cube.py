"""The small box of a rate: a cube that travels with the planet."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Point
from jaxpeb._flight.common.arithmetic import Vector, dot
from jaxpeb._flight.common.hill import Undisturbed
from jaxpeb._flight.common.scales import Scales
from jaxpeb._flight.common.state import State
from jaxpeb._flight.tuned.integrator import control
from jaxpeb._flight.tuned.integrator.forces import Encounter


class Cube(NamedTuple):
    """The cube has six walls, each `half_side` from the planet."""

    half_side: Array

    def _to_walls(self, state: State) -> Vector:
        return tuple(self.half_side - jnp.abs(x) for x in state.separation)

    def has_left(self, state: State) -> Array:
        x, y, z = self._to_walls(state)
        return jnp.minimum(jnp.minimum(x, y), z) < 0

    def step_length(self, p: Point, s: Scales, pebbles: Undisturbed, state: State, seen: Encounter) -> Array:
        # A fast pebble is deflected only within q_p / v^2.
        excess2 = dot(seen.velocity, seen.velocity) - 2 * p.q_p * seen.inverse_distance
        step = control.stride_time(p, s, seen, 0.0, p.q_p / jnp.maximum(excess2, p.q_p / s.reach), 0.0)
        for axis, distance in enumerate(self._to_walls(state)):
            step = jnp.minimum(step, pebbles.wall_time(axis, distance))
        return step
