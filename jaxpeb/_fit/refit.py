"""`refit`: new constants for the prescription, with uncertainties, from a table of efficiencies or rates."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpeb._fit.likelihood import FEW_HITS, Guess, Measured, Rows, curvature, descend, gain, log_prescribed
from jaxpeb._fit.table import Table, admit_table, quantity_in
from jaxpeb._inputs.choices import checked_names
from jaxpeb._inputs.door import POSITIVE
from jaxpeb._inputs.measured import EPSILON, Quantity
from jaxpeb._inputs.ranges import check_radius, checked_constants, point_of
from jaxpeb._inputs.warnings import warn
from jaxpeb._physics.point import Point
from jaxpeb._physics.prescription import (
    PUBLISHED,
    Constants,
    approach,
    beyond_prescription,
    log_flux,
    pebble_layer,
)
from jaxpeb._runtime.forks import check_not_stranded

DEFAULT_FREE = ("A_2", "A_3", "a_turb", "a_i")
_UNCONSTRAINED = 1.0  # error in ln(constant): not known to a factor e
_SPARE_ROWS = 2  # beyond the number of constants, to tell the misfit
_SETTLED = 0.1  # the distance left to the optimum, in standard errors
_FIRST_MISFIT = 0.5


class Fit(NamedTuple):
    """The outcome of `refit`.

    Attributes:
        constants: all eight; those not in `fitted` keep their starting values.
        errors: one standard deviation of each; NaN for those not in `fitted`.
        correlation: matrix over the constants in `fitted`.
        fitted: the constants that were fitted.
        unconstrained: those asked for that the table cannot constrain.
        misfit: the scale of the prescription's own error in ln(epsilon), beyond the error bars, at f_set = 1.
        scatter_before: the |residual| within which 68% of the rows lie, with the starting constants.
        scatter_after: the same with the fitted ones.
        converged: the search ended at an optimum.
        residuals: ln(measured / prescribed) for each row of the table; NaN without hits.
        used: the rows that entered the fit.
        notes: what was set aside or left alone, and why.
    """

    constants: Constants
    errors: Constants
    correlation: np.ndarray
    fitted: tuple[str, ...]
    unconstrained: tuple[str, ...]
    misfit: float
    scatter_before: float
    scatter_after: float
    converged: bool
    residuals: np.ndarray
    used: np.ndarray
    notes: tuple[str, ...]


def _columns(table: Table) -> tuple[Point, np.ndarray, np.ndarray]:
    if not isinstance(table, Table):
        raise TypeError(f"table must be a jaxpeb.Table, as read_table returns; got {type(table).__name__}")
    quantity = quantity_in(table)
    names = quantity.name, f"{quantity.name}_err"
    value, error = (getattr(table, name) for name in names)
    if value is None:
        raise ValueError("a refit needs the column epsilon or rate, which the table lacks")
    given = admit_table(table, quantity, **{names[0]: value, names[1]: 0.0 if error is None else error})
    check_radius(p := point_of(given.values))
    measured = (given.values[name] for name in names)
    columns = [np.asarray(x, float).ravel() for x in np.broadcast_arrays(*p, *measured)]
    return Point(*columns[:-2]), columns[-2], columns[-1]


def _usable(rows: Rows, quantity: Quantity, value: np.ndarray, error: np.ndarray, notes: list[str]) -> np.ndarray:
    # Judged by the prescription as well, because a measured epsilon saturates below 1.
    highest = np.maximum(value, np.exp(log_prescribed(rows, PUBLISHED))) * (quantity is EPSILON)
    beyond = beyond_prescription(rows.params, highest)
    reasons = {f"{reason}, outside the prescription's range": met for reason, met in beyond.items()}
    reasons[f"{quantity.name} = 0 and no error bar"] = (value == 0) & (error == 0)
    used = np.ones(len(value), bool)
    for reason, met in reasons.items():
        if count := (met & used).sum():
            notes.append(f"set aside {count} of {len(used)} rows with {reason}")
        used &= ~met
    return used


@np.errstate(all="ignore")  # rows that are 0 with no error bar are set aside
def _rows(p: Point, quantity: Quantity, value: np.ndarray, error: np.ndarray) -> Rows:
    p = p._replace(eta=abs(p.eta))
    log_f_set = approach(p, PUBLISHED, pebble_layer(p, (p.gust_x, p.gust_y, 1.0))).log_f_set
    return Rows(p, Measured.of(value, error), log_flux(p) if quantity is EPSILON else 0 * value, log_f_set)


def _uncertainty(guess: Guess, free: np.ndarray, rows: Rows) -> tuple[np.ndarray, np.ndarray, float]:
    """Errors of the free logarithms, their correlations, and the distance to the optimum."""
    information, scores = map(np.asarray, curvature(guess, rows))
    information, scores = information[np.ix_(free, free)], scores[:, free]
    # The ridge turns a direction without information into a huge error instead of a failure.
    expected = np.linalg.inv(information + np.diag(1e-12 * np.diag(information) + 1e-6))
    # The sandwich form sees rows that scatter more than the rest, but fails when they are few.
    sandwich = expected @ scores.T @ scores @ expected
    count = len(scores)
    variance = np.maximum(np.diag(expected), np.diag(sandwich)) * count / max(count - free.sum(), 1)
    scale, newton = np.sqrt(np.diag(expected)), np.zeros(len(free))
    newton[free] = -expected @ scores.sum(axis=0)
    return np.sqrt(variance), expected / np.outer(scale, scale), float(np.sqrt(2 * gain(guess, newton, rows)))


def scatter(residuals: np.ndarray) -> float:
    """The |residual| within which 68% of the rows lie: a standard deviation that outliers leave alone."""
    return float(np.quantile(np.abs(residuals), 0.6827)) if len(residuals) else np.nan


def refit(table: Table, free: Sequence[str] = DEFAULT_FREE, *, start: Constants = PUBLISHED) -> Fit:
    """Fit the prescription to a table's efficiencies, or to its rates if it has none (see docs/refit.md).

    Args:
        table: from `read_table`, `sweep` or `calibration_table`, or made by hand.
        free: the names of the constants to fit.
        start: where the search begins, and the values of the constants that stay.
    """
    asked = checked_names("free", free, Constants._fields)
    check_not_stranded()
    start = checked_constants(start)
    for name in asked:
        POSITIVE.check(f"the start of {name}", getattr(start, name))
    p, epsilon, error = _columns(table)
    notes: list[str] = []
    # The fit is float64 throughout, and Optax's line search mixes types and ranks.
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        every = _rows(p, quantity_in(table), epsilon, error)
        used = _usable(every, quantity_in(table), epsilon, error, notes)
        rows = jax.tree.map(lambda column: column[used], every)
        room = int((~rows.measured.empty).sum()) - _SPARE_ROWS
        if room < 1:
            raise ValueError("; ".join([f"a refit needs at least {_SPARE_ROWS + 1} rows with hits", *notes]))

        moving = np.isin(Constants._fields, asked)
        first = Guess(np.log(np.maximum(np.array(start, float), 1e-300)), np.full(2, _FIRST_MISFIT))
        while True:  # until all that move are constrained
            best = jax.device_get(descend(first, moving, rows))
            errors, correlation, distance = _uncertainty(best, moving, rows)
            if not moving.any() or (moving.sum() <= room and errors.max() < _UNCONSTRAINED):
                break
            moving[np.flatnonzero(moving)[np.argmax(errors)]] = False

        values, spread = np.where(moving, np.exp(best.logs), np.array(start, float)), np.full(len(moving), np.nan)
        spread[moving] = errors * values[moving]
        constants = Constants(*values.tolist())
        measured = np.log(np.where(epsilon > 0, epsilon, np.nan))
        before, after = (measured - log_prescribed(every, c) for c in (start, constants))

    fitted = tuple(np.compress(moving, Constants._fields).tolist())
    unconstrained = tuple(name for name in asked if name not in fitted)
    notes += [f"the table cannot constrain {name}, which stays {getattr(start, name):g}" for name in unconstrained]
    converged = distance < _SETTLED
    if not converged:
        notes.append("the fit did not converge: do not use these constants")
    for note in notes:
        warn(note)
    firm = used & (epsilon > 0) & (epsilon**2 >= FEW_HITS * error**2)
    return Fit(
        constants=constants,
        errors=Constants(*spread.tolist()),
        correlation=correlation,
        fitted=fitted,
        unconstrained=unconstrained,
        misfit=abs(float(best.misfit[0])),
        scatter_before=scatter(before[firm]),
        scatter_after=scatter(after[firm]),
        converged=converged,
        residuals=after,
        used=used,
        notes=tuple(notes),
    )
