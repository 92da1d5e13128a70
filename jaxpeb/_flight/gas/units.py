"""A run whose reader gives astropy's quantities, in plain numbers."""

import sys
from collections.abc import Sequence
from typing import Any

from jaxpeb._base.inputs.labels import is_data_array
from jaxpeb._base.inputs.quantities import as_numbers, in_unit

_ANGLE = "i_p"  # an argument that is converted as any angle is


def _unit_of(value: Any) -> Any:
    """Of an astropy quantity, or None if the value has no dimension."""
    astropy, value = sys.modules.get("astropy.units"), value.data if is_data_array(value) else value
    if astropy is None or not isinstance(value, astropy.Quantity) or value.unit.is_equivalent(""):
        return None
    return value.unit


def in_radians(name: str, angle: Any) -> Any:
    """From a quantity, or from a DataArray that names its unit. Plain numbers are radians already."""
    try:
        if is_data_array(angle) and _unit_of(angle) is None:
            return in_unit(_ANGLE, as_numbers(_ANGLE, angle.data), angle.attrs.get("units") or "")
        return as_numbers(_ANGLE, angle.data if is_data_array(angle) else angle)
    except ValueError as error:
        raise ValueError(str(error).replace(_ANGLE, name, 1)) from None


class Units:
    """Those of a run round the star: of its axis r if that has one, and seconds if its velocities have units too."""

    def __init__(self, r: Any, velocity: Sequence[Any]) -> None:
        self._length = _unit_of(r)
        self._timed = any(_unit_of(component) is not None for component in velocity)
        if self._timed and self._length is None:
            raise ValueError("the run's velocity has a unit and its r has none; give units to both, or to neither")

    def plain(self, name: str, value: Any, lengths: int = 1, per_time: int = 0) -> Any:
        """A value with so many powers of a length and of a rate. A length without a unit is in that of r."""
        if _unit_of(value) is None:
            if per_time and self._timed:
                raise ValueError(f"the run's velocity has a unit, so {name} needs one too")
            return value
        if self._length is None or (per_time and not self._timed):
            other = "velocity" if per_time else "r"
            raise ValueError(
                f"{name} is in {_unit_of(value)}, but the run's {other} has no unit; give units to both, or to neither"
            )
        astropy, quantity = sys.modules["astropy.units"], value.data if is_data_array(value) else value
        wanted = self._length**lengths / astropy.s**per_time
        if not quantity.unit.is_equivalent(wanted, angles := astropy.dimensionless_angles()):
            raise ValueError(f"{name} must be convertible to {wanted}, got a quantity in {quantity.unit}")
        numbers = quantity.astype(float).to_value(wanted, angles)
        return value.copy(data=numbers) if is_data_array(value) else numbers


def in_unit_of(name: str, value: Any, other_name: str, other: Any, optional: bool = False) -> tuple[Any, Any]:
    """Two values of which only the ratio counts, without their units. The second may be None.

    If its unit is `optional`, it may be a plain number in the unit of the first.
    """
    unit, others_unit = _unit_of(value), _unit_of(other)
    if other is not None and (unit is None) != (others_unit is None) and not (optional and others_unit is None):
        raise ValueError(f"give units to both {name} and {other_name}, or to neither")
    if others_unit is not None and not others_unit.is_equivalent(unit):
        raise ValueError(f"{other_name} must be convertible to {unit}, as {name} is, got a quantity in {others_unit}")

    def plain(its_name: str, x: Any) -> Any:
        bare = x.data if is_data_array(x) else x
        numbers = as_numbers(its_name, bare) if _unit_of(x) is None else bare.astype(float).to_value(unit)
        return x.copy(data=numbers) if is_data_array(x) else numbers

    return plain(name, value), None if other is None else plain(other_name, other)
