"""The frame of the accretion rate: Hill's equations, in a box that a pebble leaves for good.

A small box is a cube that travels with the planet. A long one stands still, and has two walls only, across the orbit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._integrator import control
from jaxpeb._integrator.arithmetic import Vector, dot, rough_cbrt, sin_versin
from jaxpeb._integrator.forces import Encounter, Remainder, direct_pull
from jaxpeb._integrator.orbit import Planet
from jaxpeb._integrator.scales import Scales
from jaxpeb._integrator.state import Motion, State
from jaxpeb._physics.point import Point, Real
from jaxpeb._runtime.trees import select
from jaxpeb._runtime.xla import keep, when

# A pebble that left and came back within one step would count twice. These keep steps short where it could.
_AT_WALL, _OFF_WALL = 0.1, 0.15  # of the memory of its velocity, and of the time in which gusts take it to the wall
_TURNING, _GRAZING = 0.3, 0.03  # of the time to turn back at corotation; the least share of that
_STRONG_GUST, _RARE_GUST = 2, 4  # standard deviations
_DROWNED = 5  # the gusts then move a passing pebble three times as far as the planet does
_RECEDING = 0.25  # the share of the shear that limits the step of a pebble on its way out
_NO_WALL = 1e3  # a distance
_TINY = 1e-30


def epicycle(p: Point, anomaly: Array, latitude: Array) -> Planet:
    """The planet's orbit in Hill's equations. Its velocity is that in the turning axes."""
    (sin_m, vers_m), (sin_l, vers_l) = sin_versin(anomaly), sin_versin(latitude)
    x, y, z = p.e_p * (vers_m - 1), 2 * p.e_p * sin_m, p.i_p * sin_l
    return Planet((x, y, z), (0.5 * y, -2 * x, p.i_p * (1 - vers_l)), jnp.zeros_like(x))


def planets_travel(planet: Planet, time: Array) -> Vector:
    """How far it moves from there in a time of either sign, to full precision however short that is."""
    sine, versine = sin_versin(time)
    return tuple(v * sine - x * versine for x, v in zip(planet.position, planet.velocity, strict=True))


def relative_velocity(m: Motion, planet: Planet) -> Vector:
    """The rate of change of the separation."""
    return m.u - planet.velocity[0], m.w - 1.5 * m.x - planet.velocity[1], m.v_z - planet.velocity[2]


class Box(NamedTuple):
    """A `Frame`. Speeds and diffusivities are those of undisturbed pebbles."""

    long: Array  # above 0 for a long box
    half_side: Array  # the distance of the walls from the centre
    drift: tuple[Array, Array]  # mean u and w
    stirring: Vector  # mean-square velocity on each axis
    memory: Array  # of the random velocity
    diffusivity: Array  # in x
    turning_time: Array  # in which drift or diffusion across corotation takes a pebble back by `half_side`
    max_steps: Array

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

    def _to_walls(self, state: State) -> Vector:
        x, y, z = (self.half_side - jnp.abs(x) for x in state.separation)
        return select(self.long > 0, (_NO_WALL, self.half_side - jnp.abs(state.motion.phi), _NO_WALL), (x, y, z))

    def _far_time(self, p: Point, s: Scales, m: Motion, seen: Encounter) -> Array:
        """In which a pebble could come near the planet's epicycle, by shear, drift or gusts."""
        planar, along, looseness = control.gap(p, m), m.w - 1.5 * m.x, jnp.minimum(p.tau_s, 1)
        infall = 2 * p.q_p * looseness  # times the square of the distance
        drift = jnp.abs(self.drift[0]) + infall * seen.inverse_distance**2
        across2 = keep(m.u**2 + _STRONG_GUST**2 * (self.stirring[0] + self.stirring[1]) + drift * planar)
        # Where gusts move a pebble much further than the planet can, a step need not be careful of the pull.
        passing = planar * jax.lax.rsqrt(along**2 + across2)
        drowned = _DROWNED * (infall / planar**2) ** 2 * passing < self.diffusivity
        unfelt = drowned | (planar > control.UNFELT * s.reach)
        room = keep(jnp.maximum(control.room(p, s, planar, unfelt.astype(float)), _TINY))
        along = jnp.where(drowned & (along * m.phi > 0), _RECEDING, 1) * along
        time = jnp.minimum(room * jax.lax.rsqrt(along**2 + across2), rough_cbrt(room**2 / (self.diffusivity + _TINY)))
        return jnp.where(drowned, 1 + looseness, 1) * time  # which undoes the caution of `control.stride_time`

    def _wall_time(self, state: State) -> Array:
        walls, shear = self._to_walls(state), self.drift[1] - 1.5 * state.motion.x
        x, y, z = (d**2 / (speed2 * self.memory + _TINY) for d, speed2 in zip(walls, self.stirring, strict=True))
        gusty = _AT_WALL * self.memory + _OFF_WALL * jnp.minimum(jnp.minimum(x, y), z)
        haste = shear * self.turning_time / self.half_side
        turning = _TURNING * self.turning_time * (_GRAZING + walls[1] / self.half_side + haste**2)
        one_way = shear**2 > _RARE_GUST**2 * self.stirring[1]
        return jnp.where(self.long > 0, jnp.where(one_way, turning, jnp.minimum(gusty, turning)), gusty)

    def step_length(self, p: Point, s: Scales, state: State, seen: Encounter) -> Array:
        far = jnp.where(self.long > 0, self._far_time(p, s, state.motion, seen), 0)
        # A fast pebble is deflected only within q_p / v^2.
        excess2 = dot(seen.velocity, seen.velocity) - 2 * p.q_p * seen.inverse_distance
        reach = p.q_p / jnp.maximum(excess2, p.q_p / s.reach)
        step = control.stride_time(p, s, seen, far, jnp.where(self.long > 0, s.reach, reach), 0.0)
        return jnp.minimum(step, self._wall_time(state))

    def ending(self, p: Point, state: State) -> tuple[Array, Array]:
        x, y, z = self._to_walls(state)
        return jnp.minimum(jnp.minimum(x, y), z) < 0, state.steps.astype(float) >= self.max_steps
