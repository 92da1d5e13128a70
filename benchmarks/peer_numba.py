"""The hybrid method of Ormel & Liu (2018), in Numba, for a circular, coplanar planet.

The SCA beyond two Hill radii and the SEOM within, both by Runge-Kutta steps that follow the
encounter; the SEOM's also have to stay stable against the drag. As in the paper, launches are
random, hits are counted, and the error is Poisson's. Launch, capture and miss are jaxpeb's, so
both measure the same epsilon. The Ornstein-Uhlenbeck parts are exact, so they limit no step.
"""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from jaxpeb._base.physics.point import Point
from jaxpeb._base.runtime import devices
from jaxpeb._flight.common.annulus import annulus_of
from jaxpeb._flight.common.scales import Settings, scales_of

STEP = 0.2  # of distance over speed
FAR_STEP = 0.3
STABLE = 2.0  # stopping times; RK4 fails at 2.78
compiled = numba.njit(fastmath=True, nogil=True, error_model="numpy")


@compiled
def _drift(x, phi, z, q, tau, eta):
    """Terminal velocities in R, phi and z, and the distance to the planet in the plane."""
    sine, cosine, v_k = np.sin(phi), np.cos(phi), 1 / np.sqrt(1 + x)
    planar2 = (1 + x - cosine) ** 2 + sine**2
    direct = q / ((planar2 + z * z) * np.sqrt(planar2 + z * z))
    f_r, f_phi = -direct * (1 + x - cosine), -direct * sine - eta * v_k / tau
    u, w = tau * (f_r + 2 * tau * f_phi) / (1 + tau**2), tau * (f_phi - 0.5 * tau * f_r) / (1 + tau**2)
    return u, w, (v_k + w) * v_k**2 - 1, -tau * direct * z, np.sqrt(planar2)


@compiled
def _rates(s, gust, q, tau, eta, alpha):
    """The SEOM in Cartesian axes that turn with the planet, which is at the origin."""
    x, y, z, v_x, v_y, v_z = s
    inverse = 1 / np.sqrt((1 + x) ** 2 + y * y)
    star, d2 = inverse**3, x * x + y * y + z * z
    lag, direct = (1 - eta) * np.sqrt(star) - 1, q / (d2 * np.sqrt(d2))
    return (
        v_x,
        v_y,
        v_z,
        2 * v_y + (1 - star) * (1 + x) - direct * x - (lag * y + v_x) / tau,
        -2 * v_x + (1 - star - direct) * y + (lag * (1 + x) - v_y) / tau,
        -(star + direct) * z + (gust - alpha * z - v_z) / tau,
    )


@compiled
def _along(s, k, h):
    return s[0] + h * k[0], s[1] + h * k[1], s[2] + h * k[2], s[3] + h * k[3], s[4] + h * k[4], s[5] + h * k[5]


@compiled
def _pebble(rng, q, tau, eta, h_gas, alpha, t_corr, width, launch, edge, hill, capture):
    sigma, rate = h_gas * np.sqrt(alpha / t_corr), tau + alpha
    x, phi, z = launch, 2 * np.pi * rng.random(), width * rng.standard_normal()
    while x > edge:
        u, _, turning, v_z, planar = _drift(x, phi, z, q, tau, eta)
        if planar > 2 * hill:
            h = FAR_STEP * planar / np.sqrt(turning**2 + u * u + abs(u) * planar)
            decay = np.exp(-rate * h)
            z = decay * z + (1 - decay) / rate * v_z + width * np.sqrt(1 - decay**2) * rng.standard_normal()
            u, _, turning, _, _ = _drift(x + 0.5 * h * u, phi + 0.5 * h * turning, z, q, tau, eta)
            x, phi = x + h * u, phi + h * turning
            continue

        # Hand over, with the gust that the stationary state has at this height.
        share = t_corr / (t_corr + tau + rate * t_corr**2)
        mean = rate * z * t_corr / (t_corr + tau)
        gust = mean + sigma * np.sqrt(1 - share * rate * t_corr**2 / (t_corr + tau)) * rng.standard_normal()
        sine, cosine, v_phi = np.sin(phi), np.cos(phi), turning * (1 + x)
        s = (
            (1 + x) * cosine - 1,
            (1 + x) * sine,
            z,
            u * cosine - v_phi * sine,
            u * sine + v_phi * cosine,
            gust - rate * z,
        )
        while s[0] ** 2 + s[1] ** 2 < (2.01 * hill) ** 2:
            distance = np.sqrt(s[0] ** 2 + s[1] ** 2 + s[2] ** 2)
            speed2 = (s[3] - s[1]) ** 2 + (s[4] + s[0]) ** 2 + s[5] ** 2
            if 0.5 * speed2 - q / distance < -q / capture:
                return 1
            h = min(STEP * distance / np.sqrt(speed2 + q / distance), STABLE * tau, STEP * t_corr)
            decay = np.exp(-h / t_corr)
            previous, gust = gust, decay * gust + sigma * np.sqrt(1 - decay**2) * rng.standard_normal()
            gas = (0.5 * (previous + gust), q, tau, eta, alpha)
            k1 = _rates(s, *gas)
            k2 = _rates(_along(s, k1, h / 2), *gas)
            k3 = _rates(_along(s, k2, h / 2), *gas)
            k4 = _rates(_along(s, k3, h), *gas)
            s = _along(_along(_along(_along(s, k1, h / 6), k2, h / 3), k3, h / 3), k4, h / 6)
        x, phi, z = np.hypot(1 + s[0], s[1]) - 1, np.arctan2(s[1], 1 + s[0]), s[2]
    return 0


@compiled
def _hits(n, rng, constants):
    hits = 0
    for _ in range(n):
        hits += _pebble(rng, *constants)
    return hits


def efficiency(p, n, seed=0):
    """epsilon and its error from n pebbles, on the cores that jaxpeb uses."""
    s = scales_of(Point(*p), Settings())
    annulus = annulus_of(Point(*p), s, Settings())
    constants = tuple(
        map(float, (*p[:6], s.height, annulus.launch.middle, annulus.edge, s.hill_radius, s.capture_radius))
    )
    streams = np.random.default_rng(seed).spawn(4 * len(devices.workers()))
    each = max(n // len(streams), 1)
    with ThreadPoolExecutor(devices.cores()) as pool:
        hits = sum(pool.map(lambda rng: _hits(each, rng, constants), streams))
    return hits / (each * len(streams)), np.sqrt(hits) / (each * len(streams))
