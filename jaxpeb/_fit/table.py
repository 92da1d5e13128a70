"""Points in parameter space, with the efficiencies measured at them."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from jaxpeb._physics.params import Params, Point
from jaxpeb._physics.ranges import checked_point


class Table(NamedTuple):
    """Columns of equal length.

    Attributes:
        params: the points; a field may be a single number that holds for all rows.
        epsilon: the efficiencies, if measured.
        epsilon_err: their standard errors, if known; for epsilon = 0, the 84% upper limit.
        extra: a file's other columns by name, as numbers where all cells are, else as text.
            `sweep` and `refit` read `r_planet` and `inflow` from here.
    """

    params: Params
    epsilon: np.ndarray | None = None
    epsilon_err: np.ndarray | None = None
    extra: Mapping[str, np.ndarray] = MappingProxyType({})


def points_of(table: Table) -> Point:
    """A table's points, if they are possible, with a radius and an inflow of 0 unless it has those columns."""
    return checked_point(table.params, table.extra.get("r_planet", 0.0), table.extra.get("inflow", 0.0))
