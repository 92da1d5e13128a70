"""`emulate` and `emulate_rate`: the simulation's results at the cost of a formula."""

from typing import Any, NamedTuple

import numpy as np

from jaxpeb._base.inputs.choices import Turbulence
from jaxpeb._base.inputs.door import Admitted, Policy
from jaxpeb._base.inputs.measured import Quantity, admit_turbulent
from jaxpeb._base.inputs.params import Params
from jaxpeb._base.inputs.ranges import point_of
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import Real
from jaxpeb._surrogates.formulas import emulator
from jaxpeb._surrogates.formulas.correction import Correction, checked_correction
from jaxpeb._surrogates.formulas.emulator import FOR_EPSILON, FOR_RATE
from jaxpeb._surrogates.formulas.evaluation import Formula, in_kind, visible
from jaxpeb._surrogates.formulas.unknown_slopes import watched

POLICY = Policy(gaps=True, even=("i_p", "e_p"))  # a solver may step past 0


class Emulation(NamedTuple):
    """The emulator's efficiency, in the shape of the parameters.

    Attributes:
        epsilon: the fraction of the drifting pebbles that the planet catches, from 0 to 1.
        error: one standard deviation of its distance from the simulation.
    """

    epsilon: Real
    error: Real


class RateEmulation(NamedTuple):
    """The emulator's accretion rate, in the shape of the parameters.

    Attributes:
        rate: over Sigma r^2 Omega.
        error: one standard deviation of its distance from the simulation.
    """

    rate: Real
    error: Real


def _outside_tables(given: Admitted, correction: Correction) -> list[str]:
    excesses = zip(correction.meanings, correction.excesses(point_of(visible(given))), strict=True)
    if not (causes := dict.fromkeys(meaning for meaning, excess in excesses if np.any(excess > 0))):
        return []
    return [f"the correction's tables do not cover this, and its error grows: {'; '.join(causes)}"]


def _uncovered(given: Admitted, quantity: Quantity) -> list[str]:
    covered = emulator.COVERED[quantity.name]
    causes = []
    for name in given.outside(covered):
        unit = " radians" if name == "i_p" else ""
        causes.append(f"{name} is outside {covered[name][0]:g} to {covered[name][1]:g}{unit}")
    p = point_of(visible(given))
    with np.errstate(all="ignore"):
        if np.any(p.r_planet > emulator.LARGEST_RADIUS * disk.hill_radius(p.q_p)):
            causes.append(f"r_planet is above {emulator.LARGEST_RADIUS} Hill radii")
        if quantity.name == "epsilon" and np.any(emulator.resonance(p._replace(tau_s=np.float64(p.tau_s))) > 1):
            causes.append("resonances can trap the pebbles, so that epsilon has no meaning (a rate has)")
    if not causes:
        return []
    return [f"the emulator does not cover this, and its error grows: {'; '.join(causes)}"]


def emulated(formula: Formula, given: Admitted, quantity: Quantity, *correction: Any) -> tuple[Real, ...]:
    """Run a formula on values that are named as in `Point`, and warn once of all that needs care."""
    caveats = given.caveats + _uncovered(given, quantity)
    for learnt in filter(None, map(checked_correction, correction)):
        caveats += _outside_tables(given, learnt)
    if caveats:
        warn("; ".join(caveats))
    return in_kind(formula, given, quantity.possible, *correction)


def _epsilon(values: dict[str, Real], correction: Correction | None) -> tuple[Real, Real]:
    return (correction or emulator).epsilon(point_of(values))


def _rate(values: dict[str, Real], correction: Correction | None) -> tuple[Real, Real]:
    return (correction or emulator).rate(point_of(values))


def emulate(
    params: Params,
    *,
    turbulence: Turbulence = "vertical",
    r_planet: Real = 0.0,
    inflow: Real = 0.0,
    correction: Correction | None = None,
) -> Emulation:
    """The efficiency that `simulate` would measure, from the rate of `emulate_rate` and a fitted correction.

    It takes values as that does. It also warns where resonances trap loose pebbles, and epsilon has no meaning.

    Args:
        params: scalars, or arrays that broadcast.
        turbulence: "vertical", "isotropic", or the gas's rms speeds (x, y, 1) over the vertical one.
        r_planet: the planet's radius over its semi-major axis.
        inflow: the gas's inward speed over the Kepler speed.
        correction: from `correction`, for your own gas.
    """
    given = admit_turbulent(params, {"r_planet": r_planet, "inflow": inflow}, turbulence, FOR_EPSILON, POLICY)
    return Emulation(*emulated(_epsilon, watched(given, correction), FOR_EPSILON, correction))


def emulate_rate(
    params: Params, *, turbulence: Turbulence = "vertical", r_planet: Real = 0.0, correction: Correction | None = None
) -> RateEmulation:
    """The rate that `simulate_rate` would measure, from a small network that is fitted to it.

    Floats and NumPy arrays give NumPy's float64 without importing JAX. With any JAX value it gives JAX arrays, and
    works under `jit`, `vmap`, `grad` and `hessian`. `eta` may have either sign or be 0, and `i_p` and `e_p` count by
    their size. Outside the validated range it warns and `error` grows, except for tiny grains. Any orbit gets a value,
    with `i_p` up to pi and `e_p` of 1 and more.

    Args:
        params: scalars, or arrays that broadcast.
        turbulence: "vertical", "isotropic", or the gas's rms speeds (x, y, 1) over the vertical one.
        r_planet: the planet's radius over its semi-major axis.
        correction: from `correction`, for your own gas.
    """
    given = admit_turbulent(params, {"r_planet": r_planet}, turbulence, FOR_RATE, POLICY)
    return RateEmulation(*emulated(_rate, watched(given, correction), FOR_RATE, correction))
