"""From tallies of pebbles to epsilon and its error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._physics.params import Real

REPLICATES = 64  # their scatter gives the error, itself good to 9%
ONE_SIGMA_LIMIT = 1.841  # the Poisson mean that gives no event in 16% of trials (Gehrels 1986)
ENOUGH_HITS = 50  # for the error to be trusted
_NORMAL_95 = 1.645


class Tally(NamedTuple):
    """Sums over pebbles, one for each replicate."""

    n: Real
    hits: Real
    unresolved: Real
    caught: Real  # weight of the hits
    held: Real  # weight of the unresolved
    steps: Real


class Result(NamedTuple):
    """A measured efficiency.

    Attributes:
        epsilon: the fraction of the drifting pebbles that settle on the planet.
        error: one standard deviation of `epsilon`; with no hit, its 84% upper limit.
        n: pebbles followed, a pilot not included.
        hits: those that settled. `epsilon` is hits / n only for plain sampling.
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


@jax.jit
def estimate(tally: Tally, max_weight: Real) -> Result:
    """The weighted mean, with the error that the scatter between replicates gives."""
    n, hits, unresolved = (x.sum().astype(jnp.int32) for x in (tally.n, tally.hits, tally.unresolved))
    epsilon = tally.caught.sum() / n
    replicates = (tally.n > 0).sum()
    scatter = ((tally.caught - epsilon * tally.n) ** 2).sum() * replicates / jnp.maximum(replicates - 1, 1)
    # Replicates that agree by chance, or because all pebbles hit, do not make epsilon exact.
    one_hit = jnp.where(hits > 0, epsilon / hits, max_weight / n)
    error = jnp.where(scatter > 0, jnp.maximum(jnp.sqrt(scatter) / n, one_hit), ONE_SIGMA_LIMIT * one_hit)

    # The Poisson limit (Wilson-Hilferty form) for the count that has this relative error.
    count = (epsilon / error) ** 2 + 1
    limit = count * (1 - 1 / (9 * count) + _NORMAL_95 / (3 * jnp.sqrt(count))) ** 3
    limit = jnp.where(hits > 0, limit * error * (error / epsilon), -jnp.log(0.05) * one_hit)
    # A few hits may all have had small weights by chance: fade from the limit for no hit.
    doubt = jnp.maximum((1.0 + hits) ** -2 - (1.0 + ENOUGH_HITS) ** -2, 0)
    limit += -jnp.log(0.05) * doubt * jnp.maximum(max_weight / n - one_hit, 0)
    # Weights average to 1 only in expectation, so a fraction near 1 can come out above it.
    epsilon, limit, held = (jnp.minimum(x, 1) for x in (epsilon, limit, tally.held.sum() / n))
    return Result(epsilon, error, n, hits, unresolved, limit, held)
