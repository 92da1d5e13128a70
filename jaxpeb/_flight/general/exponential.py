"""One step of dv/dt = acceleration + drag (wind - v), which may be far longer than the stopping time.

The drag is frozen and solved exactly. The rest is followed by the four stages of the classical Runge-Kutta method, in
the exponential form of Krogstad (2005, J. Comput. Phys. 203, 72).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.xla import keep
from jaxpeb._flight.common.arithmetic import Vector, combine, polynomial

_PROBE = 0.25  # the share of a step at which its error is measured, midway between two stages


class Coordinates(NamedTuple):
    """A position and a velocity, with any number of components."""

    position: Vector
    velocity: Vector


class Rates(NamedTuple):
    """The terms of the equation of motion."""

    acceleration: Vector  # all but the drag's
    drag: Real  # 1 over the stopping time
    wind: Vector  # the gas's velocity
    carried: Vector  # the rate of change of the position, beyond the velocity


def phi_functions(x: Array) -> list[Array]:
    """exp(-x), and its first four repeated integrals over x^k. A series avoids the cancellation at small x."""
    upward, downward = [jnp.exp(-x)], [polynomial(-x, [1 / math.factorial(k) for k in range(4, 11)])]
    for k in range(4):
        upward.append(keep((1 / math.factorial(k) - upward[-1]) / x))
        downward.insert(0, 1 / math.factorial(3 - k) - x * downward[0])
    return keep([jnp.where(x < 1, small, large) for small, large in zip(downward, upward, strict=True)])


def _series(values: Sequence[Array]) -> tuple[Array, ...]:
    """Of the polynomial through one, two or three evenly spaced values: the derivatives at the start, per step."""
    if len(values) < 3:
        return values[0], *(end - values[0] for end in values[1:])
    start, middle, end = values
    return start, 4 * middle - 3 * start - end, 4 * (start - 2 * middle + end)


def _coast(m: Coordinates, h: Array, drag: Real, nodes: Sequence[Rates], share: float = 1.0) -> Coordinates:
    """The exact solution for this drag after a share of h, if the other terms follow a polynomial through the nodes."""

    def series(values: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(x * share**k for k, x in enumerate(_series(values)))

    h = share * h
    phi, position, velocity = phi_functions(drag * h), [], []
    for k, (x, v) in enumerate(zip(*m, strict=True)):
        push = series([node.acceleration[k] + drag * node.wind[k] for node in nodes])
        carried = combine((1, 1 / 2, 1 / 6)[: len(nodes)], series([node.carried[k] for node in nodes]))
        position.append(x + h * (phi[1] * v + h * combine(tuple(phi[2 : 2 + len(nodes)]), push) + carried))
        velocity.append(phi[0] * v + h * combine(tuple(phi[1 : 1 + len(nodes)]), push))
    return keep(Coordinates(tuple(position), tuple(velocity)))


def _defect(found: Rates, velocity: Vector, h: Array, drag: Real, nodes: Sequence[Rates]) -> Coordinates:
    """By how much the solution fails the equation at the probe, times the step."""
    off = jax.tree.map(lambda x, *values: x - combine((1, _PROBE, _PROBE**2 / 2), _series(values)), found, *nodes)
    pushes = zip(off.acceleration, off.wind, found.wind, velocity, strict=True)
    pushed = tuple(h * (a + drag * wind + (found.drag - drag) * (gas - v)) for a, wind, gas, v in pushes)
    return Coordinates(tuple(h * x for x in off.carried), pushed)


def advance(
    rates: Callable[[float, Coordinates], Rates], m: Coordinates, h: Array
) -> tuple[Coordinates, Coordinates, Coordinates]:
    """The motion in the middle of a step of length h, that at its end, and the error. rates(share of the step, motion).

    The error is about right where the gas has a jump, and too cautious where it is smooth.
    """
    start = keep(rates(0.0, m))
    rough = keep(rates(0.5, _coast(m, h / 2, start.drag, [start])))
    better = keep(rates(0.5, halfway := _coast(m, h / 2, start.drag, [start, rough])))
    end = keep(rates(1.0, _coast(m, h, better.drag, [start, jax.tree.map(lambda a, b: 2 * b - a, start, better)])))
    nodes = [start, jax.tree.map(lambda a, b: (a + b) / 2, rough, better), end]
    drag = better.drag + (start.drag - 2 * better.drag + end.drag) / 6  # its mean, by Simpson's rule
    probe = _coast(m, h, drag, nodes, _PROBE)
    return halfway, _coast(m, h, drag, nodes), _defect(keep(rates(_PROBE, probe)), probe.velocity, h, drag, nodes)
