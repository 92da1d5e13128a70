"""The equation of motion of one pebble (eq:eom-all), in a user's gas."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import Point, Real
from jaxpeb._base.runtime.xla import keep, when
from jaxpeb._flight.common.annulus import kepler
from jaxpeb._flight.common.arithmetic import TINY, Vector, dot, sin_versin, wrap
from jaxpeb._flight.common.hill import epicycle
from jaxpeb._flight.common.orbit import planet_state
from jaxpeb._flight.gas.gas import At
from jaxpeb._flight.gas.probes import at_launch
from jaxpeb._flight.gas.traced import Parts, at_of
from jaxpeb._flight.general.exponential import Motion, Rates

_NUDGE = 1e-3  # of a speed: a change that float32 resolves


class Disk(NamedTuple):
    """Where pebbles fly."""

    point: Point
    gas: Parts
    curved: bool  # the disk itself, for an efficiency or a torque. If not, Hill's equations, for a rate.
    planet: bool = True  # without one, pebbles are undisturbed
    spirals: bool = False  # whether bound pebbles are followed far down, in Hill's equations
    cube: bool = True  # whether the box may be the cube. If not, that need not be compiled.


class Planet(NamedTuple):
    """In the cylindrical coordinates (radius - 1, azimuth, height), which turn with its mean longitude."""

    position: Vector  # the azimuth is left at 0 in a curved disk, which has no use for it
    rate: Vector
    inverse_cube: Real  # of its distance from the star


class Felt(NamedTuple):
    """What acts on a pebble, and what it sees."""

    motion: Motion
    rates: Rates
    separation: Vector  # from the planet: outward, forward and up at the pebble
    velocity: Vector  # relative to the planet, in the turning axes
    flow: Vector
    radius: Real  # from the star


def planet_at(place: Disk, anomaly: Array, latitude: Array) -> Planet:
    """The planet at these two phases of its orbit."""
    p, zero = place.point, jnp.zeros_like(anomaly)
    at_rest = Planet((zero,) * 3, (zero,) * 3, zero + 1)

    def moving() -> Planet:
        if not place.curved:
            return Planet(*epicycle(p, anomaly, latitude)[:2], zero + 1)
        (x, y, z), (v_x, v_y, v_z), inverse_cube = planet_state(p.e_p, p.i_p, anomaly, latitude)
        radius = jnp.sqrt((1 + x) ** 2 + y**2)
        outward = ((1 + x) * v_x + y * (1 + v_y)) / radius
        forward = ((v_y - x) * (1 + x) - y * (v_x + y)) / radius**2
        return Planet(((x * (2 + x) + y**2) / (1 + radius), zero, z), (outward, forward, v_z), inverse_cube)

    return when((p.e_p > 0) | (p.i_p > 0), moving, at_rest) if place.planet else at_rest


def diffusivity(place: Disk, height: Array) -> tuple[Real, Real]:
    """alpha_z at this height, and its derivative by z / h_gas."""
    if place.gas.alpha_z is None:
        return place.point.alpha_z, 0.0
    return jax.jvp(place.gas.alpha_z, (height / place.point.h_gas,), (jnp.ones_like(height),))


def inertial(felt: Felt) -> Vector:
    """The velocity relative to the planet, in axes that do not turn."""
    (x, y, _), (v_x, v_y, v_z) = felt.separation, felt.velocity
    return v_x - y, v_y + x, v_z


def energy(p: Point, felt: Felt) -> Array:
    """Of the orbit round the planet."""
    return 0.5 * dot(inertial(felt), inertial(felt)) - p.q_p * jax.lax.rsqrt(dot(felt.separation, felt.separation))


def _force_and_braking(force: Callable[[At], Array], at: At, slip: Vector) -> tuple[Vector, Array]:
    """The user's force, with the part that acts as a drag taken out. That part may be stiff, as the drag is."""
    nudge = jnp.sqrt(dot(slip, slip) + _NUDGE**2 * (at.velocity**2).sum() + TINY)
    whole = force(at)
    braking = jnp.maximum((whole - force(at._replace(velocity=at.velocity + nudge))).mean() / nudge, 0)
    return tuple(f + braking * v for f, v in zip(whole, slip, strict=True)), braking


def equation_of_motion(place: Disk, planet: Planet, m: Motion, gust: Vector, pace: Array | None = None) -> Felt:
    """The position is (radius, azimuth, height) less the planet's, so that float32 resolves any encounter.

    The velocity (u, w, v_z) is counted from the circular orbit at the pebble's radius. `gust` has unit variance.
    With a `pace`, all but the orbit round the planet goes so many times faster (see spiral.py).
    """
    p, gas, (u, w, v_z) = place.point, place.gas, m.velocity
    x, _, z = map(jnp.add, m.position, planet.position)
    q_p = p.q_p if place.planet else 0.0

    # The star, and the turning of the axes.
    v_k: Real
    radius: Real
    separation: Vector
    if place.curved:
        (v_k, _, shear), radius, (sine, versine) = kepler(x), 1 + x, sin_versin(m.position[1])
        omega, turning, planets = 1 + shear, w / radius, 1 + planet.position[0]
        separation = keep((m.position[0] + planets * versine, planets * sine, m.position[2]))
        indirect = q_p * planet.inverse_cube  # the planet also pulls the star, whose own mass is 1 - q_p
        star = (
            (2 * omega + turning) * w + q_p / radius**2 - indirect * (radius - separation[0]),
            -(0.5 * omega + turning) * u + indirect * separation[1],
            -(1 - q_p) * omega**2 * z - indirect * planet.position[2],
        )
        carried = (-planet.rate[0], shear - x * turning - planet.rate[1], -planet.rate[2])
    else:
        v_k, radius, separation, star = 1.0, 1.0, m.position, (2 * w, -0.5 * u, -z)
        carried = (-planet.rate[0], -1.5 * x - planet.rate[1], -planet.rate[2])
    velocity = (u + carried[0], radius * (w + carried[1]), v_z + carried[2])
    if gas.outer_radius and not place.curved:  # in such a gas, Hill's equations only give the layer at the launch
        at = at_launch(p, gas, m.velocity, z)
    else:
        at = at_of(p, separation, velocity, z, (radius, wrap(m.position[1])) if gas.outer_radius else ())

    # The gas: headwind, inflow, gusts, the hydrostatic term of eq:vhs, and the user's flow.
    alpha_z, gradient = diffusivity(place, z)
    sigma_z = disk.gas_speed(alpha_z, p.h_gas, p.t_corr)
    flow = keep(tuple(gas.flow(at))) if gas.flow else (0 * z,) * 3
    wind = (
        flow[0] + sigma_z * p.gust_x * gust[0] - p.inflow * v_k,
        flow[1] + sigma_z * p.gust_y * gust[1] - p.eta * v_k,
        flow[2] + sigma_z * gust[2] + p.h_gas * disk.hydrostatic_velocity(alpha_z, gradient, z / p.h_gas),
    )
    slip = tuple(map(jnp.subtract, m.velocity, wind))
    drag = (gas.drag(at._replace(slip=jnp.sqrt(dot(slip, slip)))) if gas.drag else 1.0) / p.tau_s

    # The planet's pull, and the user's force.
    inverse_distance = jax.lax.rsqrt(dot(separation, separation))
    pull = keep(q_p * inverse_distance * inverse_distance**2)
    force, braking = _force_and_braking(gas.force, at, slip) if gas.force else ((0.0,) * 3, 0.0)
    others, drag = tuple(map(jnp.add, star, force)), drag + braking
    felt = Felt(m, Rates(others, drag, wind, carried), separation, velocity, flow, radius)
    rates = felt.rates if pace is None else _hastened(felt, pace)
    acceleration = tuple(a - pull * r for a, r in zip(rates.acceleration, separation, strict=True))
    return felt._replace(rates=rates._replace(acceleration=acceleration))


def _hastened(felt: Felt, pace: Array) -> Rates:
    """All but free flight in axes that do not turn. In Hill's equations, that alone would change u and w too."""
    (others, drag, wind, carried), (x, y, _), (v_x, v_y, _) = felt.rates, felt.separation, inertial(felt)
    others = tuple(a + (pace - 1) * (a - free) for a, free in zip(others, (v_y, v_x / 2, 0 * x), strict=True))
    return Rates(others, pace * drag, wind, (carried[0] + (pace - 1) * y, carried[1] - (pace - 1) * x, carried[2]))
