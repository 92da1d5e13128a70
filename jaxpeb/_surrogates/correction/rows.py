"""The rows of the tables, as measurements of ln(factor)."""

import os
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.spatial import KDTree

from jaxpeb._base.files.tables import read_table
from jaxpeb._base.inputs.measured import EPSILON, RATE
from jaxpeb._base.inputs.table import Table, columns_of, quantity_in
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.physics.point import Point
from jaxpeb._surrogates.correction.cover import Cover
from jaxpeb._surrogates.fit.screening import all_named, doubts, gases_in, repeats, set_aside, several_gases, unmeasured
from jaxpeb._surrogates.formulas import emulator

MOST_ROWS = 4000  # The fit takes time as their cube.
_FEWEST_HITS = 4  # A correction needs this many rows with hits.
_FIRST_STEP, _BISECTIONS = 32, 24  # The bisection covers ln(factor) from -64 to 64, and ends within 4e-6 of it.
# Rows are at the same point if no coordinate differs by more than this, nor by more than this share of its range.
_SAME = 0.02
_BY_CHANCE = 3  # A row may be so many of its errors from the others at its point.
_LIMIT_ERROR = 0.6  # Six times its limit, or three of these errors, is a value that would have had hits.
_CONFLICT = 0.05  # Rows at one point that are farther apart than that, by this much in ln(factor), get a warning.


class FactorRows(NamedTuple):
    """These are the tables' rows as measurements of ln(factor). Each field has an entry for each row."""

    point: Point
    log_factor: np.ndarray  # Where `limit` is True, this is an upper limit.
    error: np.ndarray
    limit: np.ndarray  # This is True where a row has no hits, or too few.


def _factor_for(p: Point, epsilon: np.ndarray) -> np.ndarray:
    """Return the ln(factor) on the rate at which the emulator has this epsilon, by bisection."""
    found = np.zeros(len(epsilon))
    for step in _FIRST_STEP * 0.5 ** np.arange(_BISECTIONS):
        found += np.where(emulator.scaled_epsilon(p, found)[0] < epsilon, step, -step)
    return found


@np.errstate(all="ignore")
def _rows_of(table: Table) -> tuple[FactorRows, np.ndarray]:
    """Return those rows of a table that are measurements, and the gas of each."""
    if (quantity := quantity_in(table)) not in (EPSILON, RATE):
        raise ValueError("a correction needs rates or efficiencies, and the emulator has no torque; use refit")
    p, value, error = columns_of(table, quantity)
    if quantity is EPSILON and (value > 1).any():
        raise ValueError(f"epsilon must be at most 1, and row {np.argmax(value > 1) + 1} has {value.max():g}")
    used, notes = set_aside(unmeasured(table, quantity, value, error))
    for note in notes + doubts(table, used):
        warn(note)
    p, value, error, gases = jax.tree.map(lambda column: column[used], (p, value, error, gases_in(table, len(used))))
    limit = value < error  # A few hits may say no more than none.
    level = np.where(limit, value + error, value)
    if quantity is RATE:
        return FactorRows(p, np.log(level / emulator.rate(p)[0]), error / level, limit), gases
    # Where nearly all pebbles hit, a row says little of the factor.
    level = np.minimum(level, 1 - np.clip(error, 1e-4, 0.5))
    log_factor = _factor_for(p, level)
    slope = (emulator.scaled_epsilon(p, log_factor + 1e-3)[0] - emulator.scaled_epsilon(p, log_factor)[0]) / 1e-3
    return FactorRows(p, log_factor, np.minimum(error / np.maximum(slope, 1e-300), 3), limit), gases


def rows_in(tables: Any) -> tuple[FactorRows, frozenset[str]]:
    """Return the rows of one table or path, or of several, and the quantities that they have measured."""
    tables = [tables] if isinstance(tables, Table) or not isinstance(tables, list | tuple) else tables
    tables = [read_table(table) if isinstance(table, str | os.PathLike) else table for table in tables]
    if not tables or not all(isinstance(table, Table) for table in tables):
        raise TypeError("correction needs a jaxpeb.Table, as sweep and read_table return, or a path, or a list of them")
    if (count := sum(np.broadcast(*table.params).size for table in tables)) > MOST_ROWS:
        raise ValueError(f"a correction takes at most {MOST_ROWS:,} rows, got {count:,}; thin the tables")
    rows, gases = jax.tree.map(lambda *columns: np.concatenate(columns), *map(_rows_of, tables))
    for note in several_gases(rows.point, all_named(gases)):
        warn(note)
    _check_enough(rows.limit)
    new = ~repeats(jax.tree.leaves(rows))
    rows = jax.tree.map(lambda column: column[new], rows)
    return rows, frozenset(quantity_in(table).name for table in tables)


def _check_enough(limit: np.ndarray) -> None:
    if (hits := (~limit).sum()) < _FEWEST_HITS:
        raise ValueError(f"a correction needs at least {_FEWEST_HITS} rows with hits at different points, got {hits}")


class Samples(NamedTuple):
    """Samples are the rows in their coordinates, with one sample for all rows that are at the same point."""

    x: np.ndarray
    log_factor: np.ndarray
    error: np.ndarray
    limit: np.ndarray
    conflict: np.ndarray  # The rows at the point scatter by this much more than their errors allow.


def _conflict(mean: float, y: np.ndarray, error: np.ndarray, limit: np.ndarray) -> float:
    """Return the scatter of rows about their mean, beyond chance. A limit is at odds only with a mean above it."""
    beyond = np.maximum((y - mean) ** 2 - (_BY_CHANCE * np.where(limit, _LIMIT_ERROR, error)) ** 2, 0)
    return float(np.sqrt(np.mean(beyond[~limit | (y < mean)])))


def _pooled(x: np.ndarray, y: np.ndarray, error: np.ndarray, limit: np.ndarray) -> tuple[Any, ...]:
    """Pool the rows at one point into a sample.

    Copies do not scatter, so only as many rows count as the scatter shows.
    """
    if len(y) == 1 or limit.all():
        return x[lowest := y.argmin()], y[lowest], error[lowest], limit[lowest], 0.0
    every = y, error, limit
    x, y, error = x[~limit], y[~limit], np.maximum(error[~limit], emulator.LEAST_ERROR)
    mean = np.average(y, weights=(weights := error**-2.0))
    chi2 = weights @ (y - mean) ** 2
    independent = min((1 + chi2) / len(y), 1)
    variance = min(1 / (independent * weights.sum()), error.min() ** 2) * max(chi2 / max(len(y) - 1, 1), 1)
    return np.average(x, axis=0, weights=weights), mean, np.sqrt(variance), False, _conflict(mean, *every)


def samples_of(rows: FactorRows, cover: Cover) -> Samples:
    """Pool the rows that are at the same point.

    They would predict each other, which says nothing of the points between.
    """
    x = cover.inside
    scaled, first = x / (_SAME * np.minimum(np.ptp(x, axis=0), 1)), np.full(len(x), -1)
    for row, near in enumerate(KDTree(scaled).query_ball_point(scaled, 1, p=np.inf)):
        if first[row] < 0:
            first[near] = np.where(first[near] < 0, row, first[near])
    pooled = (_pooled(*(column[first == row] for column in (x, *rows[1:]))) for row in np.unique(first))
    samples = Samples(*map(np.array, zip(*pooled, strict=True)))
    _check_enough(samples.limit)
    if count := (samples.conflict > _CONFLICT).sum():
        worst = np.flatnonzero(first == np.unique(first)[samples.conflict.argmax()])
        place = ", ".join(f"{name} = {getattr(rows.point, name)[worst[0]]:g}" for name in cover.varied)
        warn(
            f"rows disagree by far more than their errors at {count} of {len(samples.x)} points, as those of two gases "
            f"would. At {place} they are a factor {np.exp(np.ptp(rows.log_factor[worst])):.3g} apart. The correction "
            "lies between them, and its error includes that"
        )
    return samples
