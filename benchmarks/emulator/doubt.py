"""How far the teachers can be trusted: from their misses on unseen rows, their disagreement, and the rows nearby."""

import jax
import jax.numpy as jnp
import numpy as np
from fitting import fit, part, untrained

from jaxpeb._surrogates.formulas import network

ONE_SIGMA, NEARLY_ALL = 0.683, 0.99
SIMULATION = 0.005  # the simulation's own bias, and so the least error
SERIOUS = 0.1  # a miss of this size or more should lie within four errors, however rare it is
LANDMARKS = 30_000  # rows by which their density is judged
LONELY = 0.9  # the error grows where the nearest of those is further off than it is for this share of the rows


def distances(inputs, landmarks):
    """From each row of inputs to the nearest landmark but itself."""

    def nearest(x):
        squares = (x**2).sum() + (landmarks**2).sum(axis=1) - 2 * landmarks @ x
        return jnp.sqrt(jnp.where(squares > 1e-3, squares, jnp.inf).min())

    landmarks = jnp.asarray(landmarks)
    return np.asarray(jax.lax.map(nearest, inputs, batch_size=64))


def _quantiles(layers, clues):
    """Two misses, each over one that is exceeded as rarely in a Gaussian of unit width."""
    return SIMULATION * jnp.hypot(jnp.exp(network.evaluate(layers, clues)), 1)


def doubter(name, opinions, inputs, unseen, measured):
    """Gives error(opinions, inputs) for any points.

    `opinions` has each teacher's ln(value) for each row, and `unseen` that of the teacher who has not seen it.
    """
    telling = ~measured.empty & (measured.variance < 0.5)
    landmarks = np.random.default_rng(0).permutation(inputs[telling & (measured.variance < 0.2**2)])[:LANDMARKS]

    def clues_of(opinions, inputs):
        spread, distance = opinions.std(axis=0), distances(inputs, landmarks)
        return np.column_stack([inputs, 4 + np.log(spread + 1e-3), 2 * np.log(distance + 0.1)]), spread, distance

    def loss(layers, _, data, done):
        """A quantile regression. With a row's own error, each is to cover its share of the residuals."""
        clues, residual, variance = data
        shares, sigmas = np.array([ONE_SIGMA, NEARLY_ALL]), np.array([1, 2.576])
        allowed = sigmas * jnp.sqrt(_quantiles(layers, clues) ** 2 + variance[:, None])
        excess = jnp.log((abs(residual[:, None]) + 1e-5) / allowed)
        return (jnp.maximum(shares * excess, (shares - 1) * excess) * np.array([1, 5])).sum(axis=1)

    (clues, _, distance), residuals = clues_of(opinions, inputs), unseen - measured.log_one
    precise, usual = telling & (measured.variance < 0.031**2), np.quantile(distance[telling], LONELY)
    pulls = np.quantile(abs(residuals[precise]), [0.68, 0.95, 0.99]).round(4)
    print(f"{name}: 68, 95 and 99% of the {precise.sum()} rows within 3% are within {pulls} of a teacher")
    data = {name: part((clues, residuals, measured.variance), telling)}
    layers = fit(0, untrained(0, (clues.shape[1], 24, 2)), loss, data, {name: 2048}, 2500, 0.02, 0.2)

    def error(opinions, inputs):
        clues, spread, distance = clues_of(opinions, inputs)
        typical, rare = np.transpose(_quantiles(layers, clues))
        worst = 2.576 * rare
        learnt = np.hypot(typical, worst / 4 * worst**2 / (worst**2 + SERIOUS**2))
        # These two hold whatever the regression has made of them.
        return np.maximum(learnt, spread) * np.maximum(distance / usual, 1)

    return error
