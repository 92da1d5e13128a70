"""Where on a cube's wall a pebble has to enter to meet the planet, going by its mean path without the planet's pull.

For each time of flight there is one separation from which the path ends at the planet. A meeting is a time at which
that lies on a wall. An eccentric planet turns back, so there can be several. Each needs an aim: one without is
launched so rarely that a short run misses its share of the rate, and the error does not show it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.trees import select
from jaxpeb._base.runtime.xla import keep
from jaxpeb._flight.common.arithmetic import TINY, Vector, dot
from jaxpeb._flight.common.hill import planets_travel, relative_velocity
from jaxpeb._flight.common.orbit import Planet
from jaxpeb._flight.common.state import Motion
from jaxpeb._flight.influx import rough
from jaxpeb._flight.influx.influx import Influx

_LONGEST = 12.0  # An aim means nothing for a longer time of flight.
_SLOWING = 1.5  # Gusts may slow a pebble by this many standard deviations on its way, which widens its target.
_GUESSES, _PARABOLAS = 3, 2  # The time of flight is improved this often, first roughly and then precisely.
_INTERVAL = 0.375  # A path is searched for meetings at times that lie this far apart.
_IMMERSED = 4  # Above this many scale heights of the layer, a planet meets too few pebbles to matter.
_BEYOND = 1.1  # A rough start within this many half sides along a wall may yet turn out to lie on it.
SOUGHT = 3  # This many meetings are sought for each axis.


class Meeting(NamedTuple):
    """A meeting says when a pebble meets the planet, and from which separation."""

    time: Array
    start: Vector
    # This is the start's derivative by the time. In z it is only a typical one, if the latitude is yet to be drawn.
    slope: Vector
    blur2: Vector  # This is the variance of the starts that lead to a hit at a given time.
    delay2: Array  # This is the variance of the time.

    def width(self, k: int) -> Array:
        """Return the width of the aim on axis k."""
        return jnp.sqrt(self.blur2[k] + self.slope[k] ** 2 * self.delay2)

    def knowing(self, axis: Vector, place: Vector) -> "Meeting":
        """Improve the time by the place that was drawn on a side wall, as a Kalman filter would.

        It helps a grazing path.
        """
        start, slope, blur2, drawn = (
            axis[1] * x[0] + axis[0] * x[1] for x in (self.start, self.slope, self.blur2, place)
        )
        gain = self.delay2 / (blur2 + slope**2 * self.delay2 + TINY)
        late = gain * slope * (drawn - start)
        return self._replace(time=jnp.clip(self.time + late, 0, _LONGEST), delay2=gain * blur2)


class _Path(NamedTuple):
    """This is the change of the separation up to a meeting at this time, with its two derivatives by that time."""

    time: Array
    travel: Vector
    slope: Vector
    curvature: Vector


def travel(influx: Influx, m: Motion, planet: Planet, time: Array) -> Vector:
    """Return the change of the separation for a pebble that meets the planet after this time."""
    (u, w), memory, moved = influx.pebbles.drift, influx.pebbles.memory, planets_travel(planet, time)
    remembered = time * memory / (memory + 0.5 * time)  # The time for which its own velocity counts.
    shear = -1.5 * (planet.position[0] + moved[0] - 0.5 * u * time)
    own = (u * time + (m.u - u) * remembered, (w + shear) * time + (m.w - w) * remembered, m.v_z * remembered)
    return tuple(a - b for a, b in zip(own, moved, strict=True))


def immersed(influx: Influx) -> Array:
    """Tell whether the planet meets pebbles all along its orbit, even where it turns back in z, or only at nodes."""
    return influx.point.i_p < _IMMERSED * influx.scales.height


def upright_speed2(influx: Influx, m: Motion, planet: Planet) -> Array:
    """Return the square of the relative speed in z that a meeting will roughly have."""
    return jnp.where(immersed(influx), (m.v_z - planet.velocity[2]) ** 2, m.v_z**2 + influx.point.i_p**2)


def mean_velocity(influx: Influx, m: Motion, planet: Planet) -> tuple[Array, Array, Array]:
    """Return roughly the time from any wall to the planet, and the mean velocity in the plane on that curved path."""
    side, upright2 = influx.half_side, upright_speed2(influx, m, planet)
    v_x, v_y, _ = relative_velocity(m, planet)
    for _ in range(_GUESSES):
        fastest = jnp.sqrt(jnp.maximum(jnp.maximum(v_x**2, v_y**2), upright2))
        time = keep(side / (fastest + side / _LONGEST))
        x, y, _ = travel(influx, m, planet, time)
        v_x, v_y = keep((0.5 * (v_x + x / time), 0.5 * (v_y + y / time)))  # The update is damped, as it would swing.
    return time, x / time, y / time


def _path(influx: Influx, m: Motion, planet: Planet, time: Array) -> _Path:
    h = 0.05 * jnp.minimum(time, 1)
    before, at, after = (travel(influx, m, planet, time + k * h) for k in (-1, 0, 1))
    slope = tuple((c - a) / (2 * h) for a, c in zip(before, after, strict=True))
    curvature = tuple((a - 2 * b + c) / h**2 for a, b, c in zip(before, at, after, strict=True))
    return keep(_Path(time, at, slope, curvature))


def _across_wall(influx: Influx, path: _Path, axis: Vector) -> Vector:
    """Return how far outside the wall on this axis the path would have to start, and the two derivatives of that."""
    sign = jnp.where(dot(axis, path.travel) < 0, -1.0, 1.0)
    distance, slope, curvature = (sign * dot(axis, x) for x in path[1:])
    return distance - influx.half_side, slope, curvature


def _solve(influx: Influx, m: Motion, planet: Planet, axis: Vector, time: Array, sense: Real) -> _Path:
    """Find the meeting of this sense that is nearest to a time, by parabolas.

    If the path just fails to meet, find its nearest miss.
    """
    path = _path(influx, m, planet, time)
    for _ in range(_PARABOLAS):
        outside, slope, curvature = _across_wall(influx, path, axis)
        root2 = slope**2 - 2 * outside * curvature
        root = sense * jnp.sqrt(jnp.maximum(root2, 0))
        # One solution has two forms, and each is used where it loses no digits.
        steep = (root2 > 0) & (sense * slope > 0)
        change = jnp.where(steep, -2 * outside, root - slope) / (jnp.where(steep, slope + root, curvature) + TINY)
        change = jnp.clip(change, -0.6 * path.time, 2 * path.time)
        path = _path(influx, m, planet, keep(jnp.minimum(path.time + change, _LONGEST)))
    return path


def _meeting(influx: Influx, m: Motion, path: _Path, axis: Vector, uncertainty: Real) -> Meeting:
    """Make a meeting of a path.

    Its aim is as wide as the target, plus what gusts and the planet's pull make of the forecast.
    """
    p, pebbles, time = influx.point, influx.pebbles, path.time
    unaimed = jnp.sqrt(m.v_z**2 + jnp.maximum(p.i_p - influx.scales.height, 0) ** 2)
    v_x, v_y, v_z = *path.slope[:2], jnp.where((axis[2] > 0) | immersed(influx), path.slope[2], unaimed)
    speed = keep(jnp.sqrt(v_x**2 + (v_y - 1.5 * time * v_x) ** 2 + v_z**2))
    outside, slope, curvature = _across_wall(influx, path, axis)

    bent = jnp.minimum(p.q_p / (speed**2 + TINY), rough.reach_at(p, speed)) * jnp.minimum(time, 1)
    forgotten = jnp.minimum(time / pebbles.memory, time**2 / (p.tau_s * p.t_corr) + time**2)
    slowed = jnp.maximum(speed - _SLOWING * jnp.sqrt(influx.scales.stirring * jnp.minimum(forgotten, 1)), 0)
    target2 = keep(rough.capture_width(p, slowed) ** 2 + 0.1 * bent**2 + outside**2 + uncertainty**2)
    wander = keep(time**2 * forgotten / (1.5 + 0.5 * forgotten**2))
    blur2 = tuple(target2 + speed2 * wander for speed2 in pebbles.stirring)

    # What is unsure across the wall makes the time unsure, and with it the place on the wall.
    across2 = dot(axis, blur2)
    delay2 = keep(jnp.minimum(across2 / (slope**2 + 2 * jnp.abs(curvature) * jnp.sqrt(across2) + TINY), time**2))
    return keep(Meeting(time, tuple(-x for x in path.travel), (-v_x, -v_y, -v_z), blur2, delay2))


def guessed_meeting(influx: Influx, m: Motion, planet: Planet, axis: Vector, time: Array) -> Meeting:
    """Find the first meeting through a wall across this axis, from a guess at its time."""
    path = _solve(influx, m, planet, axis, time, 1.0)
    # After a quarter of an orbit the path may have met the wall before.
    return _meeting(influx, m, path, axis, (influx.point.e_p + influx.point.i_p) * jnp.clip(path.time - 1.5, 0, 1))


def _crossing(influx: Influx, across: Vector, along: Vector, time: Array) -> Array:
    """Return a meeting in the interval from this time, as `search` gives it, from the travel at the interval's ends."""
    side = influx.half_side
    # The epicycle bulges by this much within an interval, which may hide two meetings.
    bulge = influx.point.e_p * _INTERVAL**2 / 4
    before, after = (jnp.abs(x) - side for x in across)
    share = keep(jnp.clip(before / (before - after + TINY), 0.01, 1))
    near = (jnp.minimum(before, after) < bulge) & (jnp.maximum(before, after) > -bulge)
    on_wall = jnp.abs(along[0] + share * (along[1] - along[0])) < _BEYOND * side + bulge
    return jnp.where(near & on_wall, jnp.sign(after - before) * (time + share * _INTERVAL), 0)


def _added(found: Vector, new: Array) -> Vector:
    """Put a meeting first, unless there is no room or the last interval has seen it too."""
    again = (new * found[0] > 0) & (jnp.abs(new - found[0]) < _INTERVAL)
    return select((new != 0) & ~again & (found[-1] == 0), (new, *found[:-1]), found)


def search(influx: Influx, m: Motion, planet: Planet) -> tuple[Vector, Vector]:
    """Return the earliest meetings through the walls across x, and across y: rough times, and 0 for none.

    The sign is the sense: positive if a slightly later meeting would have to start outside the cube.
    """
    v_x, v_y, _ = relative_velocity(m, planet)
    eccentric = influx.point.e_p > 0  # A CPU skips the search otherwise, so a GPU has to find nothing.

    def look(k: Array, state: tuple[Vector, ...]) -> tuple[Vector, ...]:
        (x_0, y_0), on_x, on_y = state
        time = _INTERVAL * k.astype(float)
        x, y, _ = keep(travel(influx, m, planet, time + _INTERVAL))
        inward_x = jnp.maximum(x_0 * v_x, x * v_x) > 0
        inward_y = jnp.maximum(y_0 * (v_y + 1.5 * x_0), y * (v_y + 1.5 * x)) > 0
        new_x = keep(jnp.where(eccentric & inward_x, _crossing(influx, (x_0, x), (y_0, y), time), 0))
        new_y = keep(jnp.where(eccentric & inward_y, _crossing(influx, (y_0, y), (x_0, x), time), 0))
        return (x, y), _added(on_x, new_x), _added(on_y, new_y)

    zero = jnp.zeros_like(v_x)
    start = (zero, zero), (zero,) * SOUGHT, (zero,) * SOUGHT
    return jax.lax.fori_loop(0, round(_LONGEST / _INTERVAL), look, start)[1:]


def meeting_near(influx: Influx, m: Motion, planet: Planet, axis: Vector, found: Array) -> Meeting:
    """Refine the rough time that `search` has found for this axis into a meeting."""
    time, sense = jnp.where(found == 0, 1, jnp.abs(found)), jnp.where(found < 0, -1.0, 1.0)
    return _meeting(influx, m, _solve(influx, m, planet, axis, time, sense), axis, 0.0)
