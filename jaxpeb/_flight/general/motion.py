"""The equation of motion of one pebble (eq:eom-all), in a user's gas. geometry.py has the terms of the star."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics import disk as scales
from jaxpeb._base.physics.point import Point, Real
from jaxpeb._base.runtime.xla import keep, when
from jaxpeb._flight.common.arithmetic import TINY, Vector, dot, wrap
from jaxpeb._flight.gas.gas import At
from jaxpeb._flight.gas.probes import drag_of, opposite
from jaxpeb._flight.gas.traced import Parts, at_of
from jaxpeb._flight.general.exponential import Coordinates, Rates
from jaxpeb._flight.general.geometry import CURVED, HILL, Bearings, Centre, Geometry, Phases

_NUDGE = 1e-3  # of a speed: a change that float32 resolves


class Disk(NamedTuple):
    """All that acts on a pebble."""

    point: Point
    gas: Parts  # its functions
    geometry: Geometry
    planet: bool = True
    waves: float = 1.0  # see `At`

    @property
    def undisturbed(self) -> "Disk":
        """The same gas without the planet, in Hill's equations. That is how pebbles are before their launch."""
        return self._replace(geometry=HILL, planet=False)

    def centre(self, phases: Phases) -> Centre:
        """The planet at these phases of its orbit."""
        p, zero = self.point, jnp.zeros_like(phases[0])
        at_rest = Centre((zero,) * 3, (zero,) * 3, zero + 1)
        if not self.planet:
            return at_rest
        return when((p.e_p > 0) | (p.i_p > 0), lambda: self.geometry.centre(p, phases), at_rest)


class Felt(NamedTuple):
    """What acts on a pebble, and what it sees."""

    motion: Coordinates
    rates: Rates
    separation: Vector  # from the planet: outward, forward and up at the pebble
    velocity: Vector  # relative to the planet, in the turning axes
    flow: Vector
    radius: Real  # from the star


def diffusivity(disk: Disk, height: Array) -> tuple[Real, Real]:
    """alpha_z at this height, and its derivative by z / h_gas."""
    if disk.gas.alpha_z is None:
        return disk.point.alpha_z, 0.0
    return jax.jvp(disk.gas.alpha_z, (height / disk.point.h_gas,), (jnp.ones_like(height),))


def inertial(felt: Felt) -> Vector:
    """The velocity relative to the planet, in axes that do not turn."""
    (x, y, _), (v_x, v_y, v_z) = felt.separation, felt.velocity
    return v_x - y, v_y + x, v_z


def energy(p: Point, felt: Felt) -> Array:
    """The energy of the orbit round the planet."""
    return 0.5 * dot(inertial(felt), inertial(felt)) - p.q_p * jax.lax.rsqrt(dot(felt.separation, felt.separation))


def at_of_pebble(disk: Disk, here: Bearings, m: Coordinates) -> At:
    """What the functions of the gas are told."""
    if not disk.gas.outer_radius:
        return at_of(disk.point, here.separation, here.velocity, here.height)
    if disk.geometry == HILL:  # in a gas round the star, Hill's equations only give the layer on the planet's orbit
        return opposite(disk.point, disk.gas, m.velocity, here.height)
    return at_of(
        disk.point, here.separation, here.velocity, here.height, (here.radius, wrap(m.position[1]), disk.waves)
    )


def background(disk: Disk, at: At, here: Bearings) -> tuple[Real, Real]:
    """The undisturbed gas's surface density and aspect ratio at a pebble's radius.

    A disk that has no profile gets that surface density in which drifting pebbles have a uniform concentration.
    """
    p, v_k = disk.point, here.kepler_speed
    if disk.gas.profile:
        sigma, h_gas = disk.gas.profile(at)
        return sigma, h_gas
    if disk.geometry == HILL:
        return 1.0, p.h_gas
    drift = v_k * scales.drift_velocity(p._replace(tau_s=p.tau_s * v_k**3))[0]
    return scales.drift_velocity(p)[0] / (here.radius * drift), p.h_gas


def _mixing(disk: Disk, centre: Centre, m: Coordinates) -> Vector:
    """What v_hs of eq:vhs has beyond the paper's layer, over the diffusivity on each axis.

    It is the gradient of ln(density), and in the curved disk that of ln(R Sigma sigma) too, as the gusts turn with it.
    """

    def logarithm(position: Vector) -> Array:
        moved = Coordinates(position, m.velocity)
        here = disk.geometry.bearings(0.0, centre, moved)
        at = at_of_pebble(disk, here, moved)
        sigma, h_gas = background(disk, at, here)
        return jnp.log((disk.gas.density(at) if disk.gas.density else 1.0) * sigma * h_gas * here.radius**1.25)

    if not (disk.gas.density or disk.geometry == CURVED):
        return (jnp.zeros_like(m.position[0]),) * 3
    _, change = jax.linearize(logarithm, m.position)
    zero, one = jnp.zeros_like(m.position[0]), jnp.ones_like(m.position[0])
    if not disk.gas.density:
        return change((one, zero, zero)), zero, zero
    radius = disk.geometry.bearings(0.0, centre, m).radius
    return change((one, zero, zero)), change((zero, one, zero)) / radius, change((zero, zero, one))


def _wind(disk: Disk, centre: Centre, m: Coordinates, here: Bearings, at: At, gust: Vector) -> Vector:
    """The paper's gas (eq:vgas): the inflow, the headwind, the gusts, and the hydrostatic terms of eq:vhs."""
    p, v_k, (alpha_z, gradient) = disk.point, here.kepler_speed, diffusivity(disk, here.height)
    sigma, h_gas = background(disk, at, here)
    inflow = p.inflow / (here.radius * sigma) if disk.gas.profile else p.inflow * v_k
    planar = scales.gas_speed(alpha_z, h_gas, p.t_corr) * jax.lax.rsqrt(v_k)  # D = alpha_z h^2 R^2 Omega
    speeds = p.gust_x * planar, p.gust_y * planar, scales.gas_speed(alpha_z, p.h_gas, p.t_corr)
    steady = -inflow, -p.eta * v_k, p.h_gas * scales.hydrostatic_velocity(alpha_z, gradient, here.height / p.h_gas)
    terms = zip(steady, speeds, gust, keep(_mixing(disk, centre, m)), strict=True)
    return tuple(wind + speed * (unit + speed * p.t_corr * slope) for wind, speed, unit, slope in terms)


def _force_and_braking(force: Callable[[At], Array], at: At, slip: Vector) -> tuple[Vector, Array]:
    """The user's force, with the part that acts as a drag taken out. That part may be stiff, as the drag is."""
    nudge = jnp.sqrt(dot(slip, slip) + _NUDGE**2 * (at.velocity**2).sum() + TINY)
    whole = force(at)
    braking = jnp.maximum((whole - force(at._replace(velocity=at.velocity + nudge))).mean() / nudge, 0)
    return tuple(f + braking * v for f, v in zip(whole, slip, strict=True)), braking


def equation_of_motion(disk: Disk, centre: Centre, m: Coordinates, gust: Vector, pace: Array | None = None) -> Felt:
    """dv/dt = the star's pull + the planet's pull + the user's force + drag (the gas's velocity - v).

    `gust` has unit variance. With a `pace`, all but the orbit round the planet goes so many times faster (see
    spiral.py).
    """
    p, gas = disk.point, disk.gas
    q_p = p.q_p if disk.planet else 0.0
    here = disk.geometry.bearings(q_p, centre, m)
    at = at_of_pebble(disk, here, m)

    flow = keep(tuple(gas.flow(at))) if gas.flow else (0 * here.height,) * 3
    wind = tuple(map(jnp.add, flow, _wind(disk, centre, m, here, at, gust)))
    slip = tuple(map(jnp.subtract, m.velocity, wind))
    drag = drag_of(gas, at._replace(slip=jnp.sqrt(dot(slip, slip)))) / p.tau_s

    force, braking = _force_and_braking(gas.force, at, slip) if gas.force else ((0.0,) * 3, 0.0)
    rates = Rates(tuple(map(jnp.add, here.star, force)), drag + braking, wind, here.carried)
    felt = Felt(m, rates, here.separation, here.velocity, flow, here.radius)
    if pace is not None:
        rates = _hastened(felt, pace)

    inverse_distance = jax.lax.rsqrt(dot(here.separation, here.separation))
    pull = keep(q_p * inverse_distance * inverse_distance**2)
    acceleration = tuple(a - pull * r for a, r in zip(rates.acceleration, here.separation, strict=True))
    return felt._replace(rates=rates._replace(acceleration=acceleration))


def _hastened(felt: Felt, pace: Array) -> Rates:
    """All but free flight in axes that do not turn. Near the planet, that alone would change u and w too."""
    (others, drag, wind, carried), (x, y, _), (v_x, v_y, _) = felt.rates, felt.separation, inertial(felt)
    others = tuple(a + (pace - 1) * (a - free) for a, free in zip(others, (v_y, v_x / 2, 0 * x), strict=True))
    return Rates(others, pace * drag, wind, (carried[0] + (pace - 1) * y, carried[1] - (pace - 1) * x, carried[2]))
