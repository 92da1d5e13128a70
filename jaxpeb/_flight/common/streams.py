"""Random streams: of an ensemble, of its stages, and of each history."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.physics.elementary import library, where
from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.arrays import is_traced
from jaxpeb._base.runtime.xla import keep
from jaxpeb._engine.sampler import Plan
from jaxpeb._engine.totals import REPLICATES
from jaxpeb._flight.common.noise import Seed, cipher, fraction, threefry

_GOLDEN = np.uint32(0x9E3779B9)  # This is 2^32 over the golden ratio, whose multiples cover a circle most evenly.
_SALT = np.uint32(0x6A617870)  # This keeps our streams apart from those that a user derives from the same key.


def words_of(key: Array) -> Real:
    """Return the two words from which all of an ensemble's randomness follows."""
    words = jax.random.key_data(key)
    words = words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
    return words if is_traced(words) else np.asarray(words)


@np.errstate(over="ignore")  # The cipher's sums wrap round.
def substream(words: Real, number: Real) -> Real:
    """Return two words that are independent of these, and of those for any other number. Both may be stacks."""
    xp = library(words, number)
    return xp.stack(cipher((words[..., 0] ^ _SALT, words[..., 1]), xp.asarray(number, np.int32)), axis=-1)


def plan_of(model: Any, proposal: object, words: Real, stage: Real, n: Real) -> Plan:
    """Plan n pebbles with the random stream of a stage.

    A pilot is a single replicate, so that its azimuths are even.
    """
    whole = library(stage, n).asarray
    replicates = where(stage < 0, 1, REPLICATES)
    return Plan(model, proposal, substream(words, stage), whole(n, np.int32), whole(replicates, np.int32))


def stratified(plan: Plan, index: Array, job: Array | None) -> tuple[Seed, Array, Array, Array]:
    """Return the seed of history number `index`, a level from 0 to 1 in its own stratum, and the planet's two phases.

    They depend on nothing but the plan. With a `job`, the plan is that one of a stack.
    """
    words, n, replicates = (x if job is None else x[job] for x in (plan.seed, plan.n, plan.replicates))
    stratum, replicate = keep((jax.lax.div(index, replicates), jax.lax.rem(index, replicates)))
    strata = jax.lax.div(n - replicate + replicates - 1, replicates)
    # A replicate's counter is negative, so it is no pebble's. Within a pebble's own stream
    # the steps count from 1, and the launch takes 0 and below.
    shift = fraction(threefry((words[0], words[1]), -1 - replicate)[0], 9, 23)
    seed = keep(threefry((words[0], words[1]), index))
    first, second = keep(threefry(seed, jnp.int32(-1)))
    anomaly, latitude = 2 * jnp.pi * fraction(first, 12, 20), 2 * jnp.pi * fraction(second, 12, 20)
    jitter = fraction(((first & 0xFFF) << 12) | (second & 0xFFF), 1, 23)
    level = (stratum.astype(float) + jitter) / strata.astype(float) + shift
    return seed, keep(level - jnp.floor(level)), anomaly, latitude


def second_level(plan: Plan, index: Array, job: Array | None) -> Array:
    """Return a further level from 0 to 1 for history number `index`.

    Those of neighbouring strata lie far apart, as on a lattice.
    """
    words, replicates = (x if job is None else x[job] for x in (plan.seed, plan.replicates))
    shift = threefry((words[0], words[1]), -1 - jax.lax.rem(index, replicates))[1]
    return fraction(shift + _GOLDEN * jax.lax.div(index, replicates).astype(jnp.uint32), 9, 23)
