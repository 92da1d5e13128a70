"""Which values are possible, and which have been validated."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpeb._base.inputs.choices import GAS_SPEEDS
from jaxpeb._base.inputs.door import NOT_NEGATIVE, POSITIVE, ROUNDING, STRICT, Admitted, Policy, Range, admit
from jaxpeb._base.inputs.params import Params
from jaxpeb._base.physics import disk
from jaxpeb._base.physics.elementary import where
from jaxpeb._base.physics.point import GUSTS, Point, Real
from jaxpeb._base.physics.prescription import LARGEST_TAU_S, Constants
from jaxpeb._base.runtime.arrays import is_traced, unmasked

POSSIBLE = {
    "q_p": Range(high=1, above="it is the planet's mass over the star's"),
    "tau_s": POSITIVE,
    "eta": Range(high=1, below="some codes define eta with the other sign; here sub-Keplerian gas has eta > 0"),
    "h_gas": Range(high=1),
    "alpha_z": NOT_NEGATIVE,
    "t_corr": POSITIVE,
    "i_p": Range(high=1, closed=True, above="it looks like degrees; give radians"),
    "e_p": Range(high=1, closed=True),
    "r_planet": Range(high=1, closed=True, unit="it is the planet's radius over its semi-major axis"),
    "inflow": Range(high=1, closed=True, unit="it is the gas's inward speed over the Kepler speed"),
    **dict.fromkeys((*GAS_SPEEDS, *GUSTS), NOT_NEGATIVE),
    **{name: POSITIVE if name.startswith("A") else NOT_NEGATIVE for name in Constants._fields},
}
# A rate stays finite without a headwind.
POSSIBLE_FOR_RATES = {**POSSIBLE, "eta": POSSIBLE["eta"]._replace(closed=True)}

DENSITY = Range(high=100, unit="it is in g/cm^3")
_BARE_TARGET = 1e-3  # A body that is too light to be validated may have a radius of up to this.
VALIDATED = {
    "q_p": (1e-10, 1e-4),
    "tau_s": (1e-5, 10.0),
    "eta": (3e-4, 0.04),
    "h_gas": (0.01, 0.15),
    "alpha_z": (0.0, 0.1),
    "t_corr": (0.1, 10.0),
    "i_p": (0.0, 0.1),
    "e_p": (0.0, 0.1),
}


def admit_params(
    params: Params, beside: Mapping[str, Any], ranges: Mapping[str, Range] = POSSIBLE, policy: Policy = STRICT
) -> Admitted:
    """Convert and check `Params`, and the values that are given beside them."""
    if not isinstance(params, Params):
        raise TypeError(f"params must be a jaxpeb.Params, got {type(params).__name__}")
    return admit(params._asdict() | dict(beside), ranges, policy)


def point_of(values: Mapping[str, Real]) -> Point:
    """Make a point of those values that are its fields."""
    return Point(**{name: values[name] for name in Point._fields if name in values})


def named_constants(constants: Constants) -> dict[str, Any]:
    """Return the fit constants by name, as `admit` takes them."""
    if not isinstance(constants, Constants):
        raise TypeError(f"constants must be a jaxpeb.Constants, got {type(constants).__name__}")
    return constants._asdict()


def checked_constants(constants: Constants) -> Constants:
    """Raise unless all eight constants are finite and not negative."""
    return Constants(**admit(named_constants(constants), POSSIBLE).values)


def loose_pebbles(given: Admitted, name: str = "tau_s") -> list[str]:
    """Return the prescription's caveat, if it is asked about pebbles that it was not fitted to."""
    found = given.outside({name: (0, LARGEST_TAU_S)})
    return [
        f"{name} > {LARGEST_TAU_S:g}: the prescription does not hold there, and can be off by a large factor"
        for name in found
    ]


def possible(p: Point, ranges: Mapping[str, Range] = POSSIBLE) -> Real:
    """Return where all of a point's values are in their ranges. It raises nothing, so it serves under tracing."""
    result = True
    for name, value in zip(p._fields, p, strict=True):
        result = result & ranges[name].holds(value)
    return result


def _largest_radius(q_p: Real) -> Real:
    """Return the Hill radius. A body too light to be validated may be a bare target, for a test of geometric hits."""
    return where(q_p < VALIDATED["q_p"][0] / ROUNDING, _BARE_TARGET, disk.hill_radius(q_p))


def fits_hill_sphere(p: Point) -> Real:
    """Tell whether the planet's radius is one that a planet can have."""
    return p.r_planet <= _largest_radius(p.q_p)


def beyond_hill_sphere(p: Point) -> str:
    """Describe the first planet's radius that is larger than its Hill radius, or return "" if there is none."""
    if is_traced(p.q_p, p.r_planet):
        return ""
    radius, q_p = np.broadcast_arrays(unmasked(p.r_planet), unmasked(p.q_p))
    if not np.any(beyond := radius > _largest_radius(q_p)):
        return ""
    radius, hill = radius[beyond].flat[0], disk.hill_radius(q_p[beyond].flat[0])
    return f"r_planet = {radius:g} is beyond the Hill radius, {hill:.3g} ({POSSIBLE['r_planet'].unit})"


def check_radius(p: Point) -> None:
    """Raise if the planet is larger than its Hill sphere."""
    if problem := beyond_hill_sphere(p):
        raise ValueError(problem)
