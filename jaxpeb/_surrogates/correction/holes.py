"""Finding the holes that rows leave within their ranges, as an L, a cross, a ring or a band does.

`python benchmarks/corrections.py holes` has the evidence for the numbers.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from jaxpeb._surrogates.correction.cover import BRIDGED, Cover
from jaxpeb._surrogates.correction.process import FEW_LEVELS
from jaxpeb._surrogates.formulas.correction import Holes

_MOST = 256  # At most so many rows set the spacing, and so many boxes fill the holes, which sets the cost of a call.
_CANDIDATES = 1024  # The boxes are chosen from so many.
_CROWDED = 0.3  # A row adds nothing if another is within this share of the spacing that even rows would have.
_REACH = 1.5  # A row reaches so many times the rows' spacing.
# On a grid it reaches at least half of a step. It need reach no more than a whole one, to where a row is missing.
_HALF_STEP, _WHOLE_STEP = 0.55, 1.05
_WIDEST_STEP = 4  # A step of a grid is at most so many times as wide as the average one, or as one beside it.
# Rows that are strewn at random may leave this share of their ranges unreached, but no point so many reaches away.
_BY_CHANCE, _DEEP = 0.04, 2.0
_MARGIN = 0.1  # A hole begins at this share of the reach from the rows.


def _thinned(x: np.ndarray, dimensions: int) -> np.ndarray:
    """Keep the rows that are farthest from each other, so that a crowd in one place does not set the spacing."""
    kept, distance = [0], abs(x - x[0]).max(axis=1)
    while len(kept) < _MOST and distance.max() > _CROWDED * (len(kept) + 1) ** (-1 / dimensions):
        kept.append(int(distance.argmax()))
        distance = np.minimum(distance, abs(x - x[kept[-1]]).max(axis=1))
    return x[kept]


def _levels(column: np.ndarray) -> float:
    """Count the levels of one coordinate. Those with few rows hardly count."""
    return len(column) ** 2 / np.sum(np.unique(column, return_counts=True)[1] ** 2)


def _has_few_levels(column: np.ndarray) -> bool:
    """Tell whether the rows share a few levels of this coordinate, as those of a coarse grid do."""
    return len(np.unique(column)) <= FEW_LEVELS and _levels(column) <= len(column) / 2


def _step(column: np.ndarray) -> float:
    """Return the widest step between the levels of one coordinate that can be a step of a grid."""
    steps = np.pad(np.diff(np.unique(column)), 1)
    usual = np.maximum(np.maximum(steps[:-2], steps[2:]), np.ptp(column) / _levels(column))
    return min(np.minimum(steps[1:-1], _WIDEST_STEP * usual).max(initial=0), BRIDGED)


def _reach_along(column: np.ndarray, strewn: float, gridded: np.ndarray) -> float:
    """Return the reach along one coordinate. It is `strewn`, unless the rows lie on the levels of a grid."""
    step = _step(column)
    if gridded.mean() > 0.5:  # Single rows that are added to a grid do not make it cover less.
        step = max(step, _step(column[gridded]))
    if _has_few_levels(column):
        strewn = min(strewn, _WHOLE_STEP * step, _HALF_STEP * BRIDGED)
    return max(strewn, _HALF_STEP * step)


def _reach(points: np.ndarray, dimensions: int) -> np.ndarray:
    """Return how far along each coordinate a point may be from all rows, given their own spacing.

    The process's correlation lengths would not do, as they say nothing of a place without rows.
    """
    kept = _thinned(points / np.ptp(points, axis=0), dimensions)
    spacing = np.quantile(KDTree(kept).query(kept, [min(3, len(kept))], p=np.inf)[0], 0.75)
    gridded = np.any([(x[:, None] == x).sum(axis=1) > 1 for x in points.T], axis=0)
    return np.array([_reach_along(x, _REACH * spacing * np.ptp(x), gridded) for x in points.T])


def holes_of(cover: Cover, probes: np.ndarray) -> Holes | None:
    """Fill the holes with empty boxes, or return None if the rows reach nearly all of these points.

    A box has its centre beyond the reach, but extends almost to the rows: beside a hole the factor is extrapolated too.
    """
    points = np.unique(cover.inside, axis=0)
    probes = probes / (reach := _reach(points, len(cover.directions)))
    distance = KDTree(points / reach).query(probes, p=np.inf)[0]
    by_chance = 0 if all(map(_has_few_levels, points.T)) else _BY_CHANCE
    if np.mean(distance > 1) <= by_chance and distance.max() < _DEEP:
        return None
    far = np.append(np.flatnonzero(distance > 1)[:_CANDIDATES], distance.argmax())
    depths = (sizes := distance[far] - _MARGIN)[:, None] - cdist(probes[far], probes, "chebyshev")
    deepest, reached, chosen = depths.max(axis=0), np.zeros(len(probes)), list[int]()
    while len(chosen) < _MOST and (deepest - reached).max() > _MARGIN / 2:
        chosen.append(box := int(depths[:, (deepest - reached).argmax()].argmax()))
        reached = np.maximum(reached, depths[box])
    meaning = f"the point is in a hole that the rows leave in {' and '.join(cover.varied)}"
    return Holes(np.column_stack([sizes, probes[far]])[chosen], reach, meaning)
