"""Points in parameter space, with the efficiencies measured at them."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from jaxpeb._inputs.door import NOT_NEGATIVE, Admitted
from jaxpeb._inputs.params import Params
from jaxpeb._inputs.ranges import POSSIBLE, admit_params
from jaxpeb._physics.point import BESIDE, Real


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


def admit_table(table: Table, **measured: Real) -> Admitted:
    """A table's points, with a radius and an inflow of 0 unless it has those columns, and what was measured there."""
    beside = {name: table.extra.get(name, 0.0) for name in BESIDE}
    return admit_params(table.params, beside | measured, POSSIBLE | dict.fromkeys(measured, NOT_NEGATIVE))
