"""`correction`: from tables to a factor that is as quick to evaluate as the emulator, however many rows they have."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.linalg import qr
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from jaxpeb._base.files.text import PathLike
from jaxpeb._base.inputs.params import params_of
from jaxpeb._base.inputs.table import Table
from jaxpeb._base.physics.point import BESIDE, GUSTS
from jaxpeb._surrogates.correction.cover import BRIDGED, Cover, cover_of
from jaxpeb._surrogates.correction.holes import holes_of
from jaxpeb._surrogates.correction.process import Posterior, Process, learnt
from jaxpeb._surrogates.correction.rows import Samples, rows_in, samples_of
from jaxpeb._surrogates.fit.refit import scatter
from jaxpeb._surrogates.formulas.correction import Bumps, Correction, coordinate, matern
from jaxpeb._surrogates.formulas.emulator import LEAST_ERROR

_CENTRES = 256  # A correction has at most this many bumps, which sets the cost of a call.
_PROBES = 4096  # The error is worked out at this many probes, which are points between the rows.
_SUGGESTED = 16  # This many points are suggested for the next measurements.
_REFITS = 3  # The process is fitted at most this often, each time with the limits that the last fit has broken.
_BELOW_LIMIT = 1.0  # A row without hits counts as lying so far below its limit in ln(factor), with as large an error.
_LEAST_TRUST = 0.5  # The process's variance shrinks by no more than this factor where rows happen to be predicted well.
_OVERSHOOT = 0.5  # ln(factor) may exceed that of any row by at most this.
_BESIDE = 0.15  # Beside a lone level, the factor is pinned at this share of the way to the next one.
# Two rows are left out together if they lie within this share of a new point's usual distance from the rows.
_TWIN = 0.3
# `python benchmarks/corrections.py few` has the evidence for these.
_FEW, _SOME = 8, 24  # These are numbers of rows.
_FEATURE_WIDTH = 1.5  # So few rows may have missed a feature of this width in ln(parameter).
# That feature's height in ln(factor) is so many times their misses, within these ends.
_HIGHER, _FEATURE_HEIGHTS = 4, (0.1, 0.35)


def _fitted(rows: Samples, cover: Cover) -> tuple[Posterior, np.ndarray]:
    """Fit the process, and return it with the rows that count.

    A limit counts only if the other rows would otherwise lead above it.
    """
    y = np.where(rows.limit, rows.log_factor - _BELOW_LIMIT, rows.log_factor)
    error = np.where(rows.limit, _BELOW_LIMIT, rows.error)
    used, broken = ~rows.limit, np.False_
    for _ in range(_REFITS):
        used = used | broken
        given = rows.x[used], y[used], error[used]
        posterior = Posterior.of(learnt(cover.directions, *given), *given)
        highest = posterior.mean(rows.x) + 2 * np.sqrt(posterior.variance(rows.x))
        if not (broken := ~used & (highest > rows.log_factor)).any():
            break
    return posterior, used


def _between(cover: Cover) -> np.ndarray:
    """Spread probes evenly over the rows' ranges. Where parameters vary together, the probes keep to that."""
    x = qmc.Halton(len(cover.varied), seed=0).random(_PROBES) * (cover.inside.max(axis=0) + cover.inside.min(axis=0))
    middle, spread = cover.inside.mean(axis=0), cover.inside.std(axis=0)
    along = cover.directions * spread
    return (middle + (x - middle) / spread @ along.T @ along * spread).clip(0, cover.inside.max(axis=0))


def _twins(x: np.ndarray, probes: np.ndarray) -> list[np.ndarray]:
    """For each row, find the rows that are much closer to it than a new point is to any row."""
    tree = KDTree(x / (spread := probes.std(axis=0)))
    return list(map(np.array, tree.query_ball_point(tree.data, _TWIN * np.median(tree.query(probes / spread)[0]))))


def _overlooked(posterior: Posterior, probes: np.ndarray, count: float, misses: np.ndarray) -> np.ndarray:
    """Return the variance from features between the rows.

    A few rows can all miss one, and still predict each other well.
    """
    y, _ = posterior.given
    height = np.clip(_HIGHER * np.sqrt(np.mean(misses**2)), *_FEATURE_HEIGHTS)
    height2 = (height * min(_SOME / count, 1)) ** 2 + np.mean(y**2) * (_FEW / count) ** 3
    features = Process(np.eye(probes.shape[1]) / _FEATURE_WIDTH, 0.0, 1.0, 0.0)
    return height2 * Posterior.of(features, posterior.x, y, np.full(len(y), 0.01)).variance(probes)


def _bridged(posterior: Posterior, cover: Cover) -> Posterior:
    """Make the factor leave each lone level straight towards the next one.

    In a gap the process swings as it likes, and its slope at such a level could have either sign.
    """
    pins, values = [], []
    for level in cover.lone:
        k = cover.varied.index(level.name)
        here = coordinate(level.value, cover.units[level.name]) - cover.spans[k].low
        rows, offsets = posterior.x[abs(posterior.x[:, k] - here) < BRIDGED / 2], cover.inside[:, k] - here
        rows = rows[np.random.default_rng(0).permutation(len(rows))[:_CENTRES]]
        ends = [side * abs(offsets[far]).min() for side in (-1, 1) if (far := side * offsets > BRIDGED / 2).any()]
        # At the end of the range a pin on the other side keeps the line straight through the level.
        for end, share in product(ends, (_BESIDE, -_BESIDE) if len(ends) == 1 else (_BESIDE,)):
            step = end * np.eye(len(cover.varied))[k]
            pins.append(rows + share * step)
            values.append((1 - share) * posterior.mean(rows) + share * posterior.mean(rows + step))
    if not pins:
        return posterior
    x, y = np.vstack([posterior.x, *pins]), np.concatenate([posterior.mean(posterior.x), *values])
    return Posterior.of(posterior.process._replace(nugget=0.0), x, y, np.full(len(y), LEAST_ERROR))


def _bumps(posterior: Posterior, probes: np.ndarray, error: np.ndarray) -> tuple[Bumps, float]:
    """Fit sums over a few rows to the process's mean and error at the probes.

    Also return ln(error) far from those rows.
    """
    from sklearn.linear_model import Ridge

    process, centres, weights = posterior.process, posterior.x, posterior.process.variance * posterior.weights
    if len(centres) > _CENTRES:  # Keep the rows that the others stand in for least.
        centres = centres[
            qr(process.covariance(probes[:: _PROBES // 1024], centres), mode="r", pivoting=True)[1][:_CENTRES]
        ]
    distance2 = cdist(probes @ process.metric.T, centres := centres @ process.metric.T, "sqeuclidean")
    wanted = posterior.mean(probes) - process.mean
    if len(weights) > _CENTRES:
        weights = Ridge(1e-2, fit_intercept=False).fit(matern(distance2), wanted, error**-2.0).coef_
    missed = posterior._replace(x=probes[::4]).nearby(probes, (matern(distance2) @ weights - wanted)[::4] ** 2)
    bumps = Bumps(centres, weights, 4 * float(np.mean(distance2.min(axis=1))) + 1e-9)
    fit = Ridge(1e-2).fit(bumps.spacing2 * bumps.broad(distance2), 0.5 * np.log(error**2 + missed))
    return bumps._replace(weights=np.stack([weights, bumps.spacing2 * fit.coef_])), float(fit.intercept_)


def _wanted(posterior: Posterior, probes: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """Return the probes that are least sure, each given that those before it have been measured."""
    k = posterior.process.covariance(probes, posterior.x)
    covariance, chosen = posterior.process.covariance(probes, probes) - k @ posterior.inverse @ k.T, []
    for _ in range(_SUGGESTED):
        chosen.append(best := np.argmax(worth * np.diag(covariance)))
        covariance -= np.outer(covariance[best], covariance[best]) / (covariance[best, best] + 1e-9)
    return probes[chosen]


def correction(tables: Table | PathLike | Sequence[Table | PathLike]) -> Correction:
    """Learn a smooth factor on the emulator from rates or efficiencies in your own gas (see docs/correction.md).

    The factor depends on the parameters that vary in the tables. A row without hits counts as an upper limit.

    Args:
        tables: one from `sweep` or `read_table`, or its path, or a list of them. Together they may have 4,000 rows.
    """
    rows, quantities = rows_in(tables)
    cover = cover_of(rows.point)
    posterior, used = _fitted(samples := samples_of(rows, cover), cover)
    probes = np.vstack([_between(cover), posterior.x])
    covered = cover.covered(probes)  # In a gap, `Correction` adds its own doubt to the error at the nearer end.
    twins = _twins(posterior.x, covered[:_PROBES])
    limit, (misses, _) = samples.limit[used], posterior.misses(twins)
    trust = np.maximum(posterior.nearby(covered, posterior.surprises(twins)), _LEAST_TRUST)
    # Among limits, the factor may be anything below them.
    unseen = posterior._replace(x=samples.x).nearby(covered, samples.limit.astype(float))
    disagreement = posterior.rougher().mean(covered) - posterior.mean(covered)
    variance = trust * posterior.variance(covered) + disagreement**2 + unseen * _BELOW_LIMIT**2
    # The process's own numbers are uncertain too, the more so the fewer rows there are.
    count = sum(1 / len(x) for x in twins)
    variance = variance * (1 + (_FEW / count) ** 2) + _overlooked(posterior, covered, count, misses)
    # More rows do not average a conflict away.
    variance += posterior._replace(x=samples.x).nearby(covered, samples.conflict**2)
    bumps, far = _bumps(_bridged(posterior, cover), probes, np.sqrt(variance))
    holes = holes_of(cover, covered[:_PROBES])

    some = slice(_PROBES // 4)
    wanted = cover.points(rows.point, _wanted(posterior, probes[some], (trust * (1 - unseen) ** 4)[some]))
    # A sweep of epsilon has gusts by default in some gases, so it has to be told even of those that are 0.
    stated = GUSTS if "epsilon" in quantities else ()
    beside = {name: x for name in (*BESIDE, *GUSTS) if (x := getattr(wanted, name)).any() or name in stated}
    return Correction(
        varied=cover.varied,
        scatter=float(np.expm1(scatter(np.hypot(misses, samples.conflict[used])[~limit]))),
        suggested=Table(params_of(wanted), extra=beside),
        quantities=quantities,
        rows=rows,
        units=cover.units,
        spans=cover.spans,
        holes=holes,
        lone=cover.lone,
        firsts=cover.firsts,
        metric=posterior.process.metric,
        bumps=bumps,
        levels=(posterior.process.mean, far, float(rows.log_factor[~rows.limit].max()) + _OVERSHOOT),
    )
