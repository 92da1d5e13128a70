"""Putting an ensemble in a user's gas, and telling the user what is wrong with that gas."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpeb._base.inputs.choices import check_choice
from jaxpeb._base.inputs.door import POSITIVE, Range
from jaxpeb._base.inputs.measured import Quantity
from jaxpeb._base.inputs.params import Params
from jaxpeb._base.inputs.warnings import warn
from jaxpeb._base.physics.point import Point
from jaxpeb._base.runtime.arrays import as_arrays, inside_jit, is_traced
from jaxpeb._flight.common.scales import Settings
from jaxpeb._flight.gas.gas import Gas, checked_gas
from jaxpeb._flight.gas.probes import DIED_AWAY
from jaxpeb._flight.gas.traced import Parts, code_and_numbers
from jaxpeb._flight.general import assembled
from jaxpeb._flight.general.assembled import in_whole_disk
from jaxpeb._flight.general.parts import Model
from jaxpeb._flight.general.sampler import GeneralSampler
from jaxpeb._flight.tuned.efficiency.sampler import EfficiencySampler
from jaxpeb._flight.tuned.rate.sampler import RateSampler
from jaxpeb._measurements.simulation.ensemble import Estimator, Setup, models_of
from jaxpeb._measurements.simulation.options import gusty

PAPERS = Gas(check=False)  # for what only the general sampler measures. Its box and step are validated.
_ALIKE = 0.02  # the share by which a parameter may differ from that for which a gas was made
_NOTHING = 1e-7  # and the amount
# Round the star, what a run was made for is inferred from other arguments, and those may be the wrong ones.
_CAUSES = {
    "eta": ". If that is the run's, check omega_frame, gm_star and centres in disk_gas: an omega_frame that is too "
    "high by 0.001 of the planet's angular speed lowers eta by 0.001",
    "q_p": ". disk_gas infers it from omega_frame, for a frame that turns with the planet: is omega_frame right?",
}
_GENERAL = {  # the general sampler that takes the place of each tuned one
    EfficiencySampler(): assembled.EPSILON,
    EfficiencySampler(hybrid=True): replace(assembled.EPSILON, hybrid=True),
    RateSampler(): assembled.RATE,
}
_IN_DISK = {"epsilon": replace(assembled.TRANSIT, measures="epsilon"), "torque": assembled.TORQUE_IN_DISK}
_WANTED = dict.fromkeys(("drag", "density", "profile"), "positive and finite") | {
    "alpha_z": "positive, finite and smooth"
}
_AT_A_TIME = 1024  # models, which bounds the memory for a long sweep
_SCALES = Range(0.01, 100, closed=True)


def check_measurable(quantity: Quantity, gas: Gas) -> None:
    """Raise unless the gas has this quantity."""
    if checked_gas(gas).outer_radius is not None and not quantity.drifting:
        raise ValueError(
            "a rate assumes a uniform surface density of pebbles, which a gas that goes round the star does not leave. "
            "In such a gas, measure epsilon, a transit or the torque"
        )


def for_gas(
    sampler: Estimator, settings: Settings, gas: Gas | None, gusts: bool = False
) -> tuple[Estimator, Settings, Parts | None]:
    """The sampler and the settings that a gas needs, and its numbers. Without a gas the tuned samplers stay.

    Drifting pebbles need the whole disk if the gas goes round the star, or if there are `gusts` in the plane.
    """
    general = sampler if isinstance(sampler, GeneralSampler) else _GENERAL[sampler]
    if general.measures in _IN_DISK and (gusts or (gas is not None and checked_gas(gas).outer_radius is not None)):
        general = replace(_IN_DISK[general.measures], hybrid=general.hybrid)
    elif gas is None and general is not sampler:
        return sampler, settings, None
    check_measurable(sampler.quantity, gas := PAPERS if gas is None else gas)
    code, numbers = code_and_numbers(gas)
    boundary, step = _SCALES.check("box_scale", gas.box_scale), _SCALES.check("step_scale", gas.step_scale)
    settings = as_arrays(settings._replace(boundary=boundary, step=step, check=float(gas.check)))
    return replace(general, code=code), settings, numbers


def each_model(sampler: Estimator, setups: Sequence[Setup]) -> Iterator[Any]:
    """Unpacked, without the arrays of its gas."""
    for first in range(0, len(setups), _AT_A_TIME):
        yield from map(sampler.unpack, models_of(sampler, setups[first : first + _AT_A_TIME]))


def doubts_of(model: Model, sampler: Estimator) -> list[str]:
    """Raise for an impossible gas, and list what is doubtful. Under a trace an impossible one gives NaN instead."""
    found = model.findings
    Range(high=1, closed=True).check("the gas's extent", found.extent)
    Range(high=1, closed=True).check("the gas's inner_radius", found.inner_radius)
    Range(high=100, closed=True).check("the gas's outer_radius", found.outer_radius)
    for name, where in found.faulty._asdict().items():
        if where is not None and np.isfinite(where).any():
            wanted = _WANTED.get(name, "finite")
            place = f"z = {where[0]:g}" if name == "alpha_z" else "the position ({:.3g}, {:.3g}, {:.3g})".format(*where)
            message = f"the gas's {name} must be {wanted}, and is not at {place}"
            if name in ("flow", "force"):
                message += ". If a power overflows float32, divide the position by a length first"
            raise ValueError(message)
    if in_whole_disk(sampler) and np.isnan(model.delivery.flux):
        raise ValueError(
            "the gas must be finite at all radii, from its inner_edge to beyond its outer_radius and r_out"
        )
    if sampler.quantity.drifting and not model.sound:
        name = sampler.quantity.name
        raise ValueError(f"{name} needs pebbles that drift inward, and in this gas they do not; measure the rate")
    POSITIVE.check("the flux of pebbles in this gas", model.delivery.flux)
    return [
        f"the gas's {name} has not died away at extent = {found.extent:.3g}: beyond that it may depend on height alone"
        for name, share in found.lingering._asdict().items()
        if share is not None and share > DIED_AWAY
    ]


def mismatches(gas: Gas | None, p: Point) -> list[str]:
    """Where the parameters are not those for which the gas was made."""
    found = [] if gas is None else gas.doubts(p)
    for name, wanted in ({} if gas is None or gas.made_for is None else gas.made_for).items():
        check_choice("a name in made_for", name, Params._fields)
        value, low, high = getattr(p, name), np.min(wanted), np.max(wanted)
        if not is_traced(value) and abs(value - np.clip(value, low, high)) > _ALIKE * abs(value) + _NOTHING:
            span = f"{low:.3g} to {high:.3g}" if high > low else f"{low:.3g}"
            cause = _CAUSES.get(name, "") if gas and gas.outer_radius else ""
            found.append(f"the gas was made for {name} = {span}, and is used with {name} = {value:.3g}{cause}")
    return found


def vet(setup: Setup, sampler: Estimator) -> None:
    """Raise for an impossible gas and warn of a doubtful one, if its values are known."""
    if setup.gas is not None and not is_traced(setup.given, setup.shared):
        for doubt in doubts_of(next(each_model(sampler, [setup])), sampler):
            warn(doubt)


def _checked(setup: Setup, sampler: Estimator, gas: Gas | None) -> tuple[Setup, Estimator]:
    found = mismatches(gas, setup.point)  # This comes first, as it can name the cause of an impossible gas.
    vet(setup, sampler)
    for mismatch in found:
        warn(mismatch)
    return setup, sampler


def in_gas(setup: Setup, sampler: Estimator, gas: Gas | None) -> tuple[Setup, Estimator]:
    """One ensemble in a gas that has been checked."""
    sampler, settings, numbers = for_gas(sampler, setup.settings, gas, gusty(setup.point))
    return _checked(setup._replace(settings=settings, gas=numbers), sampler, gas)


def paths_in_gas(setup: Setup, sampler: Estimator, gas: Gas | None) -> tuple[Setup, Estimator]:
    """The same, with a sampler in which each pebble has one whole path."""
    sampler, settings, numbers = for_gas(sampler, setup.settings, gas, gusty(setup.point))
    if in_whole_disk(sampler):
        sampler = replace(assembled.PATHS_IN_DISK, hybrid=sampler.hybrid, code=sampler.code)  # type: ignore[attr-defined]
    return _checked(setup._replace(settings=settings, gas=numbers), sampler, gas)


def known_in_gas(name: str, setup: Setup, sampler: Estimator, gas: Gas | None) -> tuple[Setup, Any]:
    """The same for the function of this name, which cannot be traced."""
    setup, sampler = in_gas(setup, sampler, gas)
    if is_traced(setup) or inside_jit():
        raise TypeError(f"{name} needs known values, and does not work under jit, vmap or grad")
    return setup, sampler
