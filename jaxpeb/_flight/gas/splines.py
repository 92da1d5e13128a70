"""Cubic splines, which put a user's arrays on nodes so fine that a pebble may read them linearly."""

from typing import Any

import numpy as np

from jaxpeb._flight.gas.fields import Fields, Spacing

_OVERLAP = 16  # A spline forgets its end by a factor of 3.7 a node, so to 1e-9 within so many.
_ROUNDING = 1e-12
_REGULAR = 0.05  # Nodes that lie within this share of a cell from regular ones are replaced by those.


def spline(nodes: np.ndarray, values: np.ndarray, **options: Any) -> Any:
    """Of a lower degree if there are fewer than four nodes."""
    from scipy.interpolate import make_interp_spline  # It is slow to import.

    return make_interp_spline(nodes, values, min(3, len(nodes) - 1), **options)


def subdivided(nodes: np.ndarray, parts: int) -> tuple[np.ndarray, Spacing]:
    """With each cell cut into so many. Regular nodes are made exactly so, as a pebble then needs no search."""
    count, slack = parts * (len(nodes) - 1) + 1, _REGULAR * np.gradient(nodes)
    if (abs(np.linspace(nodes[0], nodes[-1], len(nodes)) - nodes) < slack).all():
        return np.linspace(nodes[0], nodes[-1], count), "even"
    if nodes[0] > 0 and (abs(np.geomspace(nodes[0], nodes[-1], len(nodes)) - nodes) < slack).all():
        return np.geomspace(nodes[0], nodes[-1], count), "logarithmic"
    return np.interp(np.arange(count) / parts, np.arange(len(nodes)), nodes), "any"


def _same(old: np.ndarray, new: np.ndarray) -> bool:
    """A large run is not refined, and a spline through it would take long."""
    return old.shape == new.shape and np.allclose(old, new, rtol=0, atol=_ROUNDING)


def resampled(field: Fields, k: int, nodes: np.ndarray) -> Fields:
    """On other nodes along axis k. Beyond the old ones its values are held."""
    if _same(old := field.axes[k], nodes):
        return field
    return field.with_axis(k, nodes, spline(old, field.values, axis=k + 1)(np.clip(nodes, old[0], old[-1])))


def resampled_round(field: Fields, phi: np.ndarray) -> Fields:
    """On other azimuths, from those of `Fields.round_the_circle`.

    SciPy's periodic spline takes one ring at a time, which is a hundred times slower than repeating the ends.
    """
    if _same(field.axes[-1], phi):
        return field
    once = field.axes[-1][1:-1]
    turns, index = np.divmod(np.arange(-_OVERLAP, len(once) + _OVERLAP), len(once))
    last = len(field.axes) - 1
    return resampled(field.with_axis(last, once[index] + 2 * np.pi * turns, field.values[..., 1 + index]), last, phi)
