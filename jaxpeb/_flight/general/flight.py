"""A pebble's flight: one attempt at a step, and when the flight is over."""

from collections.abc import Callable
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
from jaxpeb._flight.general import control, exponential, hybrid, spiral
from jaxpeb._flight.general.control import Yardsticks
from jaxpeb._flight.general.exponential import Coordinates, Rates
from jaxpeb._flight.general.geometry import Centre, Phases
from jaxpeb._flight.general.gusts import Span, next_span
from jaxpeb._flight.general.motion import Disk, Felt, energy, equation_of_motion, inertial

_SLIVER = 0.01  # of a step, which is added to it rather than left over in its span

# room(centre, position) is the distance to the nearest wall at which steps have to shorten, and below 0 outside.
Room = Callable[[Centre, Vector], Array]


class Method(NamedTuple):
    """How steps are taken. It is fixed when a program is compiled."""

    hybrid: bool = False  # whether the SCA holds far from the planet (see hybrid.py)
    spirals: bool = False  # whether bound pebbles are hurried on their way down (see spiral.py)


class Rules(NamedTuple):
    """The numbers that steer and end all flights of a point."""

    sticks: Yardsticks
    drag: Real  # the strongest near the planet
    wind: Real  # and the fastest
    capture_radius: Real  # a pebble that is bound within it has hit
    turn_radius: Real  # a plunge onto a point mass is reversed there, as a parabola leaves the way it came
    patience: Real  # the age at which a pebble is unresolved
    most_steps: Real  # and the steps


class Flight(NamedTuple):
    """One pebble."""

    motion: Coordinates
    span: Span
    stride: Array  # the next step, over the longest
    phases: Phases
    age: Array
    steps: Array  # those that failed included
    fate: Array
    seed: Seed

    @classmethod
    def of(cls, motion: Coordinates, gust: Vector, phases: Phases, seed: Seed) -> "Flight":
        """A flight at its start."""
        zero, count = jnp.zeros_like(gust[0]), jnp.zeros_like(gust[0], jnp.int32)
        return cls(motion, Span.ending_at(gust), zero + 1, phases, zero, count, count + FLYING, seed)

    @classmethod
    def vacant(cls, zero: Array) -> "Flight":
        """A flight of zeros like `zero`."""
        word, three = zero.astype(jnp.uint32), (zero,) * 3
        return cls.of(Coordinates(three, three), three, (zero, zero), (word, word))


class Step(NamedTuple):
    """What a tally may read of a step."""

    time: Array  # that has passed: 0 if the step has failed, or the flight has ended
    start: Felt
    middle: Felt
    end: Felt


def _fate(disk: Disk, rules: Rules, flight: Flight, now: Felt, room: Array) -> Array:
    p, distance2 = disk.point, dot(now.separation, now.separation)
    bound = energy(p, now) * rules.capture_radius < -p.q_p
    spent = (flight.age > rules.patience) | ~(flight.steps.astype(float) < rules.most_steps)
    fate = jnp.where((room < 0) & (flight.age > 0), MISS, jnp.where(spent, UNRESOLVED, FLYING))
    fate = jnp.where((distance2 < rules.sticks.surface**2) | bound, HIT, fate)
    return jnp.where(jnp.isfinite(energy(p, now)) & (now.rates.drag >= 0), fate, UNRESOLVED).astype(jnp.int32)


def move(disk: Disk, rules: Rules, flight: Flight, room: Real, method: Method) -> tuple[Flight, Step, Centre]:
    """One attempt at a step, after which the pebble's fate is yet to be judged. If it fails, the pebble stays."""
    p, sticks, flying = disk.point, rules.sticks, flight.fate == FLYING
    centre = disk.centre(flight.phases)
    equation = jax.jit(partial(equation_of_motion, disk))  # traced once for all its uses, which saves seconds
    now = equation(centre, flight.motion, flight.span.end, None)

    # How long the step is, and the gusts during it.
    pace = keep(spiral.pace(p, now, rules.drag, rules.wind, sticks.surface)) if method.spirals else None
    longest = keep(control.longest_step(p, sticks, now, jnp.maximum(room, 0)))
    wanted = keep(flight.stride * longest * (1 if pace is None else pace))
    calm: Vector = (0 * wanted,) * 6
    normals = when(sticks.stirring > 0, lambda: six_normals(flight.seed, flight.steps + 1), calm)
    fresh = next_span(flight.span, wanted, p.t_corr, normals)
    if method.hybrid:
        fresh = select(hybrid.is_far(p, now), hybrid.white_span(p, now, wanted, normals), fresh)
    span = keep(select(flight.span.left > 0, flight.span, fresh))
    parts = keep(jnp.maximum(jnp.ceil(span.left / wanted - _SLIVER), 1))
    time = keep(span.left / parts)
    h = time if pace is None else time / pace

    @cache
    def centre_after(share: float) -> Centre:
        return disk.centre((flight.phases[0] + share * time, flight.phases[1] + share * time)) if share else centre

    def felt(share: float, m: Coordinates) -> Felt:
        return equation(centre_after(share), m, span.after(share * time), pace)

    def as_integrated(rates: Rates) -> Rates:
        return hybrid.without_inertia(rates, hybrid.is_far(p, now)) if method.hybrid else rates

    # The step, which is taken if its error is small enough.
    halfway, end, error = exponential.advance(lambda share, m: as_integrated(felt(share, m).rates), flight.motion, h)
    excess = keep(control.excess(p, sticks, now._replace(rates=as_integrated(now.rates)), *error))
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
    then = select(taken, centre_after(1.0), centre)
    return moved, Step(passed, now, felt(0.5, halfway), equation(then, moved.motion, span.end, None)), then


def fly(disk: Disk, rules: Rules, flight: Flight, room: Room, method: Method) -> tuple[Flight, Step]:
    """One step past the planet. A flight that has ended stands still."""
    flight, step, centre = move(disk, rules, flight, room(disk.centre(flight.phases), flight.motion.position), method)
    (position, velocity), end, flying = flight.motion, step.end, flight.fate == FLYING
    plunging = (dot(end.separation, end.separation) < rules.turn_radius**2) & (dot(end.separation, end.velocity) < 0)
    reversal = jnp.where(plunging & flying, 2.0, 0.0)
    velocity = tuple(v - reversal * relative for v, relative in zip(velocity, inertial(end), strict=True))
    m = Coordinates(disk.geometry.wrapped(position), velocity)
    fate = _fate(disk, rules, flight, end, room(centre, m.position))
    return flight._replace(motion=m, fate=jnp.where(flying, fate, flight.fate)), step
