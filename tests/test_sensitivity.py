"""Slopes of the simulated efficiency. benchmarks/slopes.py runs the long versions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from conftest import KEY, LAMINAR, STANDARD, approx

import jaxpeb
from jaxpeb import JaxpebWarning

# Central differences of the brute-force integration (see data/README.md), each +/- 0.006.
BRUTE_FORCE = {"q_p": 0.646, "tau_s": -0.368, "eta": -0.935}
MEASURED_AT = LAMINAR._replace(tau_s=0.3)
HILL = np.array([3, 0, 1, 1, 0, 0, 1, 1])


def epsilon(p):
    return jaxpeb.simulate(p, KEY, n=30_000).epsilon


def test_laminar_slopes_match_brute_force():
    with pytest.warns(JaxpebWarning, match="bias"):
        s = jaxpeb.sensitivity(MEASURED_AT, KEY, atol=0.003)
    for name, expected in BRUTE_FORCE.items():
        assert getattr(s.slope, name) == approx(expected, abs=0.02)
    assert s.slope[3:] == s.error[3:] == (0, 0, 0, 0, 0)


@pytest.mark.filterwarnings("ignore:.*unresolved")
@pytest.mark.parametrize(
    ("p", "name"),
    [
        (STANDARD._replace(tau_s=0.03, alpha_z=1e-2), "h_gas"),
        (STANDARD, "alpha_z"),
        (STANDARD._replace(i_p=8e-3), "i_p"),
    ],
    ids=["thick", "transition", "inclined"],
)
def test_slopes_match_central_differences_and_hill_scaling(p, name):
    s = jaxpeb.sensitivity(p, KEY, atol=0.025)
    assert max(s.error) <= 0.025
    assert abs(HILL @ s.slope - 1) < 3 * np.linalg.norm(HILL * s.error)
    up, down = (
        jaxpeb.simulate(p._replace(**{name: getattr(p, name) * np.exp(step)}), key, rtol=0.007)
        for step, key in zip((0.2, -0.2), jax.random.split(KEY), strict=True)
    )
    error = np.hypot(getattr(s.error, name), np.hypot(up.error / up.epsilon, down.error / down.epsilon) / 0.4)
    assert abs(getattr(s.slope, name) - np.log(up.epsilon / down.epsilon) / 0.4) < 3 * error


def test_errors_are_honest_and_a_subset_leaves_the_rest_nan():
    """The scatter of 30 values is itself good to 13%, so 40% is three standard errors."""
    runs = np.array([jaxpeb.sensitivity(STANDARD, k, 0.1, wrt=("tau_s", "eta"))[:2] for k in jax.random.split(KEY, 30)])
    slopes, errors = runs[:, 0, 1:3], runs[:, 1, 1:3]
    np.testing.assert_allclose(slopes.std(axis=0, ddof=1) / np.sqrt(np.mean(errors**2, axis=0)), 1, atol=0.4)
    assert np.isnan(np.delete(runs, [1, 2], axis=2)).all()


def test_grad_and_jacfwd_give_the_slopes():
    value, gradient = jax.value_and_grad(epsilon)(MEASURED_AT)
    assert value == epsilon(MEASURED_AT)
    for name, expected in BRUTE_FORCE.items():
        assert getattr(gradient, name) * getattr(MEASURED_AT, name) / value == approx(expected, abs=0.03)
    # At alpha_z = 0 the derivative is one-sided, not zero; epsilon is even in i_p and e_p.
    assert gradient.alpha_z < 0
    assert (gradient.h_gas, gradient.t_corr, gradient.i_p, gradient.e_p) == (0, 0, 0, 0)
    np.testing.assert_allclose(jax.jacfwd(epsilon)(MEASURED_AT), gradient, rtol=1e-5)


@pytest.mark.slow
def test_grad_under_jit_gives_the_same():
    gradient, traced = jax.grad(epsilon)(MEASURED_AT), jax.jit(jax.grad(epsilon))
    np.testing.assert_allclose(traced(MEASURED_AT)[:3], gradient[:3], rtol=0.03)
    assert np.isnan(traced(MEASURED_AT._replace(eta=-1e-3))).all()


def test_grad_gives_the_slopes_in_radius_and_inflow():
    """Where epsilon goes as sqrt(R^2 v^2 + 2 q R) over the drift. Each slope has a standard error of 0.015."""
    p, radius, inflow = jaxpeb.Params(1e-8, 1, 0.03, 0.03, 0), 1e-3, 0.01

    def exact(radius, inflow):
        drift, headwind = (2 * p.eta + inflow) / 2, (p.eta - inflow / 2) / 2
        return jnp.log(jnp.sqrt(radius**2 * (drift**2 + headwind**2) + 2 * p.q_p * radius) / drift)

    def measured(radius, inflow):
        return jnp.log(
            jaxpeb.simulate(p, KEY, n=200_000, r_planet=radius, inflow=inflow, sampling="importance").epsilon
        )

    found, expected = (np.array(jax.grad(f, (0, 1))(radius, inflow)) * [radius, inflow] for f in (measured, exact))
    np.testing.assert_allclose(found, expected, atol=0.05)


def test_the_slope_from_no_inflow_is_that_of_the_flux():
    """By Gauss's law the accretion rate in a thick layer is the same at any drift. The standard error is 0.05."""
    p = STANDARD._replace(q_p=3e-8, tau_s=1e-3)
    slope = jax.grad(lambda inflow: jnp.log(jaxpeb.simulate(p, KEY, n=30_000, inflow=inflow).epsilon))(0.0)
    assert slope * 2 * p.eta * p.tau_s == approx(-1, abs=0.15)


def test_gradient_chains_through_physical_units_into_optax():
    def log_epsilon(log_r):
        return jnp.log(epsilon(jaxpeb.physical_params(m_planet=0.1, r_au=jnp.exp(log_r), tau_s=0.3, alpha_z=0)))

    log_r, optimiser = jnp.log(0.653), optax.sgd(1.0)  # where eta = 1e-3
    update, _ = optimiser.update(jax.grad(log_epsilon)(log_r), optimiser.init(log_r))
    assert update == approx(-0.5 * BRUTE_FORCE["eta"], abs=0.02)  # eta grows as the root of r


def test_steep_slopes_come_with_a_warning():
    with pytest.warns(JaxpebWarning, match="steep"):
        s = jaxpeb.sensitivity(LAMINAR._replace(q_p=1e-9, eta=5e-3), KEY, atol=0.2, wrt=["eta"])
    assert s.slope.eta < -1.5


def test_no_hits_give_nan_not_zero():
    hopeless = LAMINAR._replace(q_p=1e-10, tau_s=1, eta=0.04)
    with pytest.warns(JaxpebWarning, match="no hits"):
        assert np.isnan(jaxpeb.sensitivity(hopeless, KEY, wrt=["eta"], max_steps=1e5).slope.eta)
    with pytest.warns(JaxpebWarning, match="no hits"):
        assert np.isnan(jax.grad(lambda p: jaxpeb.simulate(p, KEY, n=100).epsilon)(hopeless).eta)


def test_what_cannot_be_differentiated_says_so():
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda eta: epsilon(STANDARD._replace(eta=eta))), 1e-3)
    with pytest.raises(TypeError, match="give n alone"):
        jax.grad(lambda p: jaxpeb.simulate(p, KEY, rtol=0.1).epsilon)(STANDARD)
    with pytest.raises(ValueError, match="stokes"):
        jaxpeb.sensitivity(STANDARD, KEY, wrt=["stokes"])
