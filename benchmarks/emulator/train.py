"""Rebuild the emulator's weights from the tables in training/. python benchmarks/emulator/train.py

Big networks, the teachers, each fit all but one fold of the rates and efficiencies together. How they miss on the rows
that they have not seen gives the error. Small ones learn their mean and that error on more points, and are shipped.
"""

import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from points import broad, columns, drifting, loose, varied
from tables import HERE, load

import jaxpeb
from jaxpeb._fit.likelihood import FEW_HITS, Measured, surprise
from jaxpeb._formulas import emulator, network
from jaxpeb._formulas.features import Features, features
from jaxpeb._physics.point import Point
from jaxpeb._runtime import devices

FOLDS = 8
TEACHING, LEARNING, LESSONS = 14_000, 240_000, 600_000  # steps, steps and points
ONE_SIGMA = 0.683
# The widths of the hidden layers. The student's set the cost of a call.
TEACHER = {"rate": (88,) * 6, "epsilon": (44,) * 6}
STUDENT = {"rate": (48,) * 6, "epsilon": (28,) * 5}
OUTPUTS = {"rate": 4, "epsilon": 2}
MISFIT = (0.3, 0.01)  # that the likelihood allows a teacher everywhere, at the first step and at the last
DECAY = 0.06  # of a teacher's weights; with much less it learns the tables' noise, and with twice as much too little
ASIDE = 0.1  # the weight of learning its own error, beside that of learning the value
USUAL_ERROR = 0.05  # of a teacher, where its own estimate starts
SIMULATION = 0.005  # the simulation's own bias, and so the least error
HELD = 0.1  # rows that have more than this unresolved, against what they measured, teach nothing
SPREAD = 3.0  # of every input, roughly


class Rows(NamedTuple):
    """Points, with their inputs as matrices."""

    point: Point
    features: Features

    @classmethod
    def of(cls, p):
        f = features(p)
        return cls(p, f._replace(calm=[np.transpose(f.calm)], inputs=[np.transpose(f.inputs)]))


def part(tree, rows):
    return jax.tree.map(lambda column: column[rows], tree)


def read(name):
    rounds = [load(path) for path in sorted((HERE / "training").glob(f"{name}-*.csv"))]
    rows = jax.tree.map(lambda *column: np.concatenate(column), *rounds)
    trapped = (rows.held > HELD * rows.value) & ((rows.point.tau_s > 1) | (name == "rate"))
    p, value, error, _ = part(rows, ~trapped)
    measured = Measured.of(value, error)
    # A noisy row is more often low than high, and a robust fit follows the majority. This brings it back to the mean.
    skew = 3 * measured.variance / (1 + 10 * np.sqrt(measured.variance)) * (measured.variance < 1 / FEW_HITS)
    return Rows.of(p), measured._replace(log_one=measured.log_one + skew)


def predicted(layers, name, rows):
    """ln of the rate or of epsilon, and ln of its relative error."""

    def networks(name, inputs):
        return network.evaluate(layers[name], jnp.column_stack(inputs) / SPREAD).T

    fitted = emulator.fitted_rate(rows.features, networks)
    if name == "rate":
        return fitted
    log_depth, log_error = emulator.fitted_depth(*rows, emulator.log_over_flux(rows.point, fitted), networks)
    return emulator.Fitted(jnp.log(emulator.probability(jnp.maximum(log_depth, -60))), log_error)


def untrained(seed, sizes):
    rng = np.random.default_rng(seed)
    layers = [network.Layer(rng.normal(0, 0.5 / a**0.5, (a, b)), rng.normal(0, 0.3, b)) for a, b in pairwise(sizes)]
    return [*layers[:-1], jax.tree.map(lambda x: 0.1 * x, layers[-1])]


def pair(seed, widths):
    f = features(Point(*jaxpeb.Params(3e-7, 0.1, 1e-3, 0.03, 1e-3)))
    inputs = {"rate": len(f.inputs), "epsilon": len(f.calm) + 6}
    return {name: untrained(seed, (inputs[name], *widths[name], OUTPUTS[name])) for name in widths}


def fit(seed, layers, loss, data, batches, steps, rate, decay):
    """Minimise the sum of loss(layers, name, rows of data[name], share of the steps done) over batches of each name."""
    optimiser = optax.contrib.muon(optax.linear_schedule(rate, 0.0, steps), weight_decay=decay)

    @jax.jit
    def descend(layers, key, data):
        def step(number, carry):
            def total(layers):
                losses = []
                for name, rows in data.items():
                    size = len(jax.tree.leaves(rows)[0])
                    chosen = jax.random.randint(jax.random.fold_in(key, number), (batches[name],), 0, size)
                    losses.append(loss(layers, name, part(rows, chosen), number / steps).sum())
                return sum(losses) / sum(batches.values())

            updates, state = optimiser.update(jax.grad(total)(carry[0]), carry[1], carry[0])
            return optax.apply_updates(carry[0], updates), state

        return jax.lax.fori_loop(0, steps, step, (layers, optimiser.init(layers)))[0]

    return jax.device_get(descend(layers, jax.random.key(seed), data))


def teacher(fold, tables):
    """It also learns its own error and allows for that, lest the hard rows count as outliers."""

    def loss(layers, name, data, done):
        (log_value, log_error), fixed = predicted(layers, name, data[0]), jax.lax.stop_gradient
        misfit = MISFIT[0] * (MISFIT[1] / MISFIT[0]) ** jnp.minimum(2 * done, 1)
        own2 = jnp.exp(2 * jnp.minimum(log_error + np.log(USUAL_ERROR), 0))
        of_error = surprise(fixed(log_value), own2 + SIMULATION**2, data[1])
        return surprise(log_value, misfit**2 + fixed(own2), data[1]) + ASIDE * of_error

    data = {name: part(table, np.arange(len(table[1].empty)) % FOLDS != fold) for name, table in tables.items()}
    return fit(fold, pair(fold, TEACHER), loss, data, {"rate": 768, "epsilon": 512}, TEACHING, 0.02, DECAY)


def opinions(teachers, name, rows):
    """Each teacher's, and the inputs from which the error is learnt: also how far they disagree."""
    found = np.array([jax.jit(predicted, static_argnums=1)(layers, name, rows).log_value for layers in teachers])
    return found, np.column_stack([rows.features.inputs[0] / SPREAD, 4 + np.log(found.std(axis=0) + 1e-3)])


def error_of(layers, inputs):
    return SIMULATION * jnp.hypot(jnp.exp(network.evaluate(layers, inputs)[:, 0]), 1)


def doubter(teachers, name, table):
    """A quantile regression: with a row's own error, the emulator's is to cover 68% of the unseen rows' residuals."""

    def loss(layers, _, data, done):
        inputs, residual, variance = data
        excess = jnp.log(abs(residual) + 1e-5) - 0.5 * jnp.log(error_of(layers, inputs) ** 2 + variance)
        return jnp.maximum(ONE_SIGMA * excess, (ONE_SIGMA - 1) * excess)

    (found, inputs), measured = opinions(teachers, name, table[0]), table[1]
    row = np.arange(len(inputs))
    residuals = found[row % FOLDS, row] - measured.log_one
    precise = ~measured.empty & (measured.variance < 0.031**2)
    pulls = np.quantile(abs(residuals[precise]), [0.68, 0.95]).round(4)
    print(f"{name}: {len(row)} rows. Of the {precise.sum()} within 3%, 68% and 95% are within {pulls} of a teacher")
    data = part((inputs, residuals, measured.variance), ~measured.empty & (measured.variance < 0.5))
    return fit(FOLDS, untrained(0, (inputs.shape[1], 16, 1)), loss, {name: data}, {name: 1024}, 1500, 0.02, 0.3)


def lessons(name):
    if name == "epsilon":
        return Rows.of(columns(drifting("lessons epsilon", LESSONS)))
    special = broad("lessons broad", LESSONS // 20) + loose("lessons loose", LESSONS // 4)
    return Rows.of(columns(varied("lessons rate", LESSONS) + special))


def student(teachers, tables):
    data = {}
    for name, table in tables.items():
        found, inputs = opinions(teachers, name, rows := lessons(name))
        data[name] = rows, found.mean(axis=0), error_of(doubter(teachers, name, table), inputs)

    def loss(layers, name, data, done):
        (log_value, log_error), (target, error) = predicted(layers, name, data[0]), data[1:]
        miss, tolerance = log_value - target, jnp.sqrt(0.01 * error)
        wanted = jnp.log(jnp.hypot(error, jax.lax.stop_gradient(miss)))  # the teachers' error, and its own
        return optax.huber_loss(miss / tolerance, delta=0.5) + ASIDE * optax.huber_loss(log_error - wanted)

    layers = fit(FOLDS + 1, pair(FOLDS, STUDENT), loss, data, {"rate": 896, "epsilon": 384}, LEARNING, 0.01, 0.002)
    for name, (rows, target, _) in data.items():
        misses = np.quantile(abs(predicted(layers, name, rows).log_value - target), [0.68, 0.95]).round(4)
        print(f"{name}: 68% and 95% of the lessons are learnt to {misses}")
    return {name: [first._replace(weights=first.weights / SPREAD), *rest] for name, (first, *rest) in layers.items()}


def calibrated(layers):
    """Noisy rows make the rate's error too cautious. Scale it to cover 68% of precise ones that were not fitted."""
    p, rate, error, _ = load("calibration.csv")
    fitted = emulator.fitted_rate(features(p), lambda name, x: network.evaluate(layers[name], np.transpose(x)).T)
    value, doubt = np.exp(fitted.log_value), np.exp(fitted.log_value + np.minimum(fitted.log_error, 1))
    scale = np.quantile(np.sqrt(np.maximum((value - rate) ** 2 - error**2, 0)) / doubt, ONE_SIGMA)
    print(f"rate: the error is scaled by {scale:.2f}")
    *hidden, last = layers["rate"]
    return layers | {"rate": [*hidden, last._replace(biases=last.biases + np.log([1, 1, 1, scale]))]}


def main():
    tables = {name: read(name) for name in OUTPUTS}
    with ThreadPoolExecutor(devices.cores()) as pool:
        teachers = list(pool.map(teacher, range(FOLDS), [tables] * FOLDS))
    rates, efficiencies = (len(measured.empty) for _, measured in tables.values())
    about = f"fitted to {rates:,} simulated rates and {efficiencies:,} efficiencies"
    network.save(calibrated(student(teachers, tables)), about)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxpeb.JaxpebWarning)
    main()
