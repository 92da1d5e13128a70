"""A pebble's flight: how long its next step is, when it ends, and what is added up on the way."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._integrator.arithmetic import TINY, Vector, dot, wrap
from jaxpeb._integrator.noise import Seed, six_normals
from jaxpeb._integrator.state import FLYING, HIT, MISS, UNRESOLVED
from jaxpeb._physics.point import Real
from jaxpeb._plain import exponential
from jaxpeb._plain.exponential import Motion, Rates
from jaxpeb._plain.motion import Disk, Felt, Planet, equation_of_motion, planet_at
from jaxpeb._runtime.trees import select
from jaxpeb._runtime.xla import keep, when

_PASSING = 0.2  # a step is this share of distance over speed
_FALLING = 4  # with the square of the speed of a free fall counted this many times, as its errors decide captures
ORBITING = 0.3  # and at most this long, which resolves the orbit
# A tight pebble has no orbit of its own. Its step may be these shares of the times to settle and to diffuse.
_SETTLING, _DIFFUSING = 0.2, 0.03
_LANDING = 1e-3  # planetary radii, by which the last step may end below the surface
_BRIEF = 0.1  # a step in which no gust turns a pebble round, in correlation times or orbital ones


class Rules(NamedTuple):
    """The numbers that steer and end all flights of a point."""

    step_scale: Real
    stirring: Real  # the pebbles' mean-square random speed
    most_alpha: Real  # within their layer
    capture_radius: Real  # a pebble that is bound within it has hit
    turn_radius: Real  # a plunge onto a point mass is reversed there, as a parabola leaves the way it came
    surface: Real
    wall: Real  # in Hill's equations, the distance of two walls along the orbit. In a curved disk, x of a miss.
    patience: Real  # the age at which a pebble is unresolved
    most_steps: Real  # and the steps


class Flight(NamedTuple):
    """One pebble."""

    motion: Motion
    gust: Vector  # of unit variance
    phases: tuple[Array, Array]  # the planet's mean anomaly, and its mean angle from the node
    age: Array
    steps: Array
    fate: Array
    seed: Seed


class Step(NamedTuple):
    """What a tally may read of a step."""

    h: Array  # 0 once the flight has ended
    start: Felt
    middle: Felt
    end: Felt


def _step_length(place: Disk, rules: Rules, now: Felt, to_wall: Real) -> Array:
    p, distance = place.point, jnp.sqrt(dot(now.separation, now.separation))
    # The speed that counts is also that which the pebble is about to get: from the pull, the flow, gusts or the shear.
    falling = jnp.minimum(_FALLING * p.q_p / distance, (p.q_p / distance**2 / now.rates.drag) ** 2)
    shearing = jnp.abs(now.velocity[0]) * distance
    speed = jnp.sqrt(dot(now.velocity, now.velocity) + dot(now.flow, now.flow) + falling + rules.stirring + shearing)
    settling = jnp.where(p.e_p + p.i_p > 0, 0, 1 / (1 / (_SETTLING * now.rates.drag) + rules.most_alpha / _DIFFUSING))
    h = jnp.minimum(_PASSING * distance / (speed + TINY), jnp.maximum(ORBITING, settling))
    # A pebble that left the box and came back within one step would count twice.
    h = rules.step_scale * jnp.minimum(h, _BRIEF * jnp.minimum(p.t_corr, 1) + 0.5 * to_wall / (speed + TINY))
    closing = jnp.maximum(-dot(now.separation, now.velocity) / distance, TINY)
    return jnp.minimum(h, (0.8 * (distance - rules.surface) + _LANDING * rules.surface) / closing)


def inertial(felt: Felt) -> Vector:
    """The velocity relative to the planet, in axes that do not turn."""
    (x, y, _), (v_x, v_y, v_z) = felt.separation, felt.velocity
    return v_x - y, v_y + x, v_z


def _to_wall(place: Disk, rules: Rules, planet: Planet, m: Motion) -> Array:
    if place.curved:
        return jnp.where(m.position[0] + planet.position[0] < rules.wall, -1, jnp.inf)
    return rules.wall - jnp.abs(m.position[1] + planet.position[1])


def _fate(place: Disk, rules: Rules, flight: Flight, now: Felt, to_wall: Array) -> Array:
    q_p, distance2, velocity = place.point.q_p, dot(now.separation, now.separation), inertial(now)
    energy = 0.5 * dot(velocity, velocity) - q_p * jax.lax.rsqrt(distance2)
    spent = (flight.age > rules.patience) | ~(flight.steps.astype(float) < rules.most_steps)
    fate = jnp.where(to_wall < 0, MISS, jnp.where(spent, UNRESOLVED, FLYING))
    fate = jnp.where((distance2 < rules.surface**2) | (energy * rules.capture_radius < -q_p), HIT, fate)
    return jnp.where(jnp.isfinite(energy) & (now.rates.drag >= 0), fate, UNRESOLVED).astype(jnp.int32)


def move(place: Disk, rules: Rules, flight: Flight, to_wall: Real) -> tuple[Flight, Step, Planet]:
    """One step, after which the pebble's fate is yet to be judged."""
    p, flying = place.point, flight.fate == FLYING
    planets = {0.0: planet_at(place, *flight.phases)}
    now = equation_of_motion(place, planets[0.0], flight.motion, flight.gust)
    h = keep(jnp.where(flying, _step_length(place, rules, now, jnp.maximum(to_wall, 0)), 0))
    planets |= {share: planet_at(place, *(x + share * h for x in flight.phases)) for share in (0.5, 1.0)}
    calm: Vector = (0 * h,) * 6
    noise = when(rules.stirring > 0, lambda: six_normals(flight.seed, flight.steps + 1), calm)
    lines, gust = zip(*(exponential.gusts(flight.gust[k], h / p.t_corr, *noise[k::3]) for k in range(3)), strict=True)

    def felt(share: float, m: Motion) -> Felt:
        return equation_of_motion(place, planets[share], m, tuple(line(share) for line in lines))

    def rates(share: float, m: Motion) -> Rates:
        return felt(share, m).rates

    halfway, m = exponential.advance(rates, flight.motion, h)
    m, phases = select(flying, m, flight.motion), (wrap(flight.phases[0] + h), wrap(flight.phases[1] + h))
    moved = Flight(m, gust, phases, flight.age + h, flight.steps + flying.astype(jnp.int32), flight.fate, flight.seed)
    return moved, Step(h, now, felt(0.5, halfway), felt(1.0, m)), planets[1.0]


def fly(place: Disk, rules: Rules, flight: Flight) -> tuple[Flight, Step]:
    """One step past the planet. A flight that has ended stands still."""
    to_wall = _to_wall(place, rules, planet_at(place, *flight.phases), flight.motion)
    flight, step, planet = move(place, rules, flight, to_wall)
    (x, y, z), velocity, end = flight.motion.position, flight.motion.velocity, step.end
    plunging = dot(end.separation, end.separation) < rules.turn_radius**2
    turning = jnp.where(plunging & (dot(end.separation, end.velocity) < 0) & (flight.fate == FLYING), 2.0, 0.0)
    velocity = tuple(v - turning * relative for v, relative in zip(velocity, inertial(end), strict=True))
    m = Motion((x, wrap(y) if place.curved else y, z), velocity)
    fate = _fate(place, rules, flight, end, _to_wall(place, rules, planet, m))
    return flight._replace(motion=m, fate=jnp.where(flight.fate == FLYING, fate, flight.fate)), step
