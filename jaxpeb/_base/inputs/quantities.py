"""This turns users' values into plain numbers. It alone converts units, and unwraps lists, Series and DataArrays."""

import math
import sys
from typing import Any

import numpy as np

from jaxpeb._base.inputs.labels import Labelled, is_data_array, labelled
from jaxpeb._base.runtime.arrays import is_jax, is_traced, unmasked
from jaxpeb._base.runtime.lazy import jnp

# The unit of each argument that has one, as astropy names it. All others are pure numbers.
_UNITS = {"i_p": "rad", "ip": "rad", "m_planet": "earthMass", "m_star": "solMass", "r_au": "AU"}
_UNITS |= {"sigma": "g / cm2", "density": "g / cm3", "flux": "earthMass / yr"}
# pint, unyt, quantities, AMUSE and Brian show a unit by these attributes.
_MARKS = ("unit", "units", "dimensionality", "dim")
_METHODS = ("method", "builtin_function_or_method")  # An attribute of these types is no unit: PyTorch's dim() is one.
_PURE = ("", "1", "-", "--", "---", "dimensionless")
_ANGLES = dict.fromkeys(("rad", "radian", "radians"), 1.0) | dict.fromkeys(
    ("deg", "degree", "degrees", "\N{DEGREE SIGN}"), math.pi / 180
)


def wanted_unit(name: str) -> str:
    """The unit in which an argument is taken. It is empty for a pure number."""
    return _UNITS.get(name, "")


def _converted(name: str, quantity: Any) -> Any:
    unit = wanted_unit(name)
    for target in (unit, "") if unit == "rad" else (unit,):
        if quantity.unit.is_equivalent(target, equivalencies=None):
            return quantity.to_value(target)
    wanted = f"convertible to {unit}" if unit else "dimensionless"
    raise ValueError(f"{name} must be {wanted}, got a quantity in {str(quantity.unit) or 'no unit'}")


def in_unit(name: str, numbers: np.ndarray, unit: Any) -> np.ndarray:
    """Convert numbers to the unit of `name`. Their own unit stands beside them, as astropy's or as text."""
    if isinstance(unit, str | int):
        unit = str(unit).strip()
        if unit in _PURE:
            return numbers
        if _UNITS.get(name) == "rad" and unit.lower() in _ANGLES:
            return numbers * _ANGLES[unit.lower()]
    try:
        from astropy import units
    except ImportError:
        raise ValueError(f"{name} has the unit {unit}; converting it needs astropy: pip install astropy") from None
    unit = units.Unit(unit, parse_strict="silent")
    values = _converted(name, units.Quantity(np.asarray(numbers, float), unit, subok=True))
    return np.ma.masked_array(values, np.ma.getmask(numbers)) if np.ma.isMaskedArray(numbers) else values


def _unit_of(value: Any) -> Any:
    marks = (getattr(holder, mark, None) for holder in (value, getattr(value, "dtype", None)) for mark in _MARKS)
    return next((mark for mark in marks if mark is not None and type(mark).__name__ not in _METHODS), None)


def _stacked(name: str, items: Any) -> Any:
    items = [as_numbers(name, item) for item in items]
    if is_traced(items):
        return jnp.asarray(items, float)
    try:
        return np.ma.stack(items) if any(map(np.ma.isMaskedArray, items)) else np.asarray(items)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length") from None


def _array(name: str, value: Any) -> Any:
    mask = getattr(value, "mask", None)
    if isinstance(mask, np.ndarray | np.bool_) and mask.any():
        data = value.data if np.ma.isMaskedArray(value) else value.unmasked  # The mask is NumPy's, or else astropy's.
        return np.ma.masked_array(as_numbers(name, np.asarray(data)), mask)
    array = np.asarray(getattr(value, "unmasked", value))
    if array.dtype == object:  # Its objects may be quantities.
        return _stacked(name, array) if array.ndim else value
    return array.astype(float) if array.dtype.kind in "iu" else array


def _with_labels(name: str, value: Any) -> Labelled:
    numbers = np.asarray(unmasked(as_numbers(name, value.data)))
    if _unit_of(value.data) is None:
        numbers = in_unit(name, numbers, value.attrs.get("units", value.attrs.get("unit")) or "")
    return labelled(numbers, value.copy(deep=False, data=numbers))


def as_numbers(name: str, value: Any) -> Any:
    """Return a float, an array of floats (masked or labelled, if it was) or a JAX value, in the unit of `name`.

    What is no number is returned as it is, for a range check to refuse or for JAX to use as a placeholder.
    """
    if isinstance(value, float | bool | str | Labelled | None):
        return value
    if is_jax(value):
        return value.astype(float) if jnp.issubdtype(value.dtype, jnp.integer) else value
    if isinstance(value, int | np.integer):
        return float(value)
    if isinstance(value, np.generic):
        return value
    if type(value) in (list, tuple, range):
        return _stacked(name, value)
    if is_data_array(value):
        return _with_labels(name, value)
    if type(value) is not np.ndarray and (unit := _unit_of(value)) is not None:
        astropy = sys.modules.get("astropy.units")
        if astropy is not None and isinstance(value, astropy.Quantity):
            return as_numbers(name, _converted(name, value))
        if astropy is not None and isinstance(unit, astropy.UnitBase | astropy.FunctionUnitBase):  # It is a Column.
            return in_unit(name, _array(name, value), unit)
        # It is unyt's, as a ratio from yt is.
        if getattr(unit, "is_dimensionless", False) is True and name not in _UNITS:
            return as_numbers(name, np.asarray(value) * unit.base_value)
        wanted = f" in {_UNITS[name]}" if name in _UNITS else ", in which the units have cancelled"
        raise ValueError(
            f"{name} is a {type(value).__name__} with the unit {unit}; only astropy's are converted, "
            f"so give plain numbers{wanted}"
        )
    return _array(name, value) if hasattr(value, "__array__") else value
