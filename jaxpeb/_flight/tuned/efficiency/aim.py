"""Aiming a copy at a pass: its shift in azimuth, the planet's latitude, and the height to steer for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.runtime.trees import select
from jaxpeb._base.runtime.xla import keep
from jaxpeb._flight.common.arithmetic import TINY, dot, sin_versin, wrap
from jaxpeb._flight.common.noise import Seed, fraction
from jaxpeb._flight.common.peak import latitude_near_node, peak_at
from jaxpeb._flight.common.state import State
from jaxpeb._flight.tuned.efficiency import steering
from jaxpeb._flight.tuned.efficiency.model import EfficiencyModel
from jaxpeb._flight.tuned.efficiency.passes import Pass
from jaxpeb._flight.tuned.efficiency.steering import Guide
from jaxpeb._flight.tuned.efficiency.tactics import impact_radius

_LEAST_IMPORTANCE, _MOST_IMPORTANCE = 0.05, 3  # A pass gets between these multiples of the usual number of copies.
_TIMING_ERROR = 0.03  # The time of a pass that is extrapolated by t is unsure by this times t^2.
_CUSP = 0.3  # A pass that is slower than this times e_p lies near a cusp of the pebble's path round the planet.
_MARGIN = 1.3  # The impact radius is rough, so the aim is wider by this factor.
_FAR_SIDE = 3.14159  # A copy that started beyond this azimuth would end its lap at once.
_ROUNDING = 2e-6  # An azimuth that has been carried round from the far side has this error in float32.
_LONGEST = 2.0  # A pass is extrapolated over at most this time.
_WIDEST = 2.5  # This limits the time t to a crossing likewise, as a value of tan(t / 2).


class _Crossing(NamedTuple):
    """Here the pebble's path crosses the planet's radius.

    If it were moved to the planet's azimuth, it would hit there.
    """

    time: Array  # It counts from the pass.
    position: tuple[Array, Array]
    velocity: tuple[Array, Array]


def _crossings(nearest: Pass, jitter: Array) -> list[_Crossing]:
    """Return both crossings of the planet's epicycle, or its apse if there is none.

    Without jitter, both are the pass itself.
    """
    (x, y), (v_x, v_y), (a_x, a_y) = nearest.separation, nearest.velocity, nearest.bend
    # x + v_x sin(t) + a_x (1 - cos(t)) = 0 is a quadratic in tan(t / 2).
    curve = 2 * a_x + x + TINY
    discriminant = v_x**2 - curve * x
    half_sum = keep(-v_x - jnp.where(v_x < 0, -1, 1) * jnp.sqrt(jnp.maximum(discriminant, 0)))
    crossings = []
    for root in (jnp.where(discriminant > 0, x / half_sum, half_sum / curve), half_sum / curve):
        tangent = keep(jnp.where(jitter > 0, jnp.clip(root, -_WIDEST, _WIDEST), 0))
        sine = 2 * tangent / (1 + tangent**2)
        quarter, versine = tangent / (1 + jnp.sqrt(1 + tangent**2)), tangent * sine
        t = 4 * quarter * (15 + 4 * quarter**2) / (15 + 9 * quarter**2)  # This is Pade's arctangent.
        position = x + v_x * sine + a_x * versine, y + v_y * t + 2 * a_x * (sine - t) + a_y * versine
        velocity = v_x * (1 - versine) + a_x * sine, v_y - 2 * a_x * versine + a_y * sine
        crossings.append(_Crossing(t, position, velocity))
    return crossings


def _in_plane(model: EfficiencyModel, nearest: Pass, width: Array, word: Array) -> tuple[Array, Array, Array, Array]:
    """Draw a shift in azimuth.

    Also return its weight, the time from the pass to the copy's, and the pass's importance.
    """
    jitter, crossings = model.tactics.jitter, _crossings(nearest, model.tactics.jitter)
    # At a cusp of the epicycle the pebble is slow, and the planet has time to turn it: any shift may hit.
    speed = jnp.sqrt(nearest.velocity[0] ** 2 + nearest.velocity[1] ** 2)
    cusp = jnp.where(jitter > 0, jnp.maximum(1 - speed / (_CUSP * model.point.e_p), 0) ** 2, 0)
    width = keep(width + jitter * cusp)
    peaks, importances = [], []
    for _, (x, y), (v_x, v_y) in crossings:
        speed2 = v_x**2 + v_y**2 + TINY
        across2 = v_x**2 + jnp.abs(nearest.bend[0]) * width + TINY  # A path that grazes stays near for longer.
        peaks.append(peak_at(-y / (jitter + TINY), width * jnp.sqrt(speed2 / across2) / (jitter + TINY)))
        miss2 = (x * v_y - (y - jnp.clip(y, -jitter, jitter)) * v_x) ** 2 / speed2
        grazing = jnp.clip(0.5 * model.point.e_p * jax.lax.rsqrt(across2), 1, _MOST_IMPORTANCE)
        importances.append(keep(grazing * jnp.minimum(width**2 / (miss2 + TINY), 1) ** 2 + 1e-10))

    # The share is rounded to sixteenths, which four random bits can follow exactly.
    share = keep(jnp.floor(16 * importances[0] / (importances[0] + importances[1]) + 0.5) / 16)
    shift = keep(select(fraction(word, 12, 4) < share, *peaks).draw(fraction(word, 16, 16)))
    weight = 1 / (share * peaks[0].over_uniform(shift) + (1 - share) * peaks[1].over_uniform(shift))
    first = share * peaks[0].over_uniform(shift) * weight > 0.5
    time, (x, y), (v_x, v_y) = select(first, *crossings)
    delay = jnp.clip(-(x * v_x + (y + jitter * shift) * v_y) / (v_x**2 + v_y**2 + TINY), -_LONGEST, _LONGEST)
    at_cusp = 2 * cusp * jnp.minimum((jitter + width) ** 2 / (nearest.distance2 + TINY), 1) ** 2
    importance = jnp.maximum(jnp.maximum(*importances), at_cusp)
    return jitter * shift, jnp.where(jitter > 0, weight, 1), keep((time + delay) * (1 - cusp**2)), importance


class Aim(NamedTuple):
    """An aim is a copy that is ready to fly."""

    state: State
    guide: Guide
    weight: Array  # This undoes its changes of azimuth and latitude.
    importance: Array  # The pass deserves this share of the usual number of copies. It is the same for each copy.


class _Target(NamedTuple):
    """This is the planet as a copy has to meet it."""

    speed: Array  # The pass has this speed in the plane.
    radius: Array  # A copy hits within this radius.
    blur: Array  # A new latitude moves the planet by this much in the plane.
    width: Array  # The aim has this width in the plane.


def _target(model: EfficiencyModel, nearest: Pass) -> _Target:
    p, s = model.point, model.scales
    # The planet may have sped up the pebble itself. The shear across its reach keeps the speed above 0.
    speed = jnp.sqrt(nearest.velocity[0] ** 2 + nearest.velocity[1] ** 2)
    speed = keep(jnp.clip(speed, 0.3 * s.reach, p.eta + p.inflow + 2 * p.e_p + 2 * s.reach))
    blur = jnp.where(model.tactics.new_latitude > 0, 0.5 * p.i_p**2, 0)
    radius = keep(impact_radius(p, jnp.sqrt(speed**2 + s.stirring + p.i_p**2)))
    # An inclined planet sweeps this width over several of its orbits.
    swept = 4 * p.q_p * p.tau_s / (p.i_p * speed + TINY)
    width = _MARGIN * jnp.maximum(jnp.minimum(swept, impact_radius(p, speed)), radius) + blur + _ROUNDING
    return _Target(speed, radius, blur, keep(width))


def _height_tolerance2(model: EfficiencyModel, target: _Target, delay: Array) -> Array:
    """Return the squared size of the target in z: the impact radius, plus what pebble and planet move meanwhile."""
    p, s = model.point, model.scales
    timing_error = jnp.where(
        model.tactics.jitter > 0, _TIMING_ERROR * delay**2 * jnp.minimum(p.e_p / target.speed, 2), 0
    )
    lasts = (target.radius + target.blur) / target.speed + timing_error
    wander2 = s.stirring * lasts**2 / (1 + 0.5 * lasts / (p.t_corr + p.tau_s)) + (p.i_p * jnp.minimum(lasts, 1)) ** 2
    return keep(target.radius**2 + wander2)


def _in_latitude(
    model: EfficiencyModel, from_node: Array, sine: Array, width: Array, word: Array
) -> tuple[Array, Array]:
    """Draw a turn of the planet's latitude that favours those with this sine, and its density over a uniform one."""
    peak = peak_at((2 * sine + sine**3) / 3, width)  # The centre is roughly the arcsine, in quarter turns.
    drawn, density = latitude_near_node(peak, fraction(word, 12, 20), fraction(word, 11, 1))
    return keep(select(model.tactics.new_latitude > 0, (drawn - from_node, density), (0.0, 1.0)))


def _importance_in_height(beyond_orbit: Array, spread2: Array) -> Array:
    """Return an importance that falls where a copy would have to be steered far to reach the planet's orbit."""
    return jnp.minimum(4 * spread2 / (jnp.maximum(beyond_orbit, 0) ** 2 + TINY), 1) ** 2


def aim_at(model: EfficiencyModel, start: State, nearest: Pass, words: Seed) -> Aim:
    """Aim a copy of the pebble as it was at the `start` of the lap. The lowest eight bits of the words are not used."""
    p, m, target = model.point, start.motion, _target(model, nearest)
    shift, weight, delay, in_plane = _in_plane(model, nearest, target.width, words[0])
    tolerance2 = _height_tolerance2(model, target, delay)
    response, variance = steering.forecast(model.ladder, nearest.clock)
    expected = keep(dot(response, (m.gust, m.v_z, m.z)))

    # The planet's height is that of its orbital plane, where the copy will be.
    from_node = nearest.from_node + shift + (1 - 1.5 * m.x) * delay
    swing = (1 + m.x) * p.i_p * (1 + p.i_p**2 / 3) + TINY
    sine, width = jnp.clip(expected / swing, -1, 1), jnp.sqrt(variance + tolerance2) / swing
    turn, density = _in_latitude(model, from_node, sine, width, words[1])
    height = swing * sin_versin(from_node + turn)[0]

    in_height = _importance_in_height(jnp.abs(expected) - swing, variance + target.radius**2 + model.scales.stirring)
    phi, zero = jnp.clip(m.phi + shift, -_FAR_SIDE, _FAR_SIDE), jnp.zeros_like(shift)
    return Aim(
        start._replace(motion=m._replace(phi=phi), latitude=start.latitude + wrap(turn)),
        Guide(shift, jnp.maximum(nearest.clock + delay, 0), height, tolerance2, fraction(words[0], 8, 4), (zero, zero)),
        weight / density,
        keep(jnp.maximum(in_plane * in_height, _LEAST_IMPORTANCE)),
    )
