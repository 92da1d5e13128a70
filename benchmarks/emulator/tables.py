"""Reading and writing the tables that the emulator is fitted to and judged on."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxpeb
from jaxpeb._base.inputs.ranges import point_of
from jaxpeb._base.inputs.table import admit_table, quantity_in
from jaxpeb._base.physics.point import Point

HERE = Path(__file__).parent
COMPRESSED = ".csv.xz"  # NumPy goes by the ending


class Simulated(NamedTuple):
    """Rates or efficiencies, as columns."""

    point: Point
    value: np.ndarray
    error: np.ndarray
    held: np.ndarray  # what was still unresolved, in the same units

    @property
    def rough(self):
        """Where the error is too large to judge the emulator by."""
        return self.error >= 0.015 * self.value


def _plain(name):
    *point, value, error, held = np.loadtxt(HERE / name, delimiter=",", skiprows=1, unpack=True)
    return Simulated(Point(*point), value, error, held)


def load(name):
    """A sweep's file, or a table of `save`."""
    if str(name).endswith(COMPRESSED):
        return _plain(name)
    table = jaxpeb.read_table(HERE / name)
    quantity = quantity_in(table)
    point = Point(*np.broadcast_arrays(*point_of(admit_table(table, quantity).values)))
    value, error = getattr(table, quantity.name), getattr(table, f"{quantity.name}_err")
    return Simulated(point, value, error, table.extra[quantity.held])


def held_out_rates():
    """With the longer runs in place of the rough ones."""
    rows, again = load("held-out-rate.csv"), load("held-out-dear.csv")
    rough = rows.rough
    np.testing.assert_array_equal(np.transpose(rows.point)[rough], np.transpose(again.point))
    for column, better in zip(rows[1:], again[1:], strict=True):
        column[rough] = better
    return rows


def with_gusts(name):
    """A table of `gusts.py`, without the rows at which the steps ran out before a pebble hit."""
    rows = _plain(f"gusts-{name}.csv")
    hit = rows.value > 0
    return Simulated(Point(*(column[hit] for column in rows.point)), *(column[hit] for column in rows[1:]))


def save(rows, path, quantity):
    """Only the columns and digits that the fit needs."""
    header = ",".join([*Point._fields, quantity.name, f"{quantity.name}_err", quantity.held])
    digits = ["%.6g"] * len(Point._fields) + ["%.4g", "%.3g", "%.2g"]
    np.savetxt(path, np.column_stack([*rows.point, *rows[1:]]), digits, ",", header=header, comments="")
