"""A Gaussian process through the rows, and its errors by cross-validation.

The equations are those of Rasmussen & Williams (2006, Gaussian Processes for Machine Learning), Sects. 2.2 and 5.4.2.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from jaxpeb._surrogates.formulas.correction import matern
from jaxpeb._surrogates.formulas.emulator import LEAST_ERROR

_LEARNT_FROM = 300  # The correlation lengths are learnt from at most this many rows.
_LENGTHS = (0.03, 30.0)  # The correlation lengths lie between these multiples of the rows' spread.
# The variance is at most this many times that of the rows. Taller bumps would cancel each other beyond the digits of
# float32.
_TALLEST = 10
_TURNS = 2  # This many attempts are made to turn the axes along a valley or a cliff.
_NEIGHBOURS = 10  # The misses of this many nearby rows say how far the process can be trusted between them.
FEW_LEVELS = 12  # If a parameter has at most this many levels, all rows at one level are left out together.


class Process(NamedTuple):
    """This is a Gaussian process before it has seen the single rows."""

    metric: np.ndarray  # This scales coordinates so that they count in correlation lengths.
    mean: float
    variance: float
    nugget: float  # This is the variance of what differs from row to row, beyond their errors.

    def covariance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.variance * matern(cdist(a @ self.metric.T, b @ self.metric.T, "sqeuclidean"))


class Posterior(NamedTuple):
    """A posterior is a process that has seen the rows."""

    process: Process
    x: np.ndarray
    inverse: np.ndarray  # This is the inverse of the rows' covariance.
    weights: np.ndarray
    given: tuple[np.ndarray, np.ndarray]  # These are the rows' values and their errors.

    @classmethod
    def of(cls, process: Process, x: np.ndarray, y: np.ndarray, error: np.ndarray) -> "Posterior":
        inverse = np.linalg.inv(process.covariance(x, x) + np.diag(error**2 + process.nugget))
        return cls(process, x, inverse, inverse @ (y - process.mean), (y, error))

    def mean(self, x: np.ndarray) -> np.ndarray:
        return self.process.mean + self.process.covariance(x, self.x) @ self.weights

    def variance(self, x: np.ndarray) -> np.ndarray:
        k = self.process.covariance(x, self.x)
        return np.maximum(self.process.variance - (k @ self.inverse * k).sum(axis=1), 0) + self.process.nugget

    def rougher(self) -> "Posterior":
        """Return a second opinion, with half the correlation lengths.

        It differs most where a steep slope is extrapolated.
        """
        return Posterior.of(self.process._replace(metric=2 * self.process.metric), self.x, *self.given)

    def _left_out(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the misses of these rows from what all others predict for them, and the variances of those."""
        spread = np.linalg.inv(self.inverse[np.ix_(rows, rows)])
        return spread @ self.weights[rows], np.diag(spread)

    def misses(self, twins: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return how far each row is from what the others predict, and the variance of that.

        A row is left out with its twins, which include the row itself.
        """
        found = [np.array(self._left_out(rows))[:, rows == row][:, 0] for row, rows in enumerate(twins)]
        return tuple(np.transpose(found))

    def surprises(self, twins: Sequence[np.ndarray]) -> np.ndarray:
        """Return the squared misses in units of their errors, or more if whole levels of a grid are predicted worse."""
        misses, variances = self.misses(twins)
        found = misses**2 / variances
        for column in self.x.T:
            levels = np.unique(column)
            if not 2 < len(levels) <= FEW_LEVELS:
                continue
            for level in levels:
                misses, variances = self._left_out(rows := np.flatnonzero(column == level))
                found[rows] = np.maximum(found[rows], misses**2 / variances)
        return found

    def nearby(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the mean of the rows' values round each x. The nearest rows count most."""
        distance = cdist(x @ self.process.metric.T, self.x @ self.process.metric.T, "sqeuclidean")
        reach = np.partition(distance, count := min(_NEIGHBOURS, len(self.x) - 1), axis=1)[:, [count]]
        shares = np.exp(-2 * distance / (reach + 1e-12))
        return shares @ values / shares.sum(axis=1)


def _likeliest(axes: np.ndarray, x: np.ndarray, y: np.ndarray, error: np.ndarray) -> tuple[float, Process]:
    """Find the likeliest process with a correlation length along each axis.

    Return ln of its likelihood, and the process.
    """
    # Importing scikit-learn takes a second and sets environment variables, so it waits until it is needed.
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    axes, mean = axes / (x @ axes.T).std(axis=0)[:, None], float(y.mean())
    shape = kernels.ConstantKernel(y.var() + 1e-3, (1e-4, _TALLEST * y.var() + 0.01)) * kernels.Matern(
        [1.0] * len(axes), _LENGTHS, nu=2.5
    )
    kernel = shape + kernels.WhiteKernel(1e-3, (LEAST_ERROR**2, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # A length at its bound means that the axis hardly matters.
        fit = GaussianProcessRegressor(kernel, alpha=error**2).fit(x @ axes.T, y - mean)
    variance, *lengths, nugget = np.exp(fit.kernel_.theta)
    return fit.log_marginal_likelihood_value_, Process(axes / np.array(lengths)[:, None], mean, variance, nugget)


def learnt(axes: np.ndarray, x: np.ndarray, y: np.ndarray, error: np.ndarray) -> Process:
    """Return the likeliest process.

    A factor often follows a product of powers, such as q_p tau_s. So the axes are turned to the principal ones of its
    gradient, if that makes the rows likelier by more than the new angles would by chance.
    """
    some = np.random.default_rng(0).permutation(len(x))[:_LEARNT_FROM]
    x, y, error = x[some], y[some], error[some]
    likelihood, process = _likeliest(axes, x, y, error)
    if len(axes) < 2:  # A single axis cannot be turned.
        return process
    for _ in range(_TURNS):
        posterior = Posterior.of(process, x, y, error)
        slopes = np.array([posterior.mean(x + 1e-3 * step) - posterior.mean(x) for step in np.linalg.pinv(axes).T])
        turned = _likeliest(np.linalg.eigh(slopes @ slopes.T)[1].T @ axes, x, y, error)
        if turned[0] < likelihood + len(axes) * (len(axes) - 1):
            break
        likelihood, process = turned
    return process
