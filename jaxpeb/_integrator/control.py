"""How long a pebble's next step is, and when its flight is over."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._integrator.arithmetic import dot
from jaxpeb._integrator.forces import Encounter, Motion, kepler
from jaxpeb._integrator.linear import NO_LENGTH
from jaxpeb._integrator.model import Model
from jaxpeb._integrator.scales import EPICYCLE_STEP
from jaxpeb._runtime.xla import keep, when

FLYING, HIT, MISS, UNRESOLVED = range(4)  # with any other fate a pebble stands still too

# A step is a fraction of distance over speed. The fraction starts at _NEAR, has doubled
# _GROWTH reaches from the planet, and ends at _FAR, where a fly-by hardly deflects.
_NEAR = 0.18
_GROWTH = 12
_FAR = 0.5
_HEAVY = 8  # times sqrt(q_p / eta), the distance at which the planet's pull equals the drift
_UNFELT = 12  # reaches
_LIGHT, _FIRM = 2e-3, 0.2  # q_p / eta and tau_s at which the far steps are stretched by half of
_WAIVED = 0.9  # of the margin round the epicycle
_COMING, _LEAVING = 0.4, 1.8
_DRIFT = 0.01
_MARGIN = 3  # reaches within which z and the planet's epicycle are always resolved
_DEEPEST_GRAZE = 0.9  # of the squared distance at the ends of a step, which is too short to dip further
_CLEAR = 5  # times |no_return| along the orbit: the encounter is over


def gap(model: Model, m: Motion) -> Array:
    """Distance in the plane to the box that holds the planet's epicycle where it crosses the midplane."""
    p = model.point
    across = jnp.maximum(jnp.abs(m.x) - p.e_p, 0)
    along = jnp.maximum(jnp.abs(m.phi) - 2 * p.e_p, 0)
    return jnp.sqrt(across**2 + along**2)


def step_length(model: Model, m: Motion, seen: Encounter) -> Array:
    """The next step, from the present state alone: no step is rejected, so no noise is discarded."""
    p, s = model.point, model.scales
    distance = dot(seen.separation, seen.separation) * seen.inverse_distance
    potential = p.q_p * seen.inverse_distance
    fall = jnp.minimum(potential, (potential * seen.inverse_distance * p.tau_s) ** 2)  # free or terminal
    # distance**2 is the speed at which the axes turn: it keeps this limit below an orbit.
    near = distance * jax.lax.rsqrt(dot(seen.velocity, seen.velocity) + distance**2 + fall + s.stirring)

    # Far off, only the drift towards the planet's epicycle counts, and z may jump.
    speed, _, shear = kepler(m.x)
    planar = gap(model, m)
    along = shear + m.w * speed**2
    # A light planet is hardly felt from afar, least of all by a pebble that is leaving.
    light = jnp.where(planar > _UNFELT * s.reach, 1 / (1 + (p.q_p / p.eta / _LIGHT) ** 2 + (p.tau_s / _FIRM) ** 2), 0)
    room = planar - (_MARGIN * s.reach + (2 * p.e_p + p.i_p) * (1 - _WAIVED * light))
    stretch = jnp.minimum(1 + light * jnp.where(along * m.phi > 0, _LEAVING, _COMING), jnp.maximum(jnp.pi / planar, 1))
    far = room * jax.lax.rsqrt((along / stretch) ** 2 + jnp.abs(m.u) * (jnp.abs(m.u) + planar))

    # A heavy planet competes with the drift even from afar, and loose pebbles remember their errors.
    ceiling = _FAR / (1 + jnp.minimum(_HEAVY * jnp.sqrt(p.q_p / p.eta), 3) + jnp.minimum(p.tau_s, 1))
    fraction = jnp.minimum(_NEAR + distance * (_NEAR / _GROWTH / s.reach), ceiling)
    step = fraction * jnp.maximum(near, far)
    # The change of the star's vertical pull with R is explicit, and has to stay stable.
    step = jnp.minimum(step, 1 / (jnp.abs(shear * (2 + shear)) * jnp.minimum(p.tau_s, 1)))
    # The drift speed sets the pebbles' density. It is right only while the disk changes little within a step.
    step = jnp.minimum(step, _DRIFT / s.drift_speed)
    # An epicycle that lasts until the next conjunction can resonate, so its phase matters.
    step = jnp.where(jnp.abs(shear) * p.tau_s > 1, jnp.minimum(step, EPICYCLE_STEP), step)
    return keep(s.step * step)


def plunging(model: Model, seen: Encounter) -> Array:
    """Whether the pebble is inside the radius at which a plunge is reversed."""
    return seen.inverse_distance * model.scales.turn_radius > 1


def _touched(model: Model, before: Encounter, seen: Encounter, h: Array) -> Array:
    """Whether the pebble came within the planet's radius at any time in the step."""
    q_p, radius = model.point.q_p, model.point.r_planet
    start2, end2 = (dot(e.separation, e.separation) for e in (before, seen))
    closing, opening = (dot(e.separation, e.velocity) for e in (before, seen))
    # The square of the distance is a parabola in time. A gust that changes within the step could bend it too far.
    grazing2 = jnp.maximum(start2 + h * closing**2 / (closing - opening), _DEEPEST_GRAZE * jnp.minimum(start2, end2))
    nearest2 = jnp.where((closing < 0) & (opening > 0) & (h > NO_LENGTH), jnp.minimum(grazing2, end2), end2)
    # The end of a plunge is not followed, so ask for the pericentre of its two-body orbit.
    speed2 = dot(seen.velocity, seen.velocity)
    surface2 = radius * (radius * (speed2 - 2 * q_p * seen.inverse_distance) + 2 * q_p)  # grazing angular momentum^2
    return (radius > 0) & ((nearest2 < radius**2) | (plunging(model, seen) & (end2 * speed2 - opening**2 < surface2)))


def fate(model: Model, m: Motion, before: Encounter, seen: Encounter, h: Array, age: Array, steps: Array) -> Array:
    """FLYING, HIT, MISS or UNRESOLVED, after a step of length h."""
    q_p, s = model.point.q_p, model.scales
    touched = when(model.point.r_planet > 0, lambda: _touched(model, before, seen, h), jnp.zeros_like(h, bool))
    energy = 0.5 * dot(seen.velocity, seen.velocity) - q_p * seen.inverse_distance
    gone = (m.x < s.edge) | ((m.x < s.no_return) & (gap(model, m) > -_CLEAR * s.no_return))
    delay = age - (s.launch - m.x) / s.drift_speed
    result = jnp.where((delay > s.max_delay) | (steps.astype(float) >= s.max_steps), UNRESOLVED, FLYING)
    result = jnp.where(gone, MISS, result)
    result = jnp.where(touched | (energy < -q_p / s.capture_radius), HIT, result)
    return jnp.where(jnp.abs(energy) < jnp.inf, result, UNRESOLVED).astype(jnp.int32)
