"""The lengths, times and budgets that follow from a point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpeb._physics import disk
from jaxpeb._physics.point import Point, Real

# A pull that beats the drag at radius d holds anything bound within 0.41 d (the Stark
# problem's barrier), and the tide leaves about half the Hill sphere alone. Both act at once.
_CAPTURE = 0.25
_TURN = 1e-3  # this deep, an orbit is a parabola, and leaves the way it came
_GUST = 3  # standard deviations that a captured pebble has to withstand
# Undisturbed crossing times by which a pebble may fall behind before it is unresolved. Above
# tau_s = 1 a delay means a resonance, which lasts, and the patience drops to its least.
_PATIENCE = 4.5
_LEAST_PATIENCE = 0.5
_SPARE_STEPS = 10_000  # for the encounter itself: a hit takes a few hundred, a slow one thousands
_STEPS_PER_LAP = 100
_MOST_STEPS = 2e8  # whatever the parameters; the dearest corner of the validated range needs half of it
EPICYCLE_STEP = 0.25  # resolves a pebble's own epicycle


class Settings(NamedTuple):
    """Numerical choices; traced, like the parameters."""

    miss_depth: Real = 5.0  # Hill radii inside the planet's pericentre
    step: Real = 1.0  # scales every step
    capture: Real = 1.0  # scales the capture radius
    importance: Real = 0.0  # 0 is plain counting


class Scales(NamedTuple):
    """Made by `scales_of`."""

    step: Array
    stirring: Array  # mean-square v_z of the pebbles
    height: Array  # their rms z
    hill_radius: Array
    reach: Array
    capture_radius: Array
    turn_radius: Array  # a plunge is not followed inside it
    launch: Array  # x = R - 1 at launch
    edge: Array  # x of a miss
    no_return: Array  # x from which a pebble clear of the planet can only go on to the edge
    drift_speed: Array
    max_delay: Array
    max_steps: Array
    # Rough forecasts for a pebble that misses.
    laps: Array
    lingering_steps: Array  # beside the planet's epicycle
    typical_steps: Array


def reach(p: Point, wind: Real = 0.0) -> Array:
    """Where the planet's pull balances the tide, or the drag of headwind, shear and a further wind."""
    speed = p.eta + p.inflow + disk.shear_impact_parameter(p) + wind
    return jnp.minimum(disk.hill_radius(p.q_p), jnp.sqrt(p.q_p * p.tau_s / speed))


def pull_back(p: Point) -> Array:
    """The distance from the planet's orbit at which a fly-by undoes a lap's drift."""
    return p.q_p * p.tau_s / (jnp.pi * disk.coupled_drift(p))


def pericentre(p: Point) -> Array:
    """The planet's least distance from the disk's axis."""
    return (1 - p.e_p) * jnp.cos(p.i_p)


def last_chance(p: Point, pull_backs: float) -> Array:
    """An x past corotation (2 eta / 3), twice the widest capture (2 b_shear), the planet, and some `pull_back`s."""
    return pericentre(p) - 1 - (p.eta + 4 * disk.shear_impact_parameter(p) + p.r_planet + pull_backs * pull_back(p))


def scales_of(p: Point, settings: Settings) -> Scales:
    """Thresholds for a hit, a miss and a pebble that is neither."""
    variance = disk.gas_variance(p.alpha_z, p.h_gas, p.t_corr)
    covariance = variance * disk.stationary_covariance(p.tau_s, p.alpha_z, p.t_corr)
    hill = disk.hill_radius(p.q_p)

    # A loose pebble carries the error of its epicycle into the encounter, and its steps are shorter by up to 2.5.
    step = settings.step / (1 + (jnp.clip(p.tau_s, 1, 10) - 1) / 6)
    wind = _GUST * jnp.sqrt(variance) + p.e_p + p.i_p
    resolution = 4 * jnp.finfo(jnp.result_type(hill)).eps * (2 * p.e_p + p.i_p)  # of the planet's position
    turn_radius = settings.capture * _TURN * jnp.minimum(reach(p, wind), p.q_p / (p.eta + p.inflow + wind) ** 2)

    launch = disk.launch_offset(p)
    edge = jnp.maximum(pericentre(p) - settings.miss_depth * hill, 0.2 * pericentre(p)) - 1
    no_return = last_chance(p, pull_backs=2 * jnp.pi)

    speed = -disk.drift_velocity(p)[0]
    laps = (launch**2 + jnp.maximum(edge, no_return) ** 2) * 0.75 / (2 * jnp.pi * speed)
    crossing = (launch - edge) / speed
    # Epicycles are resolved while a pebble lingers beside the planet's, and always if it is loosely coupled.
    lingering = (2 * jnp.sqrt((2 * p.e_p + p.i_p) / speed) + jnp.where(p.tau_s > 1, crossing, 0)) / EPICYCLE_STEP
    typical_steps = _STEPS_PER_LAP * laps + lingering
    return Scales(
        step=step,
        stirring=covariance[1, 1],
        height=jnp.sqrt(covariance[2, 2]),
        hill_radius=hill,
        reach=jnp.maximum(reach(p), p.r_planet),
        capture_radius=settings.capture * _CAPTURE * reach(p, wind),
        turn_radius=jnp.maximum(turn_radius, resolution),
        launch=launch,
        edge=edge,
        no_return=no_return,
        drift_speed=speed,
        max_delay=jnp.clip(_PATIENCE / p.tau_s, _LEAST_PATIENCE, _PATIENCE) * crossing,
        max_steps=jnp.minimum((_SPARE_STEPS + _PATIENCE * typical_steps) / step, _MOST_STEPS),
        laps=laps,
        lingering_steps=lingering / step,
        typical_steps=typical_steps / step,
    )
