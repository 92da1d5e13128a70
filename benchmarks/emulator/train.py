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
from jaxpeb._fit.likelihood import FEW_HITS, Measured, surprise
from jaxpeb._formulas import network
from jaxpeb._formulas.emulate import LEAST, probability
from jaxpeb._formulas.features import features
from jaxpeb._physics.point import Point
from jaxpeb._runtime import devices

FOLDS = 6
TEACHING, LEARNING = 14_000, 120_000  # steps
ONE_SIGMA = 0.683
TEACHER, DOUBTER, STUDENT = (64,) * 5, (16,), (28,) * 4  # widths of the hidden layers; the last sets the cost of a call
MISFIT = (0.3, 0.015)  # that the likelihood allows a teacher, at the first step and at the last
SIMULATION = 0.01  # what the simulation is validated to, and so the least error


def read_rows():
    tables = [jaxpeb.read_table(path) for path in sorted((HERE / "training").glob("*.csv"))]
    columns = np.hstack([[*table.params, table.epsilon, table.epsilon_err] for table in tables])
    measured = Measured.of(*columns[-2:])
    # A noisy row is more often low than high, and a robust fit follows the majority. This brings it back to the mean.
    skew = 3 * measured.variance / (1 + 10 * np.sqrt(measured.variance)) * (measured.variance < 1 / FEW_HITS)
    return columns[:-2].T, measured._replace(log_one=measured.log_one + skew)


def inputs_of(points):
    """The first input is the baseline."""
    return np.transpose(features(Point(*points.T)))


def log_epsilon(log_rate):
    return jnp.log(probability(jnp.maximum(log_rate, -60)))


def fit(seed, widths, outputs, loss, inputs, data, steps, batch, rate, decay):
    """Layers that minimise the mean of loss(outputs, inputs, rows of data, share of the steps done)."""
    centre, scale = inputs.mean(axis=0), inputs.std(axis=0)
    sizes, rng = (inputs.shape[1], *widths, outputs), np.random.default_rng(seed)
    layers = [network.Layer(rng.normal(0, 0.5 / a**0.5, (a, b)), rng.normal(0, 0.3, b)) for a, b in pairwise(sizes)]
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


def teacher(seed, inputs, measured):
    def loss(outputs, x, rows, done):
        misfit = MISFIT[0] * (MISFIT[1] / MISFIT[0]) ** jnp.minimum(2 * done, 1)
        return surprise(log_epsilon(x[:, 0] + outputs[:, 0]), misfit**2, rows)

    return fit(seed, TEACHER, 1, loss, inputs, measured, steps=TEACHING, batch=512, rate=0.02, decay=0.05)


def log_rates(teachers, inputs):
    return np.array([inputs[:, 0] + network.evaluate(layers, inputs)[:, 0] for layers in teachers])


def with_scatter(inputs, rates):
    """What the error is learnt from: also how far the teachers disagree."""
    return np.column_stack([inputs, np.log(np.std(log_epsilon(rates), axis=0) + 1e-3)])


def error_of(outputs):
    return SIMULATION * jnp.hypot(jnp.exp(outputs[:, 0]), 1)


def doubter(inputs, residuals, variance):
    """A quantile regression: with a row's own error, the emulator's is to cover 68% of the residuals."""

    def loss(outputs, _, rows, done):
        excess = rows[0] - 0.5 * jnp.log(error_of(outputs) ** 2 + rows[1])
        return jnp.maximum(ONE_SIGMA * excess, (ONE_SIGMA - 1) * excess)

    data = np.log(abs(residuals) + 1e-5), variance
    return fit(FOLDS, DOUBTER, 1, loss, inputs, data, steps=1500, batch=1024, rate=0.02, decay=0.1)


def lessons(count):
    """Random points of the whole range, with alpha_z, i_p and e_p also a hundred times closer to 0."""
    rng = np.random.default_rng(0)
    low, high, zero = (np.array(x)[None] for x in zip(*RANGES.values(), strict=True))
    low = np.where((zero > 0) & (rng.random((count, 8)) < 0.3), low / 100, low)
    low, high = low / 1.1, high * 1.1  # so that the edges are inside
    return low * (high / low) ** rng.random((count, 8)) * (rng.random((count, 8)) >= 0.7 * zero)


def student(teachers, doubt):
    inputs = inputs_of(points := lessons(300_000))
    rates = log_rates(teachers, inputs)
    error = error_of(network.evaluate(doubt, with_scatter(inputs, rates)))
    # No row lies where the prescription leaves no hope, so the teachers may say anything there.
    ceiling = np.where(hope(points) > HOPELESS, np.inf, np.log(HOPELESS))
    target = log_epsilon(np.minimum(rates.mean(axis=0), ceiling))
    tolerance = jnp.sqrt(SIMULATION * error) * (1 + jnp.maximum(np.log(LEAST / 2) - target, 0)) ** 2

    def loss(outputs, x, rows, done):
        target, tolerance, error = rows
        miss = log_epsilon(x[:, 0] + outputs[:, 0]) - target
        log_error = jnp.log(jnp.hypot(error, jax.lax.stop_gradient(miss)))  # the teachers' error, and its own
        return optax.huber_loss(miss / tolerance, delta=0.5) + 0.3 * optax.huber_loss(outputs[:, 1] - log_error)

    data = target, tolerance, error
    return fit(FOLDS + 1, STUDENT, 2, loss, inputs, data, steps=LEARNING, batch=512, rate=0.01, decay=0.001)


def main():
    points, measured = read_rows()
    inputs, fold = inputs_of(points), np.arange(len(points)) % FOLDS
    with ThreadPoolExecutor(devices.cores()) as pool:
        tables = [(k, *jax.tree.map(lambda x, k=k: x[fold != k], (inputs, measured))) for k in range(FOLDS)]
        teachers = list(pool.map(teacher, *zip(*tables, strict=True)))
    rates = log_rates(teachers, inputs)
    residuals = np.asarray(log_epsilon(rates[fold, np.arange(len(fold))])) - measured.log_one
    telling = ~measured.empty & (measured.variance < 1 / FEW_HITS)
    doubt = doubter(*(x[telling] for x in (with_scatter(inputs, rates), residuals, measured.variance)))
    network.save(student(teachers, doubt), f"Fitted to {len(points)} simulations; see docs/formats.md")

    precise = ~measured.empty & (measured.variance < 0.025**2) & (measured.log_one > np.log(LEAST))
    shipped = np.log(jaxpeb.emulate(jaxpeb.Params(*points[precise].T)).epsilon)
    print(f"{len(points)} rows. For the {precise.sum()} that are known to 2.5%, 68% and 95% of |ln ratio| are within:")
    for name, x in {
        "a teacher and the rows that it has not seen": residuals[precise],
        "the shipped network and its teachers": shipped - log_epsilon(rates.mean(axis=0)[precise]),
    }.items():
        print(f"  {name}: {np.quantile(np.abs(x), [0.68, 0.95]).round(4)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxpeb.JaxpebWarning)
    main()
