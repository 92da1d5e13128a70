"""`evaluate_gas`: what a pebble would find at given places."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.inputs.door import FINITE, admit
from jaxpeb._base.inputs.measured import RATE, admit_turbulent
from jaxpeb._base.inputs.params import Params
from jaxpeb._base.physics.point import Real
from jaxpeb._flight.common.annulus import kepler
from jaxpeb._flight.gas.gas import Gas
from jaxpeb._flight.gas.probes import at_rest, drag_of, typical_speed
from jaxpeb._flight.gas.traced import code_and_numbers, functions_of
from jaxpeb._measurements.simulation.options import single_point


class GasValues(NamedTuple):
    """A gas at some places. The last index of a vector is outward, forward or up.

    Attributes:
        velocity: the gas's whole steady velocity in the turning axes: the shear, the headwind, the inflow and the flow.
        flow: the part of it that the `Gas` adds.
        drag: the factor on 1 / tau_s. In a gas with a profile it includes that of Sigma Omega.
        force: the further acceleration.
        alpha_z: the strength of the turbulence at that height.
        density: the gas's, over the undisturbed one at that height and radius. In a gas with a profile it is over the
            undisturbed one at that height on the planet's orbit.
    """

    velocity: Array
    flow: Array
    drag: Array
    force: Array
    alpha_z: Array
    density: Array


def evaluate_gas(
    gas: Gas, params: Params, x: Any, y: Any, z: Any = 0.0, *, r_planet: Real = 0.0, inflow: Real = 0.0
) -> GasValues:
    """A gas as the simulation reads it, for a pebble that rests there and slips through it at a typical speed.

    Args:
        gas: any `Gas`.
        params: one parameter set.
        x: outward from the planet, over its semi-major axis. The star is at x = -1.
        y: forward.
        z: up. The three broadcast.
        r_planet: as in `simulate`.
        inflow: likewise.
    """
    p = single_point(admit_turbulent(params, {"r_planet": r_planet, "inflow": inflow}, "vertical", RATE), RATE)
    places = np.broadcast_arrays(*admit({"x": x, "y": y, "z": z}, dict.fromkeys("xyz", FINITE)).values.values())
    parts = functions_of(*code_and_numbers(gas))
    gas.doubts(p)  # This refuses parameters at which there is no such gas.

    def values(position: Array) -> GasValues:
        at = at_rest(p, parts, position)
        flow, force = (part(at) if part else jnp.zeros(3) for part in (parts.flow, parts.force))
        wind, shear = at.wind, -1.5 * position[0]
        if parts.outer_radius:
            orbit = kepler(at.radius - 1)
            wind, shear = orbit.speed * wind, at.radius * orbit.shear
        drag = drag_of(parts, at._replace(slip=typical_speed(p)))
        density = parts.density(at) if parts.density else 1.0
        if parts.profile:
            sigma, _ = parts.profile(at)
            wind, density = wind.at[0].set(-p.inflow / (at.radius * sigma)), density * sigma
        alpha_z = parts.alpha_z(at.height / p.h_gas) if parts.alpha_z else p.alpha_z
        return GasValues._make([(flow + wind).at[1].add(shear), flow, drag, force, alpha_z, density])

    found = jax.jit(jax.vmap(values))(jnp.stack([jnp.asarray(axis.ravel(), float) for axis in places], axis=1))
    return GasValues(*(column.reshape(places[0].shape + column.shape[1:]) for column in found))
