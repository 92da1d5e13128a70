"""Looking for the points at which the emulator is most likely to be confidently wrong."""

import numpy as np
from points import columns, with_radius

from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import Point
from jaxpeb._surrogates.formulas import emulator, network
from jaxpeb._surrogates.formulas.features import features

MOVES = 40  # of a climb. With many more, the climbs end at the same few points.


def least_error(p, quantity):
    value, error = getattr(emulator, quantity)(p)
    return -error / value


def largest_correction(p, quantity):
    f = features(p)
    fitted = emulator.fitted_rate(f, network.outputs)
    if quantity == "epsilon":
        fitted = emulator.fitted_depth(p, f, emulator.log_over_flux(p, fitted), network.outputs)
    return abs(fitted.correction)


def climbed(starts, others, score):
    """Each move takes a parameter or two from one of the other points, and is kept if the score rises."""

    def in_hill_radii(points):
        p = columns(points)
        return np.transpose(p._replace(r_planet=p.r_planet / disk.hill_radius(p.q_p)))

    def points_of(rows):
        return [with_radius(Point(*row), Point(*row).r_planet) for row in rows.tolist()]

    rng, rows, others = np.random.default_rng(0), in_hill_radii(starts), in_hill_radii(others)
    for _ in range(MOVES):
        moved = np.where(rng.random(rows.shape) < 0.15, rng.choice(others, len(rows)), rows)
        better = score(columns(points_of(moved))) > score(columns(points_of(rows)))
        rows[better] = moved[better]
    return points_of(rows)
