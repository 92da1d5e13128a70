"""The equations of the prescription (Ormel & Liu 2018, sec:fit; ballistic terms: Liu & Ormel 2018).

Widths and speeds enter as squares, and f_set as its logarithm, so that values and gradients stay
finite in a laminar disk and where f_set underflows. Efficiencies are multiplied by eta, which
keeps the rates finite without a headwind.
"""

import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpeb._physics import disk
from jaxpeb._physics.params import Params, Real

Triple = tuple[Real, Real, Real]
Limit = Literal["2d", "3d", "both"]
LIMITS: tuple[Limit, Limit] = ("2d", "3d")
VERTICAL = (0.0, 0.0, 1.0)
_FLAT = 1e-20  # an h_P^2 below this is a razor-thin layer, whose gradients would overflow


class Constants(NamedTuple):
    """The eight fit constants of tab:fitpars, by default to the three digits of the authors' script."""

    A_2: Real = 0.322
    A_3: Real = 0.393
    a_cir: Real = 5.66
    a_e: Real = 0.764
    a_i: Real = 0.677
    a_set: Real = 0.5
    a_sh: Real = 0.515
    a_turb: Real = 0.332


PUBLISHED = Constants()


class Layer(NamedTuple):
    """The pebble layer, as far as the recipe needs it."""

    height2: Real  # h_P^2
    speed2: Triple  # sigma_P^2 in x, y and z


def pebble_layer(p: Params, direction: Triple = VERTICAL) -> Layer:
    """eq:hp-YL07 and eq:sigmaP, for gas rms speeds of `direction` times sigma_z."""
    speed2 = disk.gas_variance(p.alpha_z, p.h_gas, p.t_corr) * disk.velocity_coupling(p.tau_s, p.t_corr)
    x, y, z = (speed2 * n**2 for n in direction)
    return Layer(disk.layer_variance(p), (x, y, z))


def critical_velocity(p: Params) -> Array:
    """v_* (eq:vast)."""
    return jnp.cbrt(p.q_p / p.tau_s)


def planar_velocities(p: Params, c: Constants) -> Triple:
    """The headwind and shear terms of eq:vcir, and eq:vecc."""
    shear = jnp.cbrt(p.q_p * p.tau_s)
    headwind = (p.eta / shear) ** 3
    return p.eta * headwind / (headwind + c.a_cir), c.a_sh * shear, c.a_e * p.e_p


def approach_velocity(p: Params, c: Constants) -> Triple:
    """Delta v in x, y and z (eq:vy, eq:vz)."""
    headwind, shear, eccentric = planar_velocities(p, c)
    return 0.0, jnp.maximum(headwind + shear, eccentric), c.a_i * p.i_p


def effective_height2(height2: Real, i_p: Real) -> Array:
    """h_eff^2 (eq:hs-app)."""
    flat = height2 < _FLAT
    overlap = jnp.where(flat, 0, jnp.exp(-0.5 * i_p * jax.lax.rsqrt(jnp.where(flat, 1.0, height2))))
    return height2 + 0.5 * math.pi * i_p**2 * (1 - overlap)


def exact_effective_height2(height2: Real, i_p: Real) -> Array:
    """h_eff^2 (eq:hs-Bessel), with the scaled Bessel function and, far out, its expansion."""
    far = (i_p**2 > 4e3 * height2) | (height2 < _FLAT)
    near_height2, far_i2 = jnp.where(far, 1.0, height2), jnp.where(far & (i_p > 0), i_p**2, 1.0)
    bessel = near_height2 / jax.scipy.special.i0e(i_p**2 / (4 * near_height2)) ** 2
    expansion = 0.5 * math.pi * (far_i2 - height2 - 1.5 * height2**2 / far_i2)
    return jnp.where(far, jnp.where(i_p > 0, expansion, height2), bessel)


def log_settling_fraction(p: Params, c: Constants, layer: Layer) -> Array:
    """ln f_set (eq:fset)."""
    critical, total = critical_velocity(p), jnp.zeros(())
    for velocity, speed2 in zip(approach_velocity(p, c), layer.speed2, strict=True):
        broadening = c.a_turb * speed2 / critical**2
        total -= c.a_set * (velocity / critical) ** 2 / (1 + broadening) + 0.5 * jnp.log1p(broadening)
    return total


def log_thickness_loss(height2: Real, log_transition: Real) -> Array:
    """eq:eps-combine as ln(eps / eps_2D), where eps_2D / eps_3D = height / transition."""
    flat = height2 == 0
    thick = jax.nn.softplus(jnp.log(jnp.where(flat, 1.0, height2)) - 2 * log_transition)
    # The same function, in a form with a slope at height2 = 0; capped so that its Hessian is finite.
    cap = 0.4 * math.log(jnp.finfo(thick.dtype).max)
    thin = jnp.log1p(jnp.where(flat, height2, 0) * jnp.exp(jnp.minimum(-2 * log_transition, cap)))
    return -0.5 * jnp.where(flat, thin, thick)


def _log_in_limit(limit: Limit, log_2d: Real, log_3d_times_height: Real, height2: Real) -> Array:
    if limit == "2d":
        return log_2d
    if limit == "3d":
        return log_3d_times_height - 0.5 * jnp.log(height2)
    return log_2d + log_thickness_loss(height2, log_3d_times_height - log_2d)


def log_settling(p: Params, c: Constants, layer: Layer, limit: Limit = "both", modulated: bool = True) -> Array:
    """ln(eta eps_set) (eq:eps-final); without `modulated`, f_set is 1."""
    log_f = log_settling_fraction(p, c, layer) if modulated else 0.0
    log_2d = jnp.log(c.A_2) + 0.5 * (jnp.log(p.q_p) + jnp.log(approach_velocity(p, c)[1] / p.tau_s)) + log_f
    log_3d = jnp.log(c.A_3) + jnp.log(p.q_p) + 2 * log_f
    return _log_in_limit(limit, log_2d, log_3d, effective_height2(layer.height2, p.i_p))


def log_efficiency(p: Params, c: Constants) -> Array:
    """ln(eps_set) for turbulence in z: what the simulation measures."""
    return log_settling(p, c, pebble_layer(p)) - jnp.log(p.eta)


def ballistic(
    p: Params, c: Constants, layer: Layer, r_planet: Real, limit: Limit = "both", modulated: bool = True
) -> Array:
    """eta eps_bal; without `modulated`, f_set is 0."""
    log_f = log_settling_fraction(p, c, layer) if modulated else -jnp.inf
    speed2 = sum(v**2 for v in approach_velocity(p, c)) + sum(layer.speed2)
    point = r_planet == 0
    radius = jnp.where(point, 1.0, r_planet)
    log_focused2 = jnp.log(radius) + jnp.log(2 * p.q_p + radius * speed2)  # of impact parameter times speed
    log_2d = 0.5 * log_focused2 - jnp.log(2 * math.pi * p.tau_s)
    log_3d = log_focused2 - 0.5 * jnp.log(32 * math.pi * speed2 * p.tau_s**2) + jnp.log1p(jnp.exp(log_f))
    unsettled = -jnp.expm1(log_f)  # 1 - f_set, a factor of both limits
    log_total = _log_in_limit(limit, log_2d, log_3d, effective_height2(layer.height2, p.i_p))
    return jnp.where(point, 0, unsettled * jnp.exp(log_total))


def rate_R(p: Params, eta_epsilon: Real) -> Real:
    """Accretion rate over r^2 Omega Sigma."""
    return 4 * math.pi * p.tau_s * eta_epsilon


def rate_P(p: Params, eta_epsilon: Real) -> Real:
    """Accretion rate over r_Hill^2 Omega Sigma."""
    return rate_R(p, eta_epsilon) / disk.hill_radius(p.q_p) ** 2


def k_abs(p: Params, eta_epsilon: Real) -> Real:
    """Accretion rate over 3 r_Hill^2 Omega Sigma (eq:kabs)."""
    return rate_P(p, eta_epsilon) / 3


def beyond_recipe(p: Params, epsilon: Real) -> dict[str, Real]:
    """The conditions under which the recipe does not hold, and where each is met."""
    return {"tau_s > 1": p.tau_s > 1, "epsilon > 1": epsilon > 1}
