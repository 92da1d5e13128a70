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

from jaxpeb._integrator.arithmetic import Vector, combine, polynomial
from jaxpeb._physics.point import Real
from jaxpeb._runtime.xla import keep


class Motion(NamedTuple):
    """Of any number of coordinates."""

    position: Vector
    velocity: Vector


class Rates(NamedTuple):
    """The terms of the equation of motion."""

    acceleration: Vector  # all but the drag's
    drag: Real  # 1 over the stopping time
    wind: Vector  # the gas's velocity
    carried: Vector  # the rate of change of the position, beyond the velocity


def _phi(x: Array) -> list[Array]:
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


def _coast(m: Motion, h: Array, drag: Real, nodes: Sequence[Rates]) -> Motion:
    """The exact solution for this drag, if the other terms follow a polynomial through the nodes."""
    phi, position, velocity = _phi(drag * h), [], []
    for k, (x, v) in enumerate(zip(*m, strict=True)):
        push = _series([node.acceleration[k] + drag * node.wind[k] for node in nodes])
        carried = combine((1, 1 / 2, 1 / 6)[: len(nodes)], _series([node.carried[k] for node in nodes]))
        position.append(x + h * (phi[1] * v + h * combine(tuple(phi[2 : 2 + len(nodes)]), push) + carried))
        velocity.append(phi[0] * v + h * combine(tuple(phi[1 : 1 + len(nodes)]), push))
    return keep(Motion(tuple(position), tuple(velocity)))


def advance(rates: Callable[[float, Motion], Rates], m: Motion, h: Array) -> tuple[Motion, Motion]:
    """The motion in the middle of a step of length h, and at its end. rates(share of the step, motion)."""
    start = keep(rates(0.0, m))
    rough = keep(rates(0.5, _coast(m, h / 2, start.drag, [start])))
    better = keep(rates(0.5, halfway := _coast(m, h / 2, start.drag, [start, rough])))
    end = keep(rates(1.0, _coast(m, h, better.drag, [start, jax.tree.map(lambda a, b: 2 * b - a, start, better)])))
    middle = jax.tree.map(lambda a, b: (a + b) / 2, rough, better)
    drag = better.drag + (start.drag - 2 * better.drag + end.drag) / 6  # its mean, by Simpson's rule
    return halfway, _coast(m, h, drag, [start, middle, end])


def gusts(unit: Array, h: Real, first: Array, second: Array) -> tuple[Callable[[float], Array], Array]:
    """An Ornstein-Uhlenbeck gust of unit variance over h correlation times, from two unit normals.

    Its mean and its final value are exact for any h. Gives a line through that mean, by the share of the step, and that
    value. The line is flat for a long step, in which the gust forgets its ends.
    """
    lost = h * _phi(h)[1]  # 1 - exp(-h), without the cancellation
    end = keep(unit - lost * unit + jnp.sqrt(lost * (2 - lost)) * first)
    owed = _phi(h)[1] / (2 - lost)  # what the mean owes to each end
    variance = jnp.where(h < 0.3, h / 6 * (1 - h**2 / 10), 2 * (1 - 2 * owed) / h)
    mean, slope = keep((owed * (unit + end) + jnp.sqrt(variance) * second, (end - unit) / (1 + h**2)))
    return lambda share: mean + (share - 0.5) * slope, end
