"""The best constants and their errors, for a given choice of those that move."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpeb._surrogates.fit.formula import Formula
from jaxpeb._surrogates.fit.likelihood import FitRows, Guess, curvature, descend, gain, rise

SETTLED = 0.1  # A search has settled within this many standard errors of the optimum.
_UNCONSTRAINED = 1.0  # With this error in its logarithm, a constant is not known to a factor e.
# A formula's constant is unconstrained from this error, in steps that change the formula by e. It is large, as the
# formula's pivots may lie far from the rows.
_DEGENERATE = 100.0
_TIED = 3  # A constant is tied to those that are held if freeing them would widen its error by this factor.
_FLAT = 0.1  # A smaller rise of the loss counts as none.
_RESTARTS = 20
_FIRST_MISFIT = 0.5


def _uncertainty(guess: Guess, free: np.ndarray, rows: FitRows) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the errors of the guess's free numbers, their correlations, and the distance to the optimum."""
    information, scores = map(np.asarray, curvature(guess, rows))
    # Rows at one point share the formula's misfit there, so measuring a point again does not average that away.
    points, point = np.unique(np.transpose(rows.params), axis=0, return_inverse=True)
    information, scores = information[np.ix_(free, free)], scores[:, free]
    shared = np.zeros((len(points), free.sum()))
    np.add.at(shared, point, scores)
    # The ridge turns a direction without information into a huge error instead of a failure.
    expected = np.linalg.inv(information + np.diag(1e-12 * np.diag(information) + 1e-6))
    # The sandwich form sees rows that scatter more than the rest, but fails when they are few.
    variance = np.diag(expected) * len(scores) / max(len(scores) - free.sum(), 1)
    for parts in (scores, shared):
        sandwich = ((parts @ expected) ** 2).sum(axis=0)
        variance = np.maximum(variance, sandwich * len(parts) / max(len(parts) - free.sum(), 1))
    scale, newton = np.sqrt(np.diag(expected)), np.zeros(len(free))
    newton[free] = -expected @ scores.sum(axis=0)
    return np.sqrt(variance), expected / np.outer(scale, scale), float(np.sqrt(2 * gain(guess, newton, rows)))


class Found(NamedTuple):
    """This is what a search has found."""

    values: np.ndarray  # These are the values of all constants.
    errors: np.ndarray  # These are the errors of the constants that have moved.
    correlation: np.ndarray
    misfit: float
    distance: float  # This is the distance to the optimum, in standard errors.
    loosest: float  # This is the largest error, over that from which a constant is unconstrained.
    weakest: int  # The constant with this index has the largest error.
    tied: tuple[int, ...]  # These constants are known only together with some that were asked for but held.
    runaway: tuple[int, ...] = ()  # These constants have gone to where they no longer matter.


def _found(
    best: Guess,
    values: np.ndarray,
    steps: np.ndarray,
    asked: np.ndarray,
    moving: np.ndarray,
    rows: FitRows,
    limit: float,
) -> Found:
    """Sum up a search. `steps` are the changes of the constants for a unit change of the guess."""
    errors, _, distance = _uncertainty(best, moving, rows)
    loosest, weakest = errors.max(initial=0) / limit, np.flatnonzero(moving)[np.argmax(errors)] if moving.any() else -1
    # A constant that is held for want of rows is still unknown, and the errors of the others have to allow for that.
    whole, correlation, _ = _uncertainty(best, asked, rows)
    whole, correlation = whole[moving[asked]], correlation[np.ix_(moving[asked], moving[asked])]
    tied = tuple(np.flatnonzero(moving)[whole > _TIED * errors].tolist())
    return Found(
        values, whole * steps[moving], correlation, abs(float(best.misfit[0])), distance, loosest, weakest, tied
    )


def fit_prescription(start: np.ndarray, asked: np.ndarray, moving: np.ndarray, rows: FitRows) -> Found:
    """Fit the prescription, by a search in the logarithms of its constants."""
    best = jax.device_get(descend(Guess(np.log(np.maximum(start, 1e-300)), np.full(2, _FIRST_MISFIT)), moving, rows))
    values = np.where(moving, np.exp(best.coordinates), start)
    return _found(best, values, values, asked, moving, rows, _UNCONSTRAINED)


def fit_formula(
    formula: Formula, used: np.ndarray, start: np.ndarray, asked: np.ndarray, moving: np.ndarray, rows: FitRows
) -> Found:
    """Fit a user's formula.

    The right steps are known only near the optimum, so the search begins anew until it stays where it is.
    """
    values, misfit = start, np.full(2, _FIRST_MISFIT)
    for _ in range(_RESTARTS):
        steps = formula.steps(values, used)
        scaled = rows._replace(formula=formula.around(values, steps, used))
        best = jax.device_get(descend(Guess(0 * values, misfit), moving, scaled))
        values = values + np.where(moving, steps * best.coordinates, 0)
        found = _found(best, values, steps, asked, moving, scaled, _DEGENERATE)
        if found.distance < SETTLED and abs(best.coordinates).max() < 1:
            break
    # Three errors away the loss should be 4.5 higher. The steps alone cannot tell, as they grow when a slope fades.
    three = 3 / np.sqrt(np.diag(curvature(best, scaled)[0]) + 1e-12)
    flat = moving & (np.asarray(rise(best, three, scaled)) < _FLAT)
    return found._replace(runaway=tuple(np.flatnonzero(flat).tolist()))
