"""A history in a box: the tuned integrator's pebble, within weight windows.

Splitting pays where gusts in the plane carry a few of many pebbles from the far side to the planet, and roulette where
a planet holds pebbles for long.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxpeb._base.runtime.xla import keep
from jaxpeb._engine.sampler import Outcome
from jaxpeb._flight.common import windows
from jaxpeb._flight.common.arithmetic import Vector
from jaxpeb._flight.common.hill import HALF_LAP
from jaxpeb._flight.common.windows import History
from jaxpeb._flight.influx.lap.importance import splits, target_weight
from jaxpeb._flight.influx.launches import WallLaunch
from jaxpeb._flight.tuned.integrator import pebble as pebbles
from jaxpeb._flight.tuned.integrator.ladder import Ladder
from jaxpeb._flight.tuned.integrator.pebble import TunedPebble, take_off
from jaxpeb._flight.tuned.rate.model import RateModel

# After this many steps a pebble is probably held, and its target weight grows as the root of its steps.
_ALLOWANCE = 400


def _seeing(pebble: TunedPebble, separation: Vector) -> TunedPebble:
    return pebble._replace(seen=pebble.seen._replace(separation=separation))


def step(model: RateModel, flight: TunedPebble) -> TunedPebble:
    """Take one step.

    Between steps only the state holds the separation, as a GPU would spend three launches on a second copy.
    """
    return _seeing(pebbles.advance(model, _seeing(flight, flight.state.separation))[0], ())


def vacant(zero: Array, ladder: Ladder) -> History:
    """Return a history of zeros like `zero`, for `start` to fill in."""
    return windows.vacant(_seeing(pebbles.vacant(zero, ladder), ()), zero)


def start(model: RateModel, history: History, new: Array, launch: WallLaunch) -> History:
    """Where `new`, replace a history with a pebble that has just been launched."""
    return windows.start(history, new, take_off(model, history.flight, new, launch.state, launch.seed), launch.excess)


def review(model: RateModel, history: History) -> tuple[History, Outcome]:
    """Between steps, keep the flier's weight near its target, and see whether the history is over."""
    state = history.flight.state
    lateness = jnp.sqrt(1 + state.steps.astype(float) * model.scales.step / _ALLOWANCE)
    target = lateness * target_weight(model.influx, state.motion.x, state.motion.phi, HALF_LAP, history.excess)
    return windows.review(history, keep(target), splits(model.influx), partial(take_off, model))
