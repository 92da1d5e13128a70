"""jaxpeb among NumPy, SciPy, astropy, pandas and multiprocessing. The numbers are those of Ormel & Liu's script."""

import warnings

import astropy.units as u
import jax
import numpy as np
import pandas as pd
import pint
import pytest
from astropy.table import Column, MaskedColumn
from astropy.utils.masked import Masked
from conftest import KEY, STANDARD, approx, finish, start
from scipy.integrate import solve_ivp

import jaxpeb
from jaxpeb import JaxpebWarning, Params, Table, ol18

FLAT = {"qp": 3e-7, "tau": 0.1, "eta": 1e-3}
B = FLAT | {"hgas": 0.03, "alphaz": 1e-3}


def physical(**changes):
    return jaxpeb.physical_params(**{"m_planet": 0.1, "tau_s": 0.1, "alpha_z": 1e-3} | changes)


def test_quantities_are_converted():
    assert jaxpeb.efficiency(STANDARD._replace(q_p=0.1 * u.M_earth / u.M_sun)) == approx(0.019505, rel=1e-4)
    assert jaxpeb.efficiency(STANDARD._replace(i_p=0.05 * u.deg)) == approx(0.019422, rel=1e-4)
    found = physical(m_planet=0.01 * u.M_jup, m_star=1.98841e30 * u.kg, r_au=7.47989e8 * u.km, h_1au=3 * u.percent)
    np.testing.assert_allclose(found, physical(m_planet=3.17828, r_au=5), rtol=1e-5)
    assert jaxpeb.growth_mass(3e-7, 2 * u.percent, u.M_jup * 1047.57) == approx(
        jaxpeb.growth_mass(3e-7, 0.02), rel=1e-5
    )


@pytest.mark.parametrize(
    "degrees",
    [
        [1, 2] * u.deg,
        [1 * u.deg, 120 * u.arcmin],
        (1 * u.deg, 2 * u.deg),
        Column([1, 2], unit="deg"),
        pd.Series([1 * u.deg, 2 * u.deg], dtype=object),
    ],
    ids=["array", "list", "tuple", "column", "series"],
)
def test_many_quantities_are_converted(degrees):
    np.testing.assert_allclose(STANDARD._replace(i_p=degrees).i_p, np.radians([1, 2]))
    np.testing.assert_allclose(ol18.epsilon("set", ip=degrees, **B), ol18.epsilon("set", ip=np.radians([1, 2]), **B))


# Each numerical argument of each public function: its name, a value, and a call that gives a number.
ENTRIES = [
    ("eta", 1e-3, lambda x: Params._make([3e-7, 0.1, x, 0.03, 0, 1, 0, 0]).eta),
    ("flaring", 0.3, lambda x: physical(r_au=2, flaring=x).eta),
    ("r_planet", 1e-3, lambda x: jaxpeb.efficiency(STANDARD, r_planet=x)),
    ("r_planet", 1e-3, lambda x: jaxpeb.ballistic_efficiency(STANDARD, x)),
    ("r_planet", 1e-3, lambda x: jaxpeb.rate_P(STANDARD, r_planet=x)),
    ("inflow", 1e-4, lambda x: jaxpeb.efficiency(STANDARD, inflow=x)),
    ("A_2", 0.3, lambda x: jaxpeb.efficiency(STANDARD, jaxpeb.Constants(A_2=x))),
    ("turbulence", 0.5, lambda x: jaxpeb.settling_fraction(STANDARD, turbulence=(x, 0, 1))),
    ("epsilon", 0.5, jaxpeb.capture_probability),
    ("epsilon_3d", 0.5, lambda x: jaxpeb.combine_limits(0.4, x)),
    ("q_p", 1e-6, lambda x: jaxpeb.growth_mass(x, 0.1)),
    ("Rp", 1e-3, lambda x: ol18.epsilon(Rp=x, **B)),
    ("hP", 1e-2, lambda x: ol18.rate_R("set", hP=x, **FLAT)),
    ("sigvec", 1e-2, lambda x: ol18.epsilon("2dsetf", sigvec=np.ones(3) * x, **FLAT)),
    ("rtol", 0.02, lambda x: jaxpeb.simulate(STANDARD._replace(alpha_z=0.01), KEY, rtol=x).n),
    ("miss_depth", 0.25, lambda x: jaxpeb.simulate(STANDARD, KEY, n=4000, miss_depth=x).epsilon),
    ("inflow", 1e-4, lambda x: jaxpeb.simulate(STANDARD, KEY, n=4000, inflow=x).epsilon),
    ("atol", 0.25, lambda x: jaxpeb.sensitivity(STANDARD, KEY, x, wrt=["eta"]).n),
    ("rtol", 0.25, lambda x: jaxpeb.sweep(STANDARD, rtol=x).extra["rtol"][0]),
    ("r_planet", 1e-3, lambda x: jaxpeb.sweep(STANDARD, r_planet=x).extra["r_planet"][0]),
    ("tau_s", 0.25, lambda x: jaxpeb.vertical(x, 0.01, KEY, n=16).scale_height),
    ("alpha_z", 0.25, lambda x: jaxpeb.vertical(0.1, x, KEY, n=16).scale_height),
    ("midplane", 0.25, lambda x: jaxpeb.layered_profile(x)(0.0)),
]


@pytest.mark.parametrize(("name", "value", "call"), ENTRIES, ids=[entry[0] for entry in ENTRIES])
def test_no_entry_strips_a_unit(name, value, call):
    assert call(100 * value * u.percent) == approx(call(value), rel=1e-6)
    with pytest.raises(ValueError, match=f"{name} must be dimensionless, got a quantity in km"):
        call(value * u.km)
    with pytest.raises(ValueError, match=f"{name} is a Quantity with the unit percent"):
        call(100 * value * pint.get_application_registry().percent)


@pytest.mark.parametrize(
    "change",
    [{"m_planet": 1 * u.km}, {"m_star": 1 * u.one}, {"r_au": 1 * u.yr}, {"i_p": 1 * u.au}, {"e_p": 1 * u.deg}],
    ids=str,
)
def test_the_wrong_dimension_is_refused_by_name(change):
    with pytest.raises(ValueError, match=f"{next(iter(change))} must be"):
        physical(**change)


def test_a_table_with_units_is_converted_for_a_refit():
    table = jaxpeb.calibration_table()
    with pytest.raises(ValueError, match="epsilon must be dimensionless"):
        jaxpeb.refit(Table(table.params, table.epsilon * u.km))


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


@pytest.mark.parametrize(
    "kind",
    [np.ma.masked_array, MaskedColumn, lambda x, mask: Masked(x * u.one, mask)],
    ids=["numpy", "column", "astropy"],
)
def test_masked_entries_never_come_back_as_numbers(kind):
    x = kind(np.array([0.1, 0.2]), mask=[False, True])
    p = STANDARD._replace(tau_s=x)
    for values in (
        jaxpeb.efficiency(p),
        jaxpeb.critical_velocity(p),
        jaxpeb.efficiency(physical(h_1au=x)),
        jaxpeb.growth_mass(3e-7, x),
        jaxpeb.capture_probability(x),
        jaxpeb.combine_limits(x, 0.1),
        jaxpeb.combine_limits(np.inf, x),
        ol18.epsilon("setf", **B | {"tau": x}),
    ):
        assert np.isnan(np.asarray(values)).tolist() == [False, True]
    assert ol18.epsilon("setf", **B | {"tau": x}).mask.tolist() == [False, True]
    for refuse in (
        lambda: jaxpeb.sweep(p),
        lambda: jaxpeb.refit(Table(STANDARD, x)),
        lambda: jaxpeb.simulate(STANDARD._replace(tau_s=np.ma.masked), KEY),
    ):
        with pytest.raises(ValueError, match="masked"):
            refuse()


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
    assert finish(start("-c", script))[0].strip() == str([True] * 6)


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
    assert finish(start("-c", script))[0].split() == ["TypeError", "RuntimeError"]  # the first got as far as its key
