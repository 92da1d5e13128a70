"""Users' values as plain numbers: the one place that converts units, and unwraps lists and Series."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# The unit of each argument that has one, as astropy names it. All others are pure numbers.
_UNITS = {"i_p": "rad", "ip": "rad", "m_planet": "earthMass", "m_star": "solMass", "r_au": "AU"}
_MARKS = ("unit", "units", "dimensionality", "dim")  # by which pint, unyt, quantities, AMUSE and Brian show a unit


def _converted(name: str, quantity: Any) -> Any:
    unit = _UNITS.get(name, "")
    for target in (unit, "") if unit == "rad" else (unit,):
        if quantity.unit.is_equivalent(target, equivalencies=None):
            return quantity.to_value(target)
    wanted = f"convertible to {unit}" if unit else "dimensionless"
    raise ValueError(f"{name} must be {wanted}, got a quantity in {str(quantity.unit) or 'no unit'}")


def _unit_of(value: Any) -> Any:
    marks = (getattr(holder, mark, None) for holder in (value, getattr(value, "dtype", None)) for mark in _MARKS)
    return next((mark for mark in marks if mark is not None and type(mark).__name__ not in _METHODS), None)


_METHODS = ("method", "builtin_function_or_method")  # such as PyTorch's dim()


def _stacked(name: str, items: Any) -> Any:
    items = [plain(name, item) for item in items]
    if any(isinstance(item, jax.core.Tracer) for item in items):
        return jnp.asarray(items, float)
    try:
        return np.ma.stack(items) if any(map(np.ma.isMaskedArray, items)) else np.asarray(items)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length") from None


def _array(name: str, value: Any) -> Any:
    mask = getattr(value, "mask", None)
    if isinstance(mask, np.ndarray | np.bool_) and mask.any():
        data = value.data if np.ma.isMaskedArray(value) else value.unmasked  # NumPy's, or astropy's
        return np.ma.masked_array(plain(name, np.asarray(data)), mask)
    array = np.asarray(getattr(value, "unmasked", value))
    if array.dtype == object:  # which may hold quantities
        return _stacked(name, array) if array.ndim else value
    return array.astype(float) if array.dtype.kind in "iu" else array


def plain(name: str, value: Any) -> Any:
    """A float, an array of floats (masked, if it has masked entries) or a JAX value, in the unit of `name`.

    What is no number is returned as it is, for a range check to refuse or for JAX to use as a placeholder.
    """
    if isinstance(value, float | bool | str | None):
        return value
    if isinstance(value, jax.Array):
        return value.astype(float) if jnp.issubdtype(value.dtype, jnp.integer) else value
    if isinstance(value, int | np.integer):
        return float(value)
    if isinstance(value, np.generic):
        return value
    if type(value) in (list, tuple, range):
        return _stacked(name, value)
    if type(value) is not np.ndarray and (unit := _unit_of(value)) is not None:
        astropy = sys.modules.get("astropy.units")
        if astropy is not None and isinstance(value, astropy.Quantity):
            return plain(name, _converted(name, value))
        if astropy is not None and isinstance(unit, astropy.UnitBase) and isinstance(value, np.ndarray):  # a Column
            return _array(name, value) * _converted(name, 1.0 * unit)
        wanted = f" in {_UNITS[name]}" if name in _UNITS else ", in which the units have cancelled"
        raise ValueError(
            f"{name} is a {type(value).__name__} with the unit {unit}; only astropy's are converted, "
            f"so give plain numbers{wanted}"
        )
    return _array(name, value) if hasattr(value, "__array__") else value
