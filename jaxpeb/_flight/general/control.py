"""How long a pebble's next step is: a share of its time to pass the planet, cut down as far as a measured error asks.

`python benchmarks/own_gas.py steps` shows what the tolerances leave of the error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Point, Real
from jaxpeb._flight.common.arithmetic import TINY, Vector, dot
from jaxpeb._flight.general.motion import Felt, energy

_PASSING = 0.2  # a step is at most this share of distance over speed
_FALLING = 4  # with the square of the speed of a free fall counted this many times, as its errors decide captures
ORBITING = 0.3  # and at most this long, which resolves the orbit
# A tight pebble has no orbit of its own. Its step may be these shares of the times to settle and to diffuse.
_SETTLING, _DIFFUSING = 0.2, 0.03
_LANDING = 1e-3  # planetary radii, by which the last step may end below the surface
_BRIEF = 0.1  # a step in which no gust turns a pebble round, in correlation times or orbital ones

_OF_DISTANCE = 1e-3  # the error of a step may be this share of the distance from the planet
_OF_SLIP = 1e-2  # and this share of the way that the pebble slips through the gas while it passes
_ROUNDING = 2  # but need not be below so many units in the last place of its position
_SAFETY, _SHRINKING, _GROWING = 0.8, 0.2, 3.0  # factors on the step that the error suggests: always, least and most


class Yardsticks(NamedTuple):
    """The scales of a point by which steps are judged."""

    step_scale: Real
    stirring: Real  # the pebbles' mean-square random speed
    most_alpha: Real  # within their layer
    thickness: Real  # of that layer, plus the planet's reach
    binding: Real  # the energy at which a capture is in the balance
    surface: Real  # the distance at which a pebble has hit
    farthest: Real  # that one step may go


def _speeds2(p: Point, sticks: Yardsticks, now: Felt) -> tuple[Array, Array, Array]:
    """The squares of the distance, of the speed past the planet, and of the speed through the steady gas.

    They include what the pebble is about to get from the pull, the flow, gusts or the shear.
    """
    distance2 = dot(now.separation, now.separation)
    distance, slip = jnp.sqrt(distance2), tuple(map(jnp.subtract, now.motion.velocity, now.rates.wind))
    falling = jnp.minimum(_FALLING * p.q_p / distance, (p.q_p / distance2 / now.rates.drag) ** 2)
    own = falling + sticks.stirring + TINY
    passing = dot(now.velocity, now.velocity) + dot(now.flow, now.flow) + jnp.abs(now.velocity[0]) * distance
    return distance2, passing + own, dot(slip, slip) + own


def _unhurried(p: Point, drag: Real, alpha_z: Real) -> Array:
    """The longest step of a pebble that hardly moves past the planet."""
    settling = jnp.where(p.e_p + p.i_p > 0, 0, 1 / (1 / (_SETTLING * drag) + alpha_z / _DIFFUSING))
    return jnp.maximum(ORBITING, settling)


def far_step(p: Point, tau_s: Real, speed: Real, farthest: Real) -> Array:
    """Roughly the step of a pebble that passes at this speed, as far from the planet as that is from the star."""
    return jnp.minimum(jnp.minimum(_PASSING, farthest) / speed, _unhurried(p, 1 / tau_s, p.alpha_z))


def longest_step(p: Point, sticks: Yardsticks, now: Felt, to_wall: Real) -> Array:
    """In a smooth gas. It is short enough for a step to see whatever is not far smaller than its distance."""
    distance, speed, _ = map(jnp.sqrt, _speeds2(p, sticks, now))
    unhurried = _unhurried(p, now.rates.drag, sticks.most_alpha)
    h = jnp.minimum(jnp.minimum(_PASSING * distance, sticks.farthest) / speed, unhurried)
    # A pebble that left the box and came back within one step would count twice.
    h = sticks.step_scale * jnp.minimum(h, _BRIEF * jnp.minimum(p.t_corr, 1) + 0.5 * to_wall / speed)
    closing = jnp.maximum(-dot(now.separation, now.velocity) / distance, TINY)
    return jnp.minimum(h, (0.8 * (distance - sticks.surface) + _LANDING * sticks.surface) / closing)


def excess(p: Point, sticks: Yardsticks, now: Felt, position: Vector, velocity: Vector) -> Array:
    """A step's errors in the position and in the velocity, over what is allowed."""
    distance2, speed2, slip2 = _speeds2(p, sticks, now)
    distance = jnp.sqrt(distance2)
    # An error in the velocity moves a pebble until the drag, the planet or the star has taken over.
    lasting = 1 / (now.rates.drag + jnp.sqrt(speed2 / distance2) + 1)
    error = tuple((jnp.abs(x) + lasting * jnp.abs(v)) / distance for x, v in zip(position, velocity, strict=True))

    # Deep in a plunge the energy is a small difference of large terms, and yet it decides the capture.
    balance = jnp.abs(energy(p, now)) + sticks.binding
    allowed = _OF_DISTANCE * balance / (balance + p.q_p / distance)
    # Gas flows past the planet. A tight pebble hits only by leaving its streamline, and so would a numerical error.
    allowed = jnp.minimum(allowed, _OF_SLIP * jnp.sqrt(slip2 / speed2)) * sticks.step_scale**4
    upright = _OF_DISTANCE * sticks.step_scale**4 * (sticks.thickness + jnp.abs(now.separation[2])) / distance
    least = _ROUNDING * jnp.finfo(distance.dtype).eps
    return jnp.maximum(jnp.sqrt(dot(error, error)) / (allowed + least), error[2] / (upright + TINY))


def adapted(h: Array, excess: Array) -> Array:
    """The step after one with this excess, which goes as the fourth power of the step."""
    return h * jnp.clip(_SAFETY * jnp.sqrt(jax.lax.rsqrt(excess + TINY)), _SHRINKING, _GROWING)
