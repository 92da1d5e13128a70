"""Sums over pebbles that do not depend on their order, so that no result depends on how they were shared out."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.arrays import float_type
from jaxpeb._engine.sampler import Sampler

CELLS = 512  # So many histories of a plan are told apart in its sums, which a pilot needs.
IDLE = -1  # A lane without a pebble has this label.
REPLICATES = 64  # The scatter between this many replicates gives the error, which is itself good to 9%.
# Floats would round differently in each order, so a term is cut into whole numbers of these. A parcel
# has at most 2^15 pebbles in a replicate, and their digits then fit an int32.
_DIGIT_WEIGHTS = (2.0**-4, 2.0**-20, 2.0**-36)
_COUNTS = 6  # the fields of `Totals` before the further scores
_STEP = 2.0**-20  # counts as this much, which fits steps into the same digits


class Log(NamedTuple):
    """A log lists the pebbles that have finished, in order of arrival, among entries that are labelled IDLE."""

    label: Array
    origin: Array
    score: Array
    held: Array
    steps: Array
    closest: Array
    further: tuple[Array, ...] = ()


class Totals(NamedTuple):
    """These are sums over pebbles, with one entry for each replicate."""

    n: Real
    hits: Real
    unresolved: Real
    caught: Real  # This is the weight of the hits.
    held: Real  # This is the weight of the unresolved pebbles.
    steps: Real
    further: Real  # the sampler's further scores, along the last axis


class Survey(NamedTuple):
    """A survey holds what a pilot learns from each of CELLS pebbles."""

    origin: Real  # This says where in the source the pebble was launched.
    score: Real  # It includes the weight of the launch.
    steps: Real
    closest: Real


class Sums(NamedTuple):
    """This is what the pebbles of one plan add up to. Two `Sums` are added element by element."""

    digits: Real  # by replicate, number in `Totals` and digit
    survey: Real  # by pebble and field of `Survey`; of use for a pilot only
    ledger: Any = None  # see `Ledger`. Its floats do depend on the order, in their last digits.


def no_sums(sampler: Sampler) -> Sums:
    """The sums of no pebbles, on the host, without a ledger."""
    digits = np.zeros((REPLICATES, _COUNTS + sampler.further_scores, len(_DIGIT_WEIGHTS)), np.int64)
    return Sums(digits, np.zeros((CELLS, len(Survey._fields)), float_type()))


def no_sums_of(jobs: int, kind: type, sampler: Sampler, zero: Real = 0.0) -> Sums:
    """The sums of no pebbles for a stack of jobs on the device, with digits of this kind."""
    digits, survey = (jnp.zeros((jobs, *x.shape)) + zero for x in no_sums(sampler)[:2])
    ledger = None if sampler.ledger is None else jnp.zeros((jobs, sampler.ledger.size)) + zero
    return Sums(digits.astype(kind), survey, ledger)


def terms_of(log: Log) -> tuple[list[list[Array]], Survey]:
    """What finished pebbles add to their sums: a whole number for each digit, and their part of the survey."""
    hit = (log.score >= _DIGIT_WEIGHTS[-1]).astype(float)  # a lighter one would add nothing
    counts = jnp.ones_like(hit), hit, (log.held > 0).astype(float)
    rest, digits = [*counts, log.score, log.held, log.steps * _STEP, *log.further], []
    for weight in _DIGIT_WEIGHTS:
        whole = jnp.round if weight == _DIGIT_WEIGHTS[-1] else jnp.floor
        digits.append([whole(x / weight) for x in rest])
        rest = [x - weight * digit for x, digit in zip(rest, digits[-1], strict=True)]
    return digits, Survey(log.origin, hit * log.score, log.steps, log.closest)


def with_log(sums: Sums, log: Log) -> Sums:
    """Return the sums of a stack of jobs, with a log's pebbles added."""

    def added(total: Array, values: Array) -> Array:
        job = jnp.where(log.label == IDLE, len(total), log.label // CELLS)
        return total.at[job, log.label % total.shape[1]].add(values.astype(total.dtype), mode="drop")

    digits, survey = terms_of(log)
    by_digit = jnp.stack([jnp.stack(totals, axis=1) for totals in digits], axis=2)
    return sums._replace(digits=added(sums.digits, by_digit), survey=added(sums.survey, jnp.stack(survey, axis=1)))


def pebbles_in(sums: Sums) -> Real:
    """Count the finished pebbles of each job. A count has only one digit."""
    return sums.digits[..., 0, 0].sum(axis=-1) // round(1 / _DIGIT_WEIGHTS[0])


def totals_of(digits: Real) -> Totals:
    """Return the numbers that the digits of `Sums` stand for. Those of a stack of points keep their first axis."""
    digits = digits.astype(float)
    numbers: Any = sum(digits[..., k] * weight for k, weight in enumerate(_DIGIT_WEIGHTS))
    totals = Totals._make([*(numbers[..., k] for k in range(_COUNTS)), numbers[..., _COUNTS:]])
    return totals._replace(steps=totals.steps / _STEP)


def survey_of(sums: Sums) -> Survey:
    """Return what the sums hold of each of a pilot's pebbles."""
    return Survey(*sums.survey.T)
