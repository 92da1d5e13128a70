"""What all frames share in choosing a step, and when a pebble has hit."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Point, Real
from jaxpeb._base.runtime.xla import when
from jaxpeb._flight.common.arithmetic import dot
from jaxpeb._flight.common.linear import NO_LENGTH
from jaxpeb._flight.common.scales import Scales
from jaxpeb._flight.common.state import FLYING, HIT, MISS, UNRESOLVED, Motion, State
from jaxpeb._flight.tuned.integrator.forces import Encounter
from jaxpeb._flight.tuned.integrator.frame import Stepping

# A step is a fraction of distance over speed. The fraction starts at _NEAR, has doubled
# _GROWTH reaches from the planet, and ends at _FAR, where a fly-by hardly deflects.
_NEAR = 0.18
_GROWTH = 12
_FAR = 0.5
UNFELT = 12  # Beyond this many reaches, a light planet's epicycle need not be resolved.
_WAIVED = 0.9  # Long steps may then cross this share of the epicycle's own size.
_MARGIN = 3  # Within this many reaches, z and the planet's epicycle are always resolved.
_DEEPEST_GRAZE = 0.9  # A step is too short for the squared distance to dip below this share of that at its ends.


def clearance(p: Point, m: Motion) -> Array:
    """Return the distance in the plane to the box that holds the planet's epicycle where it crosses the midplane."""
    across = jnp.maximum(jnp.abs(m.x) - p.e_p, 0)
    along = jnp.maximum(jnp.abs(m.phi) - 2 * p.e_p, 0)
    return jnp.sqrt(across**2 + along**2)


def room(p: Point, s: Scales, clearance: Array, unfelt: Array) -> Array:
    """Return the part of a `clearance` that long steps may cross. `unfelt` runs from 0 to 1."""
    return clearance - (_MARGIN * s.reach + (2 * p.e_p + p.i_p) * (1 - _WAIVED * unfelt))


def stride_time(p: Point, s: Scales, seen: Encounter, far: Real, reach: Array, caution: Real) -> Array:
    """Return a fraction of the time to reach the planet, or of the time `far` to reach its epicycle if longer."""
    distance = dot(seen.separation, seen.separation) * seen.inverse_distance
    potential = p.q_p * seen.inverse_distance
    # The fall is free or terminal, whichever is slower.
    fall = jnp.minimum(potential, (potential * seen.inverse_distance * p.tau_s) ** 2)
    # distance**2 is the speed at which the axes turn: it keeps this limit below an orbit.
    near = distance * jax.lax.rsqrt(dot(seen.velocity, seen.velocity) + distance**2 + fall + s.stirring)
    ceiling = _FAR / (1 + caution + jnp.minimum(p.tau_s, 1))  # Loose pebbles remember their errors.
    return jnp.minimum(_NEAR + distance * (_NEAR / _GROWTH / reach), ceiling) * jnp.maximum(near, far)


def plunging(model: Stepping, seen: Encounter) -> Array:
    """Tell whether the pebble is inside the radius at which a plunge is reversed."""
    return seen.inverse_distance * model.scales.turn_radius > 1


def _touched(model: Stepping, before: Encounter, seen: Encounter, h: Array) -> Array:
    """Tell whether the pebble came within the planet's radius at any time in the step."""
    q_p, radius = model.point.q_p, model.point.r_planet
    start2, end2 = (dot(e.separation, e.separation) for e in (before, seen))
    closing, opening = (dot(e.separation, e.velocity) for e in (before, seen))
    # The square of the distance is a parabola in time. A gust that changes within the step could bend it too far.
    grazing2 = jnp.maximum(start2 + h * closing**2 / (closing - opening), _DEEPEST_GRAZE * jnp.minimum(start2, end2))
    nearest2 = jnp.where((closing < 0) & (opening > 0) & (h > NO_LENGTH), jnp.minimum(grazing2, end2), end2)
    # The end of a plunge is not followed, so ask for the pericentre of its two-body orbit.
    speed2 = dot(seen.velocity, seen.velocity)
    # This is the squared angular momentum of a grazing orbit.
    surface2 = radius * (radius * (speed2 - 2 * q_p * seen.inverse_distance) + 2 * q_p)
    return (radius > 0) & ((nearest2 < radius**2) | (plunging(model, seen) & (end2 * speed2 - opening**2 < surface2)))


def fate(model: Stepping, state: State, before: Encounter, seen: Encounter, h: Array) -> Array:
    """Return FLYING, HIT, MISS or UNRESOLVED for a pebble after a step of length h."""
    q_p, s = model.point.q_p, model.scales
    touched = when(model.point.r_planet > 0, lambda: _touched(model, before, seen, h), jnp.zeros_like(h, bool))
    energy = 0.5 * dot(seen.velocity, seen.velocity) - q_p * seen.inverse_distance
    gone, spent = model.frame.ending(model.point, s, state)
    result = jnp.where(spent, UNRESOLVED, FLYING)
    result = jnp.where(gone, MISS, result)
    result = jnp.where(touched | (energy < -q_p / s.capture_radius), HIT, result)
    return jnp.where(jnp.abs(energy) < jnp.inf, result, UNRESOLVED).astype(jnp.int32)
