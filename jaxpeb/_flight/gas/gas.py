"""`Gas`, and what its functions are told."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jax import Array

from jaxpeb._base.inputs.params import Params
from jaxpeb._base.physics.point import Real


class At(NamedTuple):
    """One pebble, as the functions of a `Gas` see it. Vectors are in the turning axes: outward, forward, up.

    Attributes:
        position: relative to the planet.
        velocity: the rate of change of that position.
        height: above the midplane.
        params: the `Params` of the run.
        r_planet: the planet's radius.
        wind: the undisturbed gas's velocity relative to a circular orbit, (-inflow, -eta, 0).
        slip: the pebble's speed through the gas. Only `drag` gets it.
        radius: from the star's axis. Only a gas with an `outer_radius` gets it.
        azimuth: round the star, from the planet. Likewise.
    """

    position: Array
    velocity: Array
    height: Array
    params: Params
    r_planet: Array
    wind: Array
    slip: Any = None
    radius: Any = None
    azimuth: Any = None


@dataclass(frozen=True, kw_only=True)
class Gas:
    """Other gas than the paper's, as JAX functions of one pebble (see docs/gas.md). `Gas()` is the paper's.

    Lengths are over the planet's semi-major axis, and speeds over its Kepler speed.

    Attributes:
        flow: flow(at) is the velocity that is added to the disk's gas.
        drag: drag(at) multiplies 1 / tau_s.
        alpha_z: alpha_z(z), with z in gas scale heights, replaces that of `Params`.
        force: force(at) is a further acceleration of the pebble.
        extent: the distance from the planet beyond which the gas depends on height alone. For a sweep it may be
            a function extent(at), which reads `at.params` or `at.r_planet`.
        inner_radius: the distance from the planet within which the gas is not known. A pebble there has hit.
        outer_radius: for a gas that goes round the star, the radius beyond which it depends on height alone.
            Pebbles start outside it. Such a gas has an efficiency and a torque, but no rate.
        made_for: the values of `Params` for which the gas holds, by name, each a number or a range (low, high).
            Other values give a warning.
        box_scale: multiplies the length of the box, and the time for which pebbles settle before they enter it.
        step_scale: multiplies every step.
        check: also measure with a larger box and shorter steps, and return that result if it differs.
    """

    flow: Callable[[At], Real] | None = None
    drag: Callable[[At], Real] | None = None
    alpha_z: Callable[[Array], Real] | None = None
    force: Callable[[At], Real] | None = None
    extent: Real | Callable[[At], Real] = 0.0
    inner_radius: float | None = None
    outer_radius: float | None = None
    made_for: Mapping[str, Any] | None = field(default=None, hash=False)
    box_scale: float = 1.0
    step_scale: float = 1.0
    check: bool = True


def checked_gas(gas: Any) -> Gas:
    """A user's argument."""
    if not isinstance(gas, Gas):
        raise TypeError(f"gas must be a jaxpeb.Gas, got {type(gas).__name__}")
    return gas
