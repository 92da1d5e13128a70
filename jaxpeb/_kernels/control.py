"""How long a pebble's next step is, and when its flight is over."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._kernels.forces import Encounter, Motion, kepler
from jaxpeb._kernels.model import EPICYCLE_STEP, Model
from jaxpeb._physics.arithmetic import dot, keep

FLYING, HIT, MISS, UNRESOLVED = range(4)

# A step is a fraction of distance over speed. The fraction starts at _NEAR, has doubled
# _GROWTH reaches from the planet, and ends at _FAR, where a fly-by hardly deflects.
_NEAR = 0.18
_GROWTH = 12
_FAR = 0.5
_HEAVY = 8  # times sqrt(q_p / eta), the distance at which the planet's pull equals the drift
_MARGIN = 3  # reaches within which z and the planet's epicycle are always resolved
_CLEAR = 5  # times |no_return| along the orbit: the encounter is over


def gap(model: Model, m: Motion) -> Array:
    """Distance in the plane to the box that holds the planet's epicycle where it crosses the midplane."""
    p = model.params
    across = jnp.maximum(jnp.abs(m.x) - p.e_p, 0)
    along = jnp.maximum(jnp.abs(m.phi) - 2 * p.e_p, 0)
    return jnp.sqrt(across**2 + along**2)


def step_length(model: Model, m: Motion, seen: Encounter) -> Array:
    """The next step, from the present state alone: no step is rejected, so no noise is discarded."""
    p = model.params
    distance = dot(seen.separation, seen.separation) * seen.inverse_distance
    potential = p.q_p * seen.inverse_distance
    fall = jnp.minimum(potential, (potential * seen.inverse_distance * p.tau_s) ** 2)  # free or terminal
    # distance**2 is the speed at which the axes turn: it keeps this limit below an orbit.
    near = distance * jax.lax.rsqrt(dot(seen.velocity, seen.velocity) + distance**2 + fall + model.stirring)

    # Far off, only the drift towards the planet's epicycle counts, and z may jump.
    speed, _, shear = kepler(m.x)
    planar = gap(model, m)
    room = planar - (_MARGIN * model.reach + 2 * p.e_p + p.i_p)
    far = room * jax.lax.rsqrt((shear + m.w * speed**2) ** 2 + jnp.abs(m.u) * (jnp.abs(m.u) + planar))

    # A heavy planet competes with the drift even from afar, and loose pebbles remember their errors.
    ceiling = _FAR / (1 + jnp.minimum(_HEAVY * jnp.sqrt(p.q_p / p.eta), 3) + jnp.minimum(p.tau_s, 1))
    fraction = jnp.minimum(_NEAR + distance * (_NEAR / _GROWTH / model.reach), ceiling)
    step = fraction * jnp.maximum(near, far)
    # The change of the star's vertical pull with R is explicit, and has to stay stable.
    step = jnp.minimum(step, 1 / (jnp.abs(shear * (2 + shear)) * jnp.minimum(p.tau_s, 1)))
    # An epicycle that lasts until the next conjunction can resonate, so its phase matters.
    step = jnp.where(jnp.abs(shear) * p.tau_s > 1, jnp.minimum(step, EPICYCLE_STEP), step)
    return keep(model.step * step)


def fate(model: Model, m: Motion, seen: Encounter, age: Array, steps: Array) -> Array:
    """FLYING, HIT, MISS or UNRESOLVED."""
    q_p = model.params.q_p
    energy = 0.5 * dot(seen.velocity, seen.velocity) - q_p * seen.inverse_distance
    gone = (m.x < model.edge) | ((m.x < model.no_return) & (gap(model, m) > -_CLEAR * model.no_return))
    delay = age - (model.launch - m.x) / model.drift_speed
    result = jnp.where((delay > model.max_delay) | (steps >= model.max_steps), UNRESOLVED, FLYING)
    result = jnp.where(gone, MISS, result)
    result = jnp.where(energy < -q_p / model.capture_radius, HIT, result)
    return jnp.where(jnp.abs(energy) < jnp.inf, result, UNRESOLVED).astype(jnp.int32)
