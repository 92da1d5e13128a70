"""Finding a pebble's close passes in the plane.

A lap is cut into windows of time at the pebble's greatest distances from the planet, so that each
holds one pass. Any windows that fill the lap give the same mean; these give a small variance.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics import disk
from jaxpeb._base.runtime.trees import select
from jaxpeb._base.runtime.xla import keep
from jaxpeb._flight.common.arithmetic import dot
from jaxpeb._flight.common.linear import rung_below, step_of
from jaxpeb._flight.common.state import FLYING, MISS
from jaxpeb._flight.tuned.efficiency.model import EfficiencyModel
from jaxpeb._flight.tuned.integrator.control import clearance
from jaxpeb._flight.tuned.integrator.forces import Encounter, planar_velocity
from jaxpeb._flight.tuned.integrator.ladder import Stride
from jaxpeb._flight.tuned.integrator.pebble import TunedPebble

LAPPED, PASSED = 4, 5  # With these fates beyond the integrator's, a pebble pauses so that copies can be made.
_LEAST_CHANCE = 1e-3  # A window gets copies with at least this chance, however wide its pass.
_LONG_STAY = 40  # A lap is cut in two after this time beside the planet, which is about six orbits.
_DEFLECTED = 0.05  # A pebble counts as deflected once it owes this share of its squared speed to the planet.
_RECEDED = 1.5  # A pass is over once the squared distance has grown by this factor.
# A step is at most this share of the planar distance over the speed, so that a pass is resolved at any height.
_PLANAR_STEP = 0.5


class LapTimes(NamedTuple):
    """These are a flier's times within its present lap."""

    clock: Array  # This counts from the start of the lap, and so keeps the digits that the age loses.
    dwell: Array  # This part of the lap was spent beside the planet.


NEW_LAP = LapTimes(0.0, 0.0)  # type: ignore[arg-type]


class Pass(NamedTuple):
    """A pass is the step of a window that came nearest to the planet in the plane."""

    distance2: Array
    separation: tuple[Array, Array]
    velocity: tuple[Array, Array]
    bend: tuple[Array, Array]  # The planet's epicycle gives the separation this acceleration.
    clock: Array
    from_node: Array  # This is the pebble's azimuth from the planet's node.


class Watch(NamedTuple):
    """A watch is a pebble's record of its present window."""

    nearest: Pass
    last2: Array  # This was the squared distance a step ago.
    opened: Array
    comb: Array  # This sums the windows' chances from a random start. Copies are due whenever it passes 1.


def chance(model: EfficiencyModel, nearest: Pass) -> Array:
    """Return the probability that a window gets copies."""
    return jnp.clip((model.tactics.alert**2 / nearest.distance2) ** 2, _LEAST_CHANCE, 1)


def _lap_ends(
    model: EfficiencyModel, before: TunedPebble, pebble: TunedPebble, lap: LapTimes, shift: Array
) -> tuple[Array, Array]:
    """Tell whether the step has ended a lap, by one rule for pebbles and copies; and the new `dwell`.

    The shear turns a deflection into an error of timing, so a pebble's path foretells its copies' for one
    visit to the planet only. A lap thus ends on the far side of the star, where the pebble turns back at
    corotation, and between the passes of a long stay.
    """
    p, state, alert = model.point, pebble.state, model.tactics.alert
    (x, y, _), (v_x, v_y) = pebble.seen.separation, planar_velocity(pebble.seen)
    # So a copy and its pebble end their lap at the same time.
    y, unshifted = y - shift, state.motion._replace(phi=state.motion.phi - shift)
    dwell = keep(
        lap.dwell + jnp.where(clearance(model.point, unshifted) < alert + p.e_p, step_of(before.stride.rung), 0)
    )
    corotation = 2 / 3 * disk.drift_velocity(p)[1]
    turns_back = (before.state.motion.x > corotation) & (state.motion.x <= corotation)
    stays = (dwell > _LONG_STAY) & (x * v_x + y * v_y > 0)
    far_side = jnp.abs(state.motion.phi - before.state.motion.phi) > math.pi
    return far_side | ((turns_back | stays) & (x**2 + y**2 > alert**2)), dwell


def _deflected(model: EfficiencyModel, seen: Encounter) -> Array:
    p, potential = model.point, model.point.q_p * seen.inverse_distance
    fall2 = jnp.minimum(potential, (potential * seen.inverse_distance * p.tau_s) ** 2)
    return (fall2 > _DEFLECTED * dot(seen.velocity, seen.velocity)) & (
        2 * model.scales.reach * seen.inverse_distance > 1
    )


def observe(
    model: EfficiencyModel,
    before: TunedPebble,
    pebble: TunedPebble,
    lap: LapTimes,
    watch: Watch,
    copy: Array,
    closes: Array,
    shift: Array,
) -> tuple[Array, Array, Stride, Watch]:
    """Return the fate, dwell, stride and watch after a step.

    A `copy` ends with its lap, or when its window `closes`.
    """
    state, (x, y, z), on = pebble.state, pebble.seen.separation, model.tactics.copies > 0
    watching = on & ~copy & (before.state.fate == FLYING)
    distance2, velocity, reach2 = keep(x**2 + y**2), planar_velocity(pebble.seen), model.scales.reach**2
    lapped, dwell = _lap_ends(model, before, pebble, lap, shift)

    turned = watching & (distance2 < watch.last2) & (watch.last2 > _RECEDED * watch.nearest.distance2 + 4 * reach2)
    comb = keep(watch.comb + chance(model, watch.nearest))
    passed = turned & (comb >= 1)
    reopened = turned & ~passed & ~lapped & (state.fate == FLYING)
    # Once the planet has turned the pebble, its path no longer says how it came in: keep that record.
    rank, m = jnp.where(_deflected(model, pebble.seen), 0, distance2), state.motion
    here = Pass(rank, (x, y), velocity, (m.x - x, m.phi - y), lap.clock, state.latitude + m.phi)
    nearer = keep((reopened | (watching & ~turned & (distance2 < watch.nearest.distance2))).astype(jnp.int32)) > 0
    watch = Watch(
        select(nearer, here, watch.nearest),
        distance2,
        *select(reopened, (lap.clock, comb), (watch.opened, watch.comb)),
    )

    own = jnp.where(lapped, LAPPED, jnp.where(passed, PASSED, FLYING))
    fate = jnp.where(copy, jnp.where(lapped | (lap.clock > closes), MISS, FLYING), own).astype(jnp.int32)
    resolved = _PLANAR_STEP * jnp.sqrt((distance2 + reach2) / (velocity[0] ** 2 + velocity[1] ** 2))
    fate, rung = jnp.where(on & (state.fate == FLYING), fate, state.fate), pebble.stride.rung
    # Elsewhere the usual step cannot jump over a pass. High above the planet it could.
    careful = watching & ((clearance(model.point, m) < model.tactics.alert) | (distance2 < z**2))
    rung = jnp.where(careful, jnp.minimum(rung, rung_below(model.scales.step * resolved)), rung)
    return fate, dwell, model.ladder.stride(jnp.where(fate == FLYING, rung, 0)), watch
