"""A pebble's flight: one attempt at a step, and when the flight is over."""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.trees import select
from jaxpeb._base.runtime.xla import keep, when
from jaxpeb._flight.common.arithmetic import Vector, dot, wrap
from jaxpeb._flight.common.noise import Seed, six_normals
from jaxpeb._flight.common.state import FLYING, HIT, MISS, UNRESOLVED
from jaxpeb._flight.general import control, exponential, spiral
from jaxpeb._flight.general.control import Yardsticks
from jaxpeb._flight.general.exponential import Motion
from jaxpeb._flight.general.gusts import Span, next_span
from jaxpeb._flight.general.motion import Disk, Felt, Planet, energy, equation_of_motion, inertial, planet_at

_SLIVER = 0.01  # of a step, which is added to it rather than left over in its span


class Rules(NamedTuple):
    """The numbers that steer and end all flights of a point."""

    sticks: Yardsticks
    drag: Real  # the strongest near the planet
    wind: Real  # and the fastest
    capture_radius: Real  # a pebble that is bound within it has hit
    turn_radius: Real  # a plunge onto a point mass is reversed there, as a parabola leaves the way it came
    wall: Real  # in Hill's equations, the distance of two walls along the orbit. In a curved disk, x of a miss.
    cubic: Real  # above 0 if there are six such walls, which travel with the planet
    patience: Real  # the age at which a pebble is unresolved
    most_steps: Real  # and the steps


class Flight(NamedTuple):
    """One pebble."""

    motion: Motion
    span: Span
    stride: Array  # the next step, over the longest
    phases: tuple[Array, Array]  # the planet's mean anomaly, and its mean angle from the node
    age: Array
    steps: Array  # those that failed included
    fate: Array
    seed: Seed

    @classmethod
    def of(cls, motion: Motion, gust: Vector, phases: tuple[Array, Array], seed: Seed) -> "Flight":
        """At its start."""
        zero, count = jnp.zeros_like(gust[0]), jnp.zeros_like(gust[0], jnp.int32)
        return cls(motion, Span.ending_at(gust), zero + 1, phases, zero, count, count + FLYING, seed)


class Step(NamedTuple):
    """What a tally may read of a step."""

    time: Array  # that has passed: 0 if the step has failed, or the flight has ended
    start: Felt
    middle: Felt
    end: Felt


def _to_wall(place: Disk, rules: Rules, planet: Planet, m: Motion) -> Array:
    if place.curved:
        return jnp.where(m.position[0] + planet.position[0] < rules.wall, -1, jnp.inf)
    x, y, z = map(jnp.abs, m.position)
    along = jnp.abs(m.position[1] + planet.position[1])
    return rules.wall - jnp.where(rules.cubic > 0, jnp.maximum(jnp.maximum(x, y), z), along)


def _fate(place: Disk, rules: Rules, flight: Flight, now: Felt, to_wall: Array) -> Array:
    p, distance2 = place.point, dot(now.separation, now.separation)
    bound = energy(p, now) * rules.capture_radius < -p.q_p
    spent = (flight.age > rules.patience) | ~(flight.steps.astype(float) < rules.most_steps)
    fate = jnp.where((to_wall < 0) & (flight.age > 0), MISS, jnp.where(spent, UNRESOLVED, FLYING))
    fate = jnp.where((distance2 < rules.sticks.surface**2) | bound, HIT, fate)
    return jnp.where(jnp.isfinite(energy(p, now)) & (now.rates.drag >= 0), fate, UNRESOLVED).astype(jnp.int32)


def move(place: Disk, rules: Rules, flight: Flight, to_wall: Real) -> tuple[Flight, Step, Planet]:
    """One attempt at a step, after which the pebble's fate is yet to be judged. If it fails, the pebble stays."""
    p, sticks, flying = place.point, rules.sticks, flight.fate == FLYING
    planet = planet_at(place, *flight.phases)
    equation = jax.jit(partial(equation_of_motion, place))  # traced once for all its uses, which saves seconds
    now = equation(planet, flight.motion, flight.span.end, None)
    pace = keep(spiral.pace(p, now, rules.drag, rules.wind, sticks.surface)) if place.spirals else None
    longest = keep(control.longest_step(p, sticks, now, jnp.maximum(to_wall, 0)))
    wanted = keep(flight.stride * longest * (1 if pace is None else pace))

    calm: Vector = (0 * wanted,) * 6
    normals = when(sticks.stirring > 0, lambda: six_normals(flight.seed, flight.steps + 1), calm)
    span = keep(select(flight.span.left > 0, flight.span, next_span(flight.span, wanted, p.t_corr, normals)))
    parts = keep(jnp.maximum(jnp.ceil(span.left / wanted - _SLIVER), 1))
    time = keep(span.left / parts)
    h = time if pace is None else time / pace

    @cache
    def planet_after(share: float) -> Planet:
        return planet_at(place, *(x + share * time for x in flight.phases)) if share else planet

    def felt(share: float, m: Motion) -> Felt:
        return equation(planet_after(share), m, span.after(share * time), pace)

    halfway, end, error = exponential.advance(lambda share, m: felt(share, m).rates, flight.motion, h)
    excess = keep(control.excess(p, sticks, now, *error))
    taken = flying & ~(excess > 1)  # a step that is not finite is taken, and ends the flight
    passed = keep(jnp.where(taken, time, 0))
    moved = flight._replace(
        motion=select(taken, end, flight.motion),
        span=span._replace(left=span.left - passed, now=span.after(passed)),
        stride=jnp.minimum(control.adapted(h / longest, excess), 1),
        phases=(wrap(flight.phases[0] + passed), wrap(flight.phases[1] + passed)),
        age=flight.age + passed,
        steps=flight.steps + flying.astype(jnp.int32),
    )
    then = select(taken, planet_after(1.0), planet)
    return moved, Step(passed, now, felt(0.5, halfway), equation(then, moved.motion, span.end, None)), then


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
