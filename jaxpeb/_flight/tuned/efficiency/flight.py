"""One step of a pebble or a copy: the integrator's, with the noise steered and the passes watched."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.runtime.xla import when
from jaxpeb._flight.common import linear
from jaxpeb._flight.common.state import FLYING
from jaxpeb._flight.tuned.efficiency import passes
from jaxpeb._flight.tuned.efficiency.model import EfficiencyModel
from jaxpeb._flight.tuned.efficiency.passes import LapTimes, Watch
from jaxpeb._flight.tuned.efficiency.steering import Guide, steer
from jaxpeb._flight.tuned.integrator.control import clearance
from jaxpeb._flight.tuned.integrator.pebble import TunedPebble, advance


class SteeredFlight(NamedTuple):
    """This is what a step of a pebble or of a steered copy reads and writes."""

    pebble: TunedPebble
    lap: LapTimes
    closest: Array  # This is the smallest `control.clearance` so far.
    guide: Guide
    watch: Watch
    # This is 0 for the pebble itself, and else the number of this pass's copies that are left, with this one.
    copy: Array
    closes: Array  # The copy's window closes at this time.


def _steered_and_watched(model: EfficiencyModel, before: SteeredFlight) -> SteeredFlight:
    copying, guide = model.tactics.copies > 0, before.guide
    h = linear.step_of(before.pebble.stride.rung)
    lap = before.lap._replace(clock=before.lap.clock + h)
    tilt = partial(steer, model.ladder, copying, guide, lap.clock, h)
    pebble, log_ratios = advance(model, before.pebble, tilt, guide.log_ratios)
    fate, dwell, stride, watch = when(
        copying,
        lambda: passes.observe(
            model, before.pebble, pebble, lap, before.watch, before.copy > 0, before.closes, guide.shift
        ),
        (pebble.state.fate, lap.dwell, pebble.stride, before.watch),
    )
    pebble = pebble._replace(state=pebble.state._replace(fate=fate), stride=stride)
    guide = guide._replace(log_ratios=log_ratios)
    return before._replace(pebble=pebble, lap=lap._replace(dwell=dwell), guide=guide, watch=watch)


def step(model: EfficiencyModel, before: SteeredFlight) -> SteeredFlight:
    """Take one step of the pebble or the copy, whichever is flying."""
    if model.ladder.hybrid:  # The hybrid method has no copies.
        after = before._replace(pebble=advance(model, before.pebble)[0])
    else:
        after = _steered_and_watched(model, before)
    closest = jnp.minimum(before.closest, clearance(model.point, after.pebble.state.motion))
    return after._replace(closest=jnp.where(before.pebble.state.fate == FLYING, closest, before.closest))
