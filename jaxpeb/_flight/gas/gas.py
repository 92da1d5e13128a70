"""`Gas`, and what its functions are told."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jax import Array

from jaxpeb._base.inputs.params import Params
from jaxpeb._base.physics.point import Point, Real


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
        waves: 1 in flight, and 0 while jaxpeb averages such a gas over rings. A gas with a narrow wake may multiply
            its departure from each ring's mean by this, so that the average is exact.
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
    waves: Any = 1.0


@dataclass(frozen=True, kw_only=True)
class Gas:
    """Other gas than the paper's, as JAX functions of one pebble (see docs/gas.md). `Gas()` is the paper's.

    Lengths are over the planet's semi-major axis, and speeds over its Kepler speed.

    Attributes:
        flow: flow(at) is the velocity that is added to the disk's gas.
        drag: drag(at) multiplies 1 / tau_s.
        alpha_z: alpha_z(z), with z in gas scale heights, replaces that of `Params`.
        force: force(at) is a further acceleration of the pebble.
        density: density(at) is the gas's density over the undisturbed one at that height and radius. The gusts mix the
            pebbles with it. It does not change the drag, for which there is `drag`.
        extent: the distance from the planet beyond which the gas depends on height alone. For a sweep it may be
            a function extent(at), which reads `at.params` or `at.r_planet`.
        inner_radius: the distance from the planet within which the gas is not known. A pebble there has hit.
        outer_radius: for a gas that goes round the star, the radius beyond which it depends on height alone.
            Such a gas has an efficiency, a transit and a torque, but no rate.
        inner_edge: for such a gas, the radius inside which the disk is taken to go on unchanged. It is 0.1 by default.
        profile: for such a gas, profile(at) is the pair of its surface density, over the undisturbed one at the planet,
            and its aspect ratio, at `at.radius`. With it grains keep their size, and the inflow carries the same mass
            through every ring. The headwind still has to be given as a `flow`.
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
    density: Callable[[At], Real] | None = None
    extent: Real | Callable[[At], Real] = 0.0
    inner_radius: float | None = None
    outer_radius: float | None = None
    inner_edge: float | None = None
    profile: Callable[[At], Real] | None = None
    made_for: Mapping[str, Any] | None = field(default=None, hash=False)
    box_scale: float = 1.0
    step_scale: float = 1.0
    check: bool = True

    def doubts(self, p: Point) -> list[str]:
        """What else than `made_for` speaks against these parameters. Some ready-made gases have more to say."""
        return []


def checked_gas(gas: Any) -> Gas:
    """A user's argument."""
    if not isinstance(gas, Gas):
        raise TypeError(f"gas must be a jaxpeb.Gas, got {type(gas).__name__}")
    if gas.outer_radius is None and (gas.profile is not None or gas.inner_edge is not None):
        raise ValueError("a gas with a profile or an inner_edge goes round the star, so it needs an outer_radius")
    return gas
