"""How well constants explain a table, and the search for the best.

ln(measured / prescribed) scatters by the row's own error and by the prescription's misfit, which is
fitted too: one part common to all rows, and one that grows with -ln(f_set), where the prescription is
an exponential. The scatter has the tails of Student's t, because the prescription is sometimes off by
a large factor. A row with few hits enters by its Poisson deviance.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxpeb._base.physics.point import Point, Real
from jaxpeb._base.physics.prescription import Constants, log_rate
from jaxpeb._base.runtime.cache import kept
from jaxpeb._base.runtime.trees import select
from jaxpeb._flight.common.estimate import ONE_SIGMA_LIMIT

FEW_HITS = 10  # A row with fewer hits enters by its Poisson deviance.
_FREEDOM = 4  # The t distribution has this many degrees of freedom.
_LEAST_ERROR = 1e-4  # This relative error keeps a table without noise from having a singular likelihood.
_NEAR_ZERO = 0.1  # A torque is near 0 if it is below this share of the median one.
_DESCENT_STEPS = 300
_POLISH_STEPS = 500
_FLAT = 1e-5  # The polish stops at this norm of the gradient.


class Measured(NamedTuple):
    """These are values and their errors, in the terms of the likelihood."""

    log_one: Real  # This is ln(value) or, with no hit, the ln(value) that one hit would give.
    variance: Real  # This is the variance of ln(value).
    empty: Real  # This is True where a row has no hit.

    @classmethod
    def of(cls, value: np.ndarray, error: np.ndarray) -> "Measured":
        one = np.where(value == 0, error / ONE_SIGMA_LIMIT, value)
        return cls(np.log(one), (error / one) ** 2, value == 0)

    @classmethod
    def signed(cls, value: np.ndarray, error: np.ndarray) -> tuple["Measured", np.ndarray]:
        """A torque has no logarithm. It counts in the size that is returned, which is its own unless it is near 0."""
        size = np.sqrt(value**2 + 2 * FEW_HITS * error**2 + (_NEAR_ZERO * np.median(abs(value))) ** 2 + 1e-300)
        return cls(value / size, (error / size) ** 2, np.zeros(len(value), bool)), size


class FitRows(NamedTuple):
    """These are the rows of a table, as `refit` reads them."""

    params: Point
    measured: Measured
    log_flux: Real  # This turns ln(rate) into ln(epsilon). It is 0 in a table of rates.
    log_f_set: Real  # It follows from the published constants, so that the fit cannot widen its own errors.
    formula: Any = None  # For a user's own formula, formula(coordinates) is ln of its value in each row.


class Guess(NamedTuple):
    """A guess holds the numbers that are fitted."""

    coordinates: Real  # These are the logarithms of the eight constants, or a formula's constants in its own steps.
    misfit: Real  # These are the common part, and that per unit of ln(f_set). Only their squares count.


def log_prescribed(rows: FitRows, constants: Constants) -> Real:
    """Return ln(epsilon) or ln(rate) in each row, by the prescription with these constants."""
    p = rows.params
    return log_rate(p, constants, (p.gust_x, p.gust_y, 1.0)) - rows.log_flux


def log_prediction(coordinates: Array, rows: FitRows) -> Array:
    """Return ln(value) in each row at a guess's coordinates, by the prescription or by the user's formula."""
    return rows.formula(coordinates) if rows.formula else log_prescribed(rows, Constants(*jnp.exp(coordinates)))


def _spread(misfit2: Array, measured: Measured) -> Array:
    return jnp.where(measured.empty, 1, measured.variance + misfit2 + _LEAST_ERROR**2)


def surprise(log_predicted: Array, misfit2: Array, measured: Measured) -> Array:
    """Return minus the log likelihood of each measurement, given a model's ln(value) and its own squared error."""
    excess = log_predicted - measured.log_one
    ratio = jnp.exp(jnp.minimum(excess, 100))
    deviance = jnp.where(measured.variance > 1 / FEW_HITS, 2 * (ratio - 1 - excess), excess**2)
    deviance = jnp.where(measured.empty, 2 * ratio, deviance)
    spread = _spread(misfit2, measured)
    return 0.5 * ((_FREEDOM + 1) * jnp.log1p(deviance / (_FREEDOM * spread)) + jnp.log(spread))


def _misfit2(guess: Guess, rows: FitRows) -> Array:
    return guess.misfit[0] ** 2 + (guess.misfit[1] * rows.log_f_set) ** 2


def row_losses(guess: Guess, rows: FitRows) -> Array:
    """Return minus the log likelihood of each row, for a guess."""
    return surprise(log_prediction(guess.coordinates, rows), _misfit2(guess, rows), rows.measured)


@kept
def curvature(guess: Guess, rows: FitRows) -> tuple[Array, Array]:
    """Return the Fisher information on the guess's coordinates, and the gradient of each row's loss by them."""
    slopes, measured = jax.jacfwd(log_prediction)(guess.coordinates, rows), rows.measured
    expected = jnp.minimum(jnp.exp(log_prediction(guess.coordinates, rows) - measured.log_one), 1)
    spread = _spread(_misfit2(guess, rows), measured)
    weight = jnp.where(measured.empty, expected, (_FREEDOM + 1) / (_FREEDOM + 3) / spread)
    return slopes.T @ (weight[:, None] * slopes), jax.jacfwd(row_losses)(guess, rows).coordinates


@kept
def rise(guess: Guess, steps: Real, rows: FitRows) -> Array:
    """For each coordinate, return the least by which the loss rises if that alone moves by its step either way."""

    def change(step: Array) -> Array:
        return (row_losses(guess._replace(coordinates=guess.coordinates + step), rows) - row_losses(guess, rows)).sum()

    return jnp.fmin(jax.vmap(change)(jnp.diag(steps)), jax.vmap(change)(-jnp.diag(steps)))


@kept
def gain(guess: Guess, step: Real, rows: FitRows) -> Array:
    """Return the most that a step, or a part of it, still lowers the loss.

    A gradient would not do to tell an optimum: eq:vy has a kink, and the optimum may sit on it.
    """
    parts = jnp.append(0.5 ** jnp.arange(8), 0)
    losses = jax.vmap(lambda part: row_losses(guess._replace(coordinates=guess.coordinates + part * step), rows).sum())(
        parts
    )
    return losses[-1] - losses.min()


@kept
def descend(start: Guess, free: Real, rows: FitRows) -> Guess:
    """Adam finds the valley and L-BFGS its lowest point; only the `free` constants move."""

    def loss(guess: Guess) -> Array:
        return row_losses(
            guess._replace(coordinates=jnp.where(free, guess.coordinates, start.coordinates)), rows
        ).mean()

    def follow(optimiser: optax.GradientTransformation, guess: Guess, steps: int) -> Guess:
        optimiser = optax.with_extra_args_support(optimiser)

        def step(carry: tuple) -> tuple:
            guess, state, count, _ = carry
            value, grad = jax.value_and_grad(loss)(guess)
            updates, state = optimiser.update(grad, state, guess, value=value, grad=grad, value_fn=loss)
            moved = optax.apply_updates(guess, updates)
            if rows.formula:  # A step may take it below 0.
                moved = select(jnp.isfinite(loss(moved)), moved, guess)
            return moved, state, count + 1, optax.tree.norm(grad)

        carry = (guess, optimiser.init(guess), 0, jnp.inf)
        return jax.lax.while_loop(lambda carry: (carry[2] < steps) & (carry[3] > _FLAT), step, carry)[0]

    rough = follow(optax.adam(optax.cosine_decay_schedule(0.03, _DESCENT_STEPS)), start, _DESCENT_STEPS)
    return follow(optax.lbfgs(), rough, _POLISH_STEPS)
