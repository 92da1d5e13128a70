"""Where pebbles are launched: stratified in azimuth, and weighted if a pilot has shaped them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._kernels.control import HIT
from jaxpeb._kernels.model import Model
from jaxpeb._kernels.noise import normals, threefry
from jaxpeb._kernels.pebble import Launch
from jaxpeb._physics.arithmetic import dot, keep
from jaxpeb._physics.params import Real

CELLS = 512  # of a proposal, and pebbles in a round of the pilot
DEFENSIVE = 0.1  # share of launches that stays uniform, which bounds every weight by its inverse
_TAILS = 0.25  # share of the rest that is spread out, for hits just beside the range found
_NEAR_MISS = 1.2  # reaches
_HIT_SHARE = 0.7  # the most that the pilot's hits count for, against its near misses
_FEW_HITS = 10  # they count for half of that
_TINY = 1e-20  # keeps an empty cell from dividing by zero


class Proposal(NamedTuple):
    """A piecewise constant density of launch azimuth, by its cumulative distribution."""

    turns: Real  # CELLS + 1 edges from 0 to 1
    probability: Real  # at each edge


def uniform() -> Proposal:
    """Plain counting: every weight is exactly 1."""
    edges = np.linspace(0, 1, CELLS + 1, dtype=jnp.result_type(float))
    return Proposal(edges, edges)


class Plan(NamedTuple):
    """n pebbles, dealt in turn to independent replicates that each cover all azimuths."""

    model: Model
    proposal: Proposal
    seed: Real  # two random words
    n: Real
    replicates: Real


def seed_of(key: Array) -> Array:
    """The words from which `draw` derives every pebble's randomness."""
    return jax.random.bits(key, (2,), jnp.uint32)


def _fraction(word: Array) -> Array:
    return (word >> 8).astype(float) * 2.0**-24


def draw(plan: Plan, index: Array) -> tuple[Launch, Array]:
    """The launch and the weight of pebble number `index`, which depend on nothing but the plan."""
    replicate, stratum = index % plan.replicates, index // plan.replicates
    strata = (plan.n - replicate + plan.replicates - 1) // plan.replicates
    # Counters: a replicate's is negative, so it is no pebble's. Within a pebble's own stream
    # the steps count from 1, and the launch takes 0 and below.
    shift = _fraction(threefry(tuple(plan.seed), -1 - replicate)[0])
    seed = keep(threefry(tuple(plan.seed), index))
    jitter = _fraction(threefry(seed, jnp.int32(-1))[0])
    anomaly, latitude = (2 * jnp.pi * _fraction(word) for word in threefry(seed, jnp.int32(-2)))
    unit = keep(normals(seed, jnp.int32(0)))
    gust, v_z, z = (dot(tuple(row), unit) for row in plan.model.layer)

    level = (stratum + jitter) / strata + shift
    level = keep(level - jnp.floor(level))
    turns, probability = plan.proposal
    cell = jnp.clip(jnp.searchsorted(probability, level, side="right", method="scan_unrolled") - 1, 0, CELLS - 1)
    weight = (turns[cell + 1] - turns[cell]) / (probability[cell + 1] - probability[cell])
    turn = turns[cell] + weight * (level - probability[cell])
    return Launch(2 * jnp.pi * (turn - 0.5), anomaly, latitude, (gust, v_z, z), seed), weight


class Survey(NamedTuple):
    """What a pilot learns from each of CELLS pebbles."""

    phi: Real
    fate: Real
    closest: Real


def _neighbours(x: Array, reach: int) -> Array:
    return jnp.stack([jnp.roll(x, shift) for shift in range(-reach, reach + 1)])


def _spread(turns: Array, mass: Array) -> Array:
    """Each cell's mass, smeared round the circle by the width of the whole, with 1 / u^2 tails."""
    widths = jnp.diff(turns)
    scale = 0.5 / (mass**2 / (widths + _TINY)).sum()
    apart = jnp.abs(turns[:-1, None] + widths[:, None] / 2 - (turns[:-1] + widths / 2))
    nearest = jnp.maximum(jnp.minimum(apart, 1 - apart) - widths[:, None] / 2, 0)
    return widths * (mass / ((nearest + scale) * (nearest + widths[:, None] + scale))).sum(axis=1)


@jax.jit
def concentrate(model: Model, survey: Survey) -> Proposal:
    """A proposal that favours the azimuths from which pebbles hit the planet or came near it.

    Near misses show where to look when hits are too rare for a pilot to see, and cover the
    narrow ranges beside the main one.
    """
    phi, fate, closest = jax.tree.map(lambda x: x[jnp.argsort(survey.phi)], survey)
    turns = jnp.concatenate([jnp.zeros(1), (phi[1:] + phi[:-1]) / (4 * jnp.pi) + 0.5, jnp.ones(1)])
    turns = jnp.clip(turns, 0, 1)
    widths = jnp.diff(turns)

    def shares(density: Array) -> Array:
        mass = widths * (density + _TINY)
        return mass / mass.sum()

    near = jnp.nan_to_num(1 / (1 + (closest / (_NEAR_MISS * model.reach)) ** 4))
    hits = (fate == HIT).astype(float)
    trust = _HIT_SHARE * hits.sum() / (hits.sum() + _FEW_HITS)
    focused = (1 - trust) * shares(_neighbours(near, 2).max(0)) + trust * shares(jnp.sqrt(_neighbours(hits, 6).mean(0)))
    focused = (1 - _TAILS) * focused + _TAILS * shares(_spread(turns, focused) / (widths + _TINY))
    probability = jnp.cumsum(DEFENSIVE * widths + (1 - DEFENSIVE) * focused)
    return Proposal(turns, jnp.concatenate([jnp.zeros(1), probability / probability[-1]]))
