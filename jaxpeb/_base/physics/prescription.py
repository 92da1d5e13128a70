"""The equations of the prescription (Ormel & Liu 2018, Sect. 4.7; ballistic terms: Liu & Ormel 2018).

Widths and speeds enter as squares, and f_set as its logarithm, so that values and gradients stay
finite in a laminar disk and where f_set underflows. Efficiencies are multiplied by eta, which
keeps the rates finite without a headwind. The same code runs on floats, NumPy and JAX.
"""

import math
from typing import Literal, NamedTuple

from jaxpeb._base.physics import disk
from jaxpeb._base.physics.elementary import (
    cbrt,
    exp,
    expm1,
    is_zero,
    log,
    log1p,
    maximum,
    minimum,
    softplus,
    sqrt,
    where,
)
from jaxpeb._base.physics.point import Point, Real
from jaxpeb._base.runtime.arrays import is_jax
from jaxpeb._base.runtime.lazy import jax, jnp

Triple = tuple[Real, Real, Real]
Limit = Literal["2d", "3d", "both"]
LIMITS: tuple[Limit, Limit] = ("2d", "3d")
VERTICAL = (0.0, 0.0, 1.0)
LARGEST_TAU_S = 1.0  # The prescription was fitted up to this Stokes number.
MASSLESS = 1e-100  # This stands in for q_p = 0, where the equations have a limit but no value.
_STEEPEST = 35.0  # ln of the largest slope kept at h_eff = 0: its square still fits float32
_FLAT = 1e-20  # an h_P^2 below this is a razor-thin layer, whose gradients would overflow


class Constants(NamedTuple):
    """The eight fit constants of the paper, by default to the three digits of the authors' script."""

    A_2: Real = 0.322
    A_3: Real = 0.393
    a_cir: Real = 5.66
    a_e: Real = 0.764
    a_i: Real = 0.677
    a_set: Real = 0.5
    a_sh: Real = 0.515
    a_turb: Real = 0.332


PUBLISHED = Constants()


class PrescribedLayer(NamedTuple):
    """The pebble layer, as far as the prescription needs it."""

    height2: Real  # h_P^2
    speed2: Triple  # sigma_P^2 in x, y and z


def pebble_layer(p: Point, direction: Triple = VERTICAL) -> PrescribedLayer:
    """The layer follows eq:hp-YL07 and eq:sigmaP, for gas rms speeds of `direction` times sigma_z."""
    speed2 = disk.gas_variance(p.alpha_z, p.h_gas, p.t_corr) * disk.velocity_coupling(p.tau_s, p.t_corr)
    x, y, z = (speed2 * n**2 for n in direction)
    return PrescribedLayer(disk.layer_variance(p), (x, y, z))


def critical_velocity(p: Point) -> Real:
    """The speed v_* above which settling fails (eq:vast)."""
    return cbrt(p.q_p / p.tau_s)


def planar_velocities(p: Point, c: Constants) -> Triple:
    """The headwind and shear terms of eq:vcir, and eq:vecc."""
    shear = cbrt(p.q_p * p.tau_s)
    ratio = p.eta / shear
    headwind = ratio * ratio * ratio
    return p.eta * headwind / (headwind + c.a_cir), c.a_sh * shear, c.a_e * p.e_p


def approach_velocity(p: Point, c: Constants) -> Triple:
    """Delta v in x, y and z (eq:vy, eq:vz)."""
    headwind, shear, eccentric = planar_velocities(p, c)
    return 0.0, maximum(headwind + shear, eccentric), c.a_i * p.i_p


def effective_height2(height2: Real, i_p: Real) -> Real:
    """The square of the effective scale height, h_eff^2 (eq:hs-app)."""
    if is_zero(i_p):
        return height2
    flat = height2 < _FLAT
    overlap = where(flat, 0.0, exp(-0.5 * i_p / sqrt(where(flat, 1.0, height2))))
    return height2 + 0.5 * math.pi * i_p**2 * (1 - overlap)


def exact_effective_height2(height2: Real, i_p: Real) -> Real:
    """h_eff^2 (eq:hs-Bessel), with the scaled Bessel function and, far out, its expansion."""
    far = (i_p**2 > 4e3 * height2) | (height2 < _FLAT)
    near_height2, far_i2 = jnp.where(far, 1.0, height2), jnp.where(far & (i_p > 0), i_p**2, 1.0)
    bessel = near_height2 / jax.scipy.special.i0e(i_p**2 / (4 * near_height2)) ** 2
    expansion = 0.5 * math.pi * (far_i2 - height2 - 1.5 * height2**2 / far_i2)
    return jnp.where(far, jnp.where(i_p > 0, expansion, height2), bessel)


class Approach(NamedTuple):
    """How pebbles meet the planet: what the settling and the ballistic terms share."""

    velocity: Triple  # Delta v
    layer: PrescribedLayer
    log_f_set: Real | None  # None leaves f_set out: it is then 1 for settling, and 0 for ballistic hits
    height2: Real  # h_eff^2


def approach(p: Point, c: Constants, layer: PrescribedLayer, modulated: bool = True) -> Approach:
    """Evaluate eq:vy, eq:vz and eq:hs-app, and also eq:fset if `modulated` is true."""
    velocity, log_f_set = approach_velocity(p, c), None
    if modulated:
        slowness2, exponent, widening = 1 / critical_velocity(p) ** 2, 0.0, 0.0
        for laminar, speed2 in zip(velocity, layer.speed2, strict=True):
            broadening = c.a_turb * speed2 * slowness2
            widening = widening + broadening * (1 + widening)  # the product of the (1 + broadening), less 1
            exponent = exponent if is_zero(laminar) else exponent + laminar**2 / (1 + broadening)
        log_f_set = -c.a_set * slowness2 * exponent - 0.5 * log1p(widening)
    return Approach(velocity, layer, log_f_set, effective_height2(layer.height2, p.i_p))


def log_thickness_loss(height2: Real, log_transition: Real) -> Real:
    """Write eq:eps-combine as ln(eps / eps_2D), where eps_2D / eps_3D = height / transition."""
    flat = height2 == 0
    thick = softplus(log(where(flat, 1.0, height2)) - 2 * log_transition)
    if not is_jax(thick):
        return where(flat, 0.0, -0.5 * thick)
    # This form of the function has a slope at height2 = 0. The cap keeps its Hessian finite.
    cap = _STEEPEST * (8 if thick.dtype.itemsize == 8 else 1)
    thin = log1p(where(flat, height2, 0.0) * exp(minimum(-2 * log_transition, cap)))
    return -0.5 * where(flat, thin, thick)


def _log_in_limit(limit: Limit, log_2d: Real, log_3d_times_height: Real, height2: Real) -> Real:
    if limit == "2d":
        return log_2d
    if limit == "3d":
        return log_3d_times_height - 0.5 * log(height2)
    return log_2d + log_thickness_loss(height2, log_3d_times_height - log_2d)


def log_settling(p: Point, c: Constants, a: Approach, limit: Limit = "both") -> Real:
    """The logarithm of eta times the settling efficiency (eq:eps-final)."""
    log_f, log_q = 0.0 if a.log_f_set is None else a.log_f_set, log(p.q_p)
    log_2d = log(c.A_2) + 0.5 * (log_q + log(a.velocity[1] / p.tau_s)) + log_f
    return _log_in_limit(limit, log_2d, log(c.A_3) + log_q + 2 * log_f, a.height2)


def ballistic(p: Point, a: Approach, limit: Limit = "both") -> Real:
    """The ballistic efficiency times eta."""
    unsettled = 1.0 if a.log_f_set is None else -expm1(a.log_f_set)  # 1 - f_set, a factor of both limits
    speed2 = sum(v**2 for v in a.velocity) + sum(a.layer.speed2)
    point = p.r_planet == 0
    radius = where(point, 1.0, p.r_planet)
    log_focused2 = log(radius) + log(2 * p.q_p + radius * speed2)  # of impact parameter times speed
    log_2d = 0.5 * log_focused2 - log(2 * math.pi * p.tau_s)
    log_3d = log_focused2 + log((2 - unsettled) / (sqrt(32 * math.pi * speed2) * p.tau_s))
    return where(point, 0.0, unsettled * exp(_log_in_limit(limit, log_2d, log_3d, a.height2)))


def flux_factor(p: Point) -> Real:
    """This factor turns eta eps into eps. Inflow adds to the flux of pebbles, and leaves the accretion rate alone."""
    return 2 * p.tau_s / disk.coupled_drift(p)


def log_rate(p: Point, c: Constants, direction: Triple = VERTICAL) -> Real:
    """ln R by settling and ballistic hits, which has slopes even where R underflows. It is even in eta."""
    p = p._replace(eta=abs(p.eta))
    a = approach(p, c, pebble_layer(p, direction))
    settling, hits = log_settling(p, c, a), ballistic(p, a)
    none = hits == 0
    log_hits = log(where(none, 1.0, hits))
    both = maximum(settling, log_hits) + softplus(-abs(settling - log_hits))
    return log(rate_R(p, 1.0)) + where(none, settling, both)


def log_flux(p: Point) -> Real:
    """ln(R / eps) as the prescription has it, without the inertia of the drift."""
    return log(rate_R(p, 1.0) / flux_factor(p))


def log_efficiency(p: Point, c: Constants, direction: Triple = VERTICAL) -> Real:
    """Return ln(eps_set + eps_bal). The default direction is the one that the simulation measures."""
    return log_rate(p, c, direction) - log_flux(p)


def capture_probability(epsilon: Real) -> Real:
    """The share of the flux that is caught, if a pebble can expect `epsilon` hits."""
    return -expm1(-epsilon)


def rate_R(p: Point, eta_epsilon: Real) -> Real:
    """Accretion rate over r^2 Omega Sigma."""
    return 4 * math.pi * p.tau_s * eta_epsilon


def rate_P(p: Point, eta_epsilon: Real) -> Real:
    """Accretion rate over r_Hill^2 Omega Sigma."""
    return rate_R(p, eta_epsilon) / disk.hill_radius(p.q_p) ** 2


def k_abs(p: Point, eta_epsilon: Real) -> Real:
    """Accretion rate over 3 r_Hill^2 Omega Sigma (eq:kabs)."""
    return rate_P(p, eta_epsilon) / 3


def beyond_prescription(p: Point, epsilon: Real) -> dict[str, Real]:
    """The conditions under which the prescription does not hold, and where each is met."""
    return {"tau_s > 1": p.tau_s > LARGEST_TAU_S, "epsilon > 1": epsilon > 1}
