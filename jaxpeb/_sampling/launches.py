"""Where pebbles are launched: stratified in azimuth, and weighted by a proposal."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._engine.lanes import CELLS
from jaxpeb._engine.sampler import Packed, Plan
from jaxpeb._engine.tally import REPLICATES
from jaxpeb._integrator.arithmetic import dot
from jaxpeb._integrator.noise import cipher, fraction, normals, threefry
from jaxpeb._integrator.pebble import Launch
from jaxpeb._physics.elementary import library, where
from jaxpeb._physics.point import Real
from jaxpeb._runtime.arrays import is_traced
from jaxpeb._runtime.xla import keep
from jaxpeb._sampling.model import Model
from jaxpeb._sampling.proposal import Proposal

_SALT = np.uint32(0x6A617870)  # keeps our streams apart from those that a user derives from the same key


def words_of(key: Array) -> Real:
    """The two words from which all of an ensemble's randomness follows."""
    words = jax.random.key_data(key)
    words = words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
    return words if is_traced(words) else np.asarray(words)


def substream(words: Real, number: Real) -> Real:
    """Two words that are independent of these, and of those for any other number."""
    xp = library(words, number)
    return xp.concatenate(cipher((words[:1] ^ _SALT, words[1:]), xp.asarray(number, np.int32)[None]))


def plan_of(model: Packed, proposal: Proposal, words: Real, stage: Real, n: Real) -> Plan:
    """n pebbles with the random stream of a stage. A pilot is a single replicate, so that its azimuths are even."""
    whole = library(stage, n).asarray
    replicates = where(stage < 0, 1, REPLICATES)
    return Plan(model, proposal, substream(words, stage), whole(n, np.int32), whole(replicates, np.int32))


def _edge(table: Array, job: Array | None, cell: Array) -> Array:
    flat = cell if job is None else job * (CELLS + 1) + cell
    return table.ravel().at[flat].get(mode="clip", wrap_negative_indices=False)


def draw(model: Model, plan: Plan, index: Array, job: Array | None = None) -> tuple[Launch, Array, Array]:
    """The launch, the weight and the azimuth of pebble number `index`, which depend on nothing but the plan.

    With a `job`, the plan is that one of a stack.
    """
    words, n, replicates = (x if job is None else x[job] for x in (plan.seed, plan.n, plan.replicates))
    stratum, replicate = keep((jax.lax.div(index, replicates), jax.lax.rem(index, replicates)))
    strata = jax.lax.div(n - replicate + replicates - 1, replicates)
    # Counters: a replicate's is negative, so it is no pebble's. Within a pebble's own stream
    # the steps count from 1, and the launch takes 0 and below.
    shift = fraction(threefry((words[0], words[1]), -1 - replicate)[0], 9, 23)
    seed = keep(threefry((words[0], words[1]), index))
    first, second = keep(threefry(seed, jnp.int32(-1)))
    anomaly, latitude = 2 * jnp.pi * fraction(first, 12, 20), 2 * jnp.pi * fraction(second, 12, 20)
    jitter = fraction(((first & 0xFFF) << 12) | (second & 0xFFF), 1, 23)
    unit = keep(normals(seed, jnp.int32(0)))
    gust, v_z, z = (dot(row, unit) for row in model.layer)

    level = (stratum.astype(float) + jitter) / strata.astype(float) + shift
    level = keep(level - jnp.floor(level))
    turns, probability = plan.proposal
    cell = jnp.zeros_like(index)
    for bit in reversed(range(CELLS.bit_length() - 1)):
        cell = keep(jnp.where(_edge(probability, job, cell + 2**bit) <= level, cell + 2**bit, cell))
    low, below = keep((_edge(turns, job, cell), _edge(probability, job, cell)))
    weight = (_edge(turns, job, cell + 1) - low) / (_edge(probability, job, cell + 1) - below)
    turn = low + weight * (level - below)
    phi = 2 * jnp.pi * (turn - 0.5)
    return Launch(phi, anomaly, latitude, (gust, v_z, z), seed), weight, phi
