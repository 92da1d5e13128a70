"""The box that defines a rate: a whole lap of the orbit, with a wall at each end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics.point import Point
from jaxpeb._base.runtime.xla import keep
from jaxpeb._flight.common.arithmetic import TINY, rough_cbrt
from jaxpeb._flight.common.hill import HALF_LAP, Undisturbed
from jaxpeb._flight.common.scales import Scales
from jaxpeb._flight.common.state import Motion, State
from jaxpeb._flight.tuned.integrator import control
from jaxpeb._flight.tuned.integrator.forces import Encounter

# A pebble that crosses corotation turns back, and must not leave and return within a step. So a step is at most this
# share of the turning time, and shrinks to the second share of that for a pebble that stands still at the wall.
_TURNING, _GRAZING = 0.3, 0.03
_STRONG_GUST, _RARE_GUST = 2, 4  # These count in standard deviations.
# If gusts move a passing pebble over three times as far as the planet does, a long step's error in the pull is lost in
# that noise. The gusts' squared displacement is 2 D t, so this is about 3^2 / 2.
_GUSTS_PREVAIL = 5
_RECEDING = 0.25  # Such a pebble on its way out may take steps as if the shear were only this share of what it is.


class Lap(NamedTuple):
    """The lap has two walls that stand still, half a lap ahead of the planet's mean place and behind it."""

    turning_time: Array  # `Undisturbed.turning_time` explains it.

    def has_left(self, state: State) -> Array:
        return jnp.abs(state.motion.phi) > HALF_LAP

    def step_length(self, p: Point, s: Scales, pebbles: Undisturbed, state: State, seen: Encounter) -> Array:
        m = state.motion
        step = control.stride_time(p, s, seen, _approach_time(p, s, pebbles, m, seen), s.reach, 0.0)
        to_wall, shear = HALF_LAP - jnp.abs(m.phi), pebbles.drift[1] - 1.5 * m.x
        haste = shear * self.turning_time / HALF_LAP
        step = jnp.minimum(step, _TURNING * self.turning_time * (_GRAZING + to_wall / HALF_LAP + haste**2))
        one_way = shear**2 > _RARE_GUST**2 * pebbles.stirring[1]  # No gust can turn this pebble round.
        return jnp.where(one_way, step, jnp.minimum(step, pebbles.wall_time(1, to_wall)))


def _approach_time(p: Point, s: Scales, pebbles: Undisturbed, m: Motion, seen: Encounter) -> Array:
    """Return the time in which a pebble could come near the planet's epicycle, by shear, drift or gusts."""
    clearance, along, looseness = control.clearance(p, m), m.w - 1.5 * m.x, jnp.minimum(p.tau_s, 1)
    infall = 2 * p.q_p * looseness  # This is the speed of the fall to the planet, times the square of the distance.
    drift = jnp.abs(pebbles.drift[0]) + infall * seen.inverse_distance**2
    across2 = keep(m.u**2 + _STRONG_GUST**2 * (pebbles.stirring[0] + pebbles.stirring[1]) + drift * clearance)
    passing = clearance * jax.lax.rsqrt(along**2 + across2)  # A pass at this distance takes this time.
    gusts_prevail = _GUSTS_PREVAIL * (infall / clearance**2) ** 2 * passing < pebbles.diffusivity
    unfelt = gusts_prevail | (clearance > control.UNFELT * s.reach)
    room = keep(jnp.maximum(control.room(p, s, clearance, unfelt.astype(float)), TINY))
    along = jnp.where(gusts_prevail & (along * m.phi > 0), _RECEDING, 1) * along
    time = jnp.minimum(room * jax.lax.rsqrt(along**2 + across2), rough_cbrt(room**2 / (pebbles.diffusivity + TINY)))
    # `stride_time` shortens the steps of loose pebbles, which remember their errors. Under such gusts it need not.
    return jnp.where(gusts_prevail, 1 + looseness, 1) * time
