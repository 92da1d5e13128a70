"""`isolation_mass`: the published recipes by name, with checks and broadcasting."""

import inspect
from collections.abc import Callable, Mapping

import numpy as np

from jaxpeb._base.inputs.choices import check_choice
from jaxpeb._base.inputs.door import POSITIVE, ROUNDING, WITH_GAPS, Range, admit
from jaxpeb._base.inputs.ranges import POSSIBLE
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.physics import isolation
from jaxpeb._base.physics.elementary import maximum
from jaxpeb._base.physics.point import Real
from jaxpeb._surrogates.formulas.evaluation import in_kind, visible
from jaxpeb._surrogates.formulas.physical import PRESSURE_SLOPE

RECIPES: dict[str, Callable[..., Real]] = {
    "bitsch_diffusion": isolation.bitsch_diffusion,
    "bitsch": isolation.bitsch,
    "lambrechts": isolation.lambrechts,
}
DEFAULT_RECIPE = "bitsch_diffusion"
ARGUMENTS = {recipe: tuple(inspect.signature(equation).parameters) for recipe, equation in RECIPES.items()}
POSSIBLE_DISKS = {
    "h_gas": POSSIBLE["h_gas"],
    "alpha": Range(high=1, unit="it is the gas's viscosity over H^2 Omega; Bitsch's recipes take its logarithm"),
    "tau_s": POSITIVE,
    "pressure_slope": PRESSURE_SLOPE,
    "m_star": POSITIVE,
}
# These bounds are ours, and lie far to either side of the recipes' reference disk. They only decide when to warn.
PLAUSIBLE = {
    "h_gas": (0.01, 0.15),
    "alpha": (1e-5, 1e-2),
    "tau_s": (1e-5, 10.0),
    "pressure_slope": (-4.5, -0.5),
    "m_star": (0.01, 10.0),
}


def excesses(values: Mapping[str, Real], recipe: str) -> dict[str, Real]:
    """Name each way to stretch the recipe too far, with a ratio that is above 1 where that happens."""
    found = {}
    for name in ARGUMENTS[recipe]:
        low, high = PLAUSIBLE[name]
        least, most = sorted((abs(low), abs(high)))
        size = abs(values[name])
        found[f"{name} is outside {low:g} to {high:g}"] = maximum(least / size, size / most) / ROUNDING
    if "tau_s" in ARGUMENTS[recipe]:
        cause = "alpha is above tau_s, so that the term for diffusion is over four times the rest"
        found[cause] = values["alpha"] / values["tau_s"] / ROUNDING
    return found


def mass_by(values: Mapping[str, Real], recipe: str) -> tuple[Real]:
    """Apply a recipe to the values that it needs."""
    return (RECIPES[recipe](*(values[name] for name in ARGUMENTS[recipe])),)


def isolation_mass(
    *,
    h_gas: Real,
    alpha: Real = None,
    tau_s: Real = None,
    pressure_slope: Real = isolation.REFERENCE_SLOPE,
    m_star: Real = 1.0,
    recipe: str = DEFAULT_RECIPE,
) -> Real:
    """The mass at which a planet's pressure maximum stops the drifting pebbles, in Earth masses.

    The recipes are fits to hydrodynamic simulations by others, and it warns far from the disks that they describe.
    All numbers broadcast, and may have units and labels. Floats and NumPy arrays give NumPy's float64 without
    importing JAX. With any JAX value it works under `jit`, `vmap` and `grad`.

    Args:
        h_gas: the gas's aspect ratio.
        alpha: the gas's viscosity over H^2 Omega, which is also taken as its radial diffusivity.
        tau_s: the pebbles' Stokes number.
        pressure_slope: d ln(P) / d ln(r) in the midplane without the planet, which is -2 eta / h_gas^2.
        m_star: in solar masses.
        recipe: "bitsch_diffusion" is that of Bitsch et al. (2018) with its term for the pebbles' diffusion. "bitsch"
            leaves that term out, and needs no `tau_s`. "lambrechts" is that of Lambrechts et al. (2014), and uses
            only `h_gas` and `m_star`.
    """
    check_choice("recipe", recipe, tuple(RECIPES))
    values = {"h_gas": h_gas, "alpha": alpha, "tau_s": tau_s, "pressure_slope": pressure_slope, "m_star": m_star}
    if missing := [name for name in ARGUMENTS[recipe] if values[name] is None]:
        raise TypeError(f"the recipe {recipe!r} needs {' and '.join(missing)}")
    given = admit({name: x for name, x in values.items() if x is not None}, POSSIBLE_DISKS, WITH_GAPS)
    with np.errstate(all="ignore"):
        ratios = excesses({name: np.asarray(x) for name, x in visible(given).items()}, recipe)
    if causes := [cause for cause, ratio in ratios.items() if np.any(ratio > 1)]:
        warn(f"the recipe {recipe!r} is stretched far beyond the disks that it describes: {'; '.join(causes)}")
    return in_kind(mass_by, given, POSSIBLE_DISKS, recipe)[0]
