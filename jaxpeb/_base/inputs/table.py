"""Points in parameter space, with the efficiencies or rates measured at them."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from jaxpeb._base.inputs.door import FINITE, NOT_NEGATIVE, Admitted
from jaxpeb._base.inputs.measured import EPSILON, RATE, TORQUE, Quantity
from jaxpeb._base.inputs.params import Params
from jaxpeb._base.inputs.ranges import admit_params, check_radius, point_of
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.physics.point import GUSTS, Point, Real


class Table(NamedTuple):
    """A table holds points and what was measured at them, in columns of equal length.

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
        """The standard errors of the rates, if they are known."""
        return self.extra.get("rate_err")

    @property
    def torque(self) -> np.ndarray | None:
        """The torques, if measured."""
        return self.extra.get("torque")

    @property
    def torque_err(self) -> np.ndarray | None:
        """The standard errors of the torques, if they are known."""
        return self.extra.get("torque_err")

    @property
    def time(self) -> np.ndarray | None:
        """The times of the transits, if measured. That of held pebbles is infinite."""
        return self.extra.get("time")

    @property
    def time_err(self) -> np.ndarray | None:
        """The standard errors of the times, if they are known."""
        return self.extra.get("time_err")


def quantity_in(table: Table) -> Quantity:
    """Return what a table has measured, which is the first that it has of epsilon, the rate and the torque.

    A table of transits is one of epsilon, with its gusts.
    """
    return next((x for x in (EPSILON, RATE, TORQUE) if getattr(table, x.name) is not None), EPSILON)


def admit_table(table: Table, quantity: Quantity, **measured: Real) -> Admitted:
    """Return a table's points, with 0 for the columns beside `params` that it lacks, and what was measured there."""
    beside = {name: table.extra.get(name, 0.0) for name in quantity.fields[len(Params._fields) :]}
    for name in GUSTS:
        if name not in beside and np.any(np.asarray(table.extra.get(name, 0.0)) != 0):
            warn(f"the column {name} is not used: {quantity.name} is simulated with vertical turbulence only")
    ranges = {name: FINITE if name == "torque" else NOT_NEGATIVE for name in measured}
    return admit_params(table.params, beside | measured, dict(quantity.possible) | ranges)


def columns_of(table: Table, quantity: Quantity) -> tuple[Point, np.ndarray, np.ndarray]:
    """Return the points, the values and their errors, checked and of equal length. Errors that are not known are 0."""
    names = quantity.name, f"{quantity.name}_err"
    value, error = (getattr(table, name) for name in names)
    if value is None:
        raise ValueError("a fit needs the column epsilon, rate or torque, which the table lacks")
    given = admit_table(table, quantity, **{names[0]: value, names[1]: 0.0 if error is None else error})
    check_radius(p := point_of(given.values))
    measured = (given.values[name] for name in names)
    columns = [np.asarray(x, float).ravel() for x in np.broadcast_arrays(*p, *measured)]
    return Point(*columns[:-2]), columns[-2], columns[-1]
