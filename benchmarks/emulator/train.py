"""Rebuild the emulator's weights from the tables in training/. python benchmarks/emulator/train.py

Wide networks, the teachers, each fit all but one fold of the rows. How they miss on the rows that they have not
seen gives the error. One narrow network then learns their mean and that error on many more points, and is shipped.
"""

import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import optax
from measure import HERE, HOPELESS, RANGES, hope

import jaxpeb
from jaxpeb._emulator import network
from jaxpeb._emulator.emulate import LEAST, probability
from jaxpeb._emulator.features import features
from jaxpeb._fit.likelihood import Measured, surprise
from jaxpeb._physics.params import Point

FOLDS = 8
TEACHER, DOUBTER, STUDENT = (64, 64, 64), (16,), (48, 48, 48)  # widths of the hidden layers
MISFIT = (0.3, 0.015)  # that the likelihood allows a teacher, at the first step and at the last
SIMULATION = 0.01  # what the simulation is validated to, and so the least error


def read_rows():
    tables = [jaxpeb.read_table(path) for path in sorted((HERE / "training").glob("*.csv"))]
    columns = np.hstack([[*table.params, table.epsilon, table.epsilon_err] for table in tables])
    return columns[:-2].T, Measured.of(*columns[-2:])


def inputs_of(points):
    """The first input is the baseline."""
    return np.transpose(features(Point(*points.T))[0])


def log_epsilon(log_rate):
    return jnp.log(probability(jnp.maximum(log_rate, -60)))


def fit(seed, widths, outputs, loss, inputs, data, steps, batch, rate, decay):
    """Layers that minimise the mean of loss(outputs, inputs, rows of data, share of the steps done)."""
    centre, scale = inputs.mean(axis=0), inputs.std(axis=0)
    sizes, rng = (inputs.shape[1], *widths, outputs), np.random.default_rng(seed)
    layers = [network.Layer(rng.normal(0, 0.7 / a**0.5, (a, b)), rng.normal(0, 0.3, b)) for a, b in pairwise(sizes)]
    layers[-1] = jax.tree.map(lambda x: 0.1 * x, layers[-1])
    optimiser = optax.contrib.muon(optax.linear_schedule(rate, 0.0, steps), weight_decay=decay)

    @jax.jit
    def descend(layers, key, inputs, data):
        def step(number, carry):
            chosen = jax.random.randint(jax.random.fold_in(key, number), (batch,), 0, len(inputs))
            x, rows = jax.tree.map(lambda column: column[chosen], (inputs, data))

            def mean_loss(layers):
                return loss(network.evaluate(layers, (x - centre) / scale), x, rows, number / steps).mean()

            updates, state = optimiser.update(jax.grad(mean_loss)(carry[0]), carry[1], carry[0])
            return optax.apply_updates(carry[0], updates), state

        return jax.lax.fori_loop(0, steps, step, (layers, optimiser.init(layers)))[0]

    (weights, biases), *rest = jax.tree.map(
        np.float64, jax.device_get(descend(layers, jax.random.key(seed), inputs, data))
    )
    return [network.Layer(weights / scale[:, None], biases - centre / scale @ weights), *rest]


def teacher(seed, inputs, measured, steps=6000):
    def loss(outputs, x, rows, done):
        misfit = MISFIT[0] * (MISFIT[1] / MISFIT[0]) ** jnp.minimum(2 * done, 1)
        return surprise(log_epsilon(x[:, 0] + outputs[:, 0]), misfit**2, rows)

    return fit(seed, TEACHER, 1, loss, inputs, measured, steps, batch=1024, rate=0.02, decay=0.05)
