"""Points in parameter space, with the efficiencies or rates measured at them."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from jaxpeb._inputs.door import NOT_NEGATIVE, Admitted
from jaxpeb._inputs.measured import EPSILON, RATE, Quantity
from jaxpeb._inputs.params import Params
from jaxpeb._inputs.ranges import admit_params
from jaxpeb._inputs.warnings import warn
from jaxpeb._physics.point import GUSTS, Real


class Table(NamedTuple):
    """Columns of equal length.

    Attributes:
        params: the points; a field may be a single number that holds for all rows.
        epsilon: the efficiencies, if measured.
        epsilon_err: their standard errors, if known; for epsilon = 0, the 84% upper limit.
        extra: a file's other columns by name, as numbers where all cells are, else as text.
            `sweep` and `refit` read `r_planet`, `inflow`, `gust_x`, `gust_y`, `rate` and `rate_err` from here.
    """

    params: Params
    epsilon: np.ndarray | None = None
    epsilon_err: np.ndarray | None = None
    extra: Mapping[str, np.ndarray] = MappingProxyType({})

    @property
    def rate(self) -> np.ndarray | None:
        """The accretion rates, if measured."""
        return self.extra.get("rate")

    @property
    def rate_err(self) -> np.ndarray | None:
        """Their standard errors, if known."""
        return self.extra.get("rate_err")

    @property
    def torque(self) -> np.ndarray | None:
        """The torques, if measured."""
        return self.extra.get("torque")

    @property
    def torque_err(self) -> np.ndarray | None:
        """Their standard errors."""
        return self.extra.get("torque_err")


def quantity_in(table: Table) -> Quantity:
    """What a table has measured: the rate only if it has no epsilon."""
    return RATE if table.epsilon is None and table.rate is not None else EPSILON


def admit_table(table: Table, quantity: Quantity, **measured: Real) -> Admitted:
    """A table's points, with 0 for the columns beside `params` that it lacks, and what was measured there."""
    beside = {name: table.extra.get(name, 0.0) for name in quantity.fields[len(Params._fields) :]}
    for name in GUSTS:
        if name not in beside and np.any(np.asarray(table.extra.get(name, 0.0)) != 0):
            warn(f"the column {name} is not used: {quantity.name} is simulated with vertical turbulence only")
    return admit_params(
        table.params, beside | measured, dict(quantity.possible) | dict.fromkeys(measured, NOT_NEGATIVE)
    )
