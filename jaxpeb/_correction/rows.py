"""The rows of the tables, as measurements of ln(factor); and what they cover."""

import os
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpeb._files.tables import read_table
from jaxpeb._fit.table import Table, columns_of, quantity_in
from jaxpeb._formulas import emulator
from jaxpeb._formulas.correction import Span, coordinate, value_at
from jaxpeb._inputs.measured import EPSILON, RATE
from jaxpeb._inputs.warnings import warn
from jaxpeb._physics.point import Point

MOST_ROWS = 4000  # the fit takes time as their cube
_FEWEST_HITS = 4
# Of a parameter that is 0 in all rows: the value at which it usually starts to matter.
_ONSETS = {"eta": 1e-4, "alpha_z": 1e-6, "i_p": 1e-3, "e_p": 1e-3, "r_planet": 1e-4, "inflow": 1e-5}
_ONSETS |= {"gust_x": 0.3, "gust_y": 0.3}
_ROUNDING = 0.005  # of a coordinate. A table that was typed to three digits is off by as much.
_TOGETHER = 0.01  # the share of the parameters' spread that a sum of them has left, if they vary together


class Rows(NamedTuple):
    """Columns."""

    point: Point
    log_factor: np.ndarray  # or its upper limit
    error: np.ndarray
    limit: np.ndarray  # where a row has no hits, or too few


def _factor_for(p: Point, epsilon: np.ndarray) -> np.ndarray:
    """The ln(factor) on the rate at which the emulator has this epsilon, by bisection."""
    found = np.zeros(len(epsilon))
    for step in 32 * 0.5 ** np.arange(24):
        found += np.where(emulator.scaled_epsilon(p, found)[0] < epsilon, step, -step)
    return found


@np.errstate(all="ignore")
def _rows_of(table: Table) -> Rows:
    if (quantity := quantity_in(table)) not in (EPSILON, RATE):
        raise ValueError("a correction needs rates or efficiencies, and the emulator has no torque; use refit")
    p, value, error = columns_of(table, quantity)
    if quantity is EPSILON and (value > 1).any():
        raise ValueError(f"epsilon must be at most 1, and row {np.argmax(value > 1) + 1} has {value.max():g}")
    if (blank := (value == 0) & (error == 0)).any():
        warn(f"set aside {blank.sum()} of {len(blank)} rows with {quantity.name} = 0 and no error bar")
    p, value, error = jax.tree.map(lambda column: column[~blank], (p, value, error))
    limit = value < error  # a few hits may say no more than none
    level = value + error * limit
    if quantity is RATE:
        return Rows(p, np.log(level / emulator.rate(p)[0]), error / level, limit)
    # Where nearly all pebbles hit, a row says little of the factor.
    level = np.minimum(level, 1 - np.clip(error, 1e-4, 0.5))
    log_factor = _factor_for(p, level)
    slope = (emulator.scaled_epsilon(p, log_factor + 1e-3)[0] - emulator.scaled_epsilon(p, log_factor)[0]) / 1e-3
    return Rows(p, log_factor, np.minimum(error / np.maximum(slope, 1e-300), 3), limit)


def rows_in(tables: Any) -> tuple[Rows, frozenset[str]]:
    """Of one table or path, or of several; and the quantities that they have measured."""
    tables = [tables] if isinstance(tables, Table) or not isinstance(tables, list | tuple) else tables
    tables = [read_table(table) if isinstance(table, str | os.PathLike) else table for table in tables]
    if not tables or not all(isinstance(table, Table) for table in tables):
        raise TypeError("correction needs a jaxpeb.Table, as sweep and read_table return, or a path, or a list of them")
    if (count := sum(np.broadcast(*table.params).size for table in tables)) > MOST_ROWS:
        raise ValueError(f"a correction takes at most {MOST_ROWS:,} rows, got {count:,}; thin the tables")
    rows = jax.tree.map(lambda *columns: np.concatenate(columns), *map(_rows_of, tables))
    if (hits := (~rows.limit).sum()) < _FEWEST_HITS:
        raise ValueError(f"a correction needs at least {_FEWEST_HITS} rows with hits, got {hits}")
    return rows, frozenset(quantity_in(table).name for table in tables)


class Cover(NamedTuple):
    """The part of the parameter space in which the rows lie."""

    varied: tuple[str, ...]
    units: dict[str, float]
    spans: list[Span]
    inside: np.ndarray  # by row: the coordinates of `varied`, less their `low`
    directions: np.ndarray  # in those coordinates, along which the rows are spread, by about 1 each

    def points(self, like: Point, inside: np.ndarray) -> Point:
        """At these coordinates, and otherwise like the first row."""
        columns = {name: np.full(len(inside), x[0]) for name, x in like._asdict().items()}
        for name, span, x in zip(self.varied, self.spans, inside.T, strict=False):
            columns[name] = value_at(x + span.low, self.units[name])
            columns[name] = columns[name].clip(getattr(like, name).min(), getattr(like, name).max())
        return Point(**columns)


def _unit(name: str, values: np.ndarray) -> float:
    """Far below the values if all have one sign, so that the coordinate is their logarithm."""
    if not values.any():
        return _ONSETS[name]
    return float(abs(values[values != 0]).min() * (1e-3 if (values > 0).all() or (values < 0).all() else 1))


def cover_of(p: Point) -> Cover:
    """Raise unless some parameter varies."""
    units = {name: _unit(name, values) for name, values in p._asdict().items()}
    coordinates, spans = {name: coordinate(getattr(p, name), unit) for name, unit in units.items()}, {}
    if not (varied := tuple(name for name, x in coordinates.items() if np.ptp(x) > _ROUNDING)):
        raise ValueError("a correction needs rows in which some parameter varies")
    for name in dict.fromkeys((*varied, *units)):
        x, low, high = coordinates[name], getattr(p, name).min(), getattr(p, name).max()
        meaning = (
            f"{name} is outside {low:g} to {high:g}"
            if name in varied
            else f"{name} is not {low:g}, at which it was held"
        )
        spans[name] = Span({name: 1.0}, float(x.min() - _ROUNDING), float(x.max() + _ROUNDING), meaning)

    inside = np.column_stack([coordinates[name] - spans[name].low for name in varied])
    spread = inside.std(axis=0)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(inside / spread, rowvar=False, bias=True)))
    flat = variances < _TOGETHER**2
    # The rows cannot tell which of the parameters that vary together has which effect.
    for k, axis in enumerate(axes.T[flat]):
        shares = axis / spread / abs(axis / spread).max()
        x, names = shares @ [coordinates[name] for name in varied], np.array(varied)[abs(axis) > 0.05]
        meaning = f"{' and '.join(names)} do not keep the relation that they have in all rows"
        ends = float(np.min(x) - 2 * _ROUNDING), float(np.max(x) + 2 * _ROUNDING)
        spans[str(k)] = Span(dict(zip(varied, shares.tolist(), strict=True)), *ends, meaning)
    directions = (axes.T[~flat] if flat.any() else np.eye(len(varied))) / spread
    return Cover(varied, units, list(spans.values()), inside, directions)
