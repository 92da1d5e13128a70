"""A sweep's points, from any of the forms in which users give them."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxpeb._base.files.grids import MOST_POINTS, read_grid
from jaxpeb._base.files.tables import parse_table
from jaxpeb._base.files.text import PathLike
from jaxpeb._base.inputs.choices import DIRECTIONS, Turbulence
from jaxpeb._base.inputs.door import admit
from jaxpeb._base.inputs.measured import EPSILON, TRANSIT, Quantity, admit_turbulent
from jaxpeb._base.inputs.params import Params, params_of
from jaxpeb._base.inputs.ranges import admit_params, check_radius, point_of
from jaxpeb._base.inputs.table import Table, admit_table
from jaxpeb._base.physics.point import BESIDE, GUSTS, Point, Real
from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._flight.gas.gas import Gas
from jaxpeb._measurements.simulation.options import check_gusts, turbulence_in

Points = PathLike | Table | Params | Sequence[Params]


def default_gusts(quantity: Quantity, gas: Gas | None, turbulence: Turbulence | None) -> dict[str, float]:
    """Return the gusts of points that state none, which are those of a single run. A given `turbulence` leaves none."""
    if turbulence is not None or quantity not in (EPSILON, TRANSIT):
        return {}
    kind = "isotropic" if quantity is TRANSIT else str(turbulence_in(gas, None))
    return dict(zip(GUSTS, DIRECTIONS[kind], strict=False))


def read_points(points: Points, quantity: Quantity, **defaults: float) -> Point:
    """Return the points as they are given: numbers or arrays that broadcast. `defaults` fill absent columns."""
    if isinstance(points, str | os.PathLike):
        if Path(points).suffix.lower() == ".toml":
            return Point(*np.array(read_grid(points, quantity, **defaults)).T)
        points = parse_table(Path(points).read_bytes(), points, quantity)
    if isinstance(points, Table):
        extra = {name: np.asarray(value) for name, value in defaults.items()} | dict(points.extra)
        return point_of(admit_table(points._replace(extra=extra), quantity).values)
    if not isinstance(points, Params):
        if not isinstance(points, Sequence) or not points or not all(isinstance(p, Params) for p in points):
            raise TypeError("points must be a path, a Table, a Params of arrays, or a non-empty list of Params")
        points = Params(*map(list, zip(*points, strict=True)))
    return point_of(admit_params(points, defaults, quantity.possible).values)


def as_columns(p: Point, quantity: Quantity, r_planet: Real, inflow: Real, turbulence: Turbulence | None) -> Point:
    """Return the points as flat float64 arrays, with the values that are given beside them."""
    beside = {"r_planet": r_planet, "inflow": inflow}
    given = admit_turbulent(params_of(p), beside, "vertical" if turbulence is None else turbulence, quantity).values
    for name in (*BESIDE, *GUSTS):
        if not (np.any(given[name]) or np.ndim(given[name])):
            given[name] = getattr(p, name)
        elif np.any(getattr(p, name)):
            raise ValueError(f"{name} is given both with the points and beside them; give it once")
    check_gusts(p := point_of(admit(given, quantity.possible).values), quantity)
    size = math.prod(np.broadcast_shapes(*map(np.shape, p)))
    if not 0 < size <= MOST_POINTS:
        raise ValueError(f"there are {size:,} points; a sweep takes from 1 to {MOST_POINTS:,} (a million)")
    # They have to be possible in the working precision too.
    check_radius(point_of(admit(as_arrays(p)._asdict(), quantity.possible).values))
    # Adding 0.0 turns -0.0 into 0.0.
    return Point(*(np.asarray(x, float).ravel() + 0.0 for x in np.broadcast_arrays(*p)))
