"""`refit`: constants for the prescription or a formula, with uncertainties, from a table of efficiencies or rates."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpeb._fit.formula import formula_of
from jaxpeb._fit.likelihood import FEW_HITS, Measured, Rows, log_prescribed
from jaxpeb._fit.search import SETTLED, fit_formula, fit_prescription
from jaxpeb._fit.table import Table, admit_table, quantity_in
from jaxpeb._inputs.choices import checked_names
from jaxpeb._inputs.door import FINITE, POSITIVE
from jaxpeb._inputs.measured import EPSILON, Quantity
from jaxpeb._inputs.params import Params, params_of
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
_SPARE_ROWS = 2  # beyond the number of constants, to tell the misfit


class Fit(NamedTuple):
    """The outcome of `refit`.

    Attributes:
        constants: all eight, or a dictionary for your own model. Those not in `fitted` keep their starting values.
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


def _usable(
    rows: Rows | None, quantity: Quantity, value: np.ndarray, error: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Without `rows`, the prescription's range does not count."""
    beyond = {}
    if rows is not None:  # judged by the prescription as well, because a measured epsilon saturates below 1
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


def scatter(residuals: np.ndarray) -> float:
    """The |residual| within which 68% of the rows lie: a standard deviation that outliers leave alone."""
    return float(np.quantile(np.abs(residuals), 0.6827)) if len(residuals) else np.nan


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
    """Fit the prescription or your own formula to a table's efficiencies, or else to its rates (see docs/refit.md).

    Args:
        table: from `read_table`, `sweep` or `calibration_table`, or made by hand.
        free: the names of the constants to fit. By default A_2, A_3, a_turb and a_i, or all of a model's.
        start: where the search begins, and the values of the constants that stay. By default the published ones.
            For a model it is a dictionary, whose values may have either sign.
        model: model(params, constants) is a JAX function that gives epsilon or the rate in every row. `params` holds
            the table's columns, and `constants` has the keys of `start`.
    """
    check_not_stranded()
    first = _checked_start(start, own=model is not None)
    names, values = tuple(first), np.array(list(first.values()), float)
    asked = checked_names("free", (names if model else DEFAULT_FREE) if free is None else free, names)
    for name in () if model else asked:
        POSITIVE.check(f"the start of {name}", first[name])
    p, epsilon, error = _columns(table)
    notes: list[str] = []
    # The fit is float64 throughout, and Optax's line search mixes types and ranks.
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        every = _rows(p, quantity := quantity_in(table), epsilon, error)
        used = _usable(None if model else every, quantity, epsilon, error, notes)
        rows = jax.tree.map(lambda column: column[used], every)
        room = int((~rows.measured.empty).sum()) - _SPARE_ROWS
        if room < 1:
            raise ValueError("; ".join([f"a refit needs at least {_SPARE_ROWS + 1} rows with hits", *notes]))

        formula = None if model is None else formula_of(model, params_of(p), first, used)
        search = partial(fit_formula, formula, used) if formula else fit_prescription
        moving = np.array([name in asked for name in names])
        # Until all that move are constrained.
        while (found := search(values, moving, rows)).loosest >= 1 or moving.sum() > room:
            moving[found.weakest] = False

        measured = np.log(np.where(epsilon > 0, epsilon, np.nan))
        predicted = formula.log_values if formula else lambda x: log_prescribed(every, Constants(*x))
        before, after = (measured - np.asarray(predicted(x)) for x in (values, found.values))

    spread = np.full(len(moving), np.nan)
    spread[moving] = found.errors
    constants, errors = (
        dict(zip(names, x.tolist(), strict=True)) if model else Constants(*x.tolist()) for x in (found.values, spread)
    )
    fitted = tuple(name for name, moved in zip(names, moving, strict=True) if moved)
    unconstrained = tuple(name for name in asked if name not in fitted)
    notes += [f"the table cannot constrain {name}, which stays {first[name]:g}" for name in unconstrained]
    converged = found.distance < SETTLED
    if not converged:
        notes.append("the fit did not converge: do not use these constants")
    for note in notes:
        warn(note)
    firm = used & (epsilon > 0) & (epsilon**2 >= FEW_HITS * error**2)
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
