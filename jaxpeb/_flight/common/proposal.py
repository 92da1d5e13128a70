"""The density of launch azimuths, and how a pilot shapes it. It runs on NumPy, and on JAX when traced."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.physics.elementary import library
from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.arrays import float_type, is_traced
from jaxpeb._base.runtime.xla import entry, keep
from jaxpeb._engine.totals import CELLS, Survey

FEW_LAPS = 12  # with more, pebbles come to the planet from every launch azimuth, and a pilot is of no use
DEFENSIVE = 0.1  # share of launches that stays uniform, which bounds every weight by its inverse
_TAILS = 0.25  # share of the rest that is spread out, for hits just beside the range found
_NEAR_MISS = 1.2  # reaches, within which a miss tells the pilot where to look
_HIT_SHARE = 0.7  # the most that the pilot's hits count for, against its near misses
_FEW_HITS = 10  # with this many, they count for half of that
_BY_SCORE = 0.8  # with copies, this share follows the hits' scores, and the rest their number, which is less noisy
_RESOLVED = 64  # hits, which outline their range so well that a second round would not pay
_MERGED = 8  # cells that are spread out as one
_WIDEST = 12  # cells on either side, over which scores are smoothed
_AROUND = (np.arange(CELLS) + np.arange(-_WIDEST, _WIDEST + 1)[:, None]) % CELLS
_EMPTY = 1e-20  # stands for 0 in a cell without hits, by which a density may be divided


class Proposal(NamedTuple):
    """A piecewise constant density of launch azimuth, by its cumulative distribution."""

    turns: Real  # CELLS + 1 edges from 0 to 1
    probability: Real  # at each edge


def uniform() -> Proposal:
    """Plain counting: every weight is exactly 1."""
    edges = np.arange(CELLS + 1, dtype=float_type()) / CELLS
    return Proposal(edges, edges)


def drawn_turn(proposal: Proposal, level: Array, job: Array | None) -> tuple[Array, Array]:
    """A place from 0 to 1 for a uniform level, and its weight. With a `job`, the proposal is that one of a stack."""

    def edge(table: Array, cell: Array) -> Array:
        flat = cell if job is None else job * (CELLS + 1) + cell
        return entry(table.ravel(), flat)

    (turns, probability), cell = proposal, jnp.zeros_like(level, jnp.int32)
    for bit in reversed(range(CELLS.bit_length() - 1)):
        cell = keep(jnp.where(edge(probability, cell + 2**bit) <= level, cell + 2**bit, cell))
    low, below = keep((edge(turns, cell), edge(probability, cell)))
    weight = (edge(turns, cell + 1) - low) / (edge(probability, cell + 1) - below)
    return low + weight * (level - below), weight


def _neighbours(x: Real, reach: int) -> Real:
    """A row for each cell up to `reach` away, round the circle."""
    return x.take(_AROUND[_WIDEST - reach : _WIDEST + reach + 1])


def _spread(turns: Real, widths: Real, mass: Real) -> Real:
    """The density of each cell's mass, smeared round the circle by the width of the whole, with 1 / u^2 tails."""
    xp = library(turns)
    scale = 0.5 / (mass**2 / (widths + _EMPTY)).sum()
    centres = turns[:-1] + widths / 2
    merged = (mass + _EMPTY).reshape(-1, _MERGED)
    middles = (merged * centres.reshape(merged.shape)).sum(axis=1) / merged.sum(axis=1)
    apart = abs(centres[None, :] - middles[:, None])
    nearest = xp.maximum(xp.minimum(apart, 1 - apart) + (scale - widths[None, :] / 2), scale)
    return (merged.sum(axis=1)[:, None] / (nearest * (nearest + widths[None, :]))).sum(axis=0)


def _worth(score: Real, steps: Real) -> Real:
    """The shares with the least variance for the work: rms score over the root of the cost.

    A weighted score already holds the width of its cell.
    """
    worth = (
        library(score).sqrt(_neighbours(score**2, _WIDEST).sum(0) / (_neighbours(steps, _WIDEST).sum(0) + 1)) + _EMPTY
    )
    return worth / worth.sum()


def blurred(survey: Survey, copying: Real) -> Real:
    """Whether another round of the pilot is worth its pebbles."""
    return copying | ((survey.score > 0).sum() < _RESOLVED)


def concentrate(survey: Survey, reach: Real, copying: Real) -> Proposal:
    """A proposal that favours the azimuths from which pebbles hit the planet or came near it.

    Near misses show where to look when hits are too rare for a pilot to see, and cover the
    narrow ranges beside the main one.
    """
    xp = library(*survey, reach, copying)
    order = xp.argsort(survey.origin, stable=True)
    phi, score, steps, closest = (x[order] for x in survey)
    hits = (score > 0).astype(phi.dtype)
    zero = xp.zeros_like(phi[:1])
    turns = xp.concatenate([zero, (phi[1:] + phi[:-1]) / (4 * math.pi) + 0.5, zero + 1]).clip(0, 1)
    widths = turns[1:] - turns[:-1]

    def shares(density: Real) -> Real:
        mass = widths * (density + _EMPTY)
        return mass / mass.sum()

    near = 1 / (1 + (xp.fmin(closest / (_NEAR_MISS * reach), 1e8) ** 2) ** 2)  # a NaN counts as far
    trust = _HIT_SHARE * hits.sum() / (hits.sum() + _FEW_HITS)
    rewarding = shares(xp.sqrt(_neighbours(hits, 6).sum(0)))
    if is_traced(copying) or copying:
        rewarding += xp.asarray(copying, phi.dtype) * _BY_SCORE * (_worth(score, steps) - rewarding)
    focused = (1 - trust) * shares(_neighbours(near, 2).max(0)) + trust * rewarding
    focused = (1 - _TAILS) * focused + _TAILS * shares(_spread(turns, widths, focused))
    probability = xp.cumsum(DEFENSIVE * widths + (1 - DEFENSIVE) * focused)
    return Proposal(turns, xp.concatenate([zero, probability / probability[-1]]))
