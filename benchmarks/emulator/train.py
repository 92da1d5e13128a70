"""Rebuild the emulator's weights from the tables in training/. python benchmarks/emulator/train.py [student] [epsilon]

Big networks, the teachers, each fit all but one fold of the rates and efficiencies together. How they miss on the rows
that they have not seen gives the error. Small ones learn their mean and that error on more points, and are shipped.
With `student`, the teachers of the last run serve again. With `epsilon`, the shipped networks of the rate stay as they
are, and only that of epsilon is fitted, which takes minutes in place of an hour.
"""

import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from points import broad, columns, corners, drifting, drifting_corners, enveloped, loose, varied  # isort: skip
from doubt import ONE_SIGMA, SIMULATION, doubter
from fitting import fit, part, untrained
from tables import COMPRESSED, HERE, load

import jaxpeb
from jaxpeb._base.physics.point import Point
from jaxpeb._base.runtime import devices
from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._surrogates.fit.likelihood import FEW_HITS, Measured, surprise
from jaxpeb._surrogates.formulas import emulator, network
from jaxpeb._surrogates.formulas.features import Features, features

FOLDS = 8
TEACHING, LEARNING, LESSONS = 14_000, 240_000, 500_000  # steps, steps and points
# The widths of the hidden layers. The student's set the cost of a call.
TEACHER = {"settling": (80,) * 6, "surface": (64,) * 5, "epsilon": (48,) * 6}
STUDENT = {"settling": (48,) * 6, "surface": (48,) * 4, "epsilon": (32,) * 5}
SEES_ALL = {"rate": "surface", "epsilon": "epsilon"}  # the network from whose inputs a quantity's error is learnt
MISFIT = (0.3, 0.01)  # that the likelihood allows a teacher everywhere, at the first step and at the last
DECAY = 0.06  # of a teacher's weights; with much less it learns the tables' noise, and with twice as much too little
ASIDE = 0.1  # the weight of learning its own error, beside that of learning the value
USUAL_ERROR = 0.05  # of a teacher, where its own estimate starts
HELD = 0.1  # rows that have more than this unresolved, against what they measured, teach nothing
SPREAD = 3.0  # of every input, roughly
RATE_STAYS = "epsilon" in sys.argv
TEACHERS = HERE / "sweeps" / f"teachers{'-epsilon' * RATE_STAYS}.pickle"


class Rows(NamedTuple):
    """Points, with their inputs as matrices."""

    point: Point
    features: Features
    log_x: Any  # by the shipped networks, if those stay

    @classmethod
    def of(cls, p, quantity):
        f = features(p)
        inputs = {name: [network.stacked(x)] for name, x in f.inputs.items() if name != "epsilon" or name == quantity}
        if alone := RATE_STAYS and quantity == "epsilon":
            inputs, log_x = (
                {"epsilon": inputs["epsilon"]},
                emulator.log_over_flux(p, emulator.fitted_rate(f, network.outputs)),
            )
        return as_arrays(cls(p, f._replace(inputs=inputs), log_x if alone else None))


def read(name):
    rounds = [load(path) for path in sorted((HERE / "training").glob(f"{name}-*{COMPRESSED}"))]
    rows = jax.tree.map(lambda *column: np.concatenate(column), *rounds)
    trapped = (rows.held > HELD * rows.value) & ((rows.point.tau_s > 1) | (name == "rate"))
    p, value, error, _ = part(rows, ~trapped)
    measured = Measured.of(value, error)
    # A noisy row is more often low than high, and a robust fit follows the majority. This brings it back to the mean.
    skew = 3 * measured.variance / (1 + 10 * np.sqrt(measured.variance)) * (measured.variance < 1 / FEW_HITS)
    return Rows.of(p, name), measured._replace(log_one=measured.log_one + skew)


def predicted(layers, name, rows):
    """ln of the rate or of epsilon, and ln of its relative error."""

    def networks(name, inputs):
        matrix, *late = inputs
        return network.evaluate(layers[name], jnp.column_stack([matrix, *(x.value() for x in late)]) / SPREAD).T

    if (log_x := rows.log_x) is None:
        fitted = emulator.fitted_rate(rows.features, networks)
        if name == "rate":
            return fitted
        log_x = emulator.log_over_flux(rows.point, fitted)
    depth = emulator.fitted_depth(rows.point, rows.features, log_x, networks)
    return depth._replace(log_value=jnp.log(emulator.probability(jnp.maximum(depth.log_value, -60))))


def networks_of(seed, widths):
    inputs = features(Point(*jaxpeb.Params(3e-7, 0.1, 1e-3, 0.03, 1e-3))).inputs
    names = ["epsilon"] if RATE_STAYS else widths
    return {name: untrained(seed, (len(inputs[name]) + (name == "epsilon"), *widths[name], 2)) for name in names}


def teacher(fold, tables):
    """It also learns its own error and allows for that, lest the hard rows count as outliers."""

    def loss(layers, name, data, done):
        (log_value, log_error, _), fixed = predicted(layers, name, data[0]), jax.lax.stop_gradient
        misfit = MISFIT[0] * (MISFIT[1] / MISFIT[0]) ** jnp.minimum(2 * done, 1)
        own2 = jnp.exp(2 * jnp.minimum(log_error + np.log(USUAL_ERROR), 0))
        of_error = surprise(fixed(log_value), own2 + SIMULATION**2, data[1])
        return surprise(log_value, misfit**2 + fixed(own2), data[1]) + ASIDE * of_error

    data = {name: part(table, np.arange(len(table[1].empty)) % FOLDS != fold) for name, table in tables.items()}
    return fit(fold, networks_of(fold, TEACHER), loss, data, {"rate": 896, "epsilon": 448}, TEACHING, 0.02, DECAY)


def opinions(teachers, name, rows):
    """Each teacher's ln(value), and the inputs from which the error is learnt."""
    ask = jax.jit(lambda layers, rows: predicted(layers, name, rows).log_value)
    return np.array([ask(layers, rows) for layers in teachers]), rows.features.inputs[SEES_ALL[name]][0] / SPREAD


def lessons(name):
    """Random points of the range, and about as many at its edges, where the smallest grains are smaller still."""
    if name == "epsilon":
        p = columns(drifting("lessons epsilon", LESSONS) + drifting_corners("lessons epsilon", LESSONS // 2))
        return Rows.of(part(p, emulator.resonance(p) < 3), name)
    special = broad("lessons broad", LESSONS // 20) + loose("lessons loose", LESSONS // 4)
    edges = corners("lessons rate", LESSONS // 2, tiniest=1e-15) + enveloped("lessons envelopes", LESSONS // 8)
    return Rows.of(columns(varied("lessons rate", LESSONS) + special + edges), name)


def taught(teachers, name, table):
    """The lessons' points, the teachers' mean there, and its error."""
    (found, inputs), row = opinions(teachers, name, table[0]), np.arange(len(table[1].empty))
    error = doubter(name, found, inputs, found[row % FOLDS, row], table[1])
    found, inputs = opinions(teachers, name, rows := lessons(name))
    return rows, found.mean(axis=0), error(found, inputs)


def student(data):
    def loss(layers, name, data, done):
        (log_value, log_error, _), (target, error) = predicted(layers, name, data[0]), data[1:]
        miss, tolerance = log_value - target, jnp.sqrt(0.01 * error)
        wanted = jnp.log(jnp.hypot(error, jax.lax.stop_gradient(miss)))  # the teachers' error, and its own
        too_sure = jnp.maximum(wanted - log_error - np.log(2), 0)  # which is worse than being too cautious
        of_error = optax.huber_loss(log_error - wanted) + 10 * optax.huber_loss(too_sure)
        return optax.huber_loss(miss / tolerance, delta=0.5) + ASIDE * of_error

    start = networks_of(FOLDS, STUDENT)
    layers = fit(FOLDS + 1, start, loss, data, {"rate": 896, "epsilon": 384}, LEARNING, 0.01, 0.002)
    for name, (rows, target, _) in data.items():
        misses = np.quantile(abs(predicted(layers, name, rows).log_value - target), [0.68, 0.95]).round(4)
        print(f"{name}: 68% and 95% of the lessons are learnt to {misses}")
    return {name: [first._replace(weights=first.weights / SPREAD), *rest] for name, (first, *rest) in layers.items()}


def calibrated(layers):
    """Noisy rows make the rate's error too cautious. Scale it to cover 68% of precise ones that were not fitted."""
    p, rate, error, _ = load("calibration.csv")
    fitted = emulator.fitted_rate(features(p), lambda name, x: network.evaluate(layers[name], network.stacked(x)).T)
    value, doubt = np.exp(fitted.log_value), np.exp(fitted.log_value) * fitted.error()
    scale = np.quantile(np.sqrt(np.maximum((value - rate) ** 2 - error**2, 0)) / doubt, ONE_SIGMA)
    print(f"rate: the error is scaled by {scale:.2f}")
    *hidden, last = layers["surface"]
    return layers | {"surface": [*hidden, last._replace(biases=last.biases + np.log([1, scale]))]}


def main():
    tables = {name: read(name) for name in SEES_ALL}
    rates, efficiencies = (len(measured.empty) for _, measured in tables.values())
    tables = {"epsilon": tables["epsilon"]} if RATE_STAYS else tables
    with ThreadPoolExecutor(devices.cores()) as pool:
        if "student" not in sys.argv:
            TEACHERS.parent.mkdir(exist_ok=True)
            TEACHERS.write_bytes(pickle.dumps(list(pool.map(teacher, range(FOLDS), [tables] * FOLDS))))
        teachers = pickle.loads(TEACHERS.read_bytes())
        data = dict(zip(tables, pool.map(lambda name: taught(teachers, name, tables[name]), tables), strict=True))
    layers = student(data)
    layers = {name: network.shipped(name) for name in network.NAMES} | layers if RATE_STAYS else calibrated(layers)
    network.save(layers, f"fitted to {rates:,} simulated rates and {efficiencies:,} efficiencies")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxpeb.JaxpebWarning)
    main()
