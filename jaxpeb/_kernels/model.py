"""Everything a step needs that is the same for all pebbles: coefficients and thresholds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpeb._kernels import linear
from jaxpeb._physics import disk
from jaxpeb._physics.params import Params, Real

# A pull that beats the drag at radius d holds anything bound within 0.41 d (the Stark
# problem's barrier), and the tide anything within 0.44 Hill radii. Both act at once.
_CAPTURE = 0.25
_GUST = 3  # standard deviations that a captured pebble has to withstand
_PATIENCE = 5  # undisturbed crossing times after which a pebble is unresolved
_SPARE_STEPS = 20_000  # for the encounter itself; a hit takes a few hundred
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
    reach: Array  # where the planet's pull and the drag balance
    capture_radius: Array
    launch: Array  # x = R - 1 at launch
    edge: Array  # x of a miss
    no_return: Array  # x from which a pebble clear of the planet can only go on to the edge
    max_age: Array
    max_steps: Array
    typical_steps: Array  # a rough forecast, for sizing batches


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

    def balance_radius(wind: Array) -> Array:
        return jnp.minimum(hill, jnp.sqrt(p.q_p * p.tau_s / (wind + shear)))

    launch = disk.launch_offset(p)
    pericentre = (1 - p.e_p) * jnp.cos(p.i_p)
    edge = jnp.maximum(pericentre - settings.miss_depth * hill, 0.2 * pericentre) - 1
    # Past corotation (2 eta / 3), twice the widest capture (2 b_shear), and six times the
    # distance at which a fly-by undoes a lap's drift (q_p / 2 pi eta).
    no_return = pericentre - 1 - (p.eta + 4 * shear + p.q_p / p.eta)

    speed = -disk.drift_velocity(p)[0]
    laps = (launch**2 + jnp.maximum(edge, no_return) ** 2) * 0.75 / (2 * jnp.pi * speed)
    crossing = (launch - edge) / speed
    # Loosely coupled pebbles have their epicycles resolved all the way.
    typical_steps = _STEPS_PER_LAP * laps + jnp.where(p.tau_s > 1, crossing / EPICYCLE_STEP, 0)
    max_steps = (_SPARE_STEPS + _PATIENCE * typical_steps) / settings.step
    return Model(
        params=p,
        planar=jnp.stack([planar.real, planar.imag], axis=1),
        vertical=vertical._replace(noise=sigma_z * vertical.noise),
        layer=sigma_z * linear.noise_factor(covariance),
        stirring=sigma_z**2 * covariance[1, 1],
        step=settings.step,
        hill_radius=hill,
        reach=balance_radius(p.eta),
        capture_radius=settings.capture * _CAPTURE * balance_radius(p.eta + _GUST * sigma_z + p.e_p + p.i_p),
        launch=launch,
        edge=edge,
        no_return=no_return,
        max_age=_PATIENCE * crossing,
        max_steps=jnp.minimum(max_steps, _MOST_STEPS).astype(jnp.int32),
        typical_steps=typical_steps / settings.step,
    )
