"""`refit`: constants for the prescription or a formula, with uncertainties, from a table of measurements."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpeb._base.inputs.choices import checked_names
from jaxpeb._base.inputs.door import FINITE, POSITIVE
from jaxpeb._base.inputs.measured import EPSILON, TORQUE, Quantity
from jaxpeb._base.inputs.params import Params, params_of
from jaxpeb._base.inputs.ranges import checked_constants
from jaxpeb._base.inputs.table import Table, columns_of, quantity_in
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.physics.point import Point
from jaxpeb._base.physics.prescription import (
    PUBLISHED,
    Constants,
    approach,
    beyond_prescription,
    log_flux,
    pebble_layer,
)
from jaxpeb._base.runtime.forks import check_not_stranded
from jaxpeb._surrogates.fit.formula import formula_of
from jaxpeb._surrogates.fit.likelihood import FEW_HITS, FitRows, Measured, log_prescribed
from jaxpeb._surrogates.fit.screening import doubts, gases_in, repeats, set_aside, several_gases, unmeasured
from jaxpeb._surrogates.fit.search import SETTLED, fit_formula, fit_prescription

DEFAULT_FREE = ("A_2", "A_3", "a_turb", "a_i")
_OUTLYING, _OFF = 6, 0.2  # An outlier is off by so many times its error and the scatter, and by at least this much.
_UNSEEN = 20  # A row with few hits is an outlier if it should have had this many times more.
_NAMED = 8  # A note names this many of the worst outliers.
_ONE_SIGMA = 0.6827  # This share of a normal distribution lies within one standard deviation.
_LARGEST_LOG = 700  # The exponential of a larger number would soon overflow float64.
_SPARE_ROWS = 2  # To tell the misfit, a fit needs this many rows more than it has constants.


class Fit(NamedTuple):
    """The outcome of `refit`.

    Attributes:
        constants: all eight, or a dictionary for your own model. Those not in `fitted` keep their starting values.
        errors: one standard deviation of each, which allows for the `unconstrained`; NaN for those not in `fitted`.
        correlation: matrix over the constants in `fitted`.
        fitted: the constants that were fitted.
        unconstrained: those asked for that the table cannot constrain.
        misfit: the scale of the prescription's own error in ln(epsilon), beyond the error bars, at f_set = 1.
        scatter_before: the |residual| within which 68% of the rows lie, with the starting constants.
        scatter_after: the same with the fitted ones.
        converged: the search ended at an optimum.
        residuals: ln(measured / prescribed) for each row of the table; NaN without hits. For torques, the difference
            over the size of the measured one.
        used: the rows that entered the fit.
        notes: what was set aside or left alone and why, and the rows that are outliers.
    """

    constants: Any
    errors: Any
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


def _usable(
    table: Table, p: Point, value: np.ndarray, error: np.ndarray, rows: FitRows | None
) -> tuple[np.ndarray, list[str]]:
    """Return which rows the fit may use, and notes on the others.

    Without `rows` the formula is the user's, whose range and columns are not known.
    """
    reasons = unmeasured(table, quantity := quantity_in(table), value, error)
    if rows is not None:  # The prescription judges a row too, because a measured epsilon saturates below 1.
        if quantity is EPSILON:
            highest = np.maximum(value, np.exp(log_prescribed(rows, PUBLISHED)))
        else:
            highest = np.zeros_like(value)  # A rate does not saturate.
        beyond = beyond_prescription(rows.params, highest)
        reasons = {f"{reason}, outside the prescription's range": met for reason, met in beyond.items()} | reasons
    reasons["the point, the value and the error of an earlier row"] = repeats([*p, value, error])
    used, notes = set_aside(reasons)
    gases = np.where(used, gases_in(table, len(used)), "")
    return used, notes + doubts(table, used) + several_gases(p, gases, may_overlap=rows is None)


@np.errstate(all="ignore")  # Rows that are 0 with no error bar are set aside.
def _rows(p: Point, quantity: Quantity, value: np.ndarray, error: np.ndarray) -> FitRows:
    p = p._replace(eta=abs(p.eta))
    log_f_set = approach(p, PUBLISHED, pebble_layer(p, (p.gust_x, p.gust_y, 1.0))).log_f_set
    return FitRows(p, Measured.of(value, error), log_flux(p) if quantity is EPSILON else 0 * value, log_f_set)


def scatter(residuals: np.ndarray) -> float:
    """Return the |residual| within which 68% of the rows lie: a standard deviation that outliers leave alone."""
    return float(np.quantile(np.abs(residuals), _ONE_SIGMA)) if len(residuals) else np.nan


def _outliers(excess: np.ndarray, measured: Measured, used: np.ndarray, usual: float, factors: bool) -> list[str]:
    """Return a note on the rows that the fit has given up, as its heavy tails let it.

    `excess` is ln(measured / fitted).
    """
    # A row with few hits may be far too low by chance, so it is judged by the hits that it should have had.
    far = abs(excess) > np.maximum(_OUTLYING * np.sqrt(np.nan_to_num(usual) ** 2 + measured.variance), _OFF)
    rows = np.flatnonzero(used & np.where(measured.variance > 1 / FEW_HITS, excess < -np.log(_UNSEEN), far))
    rows = rows[np.argsort(-abs(excess[rows]))]
    if not len(rows):
        return []
    named = []
    for row in rows[:_NAMED]:
        x = excess[row]
        ratio = f"{np.exp(min(x, _LARGEST_LOG)):.3g} times the fit" if factors else f"off by {x:+.0%}"
        named.append(f"row {row + 1} is below {ratio}" if measured.empty[row] else f"row {row + 1} is {ratio}")
    if len(rows) > _NAMED:
        named.append("...")
    return [f"{len(rows)} of {used.sum()} rows are outliers, which the scatter does not show: {', '.join(named)}"]


def _unconstrained(held: Mapping[str, float], tied: Sequence[str]) -> list[str]:
    """Return a note on each constant that keeps its start. The last also names those whose values hang on that."""
    notes = [f"the table cannot constrain {name}, which stays {value:g}" for name, value in held.items()]
    if tied:
        notes[-1] += f". Another start would change {' and '.join(tied)} too, which the errors include"
    return notes


def _checked_start(start: Any, own: bool) -> dict[str, float]:
    if not own:
        return checked_constants(PUBLISHED if start is None else start)._asdict()
    if not isinstance(start, Mapping) or not start:
        raise TypeError(f'a model needs its constants by name, as in start={{"a": 1.0}}; got {start!r}')
    for name, value in start.items():
        if np.ndim(value):
            raise ValueError(f"the start of {name} must be a single number")
    return {name: float(FINITE.check(f"the start of {name}", value)) for name, value in start.items()}


def refit(
    table: Table,
    free: Sequence[str] | None = None,
    *,
    start: Constants | Mapping[str, float] | None = None,
    model: Callable[[Params, dict[str, Any]], Any] | None = None,
) -> Fit:
    """Fit the prescription or your own formula to a table's efficiencies, rates or torques (see docs/refit.md).

    Args:
        table: from `read_table`, `sweep` or `calibration_table`, or made by hand.
        free: the names of the constants to fit. By default A_2, A_3, a_turb and a_i, or all of a model's.
        start: where the search begins, and the values of the constants that stay. By default the published ones.
            For a model it is a dictionary, whose values may have either sign.
        model: model(params, constants) is a JAX function that gives the value in every row. `params` holds
            the table's columns, and `constants` has the keys of `start`.
    """
    check_not_stranded()
    first = _checked_start(start, own=model is not None)
    names, values = tuple(first), np.array(list(first.values()), float)
    if free is None:
        free = DEFAULT_FREE if model is None else names
    asked = checked_names("free", free, names)
    if model is None:
        for name in asked:
            POSITIVE.check(f"the start of {name}", first[name])
    if not isinstance(table, Table):
        raise TypeError(f"table must be a jaxpeb.Table, as read_table returns; got {type(table).__name__}")
    p, value, error = columns_of(table, quantity := quantity_in(table))
    if quantity is TORQUE and model is None:
        raise ValueError("the prescription has no torque, so a table of torques needs a model of your own")
    # The fit is float64 throughout, and Optax's line search mixes types and ranks.
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        every, size = _rows(p, quantity, value, error), None
        used, notes = _usable(table, p, value, error, None if model else every)
        if quantity is TORQUE:
            signed, size = Measured.signed(value, error)
            every = every._replace(measured=signed)
        rows = jax.tree.map(lambda column: column[used], every)
        room = int((~rows.measured.empty).sum()) - _SPARE_ROWS
        if room < 1:
            raise ValueError("; ".join([f"a refit needs at least {_SPARE_ROWS + 1} rows with hits", *notes]))

        formula = None if model is None else formula_of(model, params_of(p), first, used, size)
        search = partial(fit_formula, formula, used) if formula else fit_prescription
        wanted = np.array([name in asked for name in names])
        moving = wanted.copy()
        # Fix the loosest constant and search again, until all that move are constrained.
        while (found := search(values, wanted, moving, rows)).loosest >= 1 or moving.sum() > room:
            moving[found.weakest] = False

        predicted = formula.log_values if formula else lambda x: log_prescribed(every, Constants(*x))
        at_start, excess = (every.measured.log_one - np.asarray(predicted(x)) for x in (values, found.values))
        before, after = (np.where(every.measured.empty, np.nan, x) for x in (at_start, excess))

    spread = np.full(len(moving), np.nan)
    spread[moving] = found.errors
    constants, errors = (
        dict(zip(names, x.tolist(), strict=True)) if model else Constants(*x.tolist()) for x in (found.values, spread)
    )
    fitted = tuple(name for name, moved in zip(names, moving, strict=True) if moved)
    unconstrained = tuple(name for name in asked if name not in fitted)
    notes += _unconstrained({name: first[name] for name in unconstrained}, [names[k] for k in found.tied])
    firm = used & ~every.measured.empty & (every.measured.variance <= 1 / FEW_HITS)
    notes += _outliers(excess, every.measured, used, scatter(after[firm]), size is None)
    notes += [f"{names[k]} has run to {found.values[k]:.3g}, where it no longer matters" for k in found.runaway]
    converged = found.distance < SETTLED and not found.runaway
    if not converged:
        notes.append("the fit did not converge: do not use these constants")
    for note in notes:
        warn(note)
    return Fit(
        constants=constants,
        errors=errors,
        correlation=found.correlation,
        fitted=fitted,
        unconstrained=unconstrained,
        misfit=found.misfit,
        scatter_before=scatter(before[firm]),
        scatter_after=scatter(after[firm]),
        converged=converged,
        residuals=after,
        used=used,
        notes=tuple(notes),
    )
