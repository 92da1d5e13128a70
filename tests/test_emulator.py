"""`emulate`. benchmarks/emulation.py judges it on all the held-out points."""

import json

import astropy.units as u
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from conftest import KEY, LAMINAR, STANDARD, UNOPTIMISED, approx, params_of, rows_of

import jaxpeb
from jaxpeb import JaxpebWarning, Params, ol18
from jaxpeb._formulas import network

WORDS = {"qp": 3e-7, "tau": 0.1, "eta": 1e-3, "hgas": 0.03, "alphaz": 1e-3}
uncovered = pytest.mark.filterwarnings("ignore:the emulator does not cover")


def random_params(count, widen=0.0):
    rng = np.random.default_rng(5)
    low, high = np.array([-10, -5, -3.5, -2, -9, -1, -6, -6]), np.array([-4, 0, -1.4, -0.83, -1, 1, -1, -1])
    values = 10 ** rng.uniform(low - widen, np.minimum(high + widen, [-1, 3, -0.1, -0.1, 0, 3, -0.1, -0.1]), (count, 8))
    values[:, [4, 6, 7]] *= rng.random((count, 3)) < 0.6
    return Params(*values.T)


def test_it_matches_brute_force():
    rows = [row for row in rows_of("efficiency.csv") if row["miss_depth"] == 5]
    e = jaxpeb.emulate(Params(*np.transpose([params_of(row) for row in rows])))
    expected, error = np.transpose([(row["epsilon"], row["epsilon_err"]) for row in rows])
    assert (abs(e.epsilon - expected) < 3.5 * np.hypot(e.error, error)).all()  # among 20 rows
    assert np.median(e.error / e.epsilon) < 0.02


@pytest.mark.parametrize(
    "p",
    [
        Params(1e-5, 1, 2e-3, 0.05, 1e-3),
        Params(1e-8, 0.3, 1e-3, 0.03, 1e-5, e_p=0.01),
    ],
)
def test_it_matches_the_simulation_where_the_prescription_does_not(p):
    e, r = jaxpeb.emulate(p), jaxpeb.simulate(p, KEY, rtol=0.03)
    assert abs(e.epsilon - r.epsilon) < 3 * np.hypot(e.error, r.error) < abs(jaxpeb.efficiency(p) - r.epsilon)


@uncovered
def test_floats_numpy_and_jax_agree_and_stay_between_0_and_1():
    p = random_params(2000, widen=1.5)
    arrays, traced = jaxpeb.emulate(p), jax.jit(jax.vmap(jaxpeb.emulate))(p)
    assert isinstance(arrays.epsilon, np.ndarray)
    assert ((arrays.epsilon >= 0) & (arrays.epsilon <= 1) & (arrays.error >= 0)).all()
    np.testing.assert_allclose(traced, arrays, rtol=2e-3, atol=1e-12)
    singles = [jaxpeb.emulate(Params(*row)) for row in np.transpose(p)[:50].tolist()]
    np.testing.assert_allclose(np.transpose(singles), np.array(arrays)[:, :50], rtol=1e-4, atol=1e-12)


def test_it_broadcasts_and_converts():
    grid = STANDARD._replace(tau_s=np.array([[0.01], [0.1]]), eta=pd.Series([1e-3, 2e-3, 3e-3]))
    for p in (grid, grid._replace(q_p=jnp.asarray(3e-7))):
        e = jaxpeb.emulate(p)
        assert e.epsilon.shape == e.error.shape == (2, 3)
        assert e.epsilon[1, 0] == approx(jaxpeb.emulate(STANDARD).epsilon, rel=1e-4)
    assert ol18.emulate(**WORDS, ip=0.2 * u.deg) == jaxpeb.emulate(STANDARD._replace(i_p=-np.radians(0.2)))
    masked = jaxpeb.emulate(STANDARD._replace(tau_s=np.ma.masked_array([0.1, 0.2], [False, True])))
    assert masked.epsilon.mask.tolist() == [False, True]
    assert jaxpeb.emulate(STANDARD._replace(tau_s=np.array([]))).epsilon.shape == (0,)


@uncovered
def test_derivatives_are_finite_and_right_also_at_zero():
    def epsilon(p):
        return jaxpeb.emulate(p).epsilon

    def derivatives(x):
        gradient = jax.grad(lambda x: epsilon(Params(*x)))
        return jax.jacfwd(lambda x: (gradient(x),) * 2, has_aux=True)(x)

    points = np.vstack([LAMINAR, np.transpose(random_params(1000))])
    hessian, gradient = jax.device_get(jax.jit(jax.vmap(derivatives), compiler_options=UNOPTIMISED)(points))
    assert np.isfinite(hessian).all()
    assert np.isfinite(gradient).all()
    gradient, curvature = Params(*gradient[0]), Params(*np.diag(hessian[0]))

    def moved(**change):
        return epsilon(LAMINAR._replace(**change)) - epsilon(LAMINAR)

    assert gradient.eta == approx(moved(eta=1e-3 + 1e-8) / 1e-8, rel=1e-3)
    assert gradient.alpha_z == approx(moved(alpha_z=1e-9) / 1e-9, rel=1e-2)
    assert gradient.h_gas == gradient.t_corr == gradient.i_p == gradient.e_p == 0
    assert curvature.e_p == approx(2 * moved(e_p=1e-6) / 1e-12, rel=1e-2)
    assert curvature.i_p == approx(2 * moved(i_p=1e-6) / 1e-12, rel=1e-2)


@pytest.mark.parametrize(
    ("name", "values"), [("tau_s", (1, 2, 10)), ("q_p", (1e-10, 5e-11, 5e-12)), ("t_corr", (10, 20, 200))]
)
def test_outside_it_warns_doubts_and_tends_to_the_prescription(name, values):
    edge, near, far = (
        (LAMINAR._replace(tau_s=0.01) if name == "q_p" else STANDARD)._replace(**{name: x}) for x in values
    )
    results = [jaxpeb.emulate(edge)]
    for p in (near, far._replace(eta=jnp.asarray(far.eta))):
        with pytest.warns(JaxpebWarning, match=f"{name} is outside"):
            results.append(jaxpeb.emulate(p))
    assert (np.diff([e.error / e.epsilon for e in results]) > 0.05).all()
    assert results[2].epsilon == approx(jaxpeb.capture_probability(jaxpeb.efficiency(far)), rel=1e-3)


def test_a_negligible_efficiency_warns():
    with pytest.warns(JaxpebWarning, match="below 1e-05"):
        e = jaxpeb.emulate(Params(1e-10, 1, 0.04, 0.1, 0))
    assert e.epsilon < e.error < 1e-5


@uncovered
def test_impossible_values_raise_or_give_nan():
    with pytest.raises(ValueError, match="0 < q_p < 1"):
        jaxpeb.emulate(STANDARD._replace(q_p=-1e-7))
    assert np.isnan(jax.jit(jaxpeb.emulate)(STANDARD._replace(eta=-1e-3))).all()
    with pytest.warns(JaxpebWarning, match="qp = 0 catches nothing"):
        e = ol18.emulate(**WORDS | {"qp": np.array([3e-7, 0, -1e-7, np.nan]), "eta": -1e-3})
    np.testing.assert_allclose(e.epsilon, [jaxpeb.emulate(STANDARD).epsilon, 0, np.nan, np.nan], rtol=1e-4)
    with pytest.raises(TypeError, match="unknown keyword 'Rp'"):
        ol18.emulate(**WORDS, Rp=1e-5)
    with pytest.raises(TypeError, match="needs the keywords eta, hgas, alphaz"):
        ol18.emulate(qp=3e-7, tau=0.1)


def test_the_weights_are_small_plain_data():
    assert network.WEIGHTS.stat().st_size < 200_000
    assert json.loads(network.WEIGHTS.read_text())["format_version"] == network.FORMAT_VERSION


def test_predict_prints_it(command):
    assert command("predict --json")[0]["emulator"] == jaxpeb.emulate(STANDARD)._asdict()
    assert "(settling alone" in command("predict --inflow 1e-5")[0]
