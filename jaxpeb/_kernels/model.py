"""Everything a step needs that is the same for all pebbles: coefficients and thresholds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpeb._kernels import linear
from jaxpeb._physics import disk
from jaxpeb._physics.params import Params, Real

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
_MOST_STEPS = 2e6  # whatever the parameters
EPICYCLE_STEP = 0.25  # resolves a pebble's own epicycle


class Settings(NamedTuple):
    """Numerical choices; traced, like the parameters."""

    miss_depth: Real = 5.0  # Hill radii inside the planet's pericentre
    step: Real = 1.0  # scales every step
    capture: Real = 1.0  # scales the capture radius


class Model(NamedTuple):
    """Built once per parameter set by `build_model`."""

    params: Params
    planar: Array  # (4, 2, rungs): real and imaginary parts
    vertical: linear.Vertical
    layer: Array  # (3, 3): turns unit normals into a stationary (gust, v_z, z)
    stirring: Array  # mean-square v_z of the pebbles
    step: Array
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
    typical_steps: Array  # a rough forecast, for sizing batches


def reach(p: Params, wind: Real = 0.0) -> Array:
    """Where the planet's pull balances the tide, or the drag of headwind, shear and a further wind."""
    speed = p.eta + disk.shear_impact_parameter(p) + wind
    return jnp.minimum(disk.hill_radius(p.q_p), jnp.sqrt(p.q_p * p.tau_s / speed))


def build_model(p: Params, settings: Settings, hybrid: bool) -> Model:
    """Tabulate the linear parts and derive the thresholds; a hybrid's SCA rungs follow the SEOM's."""
    planar = linear.planar_ladder(p.tau_s)
    vertical = linear.vertical_ladder(p.tau_s, p.alpha_z, p.t_corr)
    if hybrid:
        planar = jnp.concatenate([planar, linear.terminal_planar_ladder(p.tau_s)], axis=-1)
        terminal = linear.terminal_vertical_ladder(p.tau_s, p.alpha_z, p.t_corr)
        vertical = linear.Vertical(*(jnp.concatenate(pair, axis=-1) for pair in zip(vertical, terminal, strict=True)))
    sigma_z = jnp.sqrt(disk.gas_variance(p.alpha_z, p.h_gas, p.t_corr))
    covariance = disk.stationary_covariance(p.tau_s, p.alpha_z, p.t_corr)

    hill, shear = disk.hill_radius(p.q_p), disk.shear_impact_parameter(p)

    wind = _GUST * sigma_z + p.e_p + p.i_p
    resolution = 4 * jnp.finfo(hill.dtype).eps * (2 * p.e_p + p.i_p)  # of the planet's position
    turn_radius = settings.capture * _TURN * jnp.minimum(reach(p, wind), p.q_p / (p.eta + wind) ** 2)

    launch = disk.launch_offset(p)
    pericentre = (1 - p.e_p) * jnp.cos(p.i_p)
    edge = jnp.maximum(pericentre - settings.miss_depth * hill, 0.2 * pericentre) - 1
    # Past corotation (2 eta / 3), twice the widest capture (2 b_shear), and six times the
    # distance at which a fly-by undoes a lap's drift (q_p / 2 pi eta).
    no_return = pericentre - 1 - (p.eta + 4 * shear + p.q_p / p.eta)

    speed = -disk.drift_velocity(p)[0]
    laps = (launch**2 + jnp.maximum(edge, no_return) ** 2) * 0.75 / (2 * jnp.pi * speed)
    crossing = (launch - edge) / speed
    # Epicycles are resolved while a pebble lingers beside the planet's, and always if it is loosely coupled.
    resolved = 2 * jnp.sqrt((2 * p.e_p + p.i_p) / speed) + jnp.where(p.tau_s > 1, crossing, 0)
    typical_steps = _STEPS_PER_LAP * laps + resolved / EPICYCLE_STEP
    max_steps = (_SPARE_STEPS + _PATIENCE * typical_steps) / settings.step
    return Model(
        params=p,
        planar=jnp.stack([planar.real, planar.imag], axis=1),
        vertical=vertical._replace(noise=sigma_z * vertical.noise),
        layer=sigma_z * linear.noise_factor(covariance),
        stirring=sigma_z**2 * covariance[1, 1],
        step=settings.step,
        hill_radius=hill,
        reach=reach(p),
        capture_radius=settings.capture * _CAPTURE * reach(p, wind),
        turn_radius=jnp.maximum(turn_radius, resolution),
        launch=launch,
        edge=edge,
        no_return=no_return,
        drift_speed=speed,
        max_delay=jnp.clip(_PATIENCE / p.tau_s, _LEAST_PATIENCE, _PATIENCE) * crossing,
        max_steps=jnp.minimum(max_steps, _MOST_STEPS).astype(jnp.int32),
        typical_steps=typical_steps / settings.step,
    )
