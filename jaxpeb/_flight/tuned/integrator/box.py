"""The frame of the accretion rate: Hill's equations, in a box that a pebble leaves for good."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Point, Real
from jaxpeb._base.runtime.xla import either, keep, when
from jaxpeb._flight.common.arithmetic import Vector, dot
from jaxpeb._flight.common.hill import Undisturbed, epicycle, planets_travel, relative_velocity
from jaxpeb._flight.common.orbit import Planet
from jaxpeb._flight.common.scales import Scales
from jaxpeb._flight.common.state import Motion, State
from jaxpeb._flight.tuned.integrator.cube import Cube
from jaxpeb._flight.tuned.integrator.forces import Encounter, Remainder, direct_pull
from jaxpeb._flight.tuned.integrator.lap import Lap

_MOST_STEPS = 20_000  # A pebble is unresolved after this many steps.


class Box(NamedTuple):
    """This is the `TunedFrame` of a rate.

    It holds both kinds of box, so that one compiled program serves every point.
    """

    in_lap: Real  # This is above 0 if pebbles fly in the lap, and not in the cube.
    cube: Cube
    lap: Lap
    pebbles: Undisturbed

    def _ask(self, question: Callable[[Cube | Lap], Array]) -> Array:
        return either(self.in_lap > 0, lambda: question(self.lap), lambda: question(self.cube))

    @property
    def curved(self) -> bool:
        return False

    def move_planet(self, p: Point, state: State, h: Array) -> tuple[State, Planet]:
        def moving() -> tuple[Planet, Vector]:
            planet = keep(epicycle(p, state.anomaly, state.latitude))
            return planet, planets_travel(planet, -h)

        rest: Vector = (jnp.zeros_like(h),) * 3
        planet, back = when((p.e_p > 0) | (p.i_p > 0), moving, (Planet(rest, rest, rest[0]), rest))
        return state.separated_by(back), planet

    def encounter(self, p: Point, state: State, planet: Planet) -> Encounter:
        x, y, z = separation = keep(state.separation)
        v_x, v_y, v_z = relative_velocity(state.motion, planet)
        inverse_distance = jax.lax.rsqrt(dot(separation, separation))
        direct = direct_pull(p, inverse_distance)
        return Encounter(
            separation, keep((v_x - y, v_y + x, v_z)), inverse_distance, (-direct * x, -direct * y, -direct * z)
        )

    def curvature(self, p: Point, m: Motion) -> tuple[Remainder, Real]:
        return Remainder(*[jnp.zeros_like(m.x)] * 4), 1.0

    def step_length(self, p: Point, s: Scales, state: State, seen: Encounter) -> Array:
        return self._ask(lambda box: box.step_length(p, s, self.pebbles, state, seen))

    def ending(self, p: Point, s: Scales, state: State) -> tuple[Array, Array]:
        return self._ask(lambda box: box.has_left(state)), state.steps.astype(float) * s.step >= _MOST_STEPS
