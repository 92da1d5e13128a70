"""Length and velocity scales of the disk, the planet and the pebbles (Ormel & Liu 2018)."""

import math

from jaxpeb._base.physics.elementary import cbrt, library, sqrt
from jaxpeb._base.physics.point import Point, Real

RUN_UP_LAPS = 3  # N of eq:rini


def hill_radius(q_p: Real) -> Real:
    """Hill radius over the semi-major axis."""
    return cbrt(q_p / 3)


def shear_impact_parameter(p: Point) -> Real:
    """The impact parameter b_shear, which the paper defines below eq:rini."""
    return cbrt(p.tau_s) * hill_radius(p.q_p)


def coupled_drift(p: Point) -> Real:
    """The inward speed of a tightly coupled pebble, by the headwind and with the gas, over v_K."""
    return 2 * p.eta * p.tau_s + p.inflow


def drift_velocity(p: Point) -> tuple[Real, Real]:
    """Radial and azimuthal velocity of a pebble relative to a circular orbit, over v_K."""
    inertia = 1 + p.tau_s**2
    return -coupled_drift(p) / inertia, (0.5 * p.tau_s * p.inflow - p.eta) / inertia


def launch_offset(p: Point) -> Real:
    """r_ini - 1 of eq:rini and eq:delrsyn, counted from the planet's apocentre."""
    a = 1.5 * (1 + p.tau_s**2) - p.eta
    laps = 4 * math.pi * RUN_UP_LAPS * coupled_drift(p)
    run_up = laps / (p.eta + sqrt(p.eta**2 + laps * a))  # eq:delrsyn without its cancellation
    return p.e_p + 3 * shear_impact_parameter(p) + run_up + 0.1 * hill_radius(p.q_p)


def gas_variance(alpha_z: Real, h_gas: Real, t_corr: Real) -> Real:
    """Mean-square vertical gas velocity sigma_z^2 = D_zz / t_corr (eq:sigma-z)."""
    return alpha_z * h_gas**2 / t_corr


def gas_speed(alpha_z: Real, h_gas: Real, t_corr: Real) -> Real:
    """The rms vertical speed of the gas, sigma_z."""
    return sqrt(gas_variance(alpha_z, h_gas, t_corr))


def radial_diffusivity(p: Point) -> Real:
    """The pebbles' radial diffusivity under gusts in the plane (Youdin & Lithwick 2007)."""
    return p.alpha_z * p.h_gas**2 * (p.gust_x**2 + (2 * p.tau_s * p.gust_y) ** 2) / (1 + p.tau_s**2) ** 2


def hydrostatic_velocity(diffusivity: Real, gradient: Real, z: Real) -> Real:
    """v_hs (eq:vhs) from D_zz and D'_zz, with z in gas scale heights."""
    return -diffusivity * z + 0.5 * gradient


def layered_alpha(midplane: Real, surface: Real, z: Real) -> Real:
    """alpha_z(z) of eq:alpha-z, with z in gas scale heights."""
    rise = (z / 2) ** 4
    return (midplane + surface * rise) / (1 + rise)


def _xi(tau_s: Real, t_corr: Real, restoring: Real) -> Real:
    return 1 + restoring * t_corr**2 / (tau_s + t_corr)


def velocity_coupling(tau_s: Real, t_corr: Real) -> Real:
    """Mean-square velocity of the pebbles over that of the gas (eq:sigmaP, eq:xi)."""
    return t_corr / ((t_corr + tau_s) * _xi(tau_s, t_corr, tau_s))


def diffusive_variance(tau_s: Real, alpha_z: Real) -> Real:
    """(h_P / h_gas)^2 without inertia: the stationary state of eq:sca."""
    return alpha_z / (alpha_z + tau_s)


def layer_variance(p: Point) -> Real:
    """h_P^2 as the prescription has it (eq:hp-YL07, eq:xi)."""
    return p.h_gas**2 * diffusive_variance(p.tau_s, p.alpha_z) / _xi(p.tau_s, p.t_corr, p.tau_s)


def _stationary(tau_s: Real, alpha_z: Real, t_corr: Real) -> tuple[Real, Real]:
    restoring = tau_s + alpha_z
    xi = _xi(tau_s, t_corr, restoring)
    return t_corr / ((t_corr + tau_s) * xi), t_corr / (restoring * xi)


def stationary_covariance(tau_s: Real, alpha_z: Real, t_corr: Real) -> Real:
    """Exact covariance of (zeta, v_z / sigma_z, z / sigma_z) under eq:eom-all at constant alpha_z.

    It differs from eq:hp-YL07 in that v_hs adds alpha_z to the restoring term tau_s.
    """
    v_v, z_z = _stationary(tau_s, alpha_z, t_corr)
    zeta_z = t_corr * v_v
    return library(z_z).array([[1, v_v, zeta_z], [v_v, v_v, 0], [zeta_z, 0, z_z]])


def vertical_variances(p: Point) -> tuple[Real, Real]:
    """The pebbles' exact mean-square v_z and z."""
    variance, (v_v, z_z) = gas_variance(p.alpha_z, p.h_gas, p.t_corr), _stationary(p.tau_s, p.alpha_z, p.t_corr)
    return variance * v_v, variance * z_z


def planar_variances(p: Point) -> tuple[Real, Real]:
    """The pebbles' exact mean-square u and w under gusts in the plane, from the moments of u + 2iw."""
    variance, k, tau2 = gas_variance(p.alpha_z, p.h_gas, p.t_corr), 1 + p.tau_s / p.t_corr, p.tau_s**2
    common = variance / (2 * (k * k + tau2) * (1 + tau2))
    along, across = common * (2 * k + (k - 1) * tau2), common * (k + 1) * tau2
    return along * p.gust_x**2 + 4 * across * p.gust_y**2, along * p.gust_y**2 + 0.25 * across * p.gust_x**2
