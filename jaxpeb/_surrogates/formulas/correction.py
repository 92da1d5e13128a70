"""A smooth factor on the emulator's rate, as `correction` has learnt it. It runs on NumPy, on JAX and on symbols."""

from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from jaxpeb._base.physics.elementary import exp, expm1, library, log1p, maximum, minimum, sqrt
from jaxpeb._base.physics.point import Point, Real
from jaxpeb._surrogates.formulas import emulator

_DOUBT = 0.7  # the error of ln(factor) that is added for each factor e by which a parameter is outside the tables
_MOST_DOUBT = 3.0
_TAIL = 3  # This many errors of the value reach as far up as this many errors of its logarithm do.
_ALMOST_ONE = 1 - 1e-6


def coordinate(x: Real, unit: float) -> Real:
    """ln(x / unit) for a large x, but smooth through 0."""
    return log1p(maximum(x, 0.0) / unit) - log1p(maximum(-x, 0.0) / unit)


def value_at(coordinate: np.ndarray, unit: float) -> np.ndarray:
    """Turn a coordinate back into the parameter's value."""
    return np.sign(coordinate) * unit * np.expm1(abs(coordinate))


def eased(x: Real, unit: float, first: float) -> Real:
    """The coordinate, but it leaves 0 with the slope of a straight line to the `first` value that a row has beside 0.

    The unit is as good as 0. Its own slope would turn the least tilt of the factor into a huge derivative.
    """
    slope, t = float(coordinate(first, unit)) * unit / first, minimum(abs(x), unit) / unit
    return coordinate(x * (slope + (1 - slope) * t**2 * (3 - 2 * t)), unit)


def scaled_distance(distance2: Real) -> Real:
    """The argument of `matern_of`. The small term keeps the derivative finite at a centre."""
    return sqrt(5 * distance2 + 1e-12)


def matern_of(r: Real) -> Real:
    """Matérn's correlation of order 5/2. A sum of such bumps has two derivatives, and can still turn sharply."""
    return (1 + r + r * r / 3) * exp(-r)


def matern(distance2: Real) -> Real:
    """Matérn's correlation as a function of the squared distance, in correlation lengths."""
    return matern_of(scaled_distance(distance2))


class Bumps(NamedTuple):
    """Two sums over the same centres: of `matern` bumps for ln(factor), and of `broad` ones for ln of its error."""

    centres: np.ndarray  # by centre and direction, in correlation lengths
    weights: np.ndarray  # by sum and centre
    spacing2: float

    @property
    def table(self) -> np.ndarray:
        """An exported file holds a row for each centre, with its two weights first."""
        return np.column_stack([*self.weights, self.centres])

    def broad(self, distance2: Real) -> Real:
        return 1 / (self.spacing2 + distance2)

    def sums(self, place: list[Real]) -> tuple[Real, ...]:
        if hasattr(xp := library(*place), "network"):  # symbols
            return xp.network("correction", place)
        place = xp.broadcast_arrays(*map(xp.asarray, place))
        centres, weights = (x.astype(place[0].dtype) for x in self[:2])
        distance2 = sum((x[..., None] - column) ** 2 for x, column in zip(place, centres.T, strict=True))
        return (matern(distance2) * weights[0]).sum(axis=-1), (self.broad(distance2) * weights[1]).sum(axis=-1)


class Holes(NamedTuple):
    """The places within the tables' ranges that are far from all rows, as boxes that may overlap."""

    boxes: np.ndarray  # a row for each, with half of its width and then its centre, in units of the reach
    reach: np.ndarray  # of a row, along each coordinate
    meaning: str

    def excess(self, inside: list[Real]) -> Real:
        """How deep a point lies in any of the boxes, in reaches."""
        place = [x / reach for x, reach in zip(inside, self.reach.tolist(), strict=True)]
        if hasattr(xp := library(*place), "network"):  # symbols
            return xp.network("holes", place)[0]
        place = xp.broadcast_arrays(*map(xp.asarray, place))
        sizes, *centres = self.boxes.T.astype(place[0].dtype)
        distance = reduce(maximum, (abs(x[..., None] - column) for x, column in zip(place, centres, strict=True)))
        return maximum((sizes - distance).max(axis=-1), 0.0)


class LoneLevel(NamedTuple):
    """A value of a parameter that has rows, but only gaps beside it. The rows do not show the factor's slope there."""

    name: str
    value: float
    low: float  # from here to `high`, the level is the nearest one
    high: float


class CoveredSpan(NamedTuple):
    """What the tables cover of one parameter's coordinate, or of a sum of those of several that vary together."""

    shares: dict[str, float]
    low: float
    high: float
    meaning: str
    gap: bool = False  # the tables cover all but what lies between the two ends
    fixed: tuple[str, ...] = ()  # the parameters by which the factor's slope is not known, as the span has no width

    def excess(self, coordinates: dict[str, Real]) -> Real:
        x = sum(share * coordinates[name] for name, share in self.shares.items())
        beyond = maximum(self.low - x, x - self.high)
        return maximum(-beyond if self.gap else beyond, 0.0)


@dataclass(frozen=True, eq=False)
class Correction:
    """A factor on the emulator, from `correction`. Hand it to `emulate`, `emulate_rate` or `accretion_rate`.

    Attributes:
        varied: the names of the parameters on which it depends.
        scatter: 68% of the rows are within this share of what the other rows predict for them.
        suggested: a `Table` of points at which more rows would help most, in that order. `sweep` takes it.
    """

    varied: tuple[str, ...]
    scatter: float
    suggested: Any = field(repr=False)
    quantities: frozenset[str] = field(repr=False)  # of the tables
    rows: Any = field(repr=False)  # for the picture
    units: dict[str, float] = field(repr=False)  # of the coordinates
    spans: list[CoveredSpan] = field(repr=False)  # those of `varied` first
    holes: Holes | None = field(repr=False)
    lone: list[LoneLevel] = field(repr=False)
    firsts: dict[str, float] = field(repr=False)  # the least size beside 0, for parameters with a gap there
    metric: np.ndarray = field(repr=False)  # from the coordinates of `varied`, less their `low`, to the bumps' places
    bumps: Bumps = field(repr=False)
    levels: tuple[float, float, float] = field(repr=False)  # ln(factor) and ln(error) far from all rows, and the most

    @property
    def meanings(self) -> list[str]:
        """What each of the `excesses` means."""
        return [x.meaning for x in (*self.spans, self.holes) if x is not None]

    def _coordinates(self, p: Point) -> dict[str, Real]:
        return {name: coordinate(getattr(p, name), unit) for name, unit in self.units.items()}

    def _inside(self, coordinates: dict[str, Real]) -> list[Real]:
        edges = zip(self.varied, self.spans, strict=False)
        return [minimum(maximum(coordinates[name], x.low), x.high) - x.low for name, x in edges]

    def excesses(self, p: Point) -> list[Real]:
        """How far the point is outside each span, and then how far it is inside a hole, if there are any."""
        coordinates = self._coordinates(p)
        found = [span.excess(coordinates) for span in self.spans]
        return found if self.holes is None else [*found, self.holes.excess(self._inside(coordinates))]

    def log_factor(self, p: Point) -> tuple[Real, Real, Real]:
        """Return ln(factor), its error, and the sum of the excesses.

        Outside the tables the factor stays what it is at their edge.
        """
        near_0 = {name: eased(getattr(p, name), self.units[name], x) for name, x in self.firsts.items()}
        inside, excesses = self._inside(self._coordinates(p) | near_0), self.excesses(p)
        place = [sum(a * b for a, b in zip(row, inside, strict=True)) for row in self.metric.tolist()]
        value, log_error = self.bumps.sums(place)
        outside2 = sum(x**2 for x in excesses)
        error = sqrt(exp(2 * minimum(self.levels[1] + log_error, 2.0)) + _DOUBT**2 * outside2)
        return minimum(self.levels[0] + value, self.levels[2]), minimum(error, _MOST_DOUBT), sum(excesses)

    def _share(self, log_factor: Real, log_error: Real, outside: Real) -> Real:
        """The relative error. The factor may be far too low, but within the tables their largest bounds it, or 1.

        Outside them the gas may soon lose its effect, so that the factor returns to 1, however low it is at the edge.
        """
        bound = exp(max(self.levels[2], 0.0) - log_factor) * (1 + outside)
        returning = -expm1(-outside) * maximum(expm1(-log_factor), 0.0) / _TAIL
        return minimum(expm1(_TAIL * log_error) / _TAIL, maximum(bound / _TAIL, log_error)) + returning

    def _unabsorbed(self, outside: Real, quantity: str) -> Real:
        """The share of the emulator's own error that the rows have not measured away."""
        return -expm1(-outside) if quantity in self.quantities else 1.0

    def rate(self, p: Point) -> tuple[Real, Real]:
        """The corrected rate and its error. Call `emulate_rate`, which checks the point first."""
        (rate, error), (log_factor, log_error, outside) = emulator.rate(p), self.log_factor(p)
        share = self._share(log_factor, log_error, outside)
        return rate * exp(log_factor), exp(log_factor) * (rate * share + error * self._unabsorbed(outside, "rate"))

    def epsilon(self, p: Point) -> tuple[Real, Real]:
        """The efficiency that the corrected rate gives, and its error. Call `emulate`, which checks the point first."""
        log_factor, log_error, outside = self.log_factor(p)
        value, error = emulator.scaled_epsilon(p, log_factor)
        depth, share = -log1p(-minimum(value, _ALMOST_ONE)), self._share(log_factor, log_error, outside)
        up, down = (
            -exp(-depth) * expm1(-depth * share),
            -exp(-depth / (1 + share)) * expm1(-depth * share / (1 + share)),
        )
        return value, minimum(maximum(up, down) + error * self._unabsorbed(outside, "epsilon"), 1.0)


def checked_correction(correction: Any) -> Correction | None:
    """Return the user's argument if it is a correction or None, and raise otherwise."""
    if not isinstance(correction, Correction | None):
        raise TypeError(f"correction must be what jaxpeb.correction(table) returns, got {type(correction).__name__}")
    return correction
