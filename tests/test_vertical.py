"""Vertical transport against exact stationary states."""

import jax
import numpy as np
import pytest
from conftest import KEY, approx
from scipy import integrate

import jaxpeb
from jaxpeb import JaxpebWarning

LAYERED = jaxpeb.layered_profile()
Z = np.linspace(-8, 8, 16001)


def seom_width(tau_s, alpha_z, t_corr):
    return (alpha_z / (alpha_z + tau_s) / (1 + (tau_s + alpha_z) * t_corr**2 / (tau_s + t_corr))) ** 0.5


def layered_density(tau_s, midplane=1e-3):
    """The SCA's stationary state for tau_s << t_corr."""
    alpha = (midplane + 0.1 * (Z / 2) ** 4) / (1 + (Z / 2) ** 4)
    exponent = -(Z**2) / 2 - integrate.cumulative_trapezoid(tau_s * Z / alpha, Z, initial=0)
    density = np.exp(exponent - exponent.max())
    return density / np.trapezoid(density, Z)


def rms(density):
    return np.sqrt(np.trapezoid(density * Z**2, Z))


def worst_bin(result, density):
    """The largest miss in standard errors, beyond the 1% that the step may cost."""
    cumulative = np.interp(result.edges, Z, integrate.cumulative_trapezoid(density, Z, initial=0))
    expected = np.diff(cumulative) / np.diff(result.edges)
    return np.max((np.abs(result.density - expected) - 0.01 * expected) / result.density_error)


@pytest.mark.parametrize("t_corr", [0.1, 1, 10, 100])
@pytest.mark.parametrize("tau_s", [1e-3, 0.1, 1, 10])
def test_seom_width_is_the_exact_one(tau_s, t_corr):
    result = jaxpeb.vertical(tau_s, 0.1, KEY, t_corr=t_corr, n=16_384)
    assert result.error < 0.0025 * result.scale_height  # so 1% is four standard errors
    assert result.scale_height == approx(seom_width(tau_s, 0.1, t_corr), rel=0.01)


@pytest.mark.parametrize("tau_s", [0, 1e-2, 1])
def test_sca_width_and_tracers(tau_s):
    result = jaxpeb.vertical(tau_s, 1e-2, KEY, method="sca", n=16_384)
    assert abs(result.scale_height - np.sqrt(1e-2 / (1e-2 + tau_s))) < 3 * result.error


@pytest.mark.parametrize(("tau_s", "form", "n"), [(1e-2, "ito", 2048), (1e-2, "stratonovich", 2048), (0, "ito", 256)])
def test_layered_profile_gives_the_exact_density(tau_s, form, n):
    result = jaxpeb.vertical(tau_s, LAYERED, KEY, t_corr=100, method="sca", form=form, n=n, bins=20, z_max=3)
    assert worst_bin(result, layered_density(tau_s)) < 4  # among 20 bins
    assert abs(result.scale_height - rms(layered_density(tau_s))) < 3 * result.error


def test_without_the_gradient_term_the_density_is_wrong():
    def blind(z):
        return LAYERED(jax.lax.stop_gradient(z))

    result = jaxpeb.vertical(1e-2, blind, KEY, t_corr=100, method="sca", bins=20, z_max=1.5)
    assert worst_bin(result, layered_density(1e-2)) > 20


@pytest.mark.slow
def test_seom_with_a_profile():
    flat = jaxpeb.vertical(0.3, lambda z: 0.05, KEY)
    assert abs(flat.scale_height - seom_width(0.3, 0.05, 1)) < 3 * flat.error
    layered = jaxpeb.vertical(1e-2, LAYERED, KEY, t_corr=0.5)
    assert layered.scale_height == approx(rms(layered_density(1e-2)), abs=0.005 + 3 * layered.error)


def test_a_function_that_reads_a_changed_variable_is_traced_again():
    def profile(z):
        return level + 0 * z

    widths = []
    for level in (1e-3, 4e-3):  # noqa: B007
        widths.append(jaxpeb.vertical(1, profile, KEY, method="sca", n=64).scale_height)
    assert widths[1] / widths[0] == approx(2, rel=0.1)


def test_error_is_honest():
    runs = np.array([jaxpeb.vertical(0.1, 1e-2, key, n=256)[:2] for key in jax.random.split(KEY, 50)])
    assert runs[:, 0].std(ddof=1) / runs[:, 1].mean() == approx(1, abs=0.3)


@pytest.mark.slow
def test_scale_height_can_be_differentiated():
    def height(tau_s, alpha_z, t_corr):
        return jaxpeb.vertical(tau_s, alpha_z, KEY, t_corr=t_corr).scale_height

    point, every = (0.3, 1e-2, 2.0), (0, 1, 2)
    np.testing.assert_allclose(jax.grad(height, every)(*point), jax.grad(seom_width, every)(*point), rtol=0.02)

    def closed_over(midplane):
        return jaxpeb.vertical(1e-2, lambda z: jaxpeb.layered_profile(midplane)(z), KEY, method="sca").scale_height

    exact = (rms(layered_density(1e-2, 1.01e-3)) - rms(layered_density(1e-2, 0.99e-3))) / 2e-5
    assert jax.grad(closed_over)(1e-3) == approx(exact, rel=0.05)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_run():
    def largest(duration):
        run = jax.grad(lambda tau_s: jaxpeb.vertical(tau_s, LAYERED, KEY, duration=duration, n=64).scale_height)
        return jax.jit(run).lower(0.01).compile().memory_analysis().temp_size_in_bytes

    assert largest(1e7) <= 1.1 * largest(1e4)


def test_bad_input():
    with pytest.raises(ValueError, match="divides by the stopping time"):
        jaxpeb.vertical(0, 1e-2, KEY)
    with pytest.raises(ValueError, match=r"alpha_z\(z\)"):
        jaxpeb.vertical(0.1, lambda z: 1e-2 * z, KEY)
    with pytest.warns(JaxpebWarning, match="relaxation time"):
        jaxpeb.vertical(0.1, 1e-2, KEY, duration=5, n=256)
    assert np.isnan(jax.jit(lambda tau_s: jaxpeb.vertical(tau_s, 1e-2, KEY, n=256).scale_height)(-1.0))


@pytest.mark.parametrize("method", [pytest.param("seom", marks=pytest.mark.slow), "sca"])
def test_epstein_drag_thins_the_layers_tails(method):
    density = np.exp(-(Z**2) / 2 - np.expm1(np.minimum(Z**2 / 2, 20)))  # for tau_s = alpha_z << t_corr
    result = jaxpeb.vertical(2e-3, 2e-3, KEY, method=method, n=1024, drag=lambda z: jax.numpy.exp(-(z**2) / 2))
    expected = rms(density / np.trapezoid(density, Z))
    assert result.scale_height == approx(expected, abs=3 * result.error + 0.01 * expected)
