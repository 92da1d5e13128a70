"""Exact transitions of the linear parts of eq:eom-all, on a ladder of step lengths.

The ladder is built by doubling, which has none of the closed forms' singular cases
(tau_s = t_corr, critical damping) and keeps its precision in float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpeb._base.physics.disk import hydrostatic_velocity, stationary_covariance

# The rungs are the floats with two mantissa bits, so a step is rounded down by a bit shift.
_RUNGS_PER_OCTAVE = 4
_SHIFT = 21  # This many of a float32's 23 mantissa bits are dropped.
_OCTAVES = 64
_ROUNDING = 8  # What is left of a variance counts as 0 if it is below this many units in the last bit.
NO_LENGTH = 2.0**-44  # This step is far below any time scale of the problem.
_FIRST = int(np.float32(NO_LENGTH).view(np.int32)) >> _SHIFT
RUNGS = _RUNGS_PER_OCTAVE * _OCTAVES
STEPS = ((np.arange(RUNGS, dtype=np.int32) + _FIRST) << _SHIFT).view(np.float32)


def _steps() -> Array:
    return jnp.asarray(STEPS, float)


def rung_below(step: Array) -> Array:
    """Return the index of the longest step on the ladder that does not exceed `step`."""
    bits = jax.lax.bitcast_convert_type(step.astype(jnp.float32), jnp.int32)
    return jnp.clip((bits >> _SHIFT) - _FIRST, 0, RUNGS - 1)


def step_of(rung: Array) -> Array:
    """Return the step length of a rung."""
    return jax.lax.bitcast_convert_type((rung + _FIRST) << _SHIFT, jnp.float32).astype(float)


def _product(a: Array, b: Array) -> Array:
    # This does not use `@`, which GPUs round to ten bits.
    return jnp.sum(a[..., :, :, None] * b[..., None, :, :], axis=-2)


def _doubled(drift: Array, diffusion: Array) -> tuple[Array, Array]:
    """Return exp(drift h) - 1 and the covariance that the noise builds up, for every rung h."""

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        change, covariance = carry
        propagator = change + jnp.eye(len(drift), dtype=change.dtype)[None]
        carried = _product(_product(propagator, covariance), propagator.mT)
        return (2 * change + _product(change, change), covariance + carried), carry

    first = jnp.asarray(STEPS[:_RUNGS_PER_OCTAVE, None, None], drift.dtype)
    change = least = first * drift[None]
    for order in (4, 3, 2):  # The Taylor series goes far enough that every coefficient has its leading term.
        change = least + _product(least, change) / order
    _, ladder = jax.lax.scan(double, (change, first * diffusion[None]), length=_OCTAVES)
    change, covariance = (x.reshape(RUNGS, *drift.shape) for x in ladder)
    return change, covariance


def noise_factor(covariance: Array) -> Array:
    """Return the lower Cholesky factor, along the first two axes, of covariances that may be singular to rounding."""

    def root(x: Array, least: Array) -> Array:
        return jnp.where(x > least, jnp.sqrt(jnp.where(x > least, x, 1)), 0)

    c = jnp.moveaxis(covariance, (-2, -1), (0, 1))
    zero, rows = jnp.zeros_like(c[0, 0]), list[list[Array]]()
    for i in range(len(c)):
        row, left = list[Array](), c[i, i]
        for j, above in enumerate(rows):
            remaining, pivot = c[i, j] - sum(a * b for a, b in zip(row, above, strict=False)), above[j]
            room = root(left, zero)
            row.append(jnp.where(pivot > 0, jnp.clip(remaining / jnp.where(pivot > 0, pivot, 1), -room, room), 0))
            left = left - row[j] ** 2
        rows.append([*row, root(left, _ROUNDING * jnp.finfo(c.dtype).eps * c[i, i])])
    return jnp.array([row + [zero] * (len(c) - len(row)) for row in rows])


def _planar_rate(tau_s: Array) -> Array:
    return jnp.asarray(1 / tau_s).astype(complex) + 1j


def planar_ladder(tau_s: Array) -> Array:
    """Return the coefficients (c0, ..., c3), each along the ladder, for ds/dt = -(1/tau_s + i) s + N(t).

    With N rising linearly by dN over the step h,
        s(h)           = c0 s + c1 N + c2 dN / h,
        its integral   = c1 s + c2 N + c3 dN / h,
        and the second = c2 s + c3 N + (a term in dN that the step takes in its long-step limit).
    """
    rate = _planar_rate(tau_s)
    chain = jnp.eye(4, k=1, dtype=rate.dtype) - jnp.diag(jnp.array([0, rate, 0, 0]))
    change, _ = _doubled(chain, jnp.zeros_like(chain))
    return jnp.stack([1 + change[:, 1, 1], change[:, 1, 2], change[:, 1, 3], change[:, 0, 3]])


def terminal_planar_ladder(tau_s: Array) -> Array:
    """Return the coefficients of `planar_ladder` for a pebble that is always at its terminal velocity (the SCA)."""
    h = _steps()
    return jnp.stack([0 * h, h**0, h, h**2 / 2]).astype(complex) / _planar_rate(tau_s)


class Vertical(NamedTuple):
    """This describes one step of y = (gust, v_z, z), where gust = sigma_z zeta is the turbulent gas velocity.

    y(h) = propagator . (y, F, dF) + sigma_z noise . (three unit normals), for an acceleration
    that rises linearly from F by dF. The ladder is the last axis.
    """

    propagator: Array  # (3, 5, rungs)
    noise: Array  # (3, 3, rungs)
    z_change: Array  # This is the propagator from z to z, less 1, to full precision.


def vertical_ladder(tau_s: Array, alpha_z: Array, t_corr: Array) -> Vertical:
    """Return the vertical part of eq:eom-all at constant alpha_z, with the star's pull at R = 1."""
    drift = jnp.array(
        [
            [-1 / t_corr, 0, 0, 0, 0],
            [1 / tau_s, -1 / tau_s, -1 + hydrostatic_velocity(alpha_z, 0, 1) / tau_s, 1, 0],
            [0, 1, 0, 0, 0],
            [0, 0, 0, 0, 1],
            [0, 0, 0, 0, 0],
        ]
    )
    change, covariance = _doubled(drift, jnp.zeros_like(drift).at[0, 0].set(2 / t_corr))
    propagator = jnp.moveaxis(change + jnp.eye(5)[None], 0, -1)[:3]
    return Vertical(propagator.at[:, 4].divide(_steps()[None]), noise_factor(covariance[:, :3, :3]), change[:, 2, 2])


class Gusts(NamedTuple):
    """This is what gusts in the plane add to a step of (x, y, gust_x, gust_y, u, w), for sigma_z = 1."""

    response: Array  # This is the response to the gusts at the step's start, of shape (6, 2, rungs).
    noise: Array  # This is the response to six unit normals, of shape (6, 6, rungs).
    stationary: Array  # This is the covariance of the last four variables, of shape (4, 4).


def gust_ladder(tau_s: Array, t_corr: Array, gust_x: Array, gust_y: Array) -> Gusts:
    """Solve Hill's equations with drag towards two Ornstein-Uhlenbeck gusts, whose rms speeds are given."""
    drag, fading = 1 / tau_s, -1 / t_corr
    drift = jnp.array(
        [
            [0, 0, 0, 0, 1, 0],
            [-1.5, 0, 0, 0, 0, 1],
            [0, 0, fading, 0, 0, 0],
            [0, 0, 0, fading, 0, 0],
            [0, 0, drag, 0, -drag, 2],
            [0, 0, 0, drag, -0.5, -drag],
        ]
    )
    stirring = jnp.eye(6) * jnp.array([[0, 0, 2 * gust_x**2 / t_corr, 2 * gust_y**2 / t_corr, 0, 0]])
    change, covariance = _doubled(drift, stirring)
    response = jnp.moveaxis(change + jnp.eye(6)[None], 0, -1)[:, 2:4]
    return Gusts(response, noise_factor(covariance), covariance[-1, 2:, 2:])  # The last rung outlasts any memory.


def diffusion_ladder(rate: Array) -> tuple[Array, Array]:
    """Solve dz = (v - rate z) dt + dW. Return the response of z(h) to (z, v, a linear rise in v), and its variance."""
    drift = jnp.array([[-rate, 1, 0], [0, 0, 1], [0, 0, 0]])
    change, covariance = _doubled(drift, jnp.zeros_like(drift).at[0, 0].set(1))
    return jnp.stack([1 + change[:, 0, 0], change[:, 0, 1], change[:, 0, 2] / _steps()]), covariance[:, 0, 0]


def terminal_vertical_ladder(tau_s: Array, alpha_z: Array, t_corr: Array) -> Vertical:
    """Solve eq:sca in the form of `vertical_ladder`, so that the SEOM can take over after any step.

    z diffuses to the SEOM's stationary width, and gust and v_z are drawn given z.
    """
    rate, zero = tau_s + alpha_z, jnp.zeros(RUNGS)
    (decay, level, slope), variance = diffusion_ladder(rate)
    z_row = jnp.stack([zero, zero, decay, tau_s * level, tau_s * slope])
    factor = noise_factor(stationary_covariance(tau_s, alpha_z, t_corr)[::-1, ::-1])[::-1]  # z comes first.
    with_z = factor[:, 0] / factor[2, 0]
    terminal = jnp.zeros((3, 5, 1)).at[1, 3:].set(tau_s)
    renewed = jnp.stack([jnp.sqrt(2 * rate * variance), zero + 1, zero + 1])
    return Vertical(with_z[:, None, None] * z_row[None] + terminal, factor[:, :, None] * renewed[None], decay - 1)
