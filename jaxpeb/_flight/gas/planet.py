"""Where a run round the star has its planet, to judge by the flow.

Hill's equations stay the same under half a turn about the planet. So the flow that a planet causes is opposite at
opposite places, and the planet is the centre about which that holds best.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxpeb._flight.gas.fields import Fields

_RING, _AZIMUTHS = 0.01, 1024  # the places that are tried: their step in ln(r), and their number on a ring
_RADIALLY, _ALONG = 10, 40  # so many of those to either side are compared, which is a few scale heights
_SYMMETRIC = 0.5  # the least correlation between opposite places round a planet
_CLEAR = 10  # times the square of the flow that is typical of its ring. Waves and turbulence do not stand out so.
_ROUNDING = 1e-5  # Kepler speeds, by which an undisturbed run may vary round a ring
# A planet that is seen within this in ln(r) and in phi, plus a share of a cell, is where it should be. In the runs of
# tests/data it is seen within 0.005 of its place, as the curvature and the headwind break the symmetry a little.
_NEAR, _OF_A_CELL = 0.012, 0.75
_SAME = 0.15  # A body within this angle of the planet's place is taken for it,
_RIVAL = 0.5  # if it has this share of the best score, which may be that of another body.


class Sighting(NamedTuple):
    """Of a planet elsewhere than it was said to be."""

    radius: float  # over the one that was given
    azimuth: float  # from the one that was given
    same_orbit: bool


def _resampled(field: Fields, log_r: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """What differs from the median of its ring, in the local Kepler speed. It is 0 outside the run."""
    rings = np.array([np.interp(phi, field.axes[1], ring) for ring in field.values[0]])
    rings = (rings - np.median(rings, axis=1, keepdims=True)) * np.sqrt(field.axes[0])[:, None]
    return np.transpose([np.interp(np.exp(log_r), field.axes[0], ray, 0, 0) for ray in rings.T])


def _score_and_square(flow: np.ndarray) -> np.ndarray:
    """Round each place, the mean of minus the product at opposite places, and the mean square."""
    padded = np.pad(np.pad(flow, ((0, 0), (_ALONG, _ALONG)), "wrap"), ((_RADIALLY, _RADIALLY), (0, 0)))
    near = sliding_window_view(padded, (2 * _RADIALLY + 1, 2 * _ALONG + 1))[..., ::2, ::4]
    sums = [np.einsum("rpij,rpij->rp", near, other) for other in (near[..., ::-1, ::-1], near)]
    return np.array([-sums[0], sums[1]]) / near[0, 0].size


def _vertex(before: float, highest: float, after: float) -> float:
    """Of the parabola through three neighbours, in steps from the middle one."""
    return 0.5 * (after - before) / (2 * highest - before - after or 1)


def elsewhere(velocity: Sequence[Fields]) -> Sighting | None:
    """From the midplane's components on whole rings, in units in which the planet is said to be at (1, 0)."""
    r, nodes = velocity[-1].axes
    log_r = _RING * np.arange(np.floor(np.log(r[0]) / _RING), np.ceil(np.log(r[-1]) / _RING))
    phi = np.linspace(-np.pi, np.pi, _AZIMUTHS, endpoint=False)
    score, square = sum(_score_and_square(_resampled(field, log_r, phi)) for field in velocity)  # type: ignore[misc]
    clear = square > _CLEAR * np.median(square, axis=1, keepdims=True) + _ROUNDING**2
    score = np.where(clear & (score > _SYMMETRIC * square), score, 0)
    if not score.any():
        return None

    on_orbit = abs(log_r) < _NEAR + _RING + _OF_A_CELL * np.interp(1, r[1:], np.diff(r))
    if (nearby := score * np.outer(on_orbit, abs(phi) < _SAME)).max() >= _RIVAL * score.max():
        score = nearby
    ring, ray = np.unravel_index(score.argmax(), score.shape)
    azimuth = phi[ray] + _vertex(*score[ring].take([ray - 1, ray, ray + 1], mode="wrap")) * (phi[1] - phi[0])
    slack = _NEAR + _OF_A_CELL * np.interp(azimuth, nodes[1:], np.diff(nodes))
    if on_orbit[ring] and abs(azimuth) < slack:
        return None
    # Half a ring is what readers turn the arrays by, and they do so exactly.
    azimuth = np.pi if np.pi - abs(azimuth) < slack else azimuth
    return Sighting(float(np.exp(log_r[ring])), float(azimuth), bool(on_orbit[ring]))
