"""Drawing a wall of the cube, and the place on it in the plane: from a mixture of aims, one for each meeting."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.runtime.xla import keep, when
from jaxpeb._flight.common.arithmetic import TINY, Vector, dot
from jaxpeb._flight.common.orbit import Planet
from jaxpeb._flight.common.peak import Peak, peak_at
from jaxpeb._flight.common.state import Motion
from jaxpeb._flight.influx.cube import forecast
from jaxpeb._flight.influx.cube.forecast import Meeting
from jaxpeb._flight.influx.entry import Dice
from jaxpeb._flight.influx.influx import Influx

NARROWEST = 1e-6  # An aim is at least this share of the wall wide, as float32 cannot do better.
_EMPTY = 6  # No pebble is launched above this many scale heights, where the density is 2e-8 of that in the midplane.
_ANY_WALL = 0.02  # A pebble enters along each axis with at least these odds.
_IF_BENT = 0.15  # This is added to those odds if a flight is so slow that the orbit bends it.
_GUESSED = 0.5  # The meeting that is guessed at has these odds, against 1 for each that a search has found.


class Spot(NamedTuple):
    """A spot is the wall and the place on it that have been drawn for a pebble."""

    axis: Vector  # This unit vector points across the wall.
    place: Vector  # These are x and y from the planet. The one along `axis` means nothing.
    density: Array  # The axis and the place were drawn with this probability density.
    meeting: Meeting  # The draw aims at this meeting.


def aim_on_wall(centre: Array, width: Array, half_side: Array) -> Peak:
    """Return a density on one axis of a wall, in units of its half side."""
    return peak_at(centre / half_side, width / half_side, NARROWEST)


def _guessed_chances(influx: Influx, v_x: Array, v_y: Array, upright2: Array) -> Vector:
    """Guess the chance of entering along each of the three axes.

    A straight path to the planet enters along its fastest.
    """
    p, s, side, pebbles = influx.point, influx.scales, influx.half_side, influx.pebbles
    speeds2 = (v_x**2, v_y**2 + s.reach**2, upright2)
    blur = jnp.minimum(side**2 / (sum(speeds2) * pebbles.memory**2), 1)
    odds = [
        (speed2 + blur * stirring + TINY) / (sum(speeds2) + blur * s.stirring)
        for speed2, stirring in zip(speeds2, pebbles.stirring, strict=True)
    ]
    least = _ANY_WALL + _IF_BENT * jnp.minimum(side**2 / (sum(speeds2) + s.stirring), 1)
    x, y, z = (odd**2 + least for odd in odds)
    z = jnp.where(p.i_p + _EMPTY * s.height > side, z, 0)
    return tuple(odd / (x + y + z) for odd in (x, y, z))


def _with_found(chances: Vector, on_x: Vector, on_y: Vector) -> Vector:
    """Share the side walls' chance out anew, by the meetings that a search has found for them."""
    sides = chances[0] + chances[1]
    x, y = (_GUESSED * chances[k] / sides + sum(map(_odds, found)) for k, found in enumerate((on_x, on_y)))
    return keep((sides * x / (x + y), sides * y / (x + y), chances[2]))


def _odds(found: Array) -> Array:
    return (found != 0).astype(float)


def _pick(odds: Sequence[Array], uniform: Array) -> Vector:
    """Draw one of several choices by their odds. Return 1 for that one, and 0 for the others."""
    *ends, total = itertools.accumulate(odds)
    passed = [((uniform * total >= end) & (end < total)).astype(float) for end in ends]
    return keep((1 - passed[0], *(a - b for a, b in itertools.pairwise(passed)), passed[-1]))


def _mixed(weights: Sequence[Array], values: Sequence[Array]) -> Array:
    return jnp.asarray(sum(weight * value for weight, value in zip(weights, values, strict=True)))


def _aims(meeting: Meeting, side: Array) -> list[Peak]:
    return [aim_on_wall(meeting.start[k], meeting.width(k), side) for k in range(2)]


def _density(meeting: Meeting, axis: Vector, place: Vector, side: Array) -> Array:
    """Return the density of the aim at a meeting, along those of x and y that lie in the wall.

    The place is in half sides.
    """
    x, y = (aim.over_uniform(at) / (2 * side) for aim, at in zip(_aims(meeting, side), place, strict=True))
    return jnp.where(axis[0] > 0, 1, x) * jnp.where(axis[1] > 0, 1, y)


def draw_spot(influx: Influx, dice: Dice, m: Motion, planet: Planet) -> Spot:
    """Draw a wall and a place on it, for a pebble with this motion and the planet as it is at the launch."""
    side, eccentric = influx.half_side, influx.point.e_p > 0
    time, v_x, v_y = forecast.mean_velocity(influx, m, planet)
    none = (jnp.zeros_like(time),) * forecast.SOUGHT
    on_x, on_y = when(eccentric, lambda: forecast.search(influx, m, planet), (none, none))
    chances = _with_found(_guessed_chances(influx, v_x, v_y, forecast.upright_speed2(influx, m, planet)), on_x, on_y)
    axis = _pick(chances, dice.uniform.wall)

    guessed = forecast.guessed_meeting(influx, m, planet, axis, time)
    found = [axis[0] * x + axis[1] * y for x, y in zip(on_x, on_y, strict=True)]
    others = when(
        eccentric, lambda: [forecast.meeting_near(influx, m, planet, axis, x) for x in found], [guessed] * len(found)
    )
    meetings, odds = [guessed, *others], [jnp.full_like(time, _GUESSED), *map(_odds, found)]
    picked = _pick(odds, dice.uniform.meeting)
    meeting = keep(jax.tree.map(lambda *values: _mixed(picked, values), *meetings))

    x, y = _aims(meeting, side)
    place = keep((x.draw(dice.level), y.draw(jnp.where(axis[2] > 0, dice.uniform.on_lid, dice.level))))
    density = dot(axis, chances) * _mixed(odds, [_density(each, axis, place, side) for each in meetings]) / sum(odds)
    start = tuple(side * at for at in place)
    return Spot(axis, start, density, keep(meeting.knowing(axis, start)))
