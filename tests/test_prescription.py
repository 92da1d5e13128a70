"""The prescription against the authors' script and the paper's limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import DATA, LAMINAR, SEOM, STANDARD, UNOPTIMISED, approx
from scipy import integrate, stats

import jaxpeb
from jaxpeb import PUBLISHED, Params, ol18

SCRIPT = np.genfromtxt(DATA / "prescription.csv", delimiter=",", names=True, deletechars="")
KEYWORDS = {name: SCRIPT[name] for name in SCRIPT.dtype.names[:9]}
MODES = SCRIPT.dtype.names[10:]


def random_params(n, seed=0):
    low, high = [-9, -3, -3.3, -1.7, -6, -1, -3.5, -3.5], [-5, 0, -2.3, -1, -1, 1, -2, -2]
    return Params(*(10 ** np.random.default_rng(seed).uniform(low, high, (n, 8))).T)


def log_slopes(p):
    gradient = jax.vmap(jax.grad(lambda p: jnp.log(jaxpeb.efficiency(p))))(p)
    return Params(*(x * g for x, g in zip(p, gradient, strict=True)))


@pytest.mark.parametrize(("wide", "rtol", "least"), [(True, 1e-8, 0), (SEOM, 1e-4, 1e-10)])
def test_every_value_of_the_authors_script(wide, rtol, least):
    p = Params(*(SCRIPT[name] for name in SCRIPT.dtype.names[:8]))
    flat, gas = p._replace(i_p=0), {"turbulence": (SCRIPT["isotropic"], SCRIPT["isotropic"], 1)}
    with jax.enable_x64(wide):
        found = {
            "setf": jaxpeb.efficiency(p, **gas),
            "all": jaxpeb.efficiency(p, r_planet=SCRIPT["Rp"], **gas),
            "set": jaxpeb.combine_limits(
                *(f(p, modulated=False) for f in (jaxpeb.efficiency_2d, jaxpeb.efficiency_3d))
            ),
            "2dset": jaxpeb.efficiency_2d(flat, modulated=False),
            "2dsetf": jaxpeb.efficiency_2d(flat, **gas),
            "2df": jaxpeb.efficiency_2d(flat, **gas)
            + jaxpeb.ballistic_efficiency(flat, SCRIPT["Rp"], limit="2d", **gas),
        }
    for mode in MODES:
        shown = SCRIPT[mode] > least
        np.testing.assert_allclose(np.asarray(found[mode])[shown], SCRIPT[mode][shown], rtol=rtol, err_msg=mode)


@pytest.mark.parametrize("mode", MODES)
def test_adapter_gives_float64_for_arrays_and_scalars(mode):
    name = "" if mode == "all" else mode
    values = ol18.epsilon(name, nvec=(SCRIPT["isotropic"], SCRIPT["isotropic"], 1), **KEYWORDS)
    assert type(values) is np.ndarray
    np.testing.assert_allclose(values, SCRIPT[mode], rtol=1e-8)
    one = ol18.epsilon_general(name, **{key: column[3] for key, column in KEYWORDS.items()})  # an isotropic row
    assert type(one) is np.float64
    assert one == approx(SCRIPT[mode][3], rel=1e-8)
    assert not jax.enable_x64.value


def test_adapter_takes_height_and_speeds_outright():
    common = {"qp": 3e-8, "tau": 0.3, "eta": 1e-3, "taucorr": 2}
    height = 0.05 * np.sqrt(1e-2 / 0.31 / (1 + 0.3 * 4 / 2.3))
    outright = ol18.epsilon("setf", hP=height, sigvec=np.array([2, 0, 1]) * 0.05 * np.sqrt(1e-2 / 2), **common)
    assert outright == approx(ol18.epsilon("setf", hgas=0.05, alphaz=1e-2, nvec=(2, 0, 1), **common), rel=1e-12)
    assert ol18.epsilon("3dset", True, hP=0.01, **common) == approx(0.393 * 3e-8 / 0.01)


def test_rates_are_finite_without_a_headwind():
    expected = 4 * np.pi * 0.322 * np.sqrt(3e-7 * 0.1 * 0.515 * (3e-8) ** (1 / 3))
    assert ol18.rate_R("2dset", qp=3e-7, tau=0.1) == approx(expected)
    assert ol18.rate_P("2dset", qp=3e-7, tau=0.1) == approx(expected * (3 / 3e-7) ** (2 / 3))
    still = LAMINAR._replace(eta=0)
    assert jaxpeb.rate_R(still) == approx(expected * jaxpeb.settling_fraction(still), rel=1e-5)
    assert jaxpeb.rate_P(still) == approx(3 * jaxpeb.k_abs(still), rel=1e-6)
    assert np.isfinite(jax.grad(jaxpeb.rate_R)(still)).all()


@pytest.mark.parametrize(
    ("mode", "keywords", "error", "message"),
    [
        ("2dset", {"qp": 1e-6, "eta": 1e-3}, TypeError, "needs the keyword tau"),
        ("set", {"qp": 1e-6, "tau": 0.1, "eta": 1e-3, "hgas": 0.03}, TypeError, "needs the keyword alphaz"),
        ("", {"qp": 1e-6, "tau": 0.1, "eta": 1e-3, "hgas": 0.03, "alphaz": 0}, TypeError, "Rp"),
        ("2dset", {"qp": 1e-6, "tau": 0.1, "eta": 1e-3, "alpha_z": 0}, TypeError, "'alpha_z'; did you mean 'alphaz'"),
        ("2dset", {"qp": 1e-6, "tau": 0.1, "eta": "1e-3"}, ValueError, "eta must be a real number"),
        ("2dbal", {"qp": 1e-6, "tau": 0.1, "eta": 1e-3, "Rp": None}, TypeError, "needs the keyword Rp"),
        ("2dsetf", {"qp": 1e-6, "tau": 0.1, "eta": 1e-3, "alphaz": 1e-3}, TypeError, "needs the keyword hgas"),
        ("2dset", {"qp": 1e-6, "tau": 0.1, "eta": 1e-3, "RP": None}, TypeError, "unknown keyword"),
        ("4d", {"qp": 1e-6, "tau": 0.1, "eta": 1e-3}, ValueError, "mode"),
    ],
)
def test_adapter_names_what_is_wrong(mode, keywords, error, message):
    with pytest.raises(error, match=message):
        ol18.epsilon(mode, **keywords)


def test_limits_of_the_settling_fraction(x64):
    p, c = Params(3e-8, 0.3, 2e-3, 0.05, 1e-2, i_p=2e-3), PUBLISHED
    critical2, (_, v_y, v_z) = jaxpeb.critical_velocity(p) ** 2, jaxpeb.approach_velocity(p)
    broad2 = critical2 + c.a_turb * jaxpeb.pebble_rms_velocity(p)[2] ** 2
    laminar = np.exp(-c.a_set * (v_y**2 + v_z**2) / critical2)
    isotropic = np.exp(-c.a_set * (v_y**2 + v_z**2) / broad2) * (critical2 / broad2) ** 1.5
    vertical = np.exp(-c.a_set * (v_y**2 / critical2 + v_z**2 / broad2)) * (critical2 / broad2) ** 0.5
    assert jaxpeb.settling_fraction(p._replace(alpha_z=1e-12), turbulence="isotropic") == approx(laminar)
    assert jaxpeb.settling_fraction(p, turbulence="laminar") == approx(laminar)
    assert jaxpeb.settling_fraction(p, turbulence="isotropic") == approx(isotropic)
    assert jaxpeb.settling_fraction(p) == approx(vertical)
    stormy = p._replace(alpha_z=1e6)
    power_law = (critical2 / (c.a_turb * jaxpeb.pebble_rms_velocity(stormy)[2] ** 2)) ** 1.5
    assert jaxpeb.settling_fraction(stormy, turbulence="isotropic") / power_law == approx(1, abs=1e-5)


def test_prefactors_of_the_papers_table():
    p = Params(1e-5, 0.1, 1e-5, 0.03, 1e-2)  # shear regime
    leading_2d = p.q_p ** (2 / 3) / (p.eta * p.tau_s ** (1 / 3))
    leading_3d = p.q_p / (p.eta * jaxpeb.pebble_scale_height(p))
    inclined = p._replace(alpha_z=1e-8, i_p=0.05, e_p=0.1)
    assert round(float(jaxpeb.efficiency_2d(p, modulated=False) / leading_2d), 2) == 0.23
    assert round(float(jaxpeb.efficiency_3d(p, modulated=False) / leading_3d), 2) == 0.39
    assert round(float(jaxpeb.efficiency_3d(inclined, modulated=False) * p.eta * 0.05 / p.q_p), 2) == 0.31


def test_prefactors_of_k_abs():
    always_settles, p = PUBLISHED._replace(a_set=0.0, a_turb=0.0), LAMINAR
    ratio = p.q_p / p.eta**3
    bracket = 1 / (ratio ** (1 / 3) + 5.66 * p.tau_s * ratio ** (4 / 3)) + 0.515 * p.tau_s ** (1 / 3)
    assert round(float(jaxpeb.k_abs(p, always_settles) / np.sqrt(p.tau_s * bracket)), 1) == 2.8
    thick = Params(1e-9, 1e-3, 1e-3, 0.1, 0.1)
    leading = thick.q_p ** (1 / 3) * thick.tau_s / jaxpeb.pebble_scale_height(thick)
    assert round(float(jaxpeb.k_abs(thick, always_settles) / leading), 1) == 3.4


@pytest.mark.parametrize("ratio", [0, 0.3, 3, 60, 70, 1e3])
def test_exact_effective_height_is_the_orbit_average(ratio, x64):
    p = STANDARD._replace(alpha_z=1e-6)
    height = float(jaxpeb.pebble_scale_height(p))
    p = p._replace(i_p=ratio * height)
    mean = integrate.quad(lambda t: stats.norm.pdf(ratio * np.sin(t)), 0, np.pi / 2, points=[1e-3, 1e-2, 0.1])[0]
    expected = height / (np.sqrt(2 * np.pi) * mean / (np.pi / 2))
    assert jaxpeb.effective_scale_height(p, exact=True) == approx(expected, rel=1e-8)
    assert jaxpeb.effective_scale_height(p) == approx(expected, rel=0.05)


@pytest.mark.parametrize(
    "options",
    [{}, pytest.param({"turbulence": "isotropic", "r_planet": 1e-5}, marks=pytest.mark.slow)],
    ids=["settling", "ballistic"],
)
def test_finite_in_float32_at_the_edges(options):
    def epsilon(p, c):
        return jaxpeb.efficiency(p, c, **options)

    everything = jax.jit(
        lambda p: (jax.value_and_grad(epsilon, (0, 1))(p, PUBLISHED), jax.hessian(epsilon)(p, PUBLISHED)),
        compiler_options=UNOPTIMISED,
    )
    underflowing = Params(1e-10, 1, 1e-2, 0.05, 0)
    assert jaxpeb.settling_fraction(underflowing) == 0
    for base in (LAMINAR, underflowing):
        for change in ({}, {"alpha_z": 1e-3}, {"i_p": 0.01}, {"e_p": 0.3}, {"alpha_z": 1e-12, "i_p": 0.1}):
            assert np.isfinite(jax.tree.leaves(everything(base._replace(**change)))).all(), change


def test_gradients_match_finite_differences(x64):
    p, step = random_params(200), 1e-6
    slopes = log_slopes(p)
    for name in Params._fields:
        up, down = (jaxpeb.efficiency(p._replace(**{name: getattr(p, name) * np.exp(s)})) for s in (step, -step))
        np.testing.assert_allclose(getattr(slopes, name), np.log(up / down) / (2 * step), rtol=1e-6, atol=1e-7)
    gradient = jax.grad(lambda c: jaxpeb.efficiency(p, c).sum())(PUBLISHED)
    for name, value in PUBLISHED._asdict().items():
        up, down = (jaxpeb.efficiency(p, PUBLISHED._replace(**{name: value + s})).sum() for s in (step, -step))
        assert getattr(gradient, name) == approx((up - down) / (2 * step), rel=1e-5)


def test_gradient_at_zero_turbulence_is_the_one_sided_derivative(x64):
    difference = (jaxpeb.efficiency(LAMINAR._replace(alpha_z=1e-10)) - jaxpeb.efficiency(LAMINAR)) / 1e-10
    assert jax.grad(jaxpeb.efficiency)(Params(3e-7, 0.1, 1e-3, 0.03, 0)).alpha_z == approx(difference, rel=1e-5)


def test_slopes_obey_hill_scaling(x64):
    s = log_slopes(random_params(500, seed=1))
    np.testing.assert_allclose(3 * s.q_p + s.eta + s.h_gas + s.i_p + s.e_p, 1, atol=1e-9)


def test_broadcasting_and_vmap():
    grid = STANDARD._replace(tau_s=np.array([[0.01], [0.1]]), alpha_z=[0, 1e-4, 1e-3])
    values = jaxpeb.efficiency(grid)
    assert values.shape == jaxpeb.critical_velocity(grid).shape == (2, 3)
    axes = Params(None, None, None, None, 0, None, None, None)
    np.testing.assert_allclose(jax.vmap(jaxpeb.efficiency, [axes])(grid._replace(tau_s=0.1)), values[1], rtol=1e-5)


def test_impossible_values_raise_or_give_nan():
    bad = STANDARD._replace(eta=-1e-3)
    with pytest.raises(ValueError, match="eta"):
        jaxpeb.efficiency(bad)
    value, gradient = jax.jit(jax.value_and_grad(jaxpeb.efficiency))(STANDARD._replace(e_p=1.5))
    assert np.isnan([value, gradient.q_p]).all()


def test_inflow_adds_to_the_flux():
    drift = 2 * STANDARD.eta * STANDARD.tau_s
    with_radius = {"r_planet": 1e-3}
    assert jaxpeb.efficiency(STANDARD, inflow=drift, **with_radius) == approx(
        jaxpeb.efficiency(STANDARD, **with_radius) / 2
    )
    slope = jax.grad(lambda inflow: jaxpeb.efficiency(STANDARD, inflow=inflow))(0.0)
    assert slope == approx(-jaxpeb.efficiency(STANDARD) / drift, rel=1e-5)
    with pytest.raises(ValueError, match="over the Kepler speed"):
        jaxpeb.efficiency(STANDARD, inflow=-1e-5)
    with pytest.warns(jaxpeb.JaxpebWarning, match="beyond the Hill radius"):
        jaxpeb.efficiency(STANDARD, r_planet=0.5)


def test_numbers_arrays_and_tracers_agree():
    """Single numbers are worked out with `math`, and arrays with JAX."""
    p = random_params(30, seed=2)
    for function in (
        jaxpeb.efficiency,
        jaxpeb.efficiency_3d,
        jaxpeb.settling_fraction,
        jaxpeb.effective_scale_height,
        jaxpeb.k_abs,
    ):
        singles = [function(Params(*row)) for row in np.transpose(p).tolist()]
        assert all(isinstance(x, jax.Array) and x.dtype == np.float32 for x in singles)
        np.testing.assert_allclose(singles, function(p), rtol=1e-4, atol=1e-30)


def test_physical_units():
    def params(r_au):
        return jaxpeb.physical_params(m_planet=0.1, m_star=0.5, r_au=r_au, h_1au=0.04, tau_s=0.1, alpha_z=0)

    np.testing.assert_allclose(params(16)[:4], [0.2 / 332946, 0.1, 1.375 * 0.08**2, 0.08], rtol=1e-5)
    assert jax.grad(lambda r: params(r).eta)(16.0) == approx(0.5 * params(16).eta / 16, rel=1e-5)
    assert jaxpeb.growth_mass(params(16).q_p, 0.01, m_star=0.5) == approx(10, rel=1e-5)
    assert jaxpeb.capture_probability(2) == approx(1 - np.exp(-2))
    with pytest.raises(ValueError, match="pressure_slope"):
        jaxpeb.physical_params(m_planet=1, tau_s=0.1, alpha_z=0, pressure_slope=2.75)
