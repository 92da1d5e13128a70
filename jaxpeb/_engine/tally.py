"""Sums over pebbles that do not depend on their order, so that no result depends on how they were shared out."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._engine.lanes import CELLS, IDLE, Log
from jaxpeb._physics.elementary import library
from jaxpeb._physics.point import Real

REPLICATES = 64  # their scatter gives the error, itself good to 9%
# Floats would round differently in each order, so a term is cut into whole numbers of these. A call
# has at most 2^15 pebbles in a replicate, and their digits then fit an int32.
_PLACES = (2.0**-4, 2.0**-20, 2.0**-36)
_STEP = 2.0**-20  # counts as this much, which fits steps into the same places


class Tally(NamedTuple):
    """Sums over pebbles, one for each replicate."""

    n: Real
    hits: Real
    unresolved: Real
    caught: Real  # weight of the hits
    held: Real  # weight of the unresolved
    steps: Real


class Survey(NamedTuple):
    """What a pilot learns from each of CELLS pebbles."""

    place: Real  # in the source
    score: Real  # times the weight of its launch
    steps: Real
    closest: Real


class Sums(NamedTuple):
    """What pebbles of one plan add up to. `Sums` add element by element."""

    digits: Real  # by replicate, field of `Tally` and place
    survey: Real  # by pebble and field of `Survey`; of use for a pilot only


def no_sums() -> Sums:
    """Of no pebbles."""
    digits = np.zeros((REPLICATES, len(Tally._fields), len(_PLACES)), np.int64)
    return Sums(digits, np.zeros((CELLS, len(Survey._fields)), jnp.result_type(float)))


def sums_of(log: Log, jobs: int) -> Sums:
    """The sums of each job in a log."""
    hit = (log.score >= _PLACES[-1]).astype(float)  # a lighter one would add nothing
    rest = jnp.stack(
        Tally(jnp.ones_like(hit), hit, (log.held > 0).astype(float), log.score, log.held, log.steps * _STEP), axis=1
    )
    digits = []
    for place in _PLACES:
        digits.append(jnp.round(rest / place) if place == _PLACES[-1] else jnp.floor(rest / place))
        rest -= place * digits[-1]

    def added(values: Array, rows: int) -> Array:
        row = jnp.where(log.label == IDLE, jobs * rows, log.label // CELLS * rows + log.label % rows)
        total = jnp.zeros((jobs * rows, *values.shape[1:]), values.dtype).at[row].add(values, mode="drop")
        return total.reshape(jobs, rows, *values.shape[1:])

    survey = jnp.stack(Survey(log.place, hit * log.score, log.steps, log.closest), axis=1)
    return Sums(added(jnp.stack(digits, axis=2).astype(jnp.int32), REPLICATES), added(survey, CELLS))


def tally_of(sums: Sums) -> Tally:
    """The numbers that the digits stand for."""
    digits = sums.digits.astype(float)
    tally = Tally(*library(digits).transpose(sum(digits[..., k] * place for k, place in enumerate(_PLACES))))
    return tally._replace(steps=tally.steps / _STEP)


def survey_of(sums: Sums) -> Survey:
    """The pilot's pebbles."""
    return Survey(*sums.survey.T)
