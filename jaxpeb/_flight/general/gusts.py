"""The gusts that a pebble feels, drawn as a straight line over a span of time.

A span is chosen before its gusts are drawn. A step that fails is taken again in parts, on the same line. So no draw is
ever thrown away for what it did to the pebble, which would bias the turbulence.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.xla import keep
from jaxpeb._flight.common.arithmetic import Vector
from jaxpeb._flight.general.exponential import phi_functions


class Span(NamedTuple):
    """What is left of one. The gusts have unit variance."""

    left: Real
    now: Vector  # on the line
    slope: Vector
    end: Vector  # the true gusts then, from which the next span starts

    @classmethod
    def ending_at(cls, gust: Vector) -> "Span":
        return cls(0 * gust[0], gust, gust, gust)

    def after(self, time: Real) -> Vector:
        return tuple(now + time * slope for now, slope in zip(self.now, self.slope, strict=True))


def next_span(last: Span, length: Array, t_corr: Real, normals: Vector) -> Span:
    """An Ornstein-Uhlenbeck process on each axis, from two unit normals for each.

    Its mean and its final value are exact for any length. The line goes through that mean. It is flat for a long span,
    in which the gust forgets its ends.
    """
    h = length / t_corr
    phi = phi_functions(h)[1]
    lost = h * phi  # 1 - exp(-h), without the cancellation
    owed = phi / (2 - lost)  # what the mean owes to each end
    variance = jnp.where(h < 0.3, h / 6 * (1 - h**2 / 10), 2 * (1 - 2 * owed) / h)
    lines = []
    for start, first, second in zip(last.end, normals[::2], normals[1::2], strict=True):
        end = keep(start - lost * start + jnp.sqrt(lost * (2 - lost)) * first)
        mean, rise = owed * (start + end) + jnp.sqrt(variance) * second, (end - start) / (1 + h**2)
        lines.append((mean - rise / 2, rise / length, end))
    return Span(length, *zip(*lines, strict=True))
