"""The part of the parameter space that the rows cover, and coordinates for it."""

from typing import NamedTuple

import numpy as np

from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import GUSTS, Point
from jaxpeb._surrogates.formulas.correction import CoveredSpan, LoneLevel, coordinate, value_at

ROUNDING = 0.005  # A table that was typed to three digits may be off by this much in a coordinate.
_TOGETHER = 0.01  # Parameters vary together if a sum of them has less than this share of their spread left.
_ONSET = 0.1  # A change starts to matter from this share of the planet's reach, or of the speed there.
_ALIKE = 0.05  # Values that differ by less than this in a coordinate are too close to show a slope.
BRIDGED = np.log(12)  # A gap between rows counts as covered up to this width, so that steps of a decade do.


class Cover(NamedTuple):
    """A cover is the part of the parameter space in which the rows lie."""

    varied: tuple[str, ...]
    units: dict[str, float]
    spans: list[CoveredSpan]
    lone: list[LoneLevel]
    firsts: dict[str, float]  # For each parameter with a gap at 0, this is the least size that it has beside 0.
    inside: np.ndarray  # For each row, these are the coordinates of `varied`, less their `low`.
    directions: np.ndarray  # The rows are spread along these directions in those coordinates, by about 1 each.

    def points(self, like: Point, inside: np.ndarray) -> Point:
        """Return the points at these coordinates. Parameters that do not vary are those of the first row of `like`."""
        columns = {name: np.full(len(inside), x[0]) for name, x in like._asdict().items()}
        for name, span, x in zip(self.varied, self.spans, inside.T, strict=False):
            columns[name] = value_at(x + span.low, self.units[name])
            columns[name] = columns[name].clip(getattr(like, name).min(), getattr(like, name).max())
        return Point(**columns)

    def covered(self, inside: np.ndarray) -> np.ndarray:
        """Move coordinates that lie in a gap to its nearer end."""
        found = inside.copy()
        for gap in (span for span in self.spans if span.gap):
            (column,) = map(self.varied.index, gap.shares)
            x, (low, high) = found[:, column], np.array([gap.low, gap.high]) - self.spans[column].low
            found[:, column] = np.where((low < x) & (x < high), np.where(x - low < high - x, low, high), x)
        return found


def _onsets(p: Point) -> dict[str, float]:
    """For each parameter that can be 0, return the value below which no row could tell it from 0."""
    with np.errstate(divide="ignore"):
        reach = np.minimum(disk.shear_impact_parameter(p), np.sqrt(2 * p.q_p * p.tau_s / abs(p.eta)))
    length, speed = _ONSET * reach, _ONSET * (abs(p.eta) + reach)
    onsets = dict.fromkeys(("i_p", "r_planet"), length) | dict.fromkeys(("eta", "inflow", "e_p"), speed)
    # The layer is so thick, or the gusts in the plane spread the pebbles so far while they pass.
    onsets["alpha_z"] = np.minimum(p.tau_s, 1) * (length / p.h_gas) ** 2
    onsets |= dict.fromkeys(GUSTS, np.sqrt(length * speed / (p.alpha_z * p.h_gas**2 + length * speed)))
    return {name: float(x.min()) for name, x in onsets.items()}


def _unit(values: np.ndarray, onset: float) -> float:
    """Choose the unit of a coordinate.

    It is so small that the coordinate is the logarithm, for the rows and for all below them that is not as good as 0.
    """
    if (values > 0).all() or (values < 0).all():
        return float(1e-3 * abs(values).min())
    return float(abs(values[values != 0]).min(initial=onset))


def _gaps(name: str, values: np.ndarray, unit: float) -> list[CoveredSpan]:
    """Find the gaps between the values of one parameter.

    The middle of a gap is lost first, and all of it at twice the width.
    """
    levels, gaps = np.unique(values), []
    x = coordinate(levels, unit)
    for k in np.flatnonzero(np.diff(x) > BRIDGED):
        margin = max(BRIDGED - (x[k + 1] - x[k]) / 2, ROUNDING)
        meaning = f"{name} is between {levels[k]:g} and {levels[k + 1]:g}, where there is no row"
        gaps.append(CoveredSpan({name: 1.0}, float(x[k] + margin), float(x[k + 1] - margin), meaning, gap=True))
    return gaps


def _lone_levels(name: str, values: np.ndarray, unit: float) -> list[LoneLevel]:
    """Find the values of one parameter that have no other within a bridged step, apart from those that are alike."""
    levels = np.unique(values)
    x = coordinate(levels, unit)
    cuts = np.flatnonzero(np.diff(x) > BRIDGED) + 1
    borders = [-np.inf, *value_at((x[cuts - 1] + x[cuts]) / 2, unit).tolist(), np.inf]
    groups = enumerate(np.split(np.arange(len(x)), cuts))
    lone = [(n, k[0]) for n, k in groups if len(cuts) and np.ptp(x[k]) < _ALIKE]
    return [LoneLevel(name, float(levels[k]), borders[n], borders[n + 1]) for n, k in lone]


def cover_of(p: Point) -> Cover:
    """Find what the rows at these points cover. Raise unless some parameter varies."""
    onsets = _onsets(p)
    units = {name: _unit(values, onsets.get(name, np.inf)) for name, values in p._asdict().items()}
    coordinates, spans = {name: coordinate(getattr(p, name), unit) for name, unit in units.items()}, []
    if not (varied := tuple(name for name, x in coordinates.items() if np.ptp(x) > ROUNDING)):
        raise ValueError("a correction needs rows in which some parameter varies")
    for name in dict.fromkeys((*varied, *units)):
        x, low, high = coordinates[name], getattr(p, name).min(), getattr(p, name).max()
        ends = float(x.min() - ROUNDING), float(x.max() + ROUNDING)
        if name in varied:
            spans.append(CoveredSpan({name: 1.0}, *ends, f"{name} is outside {low:g} to {high:g}"))
        else:
            spans.append(CoveredSpan({name: 1.0}, *ends, f"{name} is not {low:g}, at which it was held", fixed=(name,)))

    inside = np.column_stack([coordinates[name] - span.low for name, span in zip(varied, spans, strict=False)])
    spread = inside.std(axis=0)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(inside / spread, rowvar=False, bias=True)))
    flat = variances < _TOGETHER**2
    # The rows cannot tell which of the parameters that vary together has which effect.
    for axis in axes.T[flat]:
        shares = axis / spread / abs(axis / spread).max()
        x, names = shares @ [coordinates[name] for name in varied], np.array(varied)[abs(axis) > 0.05].tolist()
        meaning = f"{' and '.join(names)} do not keep the relation that they have in all rows"
        ends = float(np.min(x) - 2 * ROUNDING), float(np.max(x) + 2 * ROUNDING)
        spans.append(CoveredSpan(dict(zip(varied, shares.tolist(), strict=True)), *ends, meaning, fixed=tuple(names)))
    spans += [gap for name in varied for gap in _gaps(name, getattr(p, name), units[name])]
    directions = (axes.T[~flat] if flat.any() else np.eye(len(varied))) / spread
    lone = [level for name in varied for level in _lone_levels(name, getattr(p, name), units[name])]
    firsts = {}
    for name in varied:
        values = getattr(p, name)
        if values.min() <= 0 <= values.max() and (first := abs(values[values != 0]).min()) > units[name]:
            firsts[name] = float(first)
    return Cover(varied, units, spans, lone, firsts, inside, directions)
