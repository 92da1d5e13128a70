"""The frame of the efficiency: the curved disk, from where pebbles are launched to where they have missed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._integrator import control
from jaxpeb._integrator.arithmetic import dot, sin_versin, wrap
from jaxpeb._integrator.forces import Encounter, Remainder, direct_pull
from jaxpeb._integrator.orbit import Planet, planet_state
from jaxpeb._integrator.scales import Scales, Settings
from jaxpeb._integrator.state import Motion, State
from jaxpeb._physics import disk
from jaxpeb._physics.point import Point, Real
from jaxpeb._runtime.xla import keep, when

# Undisturbed crossing times by which a pebble may fall behind before it is unresolved. Above
# tau_s = 1 a delay means a resonance, which lasts, and the patience drops to its least.
_PATIENCE = 4.5
_LEAST_PATIENCE = 0.5
_SPARE_STEPS = 10_000  # for the encounter itself: a hit takes a few hundred, a slow one thousands
_STEPS_PER_LAP = 100
_MOST_STEPS = 2e8  # whatever the parameters; the dearest corner of the validated range needs half of it
_EPICYCLE_STEP = 0.25  # resolves a pebble's own epicycle
_HEAVY = 8  # far steps are shorter by 1 + this times sqrt(q_p / eta), the distance at which the pull equals the drift
_COMING, _LEAVING = 0.4, 1.8  # far from a light planet, steps towards it and away from it are longer by these shares
_LIGHT, _FIRM = 2e-3, 0.2  # the q_p / eta and the tau_s at which half of that gain is left
_DRIFT = 0.003  # the furthest that a pebble drifts in a step; with 0.01 the flux through a ring is uneven by up to 3%
_WIDEST_BAND = 0.5  # over its distance from the planet, which binds only if a user shrinks the box
_CLEAR = 5  # the encounter is over once the pebble is this many times |no_return| from the planet


class Kepler(NamedTuple):
    """The circular orbit at the pebble's radius."""

    speed: Array  # v_K
    lag: Array  # v_K - 1
    shear: Array  # Omega - 1


def kepler(x: Array) -> Kepler:
    """v_K and Omega at R = 1 + x."""
    speed = jax.lax.rsqrt(1 + x)
    lag = -x * speed**2 / (1 + speed)
    return Kepler(speed, lag, lag * (speed**2 + speed + 1))


class Band(NamedTuple):
    """Where pebbles are launched.

    The planet's distant pull makes their paths wavy, so the flux through a ring is not the same at all azimuths. But
    all paths spend about the same time in a band that is whole laps wide. A band with soft edges is fairer still.
    """

    middle: Array  # x = R - 1
    lap: Array  # the drift of one lap, over which the launches thin out on either side. With 0 it is a single ring.
    winding: tuple[Array, Array]  # the first two derivatives of an undisturbed path's azimuth by x

    def place(self, azimuth: Array, across: Array) -> tuple[Array, Array]:
        """x and azimuth on the path that crosses the middle at this azimuth, for a uniform level `across`.

        So pebbles of one `azimuth` share their fate, and a pilot can aim them.
        """
        offset = self.lap * jnp.sign(across - 0.5) * (1 - jnp.sqrt(1 - jnp.abs(2 * across - 1)))
        return self.middle + offset, wrap(azimuth + offset * (self.winding[0] + 0.5 * offset * self.winding[1]))


def unevenness(p: Point, x: Array) -> Array:
    """The share by which the planet's pull changes the drift through the ring at x, where that passes the planet."""
    return p.q_p * jnp.minimum(p.tau_s, 1) / (-disk.drift_velocity(p)[0] * jnp.minimum(x - p.e_p, 0.5) ** 2)


def band_of(p: Point, middle: Array, even_ring: Real) -> Band:
    """A light planet keeps the single ring, on which its narrow range of hits is sharpest."""

    def winding(x: Array) -> Array:
        speed, _, shear = kepler(x)
        u, w = disk.drift_velocity(p._replace(tau_s=p.tau_s * (1 + shear)))  # the stopping time is the same at all R
        return (shear / speed + w * speed**2) / u

    first, second = jax.jvp(winding, (middle,), (jnp.ones_like(middle),))
    lap = jnp.minimum(2 * jnp.pi / first, _WIDEST_BAND * (middle - p.e_p))
    return Band(middle, jnp.where(unevenness(p, middle) > even_ring, lap, 0), (first, second))


class Annulus(NamedTuple):
    """A `Frame`, made by `annulus_of`."""

    launch: Band
    edge: Array  # x of a miss
    no_return: Array  # x from which a pebble clear of the planet can only go on to the edge
    drift_speed: Array
    max_delay: Array
    max_steps: Array
    # Rough forecasts for a pebble that misses.
    laps: Array
    lingering_steps: Array  # beside the planet's epicycle
    typical_steps: Array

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
            v_z=(p.q_p * speed**6 - shear * (2 + shear)) * m.z,  # in a thin disk
            phi=shear + 1.5 * m.x + turning - m.w,
        )
        return terms, speed

    def step_length(self, p: Point, s: Scales, state: State, seen: Encounter) -> Array:
        # Far off, only the drift towards the planet's epicycle counts, and z may jump.
        m = state.motion
        speed, _, shear = kepler(m.x)
        planar, along = control.gap(p, m), shear + m.w * speed**2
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
        return jnp.where(jnp.abs(shear) * p.tau_s > 1, jnp.minimum(step, _EPICYCLE_STEP), step)

    def ending(self, p: Point, s: Scales, state: State) -> tuple[Array, Array]:
        m = state.motion
        gone = (m.x < self.edge) | ((m.x < self.no_return) & (control.gap(p, m) > -_CLEAR * self.no_return))
        delay = state.age - (self.launch.middle - m.x) / self.drift_speed
        return gone, (delay > self.max_delay) | (state.steps.astype(float) >= self.max_steps)


def pull_back(p: Point) -> Array:
    """The distance from the planet's orbit at which a fly-by undoes a lap's drift."""
    return p.q_p * p.tau_s / (jnp.pi * disk.coupled_drift(p))


def pericentre(p: Point) -> Array:
    """The planet's least distance from the disk's axis."""
    return (1 - p.e_p) * jnp.cos(p.i_p)


def last_chance(p: Point, pull_backs: float) -> Array:
    """An x past corotation (2 eta / 3), twice the widest capture (2 b_shear), the planet, and some `pull_back`s."""
    return pericentre(p) - 1 - (p.eta + 4 * disk.shear_impact_parameter(p) + p.r_planet + pull_backs * pull_back(p))


def annulus_of(p: Point, s: Scales, settings: Settings) -> Annulus:
    """Thresholds for a miss, and for a pebble that neither hits nor misses."""
    launch = settings.boundary * disk.launch_offset(p)
    edge = jnp.maximum(pericentre(p) - settings.miss_depth * s.hill_radius, 0.2 * pericentre(p)) - 1
    no_return = last_chance(p, pull_backs=2 * jnp.pi)

    speed = -disk.drift_velocity(p)[0]
    laps = (launch**2 + jnp.maximum(edge, no_return) ** 2) * 0.75 / (2 * jnp.pi * speed)
    crossing = (launch - edge) / speed
    # Epicycles are resolved while a pebble lingers beside the planet's, and always if it is loosely coupled.
    lingering = (2 * jnp.sqrt((2 * p.e_p + p.i_p) / speed) + jnp.where(p.tau_s > 1, crossing, 0)) / _EPICYCLE_STEP
    typical_steps = _STEPS_PER_LAP * laps + lingering
    band = band_of(p, launch, settings.even_ring)
    return Annulus(
        launch=band,
        edge=edge,
        no_return=no_return,
        drift_speed=speed,
        max_delay=jnp.clip(_PATIENCE / p.tau_s, _LEAST_PATIENCE, _PATIENCE) * crossing + band.lap / speed,
        max_steps=jnp.minimum((_SPARE_STEPS + _PATIENCE * typical_steps) / s.step, _MOST_STEPS),
        laps=laps,
        lingering_steps=lingering / s.step,
        typical_steps=typical_steps / s.step,
    )
