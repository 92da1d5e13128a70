"""The pieces of a step, each against an independent calculation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import linalg, optimize, stats

from jaxpeb._base.physics import disk
from jaxpeb._base.physics.point import Point
from jaxpeb._flight.common import linear, noise
from jaxpeb._flight.common.arithmetic import sin_versin
from jaxpeb._flight.common.orbit import planet_state
from jaxpeb._flight.tuned.integrator import ladder

# tau_s, alpha_z, t_corr; among them tau_s = t_corr and critical damping
VERTICAL_CASES = [(1e-4, 0.1, 1.0), (0.1, 1e-3, 0.1), (0.5, 0.0, 1.0), (1.0, 1e-2, 1.0), (100.0, 1e-2, 10.0)]


def vertical_sde(tau_s, alpha_z, t_corr):
    drift = np.array([[-1 / t_corr, 0, 0], [1 / tau_s, -1 / tau_s, -1 - alpha_z / tau_s], [0, 1, 0]])
    return drift, linalg.solve_continuous_lyapunov(drift, -np.diag([2 / t_corr, 0, 0]))


@pytest.mark.parametrize("case", VERTICAL_CASES)
def test_stationary_covariance_solves_the_lyapunov_equation(case):
    np.testing.assert_allclose(disk.stationary_covariance(*case), vertical_sde(*case)[1], rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("case", VERTICAL_CASES)
def test_vertical_ladder_is_the_exact_transition_in_float32(case):
    drift, stationary = vertical_sde(*case)
    scale = np.sqrt(np.diag(stationary))
    ladder = jax.device_get(jax.jit(linear.vertical_ladder)(*case))
    for rung in range(100, 220, 7):
        exact = linalg.expm(drift * float(linear.STEPS[rung]))
        factor = ladder.noise[..., rung].astype(float)
        assert np.abs((ladder.propagator[:, :3, rung] - exact) * scale / scale[:, None]).max() < 1e-4
        missing = stationary - exact @ stationary @ exact.T - factor @ factor.T
        assert np.abs(missing / np.outer(scale, scale)).max() < 1e-4


@pytest.mark.parametrize("tau_s", [1e-4, 0.1, 10.0])
def test_planar_ladder_matches_the_closed_forms(tau_s):
    rate = 1 / tau_s + 1j
    rungs = np.flatnonzero((abs(rate) * linear.STEPS > 1e-2) & (linear.STEPS < 1e3))
    h = linear.STEPS[rungs].astype(float)
    c1 = -np.expm1(-rate * h) / rate
    c2 = (h - c1) / rate
    ladder = np.asarray(linear.planar_ladder(tau_s))[:, rungs]
    np.testing.assert_allclose(ladder[0], np.exp(-rate * h), atol=1e-5)
    np.testing.assert_allclose(ladder[1:], [c1, c2, (h**2 / 2 - c2) / rate], rtol=1e-4)


@pytest.mark.parametrize("case", VERTICAL_CASES)
def test_coefficients_that_are_worked_out_equal_those_of_the_table(case):
    p = Point(*map(jnp.float32, (3e-7, case[0], 1e-3, 0.03, *case[1:], 0, 0, 0, 0, 0, 0)))
    table = ladder.Ladder(jax.jit(ladder.tabulate, static_argnums=2)(p, 1.0, False), None, False)

    def both(rung):
        return table.transition(p, table.stride(rung)), table.read(
            (table.rows.planar, table.rows.vertical), table.column(rung)
        )

    found, exact = jax.jit(jax.vmap(both))(jnp.arange(100, 220))
    for a, b in zip(found[0], exact[0], strict=True):
        assert (np.hypot(*np.subtract(a, b)) <= 1e-4 * np.hypot(*b) + 1e-30).all()
    for a, b in zip(found[1].v_z, exact[1].v_z, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-4 * np.abs(b).max())


def test_a_step_is_rounded_down_by_at_most_one_rung():
    wanted = jnp.asarray(10 ** np.random.default_rng(0).uniform(-12, 5, 1000))
    ratio = linear.step_of(linear.rung_below(wanted)) / wanted
    assert 0.8 <= ratio.min() <= ratio.max() <= 1


def test_threefry_is_that_of_jax():
    seed, counters = jnp.array([123456789, 4000000000], jnp.uint32), jnp.arange(50, dtype=jnp.uint32) * 77777
    expected = threefry_2x32(seed, jnp.concatenate([0 * counters, counters]))
    np.testing.assert_array_equal(jnp.concatenate(noise.threefry(tuple(seed), counters)), expected)


def test_noise_is_normal_and_uncorrelated():
    n = 200_000
    draws = np.array(noise.normals((jnp.uint32(1), jnp.uint32(2)), jnp.arange(n)))
    for series in draws:
        assert stats.kstest(series, "norm").pvalue > 1e-3
    both_steps = np.vstack([draws[:, 1:], draws[:, :-1]])
    for moment in (both_steps, both_steps**2):
        assert np.abs(np.corrcoef(moment) - np.eye(6)).max() < 4 / np.sqrt(n)


def test_sine_and_versine():
    angle = np.concatenate([np.linspace(-7, 7, 1001), [1e-9, -1e-5]]).astype(np.float32)
    sine, versine = sin_versin(jnp.asarray(angle))
    np.testing.assert_allclose(sine, np.sin(angle.astype(float)), atol=1e-6)
    np.testing.assert_allclose(versine, 2 * np.sin(angle.astype(float) / 2) ** 2, atol=1e-6)
    np.testing.assert_allclose(versine[-2:], [5e-19, 5e-11], rtol=1e-6)


@pytest.mark.parametrize(("e", "i"), [(0.0, 0.1), (0.015, 0.0), (0.15, 0.05), (0.29, 0.0), (0.9, 0.5), (0.99, 0.0)])
def test_planet_follows_keplers_ellipse(e, i):
    for anomaly, latitude in np.random.default_rng(1).uniform(-np.pi, np.pi, (5, 2)):
        ecc = optimize.brentq(lambda x, m=anomaly: x - e * np.sin(x) - m, -4, 4, xtol=1e-14)
        b = np.sqrt(1 - e**2)
        position = np.cos(ecc) - e + 1j * b * np.sin(ecc)
        velocity = (-np.sin(ecc) + 1j * b * np.cos(ecc)) / (1 - e * np.cos(ecc))
        planet = planet_state(*map(jnp.float32, (e, i, anomaly, latitude)))
        for found, vector, circular in ((planet.position, position, 1), (planet.velocity, velocity, 1j)):
            from_node = vector * np.exp(1j * (latitude - anomaly))
            flat = (from_node.real + 1j * from_node.imag * np.cos(i)) * np.exp(-1j * latitude) - circular
            np.testing.assert_allclose(found, [flat.real, flat.imag, from_node.imag * np.sin(i)], atol=1e-5)
