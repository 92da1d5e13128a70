"""The frame of the efficiency: the curved disk."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Point
from jaxpeb._base.runtime.xla import keep, when
from jaxpeb._flight.common.annulus import EPICYCLE_STEP, Annulus, kepler
from jaxpeb._flight.common.arithmetic import dot, sin_versin
from jaxpeb._flight.common.orbit import Planet, planet_state
from jaxpeb._flight.common.scales import Scales
from jaxpeb._flight.common.state import Motion, State
from jaxpeb._flight.tuned.integrator import control
from jaxpeb._flight.tuned.integrator.forces import Encounter, Remainder, direct_pull

_HEAVY = 8  # Far steps are shorter by 1 + this times sqrt(q_p / eta), the distance at which the pull equals the drift.
_COMING, _LEAVING = 0.4, 1.8  # Far from a light planet, steps towards it and away from it are longer by these shares.
_LIGHT, _FIRM = 2e-3, 0.2  # Half of that gain is left at this q_p / eta, and at this tau_s.
_DRIFT = 0.003  # A pebble drifts at most this far in a step. With 0.01 the flux through a ring is uneven by up to 3%.
_CLEAR = 5  # The encounter is over once the pebble is this many times |no_return| from the planet.


class AnnulusFrame(Annulus):
    """This gives an annulus the methods of a `TunedFrame`."""

    @property
    def curved(self) -> bool:
        return True

    def move_planet(self, p: Point, state: State, h: Array) -> tuple[State, Planet]:
        zero = jnp.zeros_like(h)
        at_rest = Planet((zero, zero, zero), (zero, zero, zero), zero + 1)
        moving = (p.e_p > 0) | (p.i_p > 0)
        return state, when(moving, lambda: planet_state(p.e_p, p.i_p, state.anomaly, state.latitude), at_rest)

    def encounter(self, p: Point, state: State, planet: Planet) -> Encounter:
        m = state.motion
        sine, versine = sin_versin(m.phi)
        cosine = 1 - versine
        (x, y, z), (v_x, v_y, v_z) = planet.position, planet.velocity
        outward, forward, up = keep((m.x + versine - x * cosine - y * sine, (1 + x) * sine - y * cosine, m.z - z))
        separation = (outward, forward, up)
        velocity = (
            m.u - v_x * cosine - (1 + v_y) * sine,
            kepler(m.x).lag + m.w + versine + v_x * sine - v_y * cosine,
            m.v_z - v_z,
        )
        inverse_distance = jax.lax.rsqrt(dot(separation, separation))
        direct, indirect = direct_pull(p, inverse_distance), p.q_p * planet.inverse_cube
        pull = (
            -direct * outward - indirect * (1 + m.x - outward),
            (indirect - direct) * forward,
            -direct * up - indirect * z,
        )
        return Encounter(separation, keep(velocity), inverse_distance, pull)

    def curvature(self, p: Point, m: Motion) -> tuple[Remainder, Array]:
        speed, _, shear = kepler(m.x)
        turning = m.w * speed**2  # w / R
        terms = Remainder(
            u=(2 * shear + turning) * m.w + p.q_p * speed**4,
            w=-2 * (0.5 * shear + turning) * m.u,
            v_z=(p.q_p * speed**6 - shear * (2 + shear)) * m.z,  # This holds in a thin disk.
            phi=shear + 1.5 * m.x + turning - m.w,
        )
        return terms, speed

    def step_length(self, p: Point, s: Scales, state: State, seen: Encounter) -> Array:
        # Far off, only the drift towards the planet's epicycle counts, and z may jump.
        m = state.motion
        speed, _, shear = kepler(m.x)
        planar, along = control.clearance(p, m), shear + m.w * speed**2
        # A light planet is hardly felt from afar, least of all by a pebble that is leaving.
        light = 1 / (1 + (p.q_p / p.eta / _LIGHT) ** 2 + (p.tau_s / _FIRM) ** 2)
        light = jnp.where(planar > control.UNFELT * s.reach, light, 0)
        stretch = jnp.minimum(
            1 + light * jnp.where(along * m.phi > 0, _LEAVING, _COMING), jnp.maximum(jnp.pi / planar, 1)
        )
        far = control.room(p, s, planar, light) * jax.lax.rsqrt(
            (along / stretch) ** 2 + jnp.abs(m.u) * (jnp.abs(m.u) + planar)
        )

        # A heavy planet competes with the drift even from afar.
        step = control.stride_time(p, s, seen, far, s.reach, jnp.minimum(_HEAVY * jnp.sqrt(p.q_p / p.eta), 3))
        # The change of the star's vertical pull with R is explicit, and has to stay stable.
        step = jnp.minimum(step, 1 / (jnp.abs(shear * (2 + shear)) * jnp.minimum(p.tau_s, 1)))
        # The drift speed sets the pebbles' density. It is right only while the disk changes little within a step.
        step = jnp.minimum(step, _DRIFT / self.drift_speed)
        # An epicycle that lasts until the next conjunction can resonate, so its phase matters.
        return jnp.where(jnp.abs(shear) * p.tau_s > 1, jnp.minimum(step, EPICYCLE_STEP), step)

    def ending(self, p: Point, s: Scales, state: State) -> tuple[Array, Array]:
        m = state.motion
        gone = (m.x < self.edge) | ((m.x < self.no_return) & (control.clearance(p, m) > -_CLEAR * self.no_return))
        delay = state.age - (self.launch.middle - m.x) / self.drift_speed
        return gone, (delay > self.max_delay) | (state.steps.astype(float) >= self.max_steps)
