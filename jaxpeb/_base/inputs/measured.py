"""The quantities that can be measured, and what each takes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpeb._base.inputs.choices import GAS_SPEEDS, Turbulence, check_choice, gas_speeds
from jaxpeb._base.inputs.door import STRICT, Admitted, Policy, Range
from jaxpeb._base.inputs.params import Params
from jaxpeb._base.inputs.ranges import POSSIBLE, VALIDATED, admit_params
from jaxpeb._base.physics.point import BESIDE, GUSTS, PARAMS, Point
from jaxpeb._base.runtime.arrays import is_traced, unmasked


class Quantity(NamedTuple):
    """A quantity is the efficiency, the accretion rate, the torque or a transit."""

    name: str
    held: str  # This names the column that says what the unresolved pebbles amount to.
    fields: tuple[str, ...]  # The quantity depends on these fields of `Point`.
    possible: Mapping[str, Range]
    validated: Mapping[str, tuple[float, float]]
    amount: str = "{:.2g} of the flux"  # A warning puts the amount of the unresolved pebbles into these words.
    if_capped: str = ""  # This advice is given for a run that has not reached its precision.
    drifting: bool = True  # Pebbles drift across the orbit in a curved disk. If not, they flow into a box.
    # It has these of the settings that not all quantities have.
    settings: tuple[str, ...] = ("method", "miss_depth", "sampling", "floor")
    sampling: str | None = None  # This is its way of sampling, if it has only one.
    sweep_rtol: float = 0.02
    smooth: bool = True  # Its logarithm has a derivative.

    def beyond_validated(self, name: str) -> str:
        """Return the end of the warning that this parameter is outside the validated range."""
        low, high = self.validated[name]
        unit = " radians" if name == "i_p" else ""
        return f"outside the validated range, {low:g} to {high:g}{unit}"


_ROUNDED = 1e-6  # A trip through float32 changes a number near 1 by less than this.
_TRY_RATE = "; where hits are rare, simulate_rate is much quicker"
_WITH_GUSTS = VALIDATED | dict.fromkeys(GUSTS, (0.0, 3.0))
EPSILON = Quantity("epsilon", "unresolved_fraction", Point._fields, POSSIBLE, _WITH_GUSTS, if_capped=_TRY_RATE)
RATE = Quantity(
    "rate",
    "unresolved_rate",
    Point._fields,
    POSSIBLE | {name: POSSIBLE[name]._replace(low=-1, closed=False, below="") for name in ("eta", "inflow")},
    _WITH_GUSTS | {"eta": (-VALIDATED["eta"][1], VALIDATED["eta"][1])},
    "a rate of {:.2g}",
    drifting=False,
    settings=("box", "floor"),
    sampling="importance",
)
TORQUE = EPSILON._replace(
    name="torque",
    fields=(*PARAMS, *BESIDE),
    if_capped="; near a change of sign, give a larger atol",
    settings=("miss_depth", "atol", "inner_cut"),
    sampling="importance",
    sweep_rtol=0.05,
    smooth=False,
)
TRANSIT = EPSILON._replace(
    name="transit",
    if_capped="",
    settings=("r_out",),
    sampling="importance",
    sweep_rtol=0.05,
)
TIME = TRANSIT._replace(name="time")  # This is the time of a transit by itself, which only `sensitivity` asks for.
QUANTITIES = {quantity.name: quantity for quantity in (EPSILON, RATE, TORQUE, TRANSIT)}


def quantity_of(name: str, known: Mapping[str, Quantity] = QUANTITIES | {TIME.name: TIME}) -> Quantity:
    """Return the quantity of this name, and raise unless it is one of the `known` ones."""
    check_choice("quantity", name, tuple(known))
    return known[name]


def admit_turbulent(
    params: Params, beside: Mapping[str, Any], turbulence: Turbulence, quantity: Quantity, policy: Policy = STRICT
) -> Admitted:
    """Convert and check the parameters as `admit_params` does, and turn `turbulence` into gust_x and gust_y."""
    return as_gusts(admit_params(params, dict(beside) | gas_speeds(turbulence), quantity.possible, policy), GAS_SPEEDS)


def as_gusts(given: Admitted, speeds: tuple[str, ...]) -> Admitted:
    """Rename the gas's three speeds. The vertical one has to be 1, as alpha_z sets it; a traced one cannot refuse."""
    values, extremes = dict(given.values), dict(given.extremes)
    upright, alpha_z = values.pop(speeds[2]), values["alpha_z"]
    wrong = (abs(unmasked(upright) - 1) > _ROUNDED) & (unmasked(alpha_z) > 0)
    if is_traced(wrong):
        if extremes.get(speeds[2]) != (1, 1):
            values["alpha_z"] = alpha_z / (1.0 - wrong.astype(float))  # That is impossible, so the result is NaN.
    elif np.any(wrong):
        raise ValueError(
            f"{speeds[2].partition('[')[0]} must be (x, y, 1) here: alpha_z sets the vertical speed, which stirs the "
            "layer too. For a laminar disk give alpha_z = 0"
        )
    for speed, gust in zip(speeds, GUSTS, strict=False):
        values[gust] = values.pop(speed)
        if speed in extremes:
            extremes[gust] = extremes[speed]
    return given._replace(values=values, extremes=extremes)
