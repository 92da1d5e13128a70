"""Putting an ensemble in a user's gas, and telling the user what is wrong with that gas."""

from typing import Any

import jax
import numpy as np

from jaxpeb._engine import program
from jaxpeb._gas.gas import Gas
from jaxpeb._gas.traced import Parts, code_and_numbers
from jaxpeb._inputs.choices import Turbulence
from jaxpeb._inputs.door import POSITIVE, Range
from jaxpeb._inputs.measured import EPSILON, RATE
from jaxpeb._inputs.params import Params
from jaxpeb._inputs.warnings import warn
from jaxpeb._integrator.scales import Settings
from jaxpeb._physics.point import Real
from jaxpeb._plain.model import Model
from jaxpeb._plain.sampler import PlainSampler
from jaxpeb._runtime.arrays import as_arrays, inside_jit, is_traced
from jaxpeb._sampling.efficiency.sampler import EfficiencySampler
from jaxpeb._simulation import options
from jaxpeb._simulation.ensemble import Estimator, Setup

PAPERS = Gas(check=False)  # for what only the plain sampler measures. Its box and step are validated.
_DIED_AWAY = 0.05  # the share of its strength that a part may have left at the extent
_SCALES = Range(0.01, 100, closed=True)


def for_gas(sampler: Estimator, settings: Settings, gas: Gas | None) -> tuple[Estimator, Settings, Parts | None]:
    """The sampler and the settings that a gas needs, and its numbers. Without a gas the tuned samplers stay."""
    if gas is None and not sampler.plain:
        return sampler, settings, None
    if sampler == EfficiencySampler(hybrid=True):
        raise ValueError('a gas needs method="seom"')
    code, numbers = code_and_numbers(gas := PAPERS if gas is None else gas)
    boundary, step = _SCALES.check("box_scale", gas.box_scale), _SCALES.check("step_scale", gas.step_scale)
    settings = as_arrays(settings._replace(boundary=boundary, step=step, check=float(gas.check)))
    return PlainSampler(sampler.quantity.name, code), settings, numbers


def doubts_of(setup: Setup, sampler: Estimator) -> list[str]:
    """Raise for an impossible gas, and list what is doubtful. Under a trace an impossible one gives NaN instead."""
    model: Model = jax.device_get(program.builder(sampler)(setup.given))
    found = model.findings
    Range(high=1, closed=True).check("the gas's extent", found.extent)
    for name, where in found.faulty._asdict().items():
        if where is not None and np.isfinite(where).any():
            wanted = {"drag": "positive and finite", "alpha_z": "positive, finite and smooth"}.get(name, "finite")
            place = f"z = {where:g}" if name == "alpha_z" else "the position ({:.3g}, {:.3g}, {:.3g})".format(*where)
            advice = ". If a power overflows float32, divide the position by a length first" * (
                name in ("flow", "force")
            )
            raise ValueError(f"the gas's {name} must be {wanted}, and is not at {place}{advice}")
    if sampler.quantity is not RATE and not model.sound:
        share = "epsilon" if sampler.quantity is EPSILON else "the torque"
        raise ValueError(f"{share} needs pebbles that drift inward, and in this gas they do not; measure the rate")
    POSITIVE.check("the flux of pebbles in this gas", model.flux)
    return [
        f"the gas's {name} has not died away at extent = {found.extent:.3g}: beyond that it may depend on height alone"
        for name, share in found.lingering._asdict().items()
        if share is not None and share > _DIED_AWAY
    ]


def in_gas(setup: Setup, sampler: Estimator, gas: Gas | None) -> tuple[Setup, Estimator]:
    """One ensemble in a gas that has been checked."""
    sampler, settings, numbers = for_gas(sampler, setup.settings, gas)
    setup = setup._replace(settings=settings, gas=numbers)
    if sampler.plain and not is_traced(setup.given):
        for doubt in doubts_of(setup, sampler):
            warn(doubt)
    return setup, sampler


def known_in_box(
    name: str, params: Params, key: Any, r_planet: Real, inflow: Real, turbulence: Turbulence, box: str, gas: Gas | None
) -> tuple[Setup, Any]:
    """The ensemble of a rate on the plain sampler, for the function of this name, which cannot be traced."""
    sampler = PlainSampler(RATE.name)
    setup = options.checked_setup(
        params, key, r_planet, inflow, options.MISS_DEPTH, "importance", sampler, turbulence, box
    )
    setup, in_use = in_gas(setup, sampler, gas)
    if is_traced(setup) or inside_jit():
        raise TypeError(f"{name} needs known values, and does not work under jit, vmap or grad")
    return setup, in_use
