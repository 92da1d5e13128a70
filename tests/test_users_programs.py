"""jaxpeb among NumPy, SciPy, pandas and multiprocessing. The numbers are those of Ormel & Liu's script."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import FLAT, STANDARD, B, approx, finish, physical, start
from scipy.integrate import solve_ivp

import jaxpeb
from jaxpeb import JaxpebWarning, ol18


def test_series_work_as_arrays_do():
    q_p = pd.Series([3e-7, 3e-6], index=[7, 3])
    p, plain = (STANDARD._replace(q_p=x) for x in (q_p, q_p.to_numpy()))
    epsilon = pd.Series(np.asarray(jaxpeb.efficiency(p)), index=[0, 1])
    np.testing.assert_array_equal(epsilon, jaxpeb.efficiency(plain))
    np.testing.assert_allclose(
        jaxpeb.growth_mass(q_p, epsilon), q_p.to_numpy() * 332946 / epsilon.to_numpy(), rtol=1e-5
    )
    np.testing.assert_allclose(jaxpeb.capture_probability(epsilon), -np.expm1(-epsilon), rtol=1e-6)
    np.testing.assert_allclose(jaxpeb.combine_limits(epsilon, epsilon), epsilon / np.sqrt(2), rtol=1e-6)
    np.testing.assert_allclose(physical(m_planet=q_p, r_au=pd.Series([1, 2])).h_gas, [0.03, 0.03 * 2**0.25])
    np.testing.assert_array_equal(
        ol18.epsilon("setf", **B | {"qp": q_p}), ol18.epsilon("setf", **B | {"qp": plain.q_p})
    )
    assert jaxpeb.sweep(p, rtol=0.1).params.q_p.tolist() == [3e-7, 3e-6]


def test_without_turbulence_keywords_there_is_none():
    assert ol18.epsilon("2dsetf", **FLAT) == approx(0.022213, rel=1e-4)
    still = {"hgas": 0.03, "alphaz": 0}
    for function in (ol18.epsilon, ol18.rate_R, ol18.rate_P):
        for mode, more in (
            ("2df", {"Rp": 1e-4}),
            ("2dbal", {"Rp": 1e-4}),
            ("setf", {"hP": 3e-3}),
            ("2dset", {"Rp": None}),
        ):
            assert function(mode, **FLAT, **more) == function(mode, **FLAT, **more, **still) > 0
    assert ol18.epsilon("2dset", True, qp=3e-7, tau=0.1) * 4 * np.pi * 0.1 == approx(
        ol18.rate_R("2dset", qp=3e-7, tau=0.1)
    )


def warned(words, *arguments, function=ol18.epsilon, **keywords):
    with pytest.warns(JaxpebWarning, match=words) as caught:
        result = function(*arguments, **keywords)
    assert len(caught) == 1
    return result


def test_values_out_of_range_are_treated_one_by_one():
    usual = ol18.epsilon("setf", **B)
    assert warned(r"\|ep\|", "setf", ep=-1e-7, **B) == approx(0.019460, rel=1e-4)
    assert warned(r"\|eta\|.*\|ip\|", "setf", **B | {"eta": -1e-3, "ip": -0.01}) == ol18.epsilon("setf", ip=0.01, **B)
    mixed = warned("qp = 0.*qp that is NaN or outside", "setf", **B | {"qp": [3e-7, 0, np.nan, -1e-7]})
    np.testing.assert_allclose(mixed, [usual, 0, np.nan, np.nan], rtol=1e-12)
    assert (
        warned("qp = 0", "setf", **B | {"qp": 0}) == warned("qp = 0", "2dset", function=ol18.rate_P, qp=0, tau=1) == 0
    )
    for name, value in {"qp": -1e-7, "tau": 0.0, "eta": 0.0, "hgas": np.nan, "alphaz": -1.0, "ep": 2.0}.items():
        assert np.isnan(warned(name, "setf", **B | {name: value}))
    assert ol18.epsilon("2dset", **FLAT, hgas=np.nan, ip=7.0) == ol18.epsilon("2dset", **FLAT)  # neither is read


def test_arrays_of_any_size_give_what_single_numbers_do():
    tau = np.geomspace(1e-4, 1, 10_000).reshape(-1, 1)
    many = ol18.epsilon(Rp=[0, 1e-4], **B | {"tau": tau})
    for k in (0, 4095, 4096, 9999):
        assert many[k, 1] == approx(ol18.epsilon(Rp=1e-4, **B | {"tau": tau[k, 0]}), rel=1e-12)
    assert ol18.epsilon("setf", **B | {"tau": tau[:0]}).shape == (0, 1)


@pytest.mark.parametrize("method", ["RK45", "LSODA", "BDF"])
def test_a_solver_finishes_a_track_with_damped_eccentricity(method):
    def by_script(q_p, e_p):
        return ol18.epsilon("setf", **B | {"qp": q_p, "ep": e_p})

    under_jit, tried = (
        jax.jit(
            lambda q_p, e_p: jaxpeb.efficiency(STANDARD._replace(q_p=q_p, e_p=e_p, i_p=e_p / 9), turbulence="isotropic")
        ),
        [],
    )

    def final_mass(epsilon):
        def rates(_, y):
            tried.append(y[1])
            return [1e-10 * float(epsilon(*y)), -y[1] / 300]

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxpebWarning)
            track = solve_ivp(rates, (0, 1e5), [3e-7, 0.01], method=method, atol=[1e-12, 1e-6], rtol=1e-4)
        assert track.success
        return track.y[0, -1]

    assert final_mass(by_script) == approx(final_mass(under_jit), rel=3e-3)
    assert min(tried) < 0


def test_a_forked_pool_works_or_says_to_use_spawn():
    script = """
import multiprocessing, jax, jaxpeb, numpy as np
from jax._src import xla_bridge
from jaxpeb import ol18
p = jaxpeb.Params(3e-7, 0.1, 1e-3, 0.03, 1e-3)
def formulas(tau):
    by_script = ol18.epsilon("2dsetf", qp=3e-7, tau=np.array([tau]), eta=1e-3)
    emulated = jaxpeb.emulate(p._replace(tau_s=np.full(20_000, tau))).epsilon
    return by_script[0], emulated[-1], jaxpeb.efficiency(p._replace(tau_s=[tau]))[0]
def engine(call):
    try:
        eval(call)
    except RuntimeError as error:
        return "spawn" in str(error)
ol18.epsilon("2dsetf", qp=3e-7, tau=[0.1], eta=1e-3), jaxpeb.emulate(p)
assert not xla_bridge.backends_are_initialized()
key, here = jax.random.key(0), formulas(0.1)
calls = ["simulate(p, key)", "trajectories(p, key)", "sensitivity(p, key)", "sweep(p)"]
calls += ["vertical(0.1, 0.1, key)", "refit(jaxpeb.calibration_table())"]
with multiprocessing.get_context("fork").Pool(2) as pool:
    np.testing.assert_allclose(pool.map_async(formulas, [0.1, 0.1]).get(60), [here] * 2, rtol=1e-5)
    print(pool.map_async(engine, ["jaxpeb." + call for call in calls]).get(60))
"""
    assert finish(start("-c", script, JAX_PLATFORMS="cpu"))[0].strip() == str([True] * 6)


def test_a_fork_before_the_import_is_noticed_and_an_innocent_one_is_not():
    script = """
import os, signal, jax
def in_a_child(first):
    if not os.fork():
        signal.alarm(60)
        first()
        import jaxpeb
        try:
            jaxpeb.simulate(jaxpeb.Params(3e-7, 0.1, 1e-3, 0.03, 0), None)
        except Exception as error:
            print(type(error).__name__, flush=True)
        os._exit(0)
    os.wait()
in_a_child(lambda: jax.random.key(0))
jax.random.key(0)
in_a_child(lambda: None)
"""
    assert finish(start("-c", script, JAX_PLATFORMS="cpu"))[0].split() == [
        "TypeError",
        "RuntimeError",
    ]  # the first got as far as its key
