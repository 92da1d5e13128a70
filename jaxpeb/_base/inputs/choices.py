"""Arguments that are no physical quantities: counts and names."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxpeb._base.inputs.door import Range
from jaxpeb._base.inputs.labels import is_data_array
from jaxpeb._base.inputs.quantities import as_numbers
from jaxpeb._base.physics.point import Real
from jaxpeb._base.physics.prescription import VERTICAL

Turbulence: TypeAlias = str | Sequence[Real]
DIRECTIONS = {"vertical": VERTICAL, "isotropic": (1.0, 1.0, 1.0), "laminar": (0.0, 0.0, 0.0)}


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return the value as an int, and raise unless it is a whole number that fits an int32. 1e6 counts as one."""
    value = Range(least, 2e9, closed=True).check(name, value)
    if np.ndim(value) or value != int(value):
        raise ValueError(f"{name} must be a whole number, got {value}")
    return int(value)


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def checked_names(name: str, values: Iterable[str], choices: tuple[str, ...]) -> tuple[str, ...]:
    """Return the chosen names in the order of `choices`. Raise if there is none, or if one is not a choice."""
    values = [values] if isinstance(values, str) else list(values)
    for value in values or [None]:  # type: ignore[list-item]
        check_choice(f"each of {name}", value, choices)
    return tuple(choice for choice in choices if choice in values)


def components(name: str, vector: Any, wanted: str = "have three components") -> dict[str, Any]:
    """Return a vector's x, y and z as name[0], name[1] and name[2], for `admit`."""
    items = vector if isinstance(vector, list | tuple) or is_data_array(vector) else as_numbers(name, vector)
    if isinstance(items, str) or not getattr(items, "ndim", isinstance(items, list | tuple)) or len(items) != 3:
        raise ValueError(f"{name} must {wanted}, got {vector!r}")
    return {f"{name}[{k}]": item for k, item in enumerate(items)}


def gas_speeds(turbulence: Turbulence) -> dict[str, Any]:
    """Return the three rms speeds that the keyword `turbulence` stands for, by name, as `admit` takes them."""
    if isinstance(turbulence, str):
        check_choice("turbulence", turbulence, tuple(DIRECTIONS))
        turbulence = DIRECTIONS[turbulence]
    return components("turbulence", turbulence, "be a name or three numbers")


GAS_SPEEDS = tuple(gas_speeds("vertical"))
