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

FEW_LAPS = 12  # With more laps, pebbles come to the planet from every launch azimuth, and a pilot is of no use.
DEFENSIVE = 0.1  # This share of the launches stays uniform, which bounds every weight by its inverse.
_TAILS = 0.25  # This share of the aimed launches is spread out, for hits just beside the range found.
_NEAR_MISS = 1.2  # A miss within this many reaches tells the pilot where to look.
_HIT_SHARE = 0.7  # The pilot's hits count for at most this share, against its near misses.
_FEW_HITS = 10  # This many hits count for half of `_HIT_SHARE`.
_BY_SCORE = 0.8  # With copies, this share follows the hits' scores, and the rest their number, which is less noisy.
_RESOLVED = 64  # This many hits outline their range so well that a second round would not pay.
_MERGED = 8  # This many cells are spread out as one.
_WIDEST = 12  # Scores are smoothed over this many cells on either side.
_ROUND_HITS, _ROUND_MISSES = 6, 2  # A hit, and a near miss, make this many cells on either side look promising.
_AROUND = (np.arange(CELLS) + np.arange(-_WIDEST, _WIDEST + 1)[:, None]) % CELLS
_EMPTY = 1e-20  # This stands for 0 in a cell without hits, by which a density may be divided.


class Proposal(NamedTuple):
    """A proposal is a piecewise constant density of launch azimuth, given by its cumulative distribution."""

    turns: Real  # These are CELLS + 1 edges from 0 to 1.
    probability: Real  # This is the cumulative distribution at each edge.


def uniform() -> Proposal:
    """Return the proposal of plain counting, in which every weight is exactly 1."""
    edges = np.arange(CELLS + 1, dtype=float_type()) / CELLS
    return Proposal(edges, edges)


def drawn_turn(proposal: Proposal, level: Array, job: Array | None) -> tuple[Array, Array]:
    """Turn a uniform level into an azimuth in turns, from 0 to 1, and its weight.

    With a `job`, the proposal is that one of a stack.
    """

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
    """Return the values of each cell's neighbours round the circle, with a row for each offset up to `reach`."""
    return x.take(_AROUND[_WIDEST - reach : _WIDEST + reach + 1])


def _spread(turns: Real, widths: Real, mass: Real) -> Real:
    """Smear each cell's mass round the circle by the width of the whole, with 1 / u^2 tails. Return the density."""
    xp = library(turns)
    scale = 0.5 / (mass**2 / (widths + _EMPTY)).sum()
    centres = turns[:-1] + widths / 2
    merged = (mass + _EMPTY).reshape(-1, _MERGED)
    middles = (merged * centres.reshape(merged.shape)).sum(axis=1) / merged.sum(axis=1)
    apart = abs(centres[None, :] - middles[:, None])
    nearest = xp.maximum(xp.minimum(apart, 1 - apart) + (scale - widths[None, :] / 2), scale)
    return (merged.sum(axis=1)[:, None] / (nearest * (nearest + widths[None, :]))).sum(axis=0)


def _worth(score: Real, steps: Real) -> Real:
    """Return the shares with the least variance for the work: rms score over the root of the cost.

    A weighted score already holds the width of its cell.
    """
    worth = (
        library(score).sqrt(_neighbours(score**2, _WIDEST).sum(0) / (_neighbours(steps, _WIDEST).sum(0) + 1)) + _EMPTY
    )
    return worth / worth.sum()


def blurred(survey: Survey, copying: Real) -> Real:
    """Tell whether another round of the pilot is worth its pebbles."""
    return copying | ((survey.score > 0).sum() < _RESOLVED)


def concentrate(survey: Survey, reach: Real, copying: Real) -> Proposal:
    """Return a proposal that favours the azimuths from which pebbles hit the planet or came near it.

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

    near = 1 / (1 + (xp.fmin(closest / (_NEAR_MISS * reach), 1e8) ** 2) ** 2)  # A NaN counts as far.
    trust = _HIT_SHARE * hits.sum() / (hits.sum() + _FEW_HITS)
    rewarding = shares(xp.sqrt(_neighbours(hits, _ROUND_HITS).sum(0)))
    if is_traced(copying) or copying:
        rewarding += xp.asarray(copying, phi.dtype) * _BY_SCORE * (_worth(score, steps) - rewarding)
    focused = (1 - trust) * shares(_neighbours(near, _ROUND_MISSES).max(0)) + trust * rewarding
    focused = (1 - _TAILS) * focused + _TAILS * shares(_spread(turns, widths, focused))
    probability = xp.cumsum(DEFENSIVE * widths + (1 - DEFENSIVE) * focused)
    return Proposal(turns, xp.concatenate([zero, probability / probability[-1]]))
