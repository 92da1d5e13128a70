"""From tallies of pebbles to epsilon or the rate, and its error. Inside the package a `Result` holds either."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpeb._engine.tally import Tally
from jaxpeb._physics.elementary import library, where
from jaxpeb._physics.point import Real
from jaxpeb._runtime.arrays import float_type

ONE_SIGMA_LIMIT = 1.841  # the Poisson mean that gives no event in 16% of trials (Gehrels 1986)
ENOUGH_HITS = 50  # for the error to be trusted
_NORMAL_95 = 1.645
_NO_HIT_95 = -math.log(0.05)


class Rate(NamedTuple):
    """A measured accretion rate, over Sigma r^2 Omega.

    Attributes:
        rate: of the pebbles that settle on the planet or strike it.
        error: one standard deviation of `rate`; with no hit, its 84% upper limit.
        n: pebbles launched.
        hits: those that hit, or whose copies did.
        unresolved: those that neither hit nor left within their budget.
        upper_limit: 95% upper limit on `rate`, the number to quote when there is no hit.
        unresolved_rate: at which pebbles are held without hitting, to compare with `rate`.
    """

    rate: Array
    error: Array
    n: Array
    hits: Array
    unresolved: Array
    upper_limit: Array
    unresolved_rate: Array


class Result(NamedTuple):
    """A measured efficiency.

    Attributes:
        epsilon: the fraction of the drifting pebbles that settle on the planet or strike it.
        error: one standard deviation of `epsilon`; with no hit, its 84% upper limit.
        n: pebbles followed, a pilot not included.
        hits: those that hit, or whose copies did. `epsilon` is hits / n only for plain sampling.
        unresolved: those that neither hit nor missed within their budget.
        upper_limit: 95% upper limit on `epsilon`, the number to quote when there is no hit.
        unresolved_fraction: the unresolved share of the pebble flux, to compare with `epsilon`.
    """

    epsilon: Array
    error: Array
    n: Array
    hits: Array
    unresolved: Array
    upper_limit: Array
    unresolved_fraction: Array


def mean_and_scatter(tally: Tally) -> tuple[Real, Real]:
    """The mean score, and its standard error by the scatter between replicates."""
    xp, n, replicates = library(tally.n), tally.n.sum(), (tally.n > 0).astype(float).sum()
    mean = tally.caught.sum() / n
    return mean, xp.sqrt(((tally.caught - mean * tally.n) ** 2).sum() * replicates / xp.maximum(replicates - 1, 1)) / n


@np.errstate(all="ignore")
def estimate(tally: Tally, max_weight: Real, unit: Real = None) -> Result:
    """The weighted mean, with the error that the scatter between replicates gives. NumPy in gives NumPy out.

    Scores count in `unit`. Without one they are shares of the flux.
    """
    xp = library(tally.n)
    n, hits, (epsilon, scatter) = tally.n.sum(), tally.hits.sum(), mean_and_scatter(tally)
    # Replicates that agree by chance, or because all pebbles hit, do not make epsilon exact.
    one_hit = xp.where(hits > 0, epsilon / hits, max_weight / n)
    error = xp.where(scatter > 0, xp.maximum(scatter, one_hit), ONE_SIGMA_LIMIT * one_hit)

    # The Poisson limit (Wilson-Hilferty form) for the count that has this relative error.
    count = (epsilon / error) ** 2 + 1
    limit = count * (1 - 1 / (9 * count) + _NORMAL_95 / (3 * xp.sqrt(count))) ** 3
    limit = xp.where(hits > 0, limit * error * (error / epsilon), _NO_HIT_95 * one_hit)
    # A few hits may all have had small weights by chance, and so may many of which a few outweigh the rest.
    # Fade from the limit for no hit.
    doubt = xp.maximum(xp.minimum(1.0 + hits, count) ** -2 - (1.0 + ENOUGH_HITS) ** -2, 0)
    limit += _NO_HIT_95 * doubt * xp.maximum(max_weight / n - one_hit, 0)
    # Weights average to 1 only in expectation, so a fraction near 1 can come out above it.
    fractions = xp.array([epsilon, error, limit, tally.held.sum() / n])
    epsilon, error, limit, held = (xp.minimum(fractions, 1) if unit is None else unit * fractions).astype(float_type())
    n, hits, unresolved = (x.astype(np.int32).sum(dtype=np.int32) for x in (tally.n, tally.hits, tally.unresolved))
    return Result(epsilon, error, n, hits, unresolved, limit, held)


def widened(result: Result, bias: float) -> Result:
    """With this systematic error."""
    kind = float_type()
    return result._replace(error=kind(np.hypot(result.error, bias)), upper_limit=kind(result.upper_limit + bias))


def only_if(valid: Real, result: Result) -> Result:
    """NaN for impossible input, which a trace cannot refuse."""
    return Result(*(where(valid, x, np.nan) if np.issubdtype(x.dtype, np.floating) else x for x in result))
