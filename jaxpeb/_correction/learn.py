"""`correction`: from tables to a factor that is as quick to evaluate as the emulator, however many rows they have."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import qr
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from jaxpeb._correction.process import Posterior, learnt
from jaxpeb._correction.rows import Cover, Rows, cover_of, rows_in
from jaxpeb._files.text import PathLike
from jaxpeb._fit.refit import scatter
from jaxpeb._fit.table import Table
from jaxpeb._formulas.correction import Bumps, Correction, matern
from jaxpeb._inputs.params import params_of
from jaxpeb._physics.point import BESIDE, GUSTS

_CENTRES = 256  # at most, which sets the cost of a call
_PLACES = 4096  # between the rows, at which the error is worked out
_SUGGESTED = 16
_BELOW_LIMIT = 1.0  # a row without hits counts as lying so far below its limit in ln(factor), with as large an error
_LEAST_TRUST = 0.5  # the least factor on the process's variance, where rows happen to be predicted well
_OVERSHOOT = 0.5  # the most by which ln(factor) may exceed that of any row


def _fitted(rows: Rows, cover: Cover) -> tuple[Posterior, np.ndarray]:
    """And the rows that count. A limit does so only if the other rows would otherwise lead above it."""
    y, error = rows.log_factor - _BELOW_LIMIT * rows.limit, np.where(rows.limit, _BELOW_LIMIT, rows.error)
    used, broken = ~rows.limit, np.False_
    for _ in range(3):
        used = used | broken
        given = cover.inside[used], y[used], error[used]
        posterior = Posterior.of(learnt(cover.directions, *given), *given)
        highest = posterior.mean(cover.inside) + 2 * np.sqrt(posterior.variance(cover.inside))
        if not (broken := ~used & (highest > rows.log_factor)).any():
            break
    return posterior, used


def _between(cover: Cover) -> np.ndarray:
    """Evenly spread places in the rows' ranges. Where parameters vary together, they keep to that."""
    x = qmc.Halton(len(cover.varied), seed=0).random(_PLACES) * (cover.inside.max(axis=0) + cover.inside.min(axis=0))
    middle, spread = cover.inside.mean(axis=0), cover.inside.std(axis=0)
    along = cover.directions * spread
    return (middle + (x - middle) / spread @ along.T @ along * spread).clip(0, cover.inside.max(axis=0))


def _bumps(posterior: Posterior, places: np.ndarray, error: np.ndarray) -> tuple[Bumps, float]:
    """The process's mean and its error at these places, as sums over a few rows; and ln(error) far from those."""
    from sklearn.linear_model import Ridge

    process, centres, weights = posterior.process, posterior.x, posterior.process.variance * posterior.weights
    if len(centres) > _CENTRES:  # those that the others stand in for least
        centres = centres[
            qr(process.covariance(places[:: _PLACES // 1024], centres), mode="r", pivoting=True)[1][:_CENTRES]
        ]
    distance2 = cdist(places @ process.metric.T, centres := centres @ process.metric.T, "sqeuclidean")
    wanted = posterior.mean(places) - process.mean
    if len(weights) > _CENTRES:
        weights = Ridge(1e-2, fit_intercept=False).fit(matern(distance2), wanted, error**-2.0).coef_
    missed = posterior._replace(x=places[::4]).nearby(places, (matern(distance2) @ weights - wanted)[::4] ** 2)
    bumps = Bumps(centres, weights, 4 * float(np.mean(distance2.min(axis=1))) + 1e-9)
    fit = Ridge(1e-2).fit(bumps.spacing2 * bumps.broad(distance2), 0.5 * np.log(error**2 + missed))
    return bumps._replace(weights=np.stack([weights, bumps.spacing2 * fit.coef_])), float(fit.intercept_)


def _wanted(posterior: Posterior, places: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """The places that are least sure, each given that those before it have been measured."""
    k = posterior.process.covariance(places, posterior.x)
    covariance, chosen = posterior.process.covariance(places, places) - k @ posterior.inverse @ k.T, []
    for _ in range(_SUGGESTED):
        chosen.append(best := np.argmax(worth * np.diag(covariance)))
        covariance -= np.outer(covariance[best], covariance[best]) / (covariance[best, best] + 1e-9)
    return places[chosen]


def correction(tables: Table | PathLike | Sequence[Table | PathLike]) -> Correction:
    """Learn a smooth factor on the emulator from rates or efficiencies in your own gas (see docs/correction.md).

    The factor depends on the parameters that vary in the tables. A row without hits counts as an upper limit.

    Args:
        tables: one from `sweep` or `read_table`, or its path, or a list of them. Together they may have 4,000 rows.
    """
    rows, quantities = rows_in(tables)
    posterior, used = _fitted(rows, cover := cover_of(rows.point))
    limit, misses = rows.limit[used], posterior.misses()

    places = np.vstack([_between(cover), posterior.x])
    trust = np.maximum(posterior.nearby(places, posterior.surprises()), _LEAST_TRUST)
    # Among limits, the factor may be anything below them.
    unseen = posterior._replace(x=cover.inside).nearby(places, rows.limit.astype(float))
    disagreement = posterior.rougher().mean(places) - posterior.mean(places)
    variance = trust * posterior.variance(places) + disagreement**2 + unseen * _BELOW_LIMIT**2
    bumps, far = _bumps(posterior, places, np.sqrt(variance))

    some = slice(_PLACES // 4)
    wanted = cover.points(rows.point, _wanted(posterior, places[some], (trust * (1 - unseen) ** 4)[some]))
    beside = {name: x for name in (*BESIDE, *GUSTS) if (x := getattr(wanted, name)).any()}
    return Correction(
        varied=cover.varied,
        scatter=float(np.expm1(scatter(misses[~limit]))),
        suggested=Table(params_of(wanted), extra=beside),
        quantities=quantities,
        rows=rows,
        units=cover.units,
        spans=cover.spans,
        metric=posterior.process.metric,
        bumps=bumps,
        levels=(posterior.process.mean, far, float(rows.log_factor[~rows.limit].max()) + _OVERSHOOT),
    )
