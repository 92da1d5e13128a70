"""How importance sampling goes about a point. These choices decide the cost of a result (see docs/method.md)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import Point
from jaxpeb._base.physics.prescription import PUBLISHED, critical_velocity, log_efficiency
from jaxpeb._flight.common.annulus import Annulus, last_chance, pull_back
from jaxpeb._flight.common.proposal import FEW_LAPS
from jaxpeb._flight.common.scales import Scales, reach, surface_width

# With fewer laps, much of the copies' score is from the few pebbles that turn back beside the planet.
_CAUSTIC_LAPS = 25
_WORTH_COPYING = (2.2, 1.5)  # Copies pay from this gain in hits, with few laps and with many.
_COPY_STEPS = 25  # A copy costs about this many steps, against which the cost of its pebble is balanced.
_FEWEST_COPIES, _MOST_COPIES = 2, 12
# A copy may shift the planet's phases only if the planet cannot hold pebbles in step with itself. It could with a
# pull-back above this share of its epicycle, or if tau_s is above the second number, as pebbles then keep their own.
_WEAK, _FORGETFUL = 0.02, 3
_JITTER = 10  # A shift is at most e_p times the cube root of this many impact radii over e_p.
_MOST_JITTER = 0.5  # A shift is also at most this share of e_p.
_BLUR = 2  # A new latitude may move the planet by this many impact radii in the plane.
_THIN, _THICK = 1.5, 3  # A new latitude both pays and is safe where i_p over the layer's height lies between these.
# Below this epsilon a new latitude is safe at any i_p, as the nodes then deplete the layer by under 0.2%.
_UNDEPLETED = 0.006
_FAST = 0.25  # The impact radius of settling shrinks by this times (v / v_*)^2, roughly as f_set does.
_LEAST_SETTLING = 0.2  # The impact radius of settling shrinks to no less than this share.
_LONG = 1.5e5  # A flight of more steps is so long that copies pay even if hits are common.
_COMMON = (1.5, 0.3)  # No copies are made above this prescribed epsilon, for long flights and for shorter ones.
_ALERT = 5  # No hit comes from a pass that is wider than this many reaches.
_HOPE = (1.5, 3.0)  # Pebbles face a round of roulette at each of these numbers of pull-backs past the planet.
_ENCOUNTER_STEPS = 300  # An ordinary encounter takes this many steps.


class Tactics(NamedTuple):
    """These are the choices of importance sampling at one point.

    All are floats, and a switch is on if it is above 0. Plain counting has all of them off.
    """

    piloted: Array  # A pilot shapes the launch azimuths.
    copies: Array  # A pebble gets this many copies for each close pass. With 0 it scores for itself.
    alert: Array  # A pass is close within this distance in the plane.
    jitter: Array  # A copy is moved by at most this in azimuth.
    new_latitude: Array  # A copy draws the planet's latitude anew.
    little_hope: Array  # Pebbles beyond this x are thinned out.
    no_hope: Array  # Pebbles beyond this x are thinned out again.
    allowance: Array  # After this many steps a pebble counts as held, and is thinned out.


def impact_radius(p: Point, speed: Array) -> Array:
    """Return roughly the widest pass at this speed that ends in a hit, by settling or on the surface."""
    settling = jnp.minimum(2 * jnp.sqrt(p.q_p * jnp.minimum(p.tau_s, 1) / speed), _ALERT * reach(p))
    settling *= jnp.maximum(1 - _FAST * speed**2 / critical_velocity(p) ** 2, _LEAST_SETTLING)
    return settling + surface_width(p, speed, settling)


def tactics_of(p: Point, s: Scales, annulus: Annulus, importance: Array, hybrid: bool) -> Tactics:
    """Choose copies where the planet is a small target in height or in phase, and roulette where flights are long."""
    planar = p.eta + p.inflow + p.e_p + disk.shear_impact_parameter(p)
    target = impact_radius(p, jnp.sqrt(planar**2 + p.i_p**2 + s.stirring))
    forgetful = p.tau_s <= _FORGETFUL
    # Further than this, a pass would not foretell a copy's to within the impact radius.
    jitter = p.e_p * jnp.minimum(jnp.cbrt(_JITTER * impact_radius(p, planar) / (p.e_p + 1e-20)), _MOST_JITTER)
    jitter = jnp.where(forgetful & (pull_back(p) < _WEAK * p.e_p) & (p.e_p > target), jitter, 0)
    new_latitude = forgetful & (pull_back(p) < _WEAK * jnp.maximum(p.i_p, p.e_p)) & (p.i_p > target)
    # It blurs the aim in the plane by i_p^2 / 2, and in a thick layer any latitude will do.
    new_latitude &= (0.5 * p.i_p**2 < _BLUR * target) & (p.i_p > _THIN * s.height)
    # A new latitude moves the pericentre too, and so forgets at which radii the nodes have emptied a thin layer.
    log_epsilon = log_efficiency(p, PUBLISHED)
    new_latitude &= (p.e_p < target) | (p.i_p < _THICK * s.height) | (log_epsilon < math.log(_UNDEPLETED))

    thickness = jnp.hypot(s.height, jnp.where(new_latitude, p.i_p, 0))
    # In z the target grows by what pebble and planet move during the encounter.
    tall = jnp.hypot(target, jnp.sqrt(p.i_p**2 + s.stirring) * jnp.minimum(2 * target / planar, 1))
    gain = jnp.hypot(1, thickness / tall) * jnp.hypot(1, 0.5 * jitter / target * p.e_p / planar)
    few_laps = annulus.laps < FEW_LAPS
    copying = (
        importance
        & (gain > jnp.where(few_laps, *_WORTH_COPYING))
        & (log_epsilon < jnp.log(jnp.where(annulus.typical_steps > _LONG, *_COMMON)))
        & (not hybrid)
    )
    passes = jnp.maximum((target + jitter) * planar / (jnp.pi * annulus.drift_speed), 1)
    copies = jnp.clip(jnp.sqrt(annulus.typical_steps / (_COPY_STEPS * passes)), _FEWEST_COPIES, _MOST_COPIES)

    little_hope, no_hope = (jnp.where(importance & ~few_laps, last_chance(p, k), -jnp.inf) for k in _HOPE)
    # Steps count from the start of the lap if there are copies, and from the launch if not.
    allowance = (_ENCOUNTER_STEPS + 6 * p.i_p / planar) / s.step + 2 * jnp.where(
        copying, annulus.lingering_steps, annulus.typical_steps
    )
    return Tactics(
        piloted=(importance & few_laps) | (copying & (annulus.laps < _CAUSTIC_LAPS)),
        copies=jnp.where(copying, copies, 0),
        alert=jitter + _ALERT * s.reach + p.r_planet + jnp.where(new_latitude, 0.5 * p.i_p**2, 0),
        jitter=jitter,
        new_latitude=new_latitude,
        little_hope=little_hope,
        no_hope=no_hope,
        allowance=jnp.where(importance & (p.i_p > s.reach), allowance, jnp.inf),
    )
