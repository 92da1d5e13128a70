"""This turns the totals of some pebbles into a value and its error."""

import math
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxpeb._base.physics.elementary import library, where
from jaxpeb._base.physics.point import Real
from jaxpeb._base.runtime.arrays import float_type
from jaxpeb._engine.totals import Totals

ONE_SIGMA_LIMIT = 1.841  # A Poisson count with this mean is 0 in 16% of trials (Gehrels 1986).
ENOUGH_HITS = 50  # With this many hits the error can be trusted.
_NORMAL_95 = 1.645  # A unit normal is below this in 95% of trials.
_NO_HIT_95 = -math.log(0.05)  # A Poisson count with this mean is 0 in 5% of trials.


class Outlook(NamedTuple):
    """An outlook is what is known of a point before any pebble has flown."""

    steps: Real  # A typical history takes this many steps.
    piloted: Real  # A pilot aims the launches.
    wake: Real = 0.0  # The cube may be wrong by this share, if the box is a long one for that reason.


class Estimate(NamedTuple):
    """This is the estimate of any quantity. `Result` and `Rate` have the same fields, and say what they mean."""

    value: Array
    error: Array
    n: Array
    hits: Array
    unresolved: Array
    upper_limit: Array
    held: Array

    @property
    def estimates(self) -> tuple["Estimate", ...]:
        return (self,)


class TransitEstimate(NamedTuple):
    """This is the estimate of epsilon, with the time that the same pebbles take."""

    value: Array
    error: Array
    n: Array
    hits: Array
    unresolved: Array
    upper_limit: Array
    held: Array
    time: Array
    time_error: Array
    crossings: Array  # So many independent pebbles have told the time.
    at_most: Array  # Epsilon is below this by its upper limit or, without a hit, by a rough rate.

    @property
    def of_epsilon(self) -> Estimate:
        return Estimate(*self[: len(Estimate._fields)])

    @property
    def of_time(self) -> Estimate:
        limit = self.time + _NORMAL_95 * self.time_error
        return Estimate(self.time, self.time_error, self.n, self.crossings, self.unresolved, limit, self.held)

    @property
    def estimates(self) -> tuple[Estimate, ...]:
        return self.of_epsilon, self.of_time

    def with_time_widened(self, bias: float) -> "TransitEstimate":
        """Add a systematic error to that of the time, if the bias is finite."""
        return self._replace(
            time_error=float_type()(np.hypot(self.time_error, np.nan_to_num(bias, posinf=0, neginf=0)))
        )


AnyEstimate = TypeVar("AnyEstimate", Estimate, TransitEstimate)


def mean_and_scatter(totals: Totals) -> tuple[Real, Real]:
    """Return the mean score, and its standard error by the scatter between replicates."""
    xp, n, replicates = library(totals.n), totals.n.sum(-1), (totals.n > 0).astype(float).sum(-1)
    mean = totals.caught.sum(-1) / n
    squares = ((totals.caught - mean[..., None] * totals.n) ** 2).sum(-1)
    return mean, xp.sqrt(squares * replicates / xp.maximum(replicates - 1, 1)) / n


def _value_error_and_limit(totals: Totals, max_weight: Real) -> tuple[Real, Real, Real]:
    """Return the mean score of the hits, its error and its 95% upper limit.

    Without any pebble, the error and the limit are above the largest score.
    """
    xp = library(totals.n)
    n, hits, (value, scatter) = xp.maximum(totals.n.sum(-1), 1), totals.hits.sum(-1), mean_and_scatter(totals)
    value = xp.where(totals.n.sum(-1) > 0, value, 0)
    # Replicates that agree by chance, or because all pebbles hit, do not make the value exact.
    one_hit = xp.where(hits > 0, value / hits, max_weight / n)
    error = xp.where(scatter > 0, xp.maximum(scatter, one_hit), ONE_SIGMA_LIMIT * one_hit)

    # This is the Poisson limit (Wilson-Hilferty form) for the count that has this relative error.
    count = (value / error) ** 2 + 1
    limit = count * (1 - 1 / (9 * count) + _NORMAL_95 / (3 * xp.sqrt(count))) ** 3
    limit = xp.where(hits > 0, limit * error * (error / value), _NO_HIT_95 * one_hit)
    # A few hits may all have had small weights by chance, and so may many of which a few outweigh the rest.
    # Fade from the error and the limit for no hit.
    fading = xp.maximum(xp.minimum(1.0 + hits, count) ** -2 - (1.0 + ENOUGH_HITS) ** -2, 0)
    unseen = fading * xp.maximum(max_weight / n - one_hit, 0)
    return value, xp.hypot(error, ONE_SIGMA_LIMIT * unseen), limit + _NO_HIT_95 * unseen


@np.errstate(all="ignore")
def estimate(totals: Totals, max_weight: Real, unit: Real = None) -> Estimate:
    """Return the weighted mean, with the error that the scatter between replicates gives. NumPy in gives NumPy out.

    Scores count in `unit`. Without one they are shares of the flux. The replicates are on the last axis.
    """
    xp = library(totals.n)
    value, error, limit = _value_error_and_limit(totals, max_weight)
    # An unresolved pebble is no evidence against a hit, so the limit counts it as one.
    at_most = totals._replace(hits=totals.hits + totals.unresolved, caught=totals.caught + totals.held)
    limit = xp.maximum(limit, _value_error_and_limit(at_most, max_weight)[2])
    # Weights average to 1 only in expectation, so a fraction near 1 can come out above it.
    fractions = xp.array([value, error, limit, totals.held.sum(-1) / xp.maximum(totals.n.sum(-1), 1)])
    value, error, limit, held = (
        xp.minimum(fractions, 1) if unit is None else xp.asarray(unit)[None] * fractions
    ).astype(float_type())
    n, hits, unresolved = (
        x.astype(np.int32).sum(-1, dtype=np.int32) for x in (totals.n, totals.hits, totals.unresolved)
    )
    return Estimate(value, error, n, hits, unresolved, limit, held)


def widened(result: AnyEstimate, bias: float) -> AnyEstimate:
    """Add a systematic error to a result's error and to its upper limit."""
    kind = float_type()
    return result._replace(error=kind(np.hypot(result.error, bias)), upper_limit=kind(result.upper_limit + bias))


def only_if(valid: Real, result: Any) -> Any:
    """Turn an estimate into NaN where the input is not valid, as a trace cannot refuse impossible input."""
    return result._make(where(valid, x, np.nan) if np.issubdtype(x.dtype, np.floating) else x for x in result)
